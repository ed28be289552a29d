"""What a table is told where its columns do not make three axes, with the options that would."""

from collections.abc import Collection, Iterator, Sequence

from msc_service.formats.errors import Choice, FormatError, listing, offer, quote
from msc_service.formats.options import as_text
from msc_service.formats.tables.columns import FEW_ROWS, Column, cells_of
from msc_service.formats.tables.roles import Roles
from msc_service.formats.tables.table import Table

Key = tuple[int, ...]
"""An axis, as the columns that are joined into its key."""
ACROSS: Key = ()
"""An axis that runs across the columns of values."""


def check(
    table: Table,
    roles: Roles,
    axes: Sequence[Key],
    used: Sequence[Column],
    *,
    binned: Collection[int],
    notes: Sequence[str],
) -> None:
    """Raise the question that the layout leaves open, if there is one."""
    values = [column.position for column in roles.values]
    stamps = [key for key in roles.keys if key.position not in binned and _needs_bins(key, roles)]
    if len(axes) < 3:
        cause, choices = _two_way(table, roles, axes, used)
    elif len(axes) > 3:
        cause = (
            f"The table has {len(axes)} axes ({_titles(table, axes)}), and a tensor has three. Set "
            "columns to three keys and the value, joining keys with +, or set select to one "
            "position of a key"
        )
        choices = list(_fewer_axes(table, axes, values))
    elif roles.doubtful is not None:
        key = roles.doubtful.position
        cause = f"The {table.title(key)} could be a third key, or a second value. Set columns"
        rest = [position for position in values if position != key]
        choices = [
            _columns(f"{table.title(key)} is a key", table, [*axes[:2], (key,)], rest),
            _columns(f"{table.title(key)} holds values", table, axes, ()),
        ]
    elif stamps:
        position = stamps[0].position
        cause = (
            f"The {table.title(position)} holds {stamps[0].distinct:,} different times in "
            f"{stamps[0].rows:,} rows, too fine for an axis. Set bin to group them"
        )
        choices = [
            Choice(f"By {period}", {"bin": as_text([f"{table.spelling(position)}:{period}"])})
            for period in ("month", "day", "week", "year", "hour")
        ]
    else:
        return
    raise FormatError(
        f"{cause}{offer(choices)}. The columns are: {table.listing()}.",
        code="ambiguous_table",
        choices=choices,
        notes=notes,
    )


def _needs_bins(key: Column, roles: Roles) -> bool:
    is_scattered = key.rows >= FEW_ROWS and cells_of(roles.keys) > 10 * key.rows
    return (
        is_scattered
        and key.is_time
        and (key.is_unix_time or bool(roles.values))
        and (key.distinct > key.rows / 4)
    )


def _titles(table: Table, axes: Sequence[Key]) -> str:
    return listing(table.title(axis[0]) if axis else "the columns of values" for axis in axes)


def _columns(label: str, table: Table, axes: Sequence[Key], values: Sequence[int]) -> Choice:
    items = ["+".join(map(table.spelling, axis)) or "*" for axis in axes]
    items += [] if ACROSS in axes else map(table.spelling, values)
    return Choice(label[0].upper() + label[1:], {"columns": as_text(items)})


def _two_way(
    table: Table, roles: Roles, axes: Sequence[Key], used: Sequence[Column]
) -> tuple[str, list[Choice]]:
    if len(roles.values) > 2 or not roles.keys:
        return (
            f"The table is two-way: a matrix of {used[0].rows:,} rows and {len(roles.values):,} "
            "columns of values. A tensor needs a third axis: send one matrix a file or a sheet, or "
            "add a key. Set fold if the matrix is an unfolded tensor, or columns if it has keys"
        ), []
    held = f"values in {table.title(roles.values[0].position)}" if roles.values else "no more"
    cause = (
        f"The table is two-way: it has keys in {_titles(table, [axis for axis in axes if axis])}, "
        f"and {held}. A tensor needs three keys. Set columns to read it otherwise"
    )
    if len(used) not in (3, 4):
        return cause, []
    label = "Count the rows by three keys" if len(used) == 3 else "Take the first three for keys"
    keys = [(column.position,) for column in used[:3]]
    return cause, [_columns(label, table, keys, [column.position for column in used[3:]])]


def _fewer_axes(table: Table, axes: Sequence[Key], values: Sequence[int]) -> Iterator[Choice]:
    keys = [axis for axis in axes if axis]
    if len(keys) == 3 and len(axes) == 4:
        for position in values[:8]:
            yield _columns(f"the values of {table.title(position)}", table, keys, [position])
    surplus = len(axes) - 3
    if len(keys) == 5 == len(axes):
        pairs = [keys[0], keys[1] + keys[2], keys[3] + keys[4]]
        yield _columns("join the last four keys in pairs", table, pairs, values)
    for at in range(len(keys) - surplus):
        joined = sum(keys[at : at + surplus + 1], ())
        kept = [*keys[:at], joined, *keys[at + surplus + 1 :], *[ACROSS] * axes.count(ACROSS)]
        yield _columns(f"join {listing(map(table.title, joined))}", table, kept, values)
    if surplus == 1:
        position = min((key[0] for key in keys), key=lambda at: table.column(at).n_unique())
        for label in table.column(position).drop_nulls().unique(maintain_order=True).head(8):
            select = as_text([f"{table.spelling(position)}:{label}"])
            yield Choice(f"Only {quote(label)} in {table.title(position)}", {"select": select})

"""Decides which columns of a table are the keys, and which is the value."""

import math
from dataclasses import dataclass

import polars as pl

from msc_service.formats.errors import Code, FormatError, listing, quote
from msc_service.formats.tables import numbers
from msc_service.formats.tables.table import Table

_SAMPLE_ROWS = 10_000
_VALUE_NAMES = ("value", "values", "val")
_ROW_NUMBER_NAMES = ("", "index")


@dataclass(frozen=True)
class Roles:
    keys: tuple[int, ...]
    value: int | None
    """None where rows are counted."""
    notes: tuple[str, ...] = ()


def assign_roles(table: Table, columns: tuple[str, ...] | None) -> Roles:
    if columns is not None:
        positions = [_find(table, name) for name in columns]
        if len(set(positions)) < len(positions):
            raise FormatError("The option columns names one column twice.", code="invalid_table")
        return Roles(tuple(positions[:3]), positions[3] if len(positions) == 4 else None)

    used = [at for at, name in enumerate(table.names) if name or not _is_empty(table.column(at))]
    notes: tuple[str, ...] = ()
    if len(table.index) == 3 and len(used) == 4:
        return Roles(table.index, next(at for at in used if at not in table.index))
    used.sort(key=lambda position: position not in table.index)
    while len(used) > 3 and _numbers_the_rows(table, used):
        notes = ("Ignored the column that only numbers the rows.",)
        del used[0]
    for position in reversed(used.copy()):
        if len(used) > 4 and _is_a_remark(table.column(position)):
            notes += (f"Ignored {table.title(position)}, which is the same on every row.",)
            used.remove(position)
    if len(used) == 3:
        _check_countable(table, used)
        return Roles(tuple(used), None, notes)
    if len(used) != 4:
        raise _unclear(
            table,
            f"The table has {len(used)} columns, and a long table has three keys and a value",
            "ambiguous_table" if len(used) > 4 else "invalid_table",
        )
    value = _value_column(table, used)
    return Roles(tuple(at for at in used if at != value), value, notes)


def _find(table: Table, wanted: str) -> int:
    for normal in (str, str.casefold):
        found = [at for at, name in enumerate(table.names) if normal(name) == normal(wanted)]
        if len(found) > 1:
            raise FormatError(
                f"Several columns are named {quote(wanted)}. In columns, give the position of the "
                f"one that is meant: {listing(map(str, found))}.",
                code="ambiguous_table",
            )
        if found:
            return found[0]
    if wanted.isdecimal() and int(wanted) < len(table.names):
        return int(wanted)
    raise FormatError(
        f"The table has no column {quote(wanted)}. Its columns are: {_names(table)}.",
        code="invalid_table",
    )


def _is_empty(cells: pl.Series) -> bool:
    return cells.null_count() == len(cells)


def _is_a_remark(cells: pl.Series) -> bool:
    """Whether a column is one text throughout, as a unit is. One number could be the value."""
    return cells.n_unique() == 1 and (_is_empty(cells) or not numbers.is_numeric(cells))


def _numbers_the_rows(table: Table, used: list[int]) -> bool:
    """Whether the first column is the index that pandas or R writes."""
    name = table.names[used[0]].lower()
    if not table.has_header or name not in _ROW_NUMBER_NAMES:
        return False
    cells = table.column(used[0])
    if not (cells.dtype == pl.String or cells.dtype.is_integer()):
        return False
    is_whole = cells.cast(pl.Int64, strict=False).null_count() == 0
    if is_whole and cells.n_unique() == len(cells):
        return True
    if name or not table.names[used[1]]:
        return False
    if len(used) == 4 and is_whole:
        raise _unclear(table, "The first column has no name, and could be a key or a row number")
    return len(used) > 4


def _check_countable(table: Table, used: list[int]) -> None:
    cells = table.column(used[-1])
    is_value = table.names[used[-1]].lower() in _VALUE_NAMES
    if is_value or (_has_fractions(cells) and cells.n_unique() > len(cells) / 2):
        raise _unclear(
            table,
            f"The table has three columns, so its rows would be counted, but "
            f"{table.title(used[-1])} looks like values, which leaves only two keys",
        )


def _has_fractions(cells: pl.Series) -> bool:
    sample = cells.drop_nulls().head(_SAMPLE_ROWS)
    if sample.dtype == pl.String:
        sample = numbers.parse(sample.str.replace(",", ".", literal=True), ".")
    return sample.dtype.is_float() and bool((sample.fill_nan(None) % 1 != 0).any())


def _value_column(table: Table, used: list[int]) -> int:
    named = [at for at in used if table.names[at].lower() in _VALUE_NAMES]
    if len(named) == 1:
        return named[0]
    numeric = [at for at in used if numbers.is_numeric(table.column(at))]
    if used[-1] not in numeric:
        fractional = [at for at in numeric if _has_fractions(table.column(at))]
        if len(fractional) == 1 and _fills_a_grid(table, used, fractional[0]):
            return fractional[0]
        cell = table.column(used[-1]).drop_nulls()[0]
        raise _unclear(
            table,
            f"The last column is taken for the values, but {table.title(used[-1])} holds "
            f"{quote(cell)}, which is not a number",
        )
    # A value in front of three numeric keys shows in the last column being too regular for values.
    samples = {at: table.column(at).head(_SAMPLE_ROWS) for at in numeric}
    last = samples.pop(used[-1])
    for rival, sample in samples.items():
        is_livelier = 4 * last.n_unique() <= min(len(last), 2 * sample.n_unique())
        if is_livelier and _fills_a_grid(table, used, rival):
            raise _unclear(
                table, f"The values could be in {table.title(rival)} or in {table.title(used[-1])}"
            )
    return used[-1]


def _fills_a_grid(table: Table, used: list[int], value: int) -> bool:
    """Whether the other columns, taken for keys, give most cells exactly one row."""
    keys = [table.column(at).alias(str(at)) for at in used if at != value]
    rows = len(keys[0])
    cells = math.prod(key.n_unique() for key in keys)
    return rows <= cells <= 1.25 * rows and pl.DataFrame(keys).n_unique() == rows


def _names(table: Table) -> str:
    return listing(quote(name) if name else str(at) for at, name in enumerate(table.names))


def _unclear(table: Table, cause: str, code: Code = "ambiguous_table") -> FormatError:
    return FormatError(
        f"{cause}. Set columns to the three keys and then the value, or to the keys alone to count "
        f"rows. The columns are: {_names(table)}.",
        code=code,
    )

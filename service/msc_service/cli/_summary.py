"""A result as a few lines for people to read."""

import textwrap
from collections.abc import Iterator, Sequence

from msc_dbscan import Mode, Result
from msc_service._text import counted, index_runs, printable, shorten
from msc_service.cli._parser import as_flags

_MAX_ROWS = 20


def summarise(result: Result, width: int) -> str:
    """The summary, in lines of about `width` characters at most."""
    sections = [
        _headline(result, width),
        *(_mode_lines(mode, width) for mode in result.modes),
        _tricluster_lines(result),
        *(
            _wrap(f"Warning ({warning.code}): {as_flags(warning.message)}", width)
            for warning in result.warnings
        ),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(printable(text), width, subsequent_indent="  ", break_on_hyphens=False)


def _headline(result: Result, width: int) -> Iterator[str]:
    shape = " x ".join(map(str, result.shape))
    seconds = result.timings["total"]
    yield f"{shape} tensor, clustered by {result.parameters.method} in {seconds:.2f} s"
    if source := result.input:
        variable = f", variable {source.variable}" if source.variable else ""
        yield from _wrap(" ".join([f"Read as {source.format}{variable}.", *source.notes]), width)


def _mode_lines(mode: Mode, width: int) -> Iterator[str]:
    name = f" ({shorten(printable(mode.name), 40)})" if mode.name else ""
    found = counted(len(mode.clusters), "cluster")
    yield f"Axis {mode.axis}{name}: {found} among {counted(len(mode.labels), 'slice')}"
    shown = mode.clusters[:_MAX_ROWS]
    sizes = [counted(len(group.indices), "slice") for group in shown]
    for number, (group, size) in enumerate(zip(shown, sizes, strict=True)):
        start = f"  {number:>2}  {size:<{max(map(len, sizes))}}  "
        members = (
            [(shorten(printable(name), 30), 1) for name in group.names]
            if group.names
            else index_runs(group.indices)
        )
        yield start + _as_many_as_fit(members, width - len(start))
    yield from _rest(len(mode.clusters))


def _as_many_as_fit(members: Sequence[tuple[str, int]], width: int) -> str:
    """Join the members' texts, and count the slices of those that are left out."""
    whole = ", ".join(text for text, _ in members)
    if len(whole) <= width or len(members) == 1:
        return whole
    line, left = members[0][0], sum(size for _, size in members[1:])
    for text, size in members[1:]:
        if len(f"{line}, {text} and {left - size:,} more") > width:
            break
        line, left = f"{line}, {text}", left - size
    return f"{line} and {left:,} more"


def _tricluster_lines(result: Result) -> Iterator[str]:
    yield counted(len(result.triclusters), "tricluster").capitalize()
    if not result.triclusters:
        return
    rows = [("", "size", "clusters", "mean", "strength", "p-value")]
    for number, block in enumerate(result.triclusters[:_MAX_ROWS]):
        rows.append(
            (
                f"T{number}",
                " x ".join(str(len(indices)) for indices in block.indices),
                ", ".join(map(_clusters_holding, result.modes, block.indices)),
                f"{block.mean:.3g}",
                f"{block.strength:.1f}",
                f"{block.p_value:.2g}" if block.p_value >= 1e-9 else "< 1e-9",
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    yield from _rest(len(result.triclusters))


def _clusters_holding(mode: Mode, indices: list[int]) -> str:
    """The cluster that a block's slices are in, or several as "0+2" where blocks overlap."""
    labels = sorted(set(mode.labels[indices].tolist()) - {-1})
    return "+".join(map(str, labels)) or "-"


def _rest(total: int) -> Iterator[str]:
    if total > _MAX_ROWS:
        yield f"  and {total - _MAX_ROWS:,} more: see --json or --out"

"""A result's short summary, as text and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from msc_dbscan._present.text import counted, figures, index_runs, p_value, printable, shorten

if TYPE_CHECKING:
    from msc_dbscan._result import Cluster, Mode, Result, Tricluster

_TEXT_ROWS = 3
_TEXT_WIDTH = 110
_HTML_ROWS = 12
# A block is called mixed when this share of an axis's weight pulls against the rest.
_OPPOSED_SHARE = 0.1


def as_text(result: Result) -> str:
    lines = [f"Result: {headline(result)}"]
    for mode in result.modes:
        lines.append(f"  {mode_heading(mode)}")
        shown = enumerate(mode.clusters[:_TEXT_ROWS])
        lines += [f"    {number}: {cluster_line(group)}" for number, group in shown]
        lines += ["    …"] * (len(mode.clusters) > _TEXT_ROWS)
    if result.warnings:
        lines.append(f"  warnings: {', '.join(dict.fromkeys(w.code for w in result.warnings))}")
    if result.notes:
        lines.append(f"  {counted(len(result.notes), 'note')} on what was chosen: see .notes")
    return "\n".join(
        line if len(line) <= _TEXT_WIDTH else f"{line[: _TEXT_WIDTH - 1]}…" for line in lines
    )


def as_html(result: Result) -> str:
    parts = [_tag("p", _tag("strong", _text(f"Result: {headline(result)}")))]
    for mode in result.modes:
        parts.append(_tag("p", _text(mode_heading(mode))))
        rows = [
            (str(number), cluster_line(group), stability(group), members(group, 60))
            for number, group in enumerate(mode.clusters[:_HTML_ROWS])
        ]
        parts.append(_table(("cluster", "what sets it apart", "stability", "members"), rows))
        parts.append(_more(len(mode.clusters)))
    head, *blocks = tricluster_rows(result, _HTML_ROWS)
    parts += [_table(head, blocks), _more(len(result.triclusters))]
    remarks = [*result.notes, *(f"Warning: {warning.message}" for warning in result.warnings)]
    parts += [_tag("p", _text(remark)) for remark in remarks]
    # The classes keep a notebook's MathJax from reading a name between dollars as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def headline(result: Result) -> str:
    shape = " x ".join(map(str, result.shape))
    return f"{shape} tensor, {method(result)}, {counted(len(result.triclusters), 'tricluster')}"


def method(result: Result) -> str:
    chosen = " (chosen by auto)" if result.parameters.method == "auto" else ""
    return f"{result.method_used}{chosen}"


def mode_heading(mode: Mode) -> str:
    name = f" ({shorten(printable(mode.name), 40)})" if mode.name else ""
    found = f"{counted(len(mode.clusters), 'cluster')} among {counted(len(mode.labels), 'slice')}"
    counts = ", ".join(str(level.n_clusters) for level in mode.levels)
    return f"Axis {mode.axis}{name}: {found}" + (f" (levels: {counts})" * (len(mode.levels) > 1))


def cluster_line(group: Cluster) -> str:
    """Results of 0.1.0 have no summary."""
    return group.summary or counted(len(group.indices), "slice")


def stability(group: Cluster) -> str:
    return "" if group.stability is None else f"{group.stability:.2f}"


def members(group: Cluster, width: int) -> str:
    """As many of the members as fit in `width`, and a count of the others."""
    items = (
        [(shorten(printable(name), 30), 1) for name in group.names[:width]]
        if group.names
        else index_runs(group.indices)
    )
    line, left = items[0][0], len(group.indices) - items[0][1]
    for text, size in items[1:]:
        rest = f" and {left - size:,} more" if left > size else ""
        if len(f"{line}, {text}{rest}") > width:
            break
        line, left = f"{line}, {text}", left - size
    return f"{line} and {left:,} more" if left else line


def tricluster_rows(result: Result, most: int) -> list[tuple[str, ...]]:
    """A table of the strongest triclusters, under its heading."""
    rows: list[tuple[str, ...]] = [
        ("", "size", "clusters", "mean", "strength", "p-value", "signs"),
        *(
            (
                f"T{number}",
                " x ".join(str(len(indices)) for indices in block.indices),
                ", ".join(map(_clusters_holding, result.modes, block.indices)),
                figures(block.mean)[0],
                f"{block.strength:.1f}",
                p_value(block.p_value, block.log10_p),
                _signs(block),
            )
            for number, block in enumerate(result.triclusters[:most])
        ),
    ]
    # Results of 0.1.0 have no loadings.
    return rows if rows[-1][-1] else [row[:-1] for row in rows]


def _clusters_holding(mode: Mode, indices: list[int]) -> str:
    """The cluster that a block's slices are in, or several as "0+2" where blocks overlap."""
    labels = sorted(set(mode.labels[indices].tolist()) - {-1})
    return "+".join(map(str, labels)) or "-"


def _signs(block: Tricluster) -> str:
    if block.loadings is None:
        return ""
    negative = [sum(weight**2 for weight in axis if weight < 0) for axis in block.loadings]
    mixed = [str(at) for at, share in enumerate(negative) if min(share, 1 - share) > _OPPOSED_SHARE]
    if mixed:
        return f"opposed on ax{'es' if mixed[1:] else 'is'} {', '.join(mixed)}"
    return "low" if sum(share > 0.5 for share in negative) % 2 else "high"


def _text(text: str) -> str:
    return escape(printable(text))


def _tag(name: str, markup: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{markup}</{name}>"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(kind: str, cells: Iterable[str]) -> str:
        return _tag("tr", "".join(_tag(kind, _text(c), ' style="text-align:left"') for c in cells))

    body = "".join(row("td", cells) for cells in rows)
    return _tag("table", _tag("thead", row("th", head)) + _tag("tbody", body)) if rows else ""


def _more(total: int) -> str:
    return _tag("p", f"and {total - _HTML_ROWS:,} more") if total > _HTML_ROWS else ""

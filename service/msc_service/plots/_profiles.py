"""What sets each cluster apart: curves along a scale, ranked bars along names."""

import textwrap
from collections.abc import Sequence
from math import hypot, sqrt

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from msc_dbscan import Mode, Profile, Result
from msc_dbscan._present.sentences import slice_title
from msc_dbscan._present.text import counted, figures
from msc_service.plots._sheet import (
    HEADING_HEIGHT,
    PANEL_WIDTH,
    Panel,
    chosen_axes,
    label_positions,
    new_column,
)
from msc_service.plots._style import (
    INK,
    MUTED,
    PLAIN,
    RULE,
    SMALL,
    axis_title,
    cluster_colour,
    house_style,
    slice_label,
)

_ROW_HEIGHT, _CHART_TOP, _CHART_HEIGHT = 2.15, 0.62, 1.05
_CLUSTERS_OF_ONE_AXIS, _CLUSTERS_OF_EACH_AXIS = 12, 4
_BARS = 6


def plot_profiles(result: Result, *, axis: int | None = None) -> Figure:
    """Each cluster beside the rest of its axis, along the two other axes.

    An axis that is ordered, such as time, gets curves; any other gets bars for the slices that set
    the cluster apart most. Shows the 4 strongest clusters of each axis, or the 12 of `axis`.
    """
    most = _CLUSTERS_OF_EACH_AXIS if axis is None else _CLUSTERS_OF_ONE_AXIS
    axes = chosen_axes(axis)
    rows = [[group for group in result.modes[at].clusters[:most] if group.profile] for at in axes]
    with house_style():
        heights = [HEADING_HEIGHT + _ROW_HEIGHT * len(shown) for shown in rows]
        sheet, panels = new_column(axes, heights, 2 * PANEL_WIDTH)
        for panel, shown in zip(panels, rows, strict=True):
            mode = result.modes[panel.axis]
            panel.add_heading(f"Profiles, {axis_title(mode)}", _subtitle(mode, len(shown)))
            for label, group in enumerate(shown):
                top = HEADING_HEIGHT + label * _ROW_HEIGHT
                line = f"Cluster {label}, stability {group.stability:.2f}. {group.summary}"
                wrapped = textwrap.fill(line, 125, max_lines=2, placeholder="…")
                panel.add_text(0.14, top + 0.05, "■", color=cluster_colour(label), va="top")
                panel.add_text(0.32, top + 0.05, wrapped, va="top")
                for column, profile in enumerate(
                    [group.profile[0], group.focus or group.profile[1]]
                ):
                    corner = column * PANEL_WIDTH, top + _CHART_TOP
                    _chart(panel, corner, profile, result.modes, cluster_colour(label))
    return sheet


def _subtitle(mode: Mode, shown: int) -> str:
    clusters = counted(len(mode.clusters), "cluster")
    if mode.clusters and not shown:
        return f"{clusters}, from a release that kept no profiles: run the job again"
    return clusters if shown == len(mode.clusters) else f"the first {shown} of {clusters}"


def _chart(
    panel: Panel, corner: tuple[float, float], profile: Profile, modes: Sequence[Mode], colour: str
) -> None:
    left, top = corner
    along = modes[profile.axis]
    caption = f"By {axis_title(along)}"
    if profile.within is not None:
        caption += f", in {slice_title(modes[3 - panel.axis - profile.axis], profile.within)}"
    panel.add_text(left + 0.32, top - 0.1, caption, size=SMALL, color=MUTED)
    if (along.ordered and profile.differs_in == "mean") or not profile.top:
        axes = panel.add_axes(left + 0.8, top, PANEL_WIDTH - 1.2, _CHART_HEIGHT)
        _curves(axes, profile, along, colour)
    else:
        axes = panel.add_axes(left + 1.45, top, PANEL_WIDTH - 2.85, _CHART_HEIGHT)
        _bars(axes, profile, along, colour)
    axes.spines[["top", "right"]].set_visible(False)


def _curves(axes: Axes, profile: Profile, along: Mode, colour: str) -> None:
    style = "o" if not along.ordered else "o-" if len(profile.indices) <= 30 else "-"
    axes.plot(profile.indices, profile.mean, style, c=colour, lw=1.6, ms=2.5, label="cluster")
    if profile.rest is not None:
        axes.plot(profile.indices, profile.rest, style, c=MUTED, lw=0.9, ms=1.5, label="rest")
    if profile.stretch:
        axes.axvspan(*np.add(profile.stretch, (-0.5, 0.5)), color=colour, alpha=0.08, lw=0)
    label_positions(axes, along, PANEL_WIDTH - 1.2)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.set_ylabel("mean", size=SMALL)
    look = {"frameon": False, "fontsize": SMALL, "handlelength": 1.2, "columnspacing": 1}
    axes.legend(loc="upper right", bbox_to_anchor=(1, -0.18), ncols=2, borderaxespad=0, **look)


def _bars(axes: Axes, profile: Profile, along: Mode, colour: str) -> None:
    top = profile.top[:_BARS]
    if profile.differs_in == "mean":
        pairs, sizes = [(c.mean, c.rest) for c in top], [c.effect for c in top]
    else:
        pairs = [(c.spread, c.rest_spread) for c in top]
        sizes = [sqrt(2) * (own - rest) / (hypot(own, rest) or 1) for own, rest in pairs]
    places = range(len(top))
    axes.barh(places, sizes, 0.7, color=[colour if at < profile.n_apart else RULE for at in places])
    axes.axvline(0, color=MUTED, lw=0.6)
    axes.set_ylim(_BARS - 0.5, -0.5)
    axes.set_yticks(places, [slice_label(along, each.index) for each in top], **PLAIN)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.set_xlabel(f"effect on the {profile.differs_in}", size=SMALL, labelpad=1)
    for place, pair in enumerate(pairs):
        text = "{} against {}".format(*figures(*pair))
        axes.text(1.04, place, text, transform=axes.get_yaxis_transform(), va="center", size=SMALL)

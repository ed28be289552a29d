"""Each mode's similarity matrix, ordered by cluster."""

from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from msc_dbscan import Result
from msc_service._text import counted
from msc_service.plots._heatmap import Frame, Scale, draw_heatmap, outline
from msc_service.plots._order import order_slices
from msc_service.plots._sheet import chosen_axes, new_sheet
from msc_service.plots._style import DIVERGING, SHADES, axis_title, cluster_colour, house_style


def plot_similarity(result: Result, *, axis: int | None = None) -> Figure:
    """The similarity of every two slices, ordered by cluster, with the clusters outlined.

    Draws one panel for each axis, or for `axis` alone. A long axis is sampled down to 300 slices,
    so the whole matrix is never built. `result` must come from `cluster`, not from JSON.
    """
    orders = [order_slices(result, each) for each in range(3)]
    with house_style():
        frame = Frame.around(orders)
        sheet, panels = new_sheet(chosen_axes(axis), frame.height)
        for panel in panels:
            order = orders[panel.axis]
            matrix = result.similarity(panel.axis, order.indices, order.indices)
            axes = draw_heatmap(panel, frame, matrix, order, order, _scale(result))
            axes.set_ylabel("")
            clusters = order.mode.clusters
            for label, span in order.groups:
                if label >= 0:
                    outline(axes, span, span, cluster_colour(label), 2 if len(clusters) < 8 else 1)
            panel.add_heading(
                f"Similarity, {axis_title(order.mode)}",
                f"{counted(len(clusters), 'cluster')} among "
                f"{counted(len(order.mode.labels), 'slice')}",
            )
    return sheet


def _scale(result: Result) -> Scale:
    if result.parameters.method == "partition":
        return Scale(DIVERGING, Normalize(-1, 1), "similarity of two slices", (-1, 1))
    return Scale(SHADES, Normalize(0, 1), "similarity of two slices", (0, 1))

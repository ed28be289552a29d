"""A figure of equal panels, one an axis, laid out in inches.

A fixed layout is several times quicker than Matplotlib's automatic one, and makes panels that are
drawn separately line up when they are shown side by side.
"""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from msc_dbscan import InvalidParameterError
from msc_service.plots._style import MUTED, PLAIN, SMALL, house_style, sentence

PANEL_WIDTH = 4.4
HEADING_HEIGHT = 0.62


class Sheet(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook shows a bare Figure only once pyplot has been imported.
        return encode(self, "png", dpi=100)


@dataclass(frozen=True)
class Panel:
    sheet: Sheet
    axis: int
    offset: float

    def add_axes(self, left: float, top: float, width: float, height: float) -> Axes:
        """Axes placed in inches from the panel's top left corner."""
        wide, high = self.sheet.get_size_inches()
        return self.sheet.add_axes(
            ((self.offset + left) / wide, 1 - (top + height) / high, width / wide, height / high)
        )

    def add_heading(self, title: str, subtitle: str) -> None:
        wide, high = self.sheet.get_size_inches()
        left = (self.offset + 0.14) / wide
        self.sheet.text(left, 1 - 0.27 / high, sentence(title), size=10, weight="bold", **PLAIN)
        self.sheet.text(left, 1 - 0.46 / high, sentence(subtitle), color=MUTED, **PLAIN)


def chosen_axes(axis: int | None) -> list[int]:
    if axis not in (None, 0, 1, 2):
        raise InvalidParameterError(f"Invalid axis {axis!r}: give 0, 1, 2, or None for all three.")
    return [0, 1, 2] if axis is None else [axis]


def new_sheet(axes: list[int], height: float) -> tuple[Sheet, list[Panel]]:
    sheet = Sheet(figsize=(PANEL_WIDTH * len(axes), height), dpi=150, facecolor="white")
    return sheet, [Panel(sheet, axis, PANEL_WIDTH * place) for place, axis in enumerate(axes)]


def widest(labels: Iterable[str]) -> float:
    """The width in inches of the widest of these tick labels."""
    font = FontProperties(size=SMALL)
    with _tolerate_missing_glyphs():
        sizes = [text_to_path.get_text_width_height_descent(text, font, False) for text in labels]
    return max((size[0] for size in sizes), default=0.0) / 72


def encode(figure: Figure, file_format: str, dpi: int = 150) -> bytes:
    """The figure as a PNG or SVG file. The same figure gives the same bytes."""
    buffer = io.BytesIO()
    metadata = {"Date": None} if file_format == "svg" else None
    with house_style(), _tolerate_missing_glyphs():
        figure.savefig(buffer, format=file_format, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


@contextmanager
def _tolerate_missing_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield

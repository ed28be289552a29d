"""A table as its file gave it, before any column has a role."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

# Memory that a row takes on its way into the tensor.
BYTES_A_ROW = 100


@dataclass(frozen=True)
class Table:
    format: str
    names: list[str]
    """One a column, and empty where the file gives none."""
    column: Callable[[int], pl.Series]
    """The cells of the column at a position. Text comes without spaces around it, or as null."""
    place: Callable[[int], str]
    """Where the user finds the row at a position, such as "line 7"."""
    has_header: bool = True
    delimiter: str | None = None
    index: tuple[int, ...] = ()
    """The columns that the file itself marks as its keys."""
    notes: tuple[str, ...] = ()

    def title(self, position: int) -> str:
        name = self.names[position]
        return f"column {name[:60]!r}" if name else f"column {position} (counted from 0)"


def tidy(text: pl.Expr) -> pl.Expr:
    stripped = text.str.strip_chars()
    return pl.when(stripped != "").then(stripped)

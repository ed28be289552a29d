"""Reads numbers as people write them, and refuses those that can be read in two ways."""

from dataclasses import dataclass
from typing import Any

import polars as pl
from numpy.typing import NDArray

from msc_service.formats.errors import FormatError, quote
from msc_service.formats.tables.table import Table

MISSING_MARKERS = ("na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", ".", "?", "—")
_LONGEST_MARKER = max(len(marker.encode()) for marker in MISSING_MARKERS)
_SAMPLE_ROWS = 1000
_GROUPED = r"[1-9]\d{0,2}(?:MARK\d{2,3})*MARK\d{3}"
_CURRENCY = r"[$€£¥]"
_THREE_DIGITS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


@dataclass(frozen=True)
class Numbers:
    values: NDArray[Any]
    notes: tuple[str, ...] = ()


def read_numbers(table: Table, position: int, decimal: str | None) -> Numbers:
    """The values of a column, with NaN for the missing."""
    cells = table.column(position)
    if cells.dtype != pl.String:
        if not is_numeric(cells):
            raise FormatError(
                f"The {table.title(position)} holds {cells.dtype}, and the values must be numbers. "
                "Set columns to the three keys and the value.",
                code="invalid_table",
            )
        return Numbers((cells if cells.dtype == pl.Float32 else cells.cast(pl.Float64)).to_numpy())

    plain = cells.cast(pl.Float64, strict=False)
    if plain.null_count() > cells.null_count():
        short = cells.filter(plain.is_null() & (cells.str.len_bytes() <= _LONGEST_MARKER)).unique()
        if markers := [text for text in short if text.lower() in MISSING_MARKERS]:
            cells = cells.set(cells.is_in(markers).fill_null(False), None)
    if decimal != "," and plain.null_count() == cells.null_count():
        readings = {".": plain}
        if decimal is None and table.delimiter != "," and _may_be_thousands(cells):
            readings[","] = parse(cells, ",")
        return _settle(table, position, cells, readings)
    # The wrong mark is slow to try on every row, and the first rows nearly always rule it out.
    marks = list(decimal or ".,")
    for rows in (cells.head(_SAMPLE_ROWS), cells):
        tried = {mark: parse(rows, mark) for mark in marks}
        marks = [mark for mark in marks if tried[mark].null_count() == rows.null_count()]
        if not marks:
            raise _not_a_number(table, position, rows, tried)
    return _settle(table, position, cells, {mark: tried[mark] for mark in marks})


def is_numeric(cells: pl.Series) -> bool:
    """Whether a column holds numbers, for the most part, to judge by its first rows."""
    if cells.dtype != pl.String:
        return cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null)
    sample = cells.drop_nulls().head(_SAMPLE_ROWS)
    sample = sample.filter(~sample.str.to_lowercase().is_in(MISSING_MARKERS))
    return min(parse(sample, mark).null_count() for mark in ".,") <= len(sample) / 2


def parse(cells: pl.Series, decimal: str) -> pl.Series:
    """Each text as a number with the given decimal mark, or null if it is not one."""
    other = "," if decimal == "." else "."
    # The usual case, with no grouping and no ornament, needs no regular expression.
    text = pl.first().str.replace(decimal, ".", literal=True)
    usual = pl.when(~pl.first().str.contains(other, literal=True)).then(text)
    values = cells.to_frame().select(usual.cast(pl.Float64, strict=False)).to_series()
    if len(rest := (values.is_null() & cells.is_not_null()).arg_true()):
        values = values.scatter(rest, _parse_formatted(cells.gather(rest), decimal, other))
    return values


def _parse_formatted(cells: pl.Series, decimal: str, other: str) -> pl.Series:
    """Numbers with a spreadsheet's formatting: 1 234,5 and (12.00) and $3 and 45% and TRUE."""
    grouping = rf"[{other}'\x{{2019}}\s]"
    text = (
        cells.str.to_lowercase()
        .str.replace(r"^\((.*)\)$", "-$1")
        .str.replace_all(r"[\x{2212}\x{2013}]", "-")
        .str.replace(rf"^([+-]?){_CURRENCY}\s*|\s*{_CURRENCY}$", "$1")
        .str.replace(r"^(\d.*)-$", "-$1")
        .str.replace(r"\s*%$", "e-2")
        .str.replace("^true$", "1")
        .str.replace("^false$", "0")
    )
    whole = _GROUPED.replace("MARK", grouping)
    is_valid = text.str.contains(rf"^[+-]?(?:\d*|{whole})(?:[{decimal}]\d*)?(?:e[+-]?\d+)?$")
    digits = text.str.replace_all(grouping, "").str.replace(decimal, ".", literal=True)
    return digits.cast(pl.Float64, strict=False).set(~is_valid, None)


def _may_be_thousands(cells: pl.Series) -> bool:
    """Whether every point in the column has the digits of a thousands separator around it."""
    return all(
        part.filter(part.str.contains(".", literal=True)).str.contains(_THREE_DIGITS).all()
        for part in (cells.head(_SAMPLE_ROWS), cells)
    )


def _settle(
    table: Table, position: int, cells: pl.Series, readings: dict[str, pl.Series]
) -> Numbers:
    if len(readings) == 1:
        return Numbers(readings.popitem()[1].to_numpy())
    point, comma = readings["."], readings[","]
    if not (differs := (point != comma).fill_null(False)).any():
        return Numbers(point.to_numpy())
    row = differs.arg_true()[0]
    # Three decimals throughout, with the mark that goes with the delimiter, are a fixed format.
    expected = "," if table.delimiter == ";" else "."
    if cells.filter(~point.is_nan()).drop_nulls().str.contains(expected, literal=True).all():
        note = (
            f"Read {quote(cells[row])} as {readings[expected][row]:g}. Set decimal if its mark "
            "separates thousands."
        )
        return Numbers(readings[expected].to_numpy(), (note,))
    raise FormatError(
        f"The value {quote(cells[row])} on {table.place(row)}, in {table.title(position)}, can be "
        f"{point[row]:g} or {comma[row]:g}. Set decimal to '.' or ',', whichever is the decimal "
        "mark.",
        code="ambiguous_table",
    )


def _not_a_number(
    table: Table, position: int, cells: pl.Series, tried: dict[str, pl.Series]
) -> FormatError:
    mark = min(tried, key=lambda mark: tried[mark].null_count())
    row = (tried[mark].is_null() & cells.is_not_null()).arg_true()[0]
    if parse(cells.slice(row, 1), "," if mark == "." else ".").null_count() == 0:
        reason = f"does not go with the decimal mark '{mark}'. Write all the numbers one way"
    else:
        reason = (
            "is not a number. Correct it, or leave it empty if it is missing. If the values are in "
            "another column, set columns"
        )
    return FormatError(
        f"The value {quote(cells[row])} on {table.place(row)}, in {table.title(position)}, "
        f"{reason}.",
        code="invalid_table",
    )

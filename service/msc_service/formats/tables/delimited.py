"""CSV and TSV, as programs and spreadsheets write them."""

import csv
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from msc_service.formats.encodings import to_utf8
from msc_service.formats.errors import FormatError
from msc_service.formats.reading import Reading
from msc_service.formats.tables.dialect import SAMPLE_CHARACTERS, Dialect, Row, parse_rows, sniff
from msc_service.formats.tables.pivot import pivot
from msc_service.formats.tables.table import BYTES_A_ROW, Table, tidy
from msc_service.formats.tensor import LabelledTensor

_BLOCK_BYTES = 2**22
_BATCH_ROWS = 2**14
_BYTES_A_FIELD = 16


def read(path: Path, reading: Reading) -> LabelledTensor:
    text = reading.new_file("table.csv")
    notes = to_utf8(path, text, reading.options.encoding)
    with text.open(encoding="utf-8") as file:
        dialect = sniff(file.read(SAMPLE_CHARACTERS), reading.options)
    lines, is_regular, is_bare = _survey(text, dialect.delimiter)
    reading.check_expansion(lines * max(BYTES_A_ROW, _BYTES_A_FIELD * len(dialect.names)))
    frame = _parse_quickly(text, dialect) if is_regular else None
    if frame is None:
        frame, is_bare = _parse_leniently(text, dialect), False
    if not is_bare:
        frame = frame.select(tidy(pl.col(name)) for name in frame.columns)
    frame = frame.filter(pl.any_horizontal(pl.all().is_not_null()))

    def place(row: int) -> str:
        return f"line {next(islice(_data_rows(text, dialect), row, None)).first_line}"

    table = Table(
        "tsv" if dialect.delimiter == "\t" else "csv",
        dialect.names,
        frame.to_series,
        place,
        has_header=dialect.has_header,
        delimiter=dialect.delimiter,
        notes=notes + dialect.notes,
    )
    tensor = pivot(table, reading)
    text.unlink()
    return tensor


class _Survey(NamedTuple):
    lines: int
    is_regular: bool
    """Whether each quote is one of a pair around a field, as Polars needs to split the file."""
    is_bare: bool
    """Whether there is no space or quote at all, and so nothing to trim."""


def _survey(path: Path, delimiter: str) -> _Survey:
    borders = list(f'{delimiter}\n"'.encode())
    lines, quotes, is_regular, before = 1, 0, delimiter != " ", b"\n"
    is_bare, trimmed = True, set(b' \t\v\f"') - {ord(delimiter)}
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            is_bare = is_bare and block.isascii() and not any(byte in block for byte in trimmed)
            lines += block.count(b"\n")
            if is_regular and b'"' in block:
                padded = np.frombuffer(before + block + (file.peek(1)[:1] or b"\n"), np.uint8)
                places = np.flatnonzero(padded[1:-1] == ord('"')) + 1
                opening, closing = places[quotes % 2 :: 2], places[1 - quotes % 2 :: 2]
                outside = np.concatenate([padded[opening - 1], padded[closing + 1]])
                is_regular = bool(np.isin(outside, borders).all())
                quotes += len(places)
            before = block[-1:]
    return _Survey(lines, is_regular and quotes % 2 == 0, is_bare)


def _schema(dialect: Dialect) -> dict[str, type[pl.String]]:
    """All text, so that keys stay as they were typed."""
    return {f"column_{position + 1}": pl.String for position in range(len(dialect.names))}


def _parse_quickly(path: Path, dialect: Dialect) -> pl.DataFrame | None:
    with path.open("rb") as file:
        lines = islice(file, dialect.lines_before_data, None)
        empty = next((count for count, line in enumerate(lines) if line.strip()), 0)
    try:
        return pl.read_csv(
            path,
            has_header=False,
            separator=dialect.delimiter,
            skip_lines=dialect.lines_before_data + empty,
            schema=_schema(dialect),
            glob=False,
        )
    except pl.exceptions.PolarsError:
        return None  # Rows of uneven length, which the lenient parser takes or names.


def _parse_leniently(path: Path, dialect: Dialect) -> pl.DataFrame:
    schema = _schema(dialect)
    batches = [pl.DataFrame(schema=schema)]
    rows = _data_rows(path, dialect)
    while batch := [_fit(row, dialect) for row in islice(rows, _BATCH_ROWS)]:
        batches.append(pl.DataFrame(list(zip(*batch, strict=True)), schema, orient="col"))
    return pl.concat(batches)


def _fit(row: Row, dialect: Dialect) -> list[str]:
    width = len(dialect.names)
    if row.last_line > row.first_line and any(
        "\n" in cell and cell.count(dialect.delimiter) >= width - 1 for cell in row.cells
    ):
        raise _open_quote(row.first_line)  # The field has swallowed the rows below it.
    if len(row.cells) == width:
        return row.cells
    if any(row.cells[width:]):
        raise FormatError(
            f"Line {row.first_line} has {len(row.cells)} fields, and the table has {width} "
            "columns. Put quotes around a field that holds the delimiter, as a decimal comma may.",
            code="invalid_table",
        )
    return (row.cells + [""] * width)[:width]


def _data_rows(path: Path, dialect: Dialect) -> Iterator[Row]:
    line = 0
    with path.open(encoding="utf-8", newline="") as file:
        try:
            for row in parse_rows(file, dialect.delimiter):
                if (line := row.last_line) > dialect.lines_before_data:
                    yield row
        except csv.Error:
            raise _open_quote(line + 1) from None


def _open_quote(line: int) -> FormatError:
    return FormatError(
        f"A field from line {line} on does not end: a quote there is not closed. Close it, or "
        'write a quote inside a field as "".',
        code="invalid_table",
    )

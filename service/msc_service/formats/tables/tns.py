"""Sparse coordinate text, counted from 1: FROSTT's, and the Tensor Toolbox's with its header."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays.choice import three_way
from msc_service.formats.encodings import wide_encoding
from msc_service.formats.errors import FormatError, quote, shape_text
from msc_service.formats.reading import Reading
from msc_service.formats.tables.dense import densify
from msc_service.formats.tensor import LabelledTensor

_MAX_LINE_CHARACTERS = 2**16
# Memory that a line takes on its way into the tensor.
_BYTES_A_LINE = 64


@dataclass(frozen=True)
class _Header:
    lines: int = 0
    """How many lines with content it takes."""
    shape: tuple[int, ...] | None = None
    entries: int | None = None
    is_dense: bool = False


class _Text:
    """The file as UTF-8 without comments, line for line."""

    def __init__(self, path: Path, reading: Reading) -> None:
        with path.open("rb") as file:
            encoding = wide_encoding(file.read(1024)) or reading.options.encoding or "utf-8"
        self.path = reading.new_file("plain.tns")
        lines = 0
        # Only a comment can hold other than ASCII, so its encoding does not matter.
        with (
            path.open(encoding=encoding, errors="replace") as source,
            self.path.open("w", encoding="utf-8") as target,
        ):
            while text := source.read(2**20) + source.readline(_MAX_LINE_CHARACTERS):
                lines += text.count("\n")
                reading.check_expansion(lines * _BYTES_A_LINE)
                if "#" in text or "%" in text:
                    text = re.sub(r"(?m)#.*|(?<!\S)%.*", "", text)
                target.write(text.replace("\ufeff", ""))

    def rows(self, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line with content."""
        with self.path.open(encoding="utf-8") as file:
            numbered = ((number, line.split(maxsplit=64)) for number, line in enumerate(file, 1))
            yield from islice((row for row in numbered if row[1]), skip, None)


def read(path: Path, reading: Reading) -> LabelledTensor:
    text = _Text(path, reading)
    header = _read_header(text)
    if header.shape is not None:
        reading.check_size(three_way(header.shape).shape, 8)
    table = _read_numbers(text, header)
    if header.entries not in (None, len(table)):
        raise FormatError(
            f"The .tns header promises {header.entries:,} entries, and the file has "
            f"{len(table):,}. Send the whole file, or correct the header."
        )
    if header.is_dense and header.shape is not None:
        kept = three_way(header.shape)
        return LabelledTensor(table.reshape(kept.shape, order="F"), "tns", notes=kept.notes)

    def line_of(row: int) -> int:
        return next(text.rows(header.lines + row))[0]

    indices = table[:, :-1]
    is_valid = (
        (indices >= 1) & (indices <= (header.shape or 2**53)) & (np.floor(indices) == indices)
    )
    if not is_valid.all():
        row, axis = map(int, np.unravel_index(np.argmin(is_valid), is_valid.shape))
        raise _index_error(line_of(row), indices[row, axis], axis, header)
    kept = three_way(header.shape or tuple(map(int, indices.max(axis=0))))

    def describe_duplicate(earlier: int, later: int) -> str:
        cell = " ".join(str(int(index)) for index in indices[later])
        return f"The cell {cell} is on line {line_of(earlier)} and again on line {line_of(later)}"

    values, notes = densify(
        [indices[:, axis].astype(np.intp) - 1 for axis in kept.axes],
        table[:, -1],
        kept.shape,
        reading,
        absent=0.0,
        describe_duplicate=describe_duplicate,
    )
    return LabelledTensor(values, "tns", notes=kept.notes + notes)


def _read_header(text: _Text) -> _Header:
    """The Tensor Toolbox's header, or the shorter one of axes, entries and shape, or none."""
    rows = list(islice(text.rows(), 4))
    if not rows:
        raise FormatError("The .tns file has no entries. Give one line a cell: i j k value.")
    first = [field.lower() for field in rows[0][1]]
    is_named = first in (["sptensor"], ["tensor"])
    if not is_named and (len(first) > 2 or not first[0].isdecimal()):
        return _Header()
    lines = {"sptensor": 4, "tensor": 3}.get(first[0], 2)
    if not is_named and len(first) == 1 and len(rows) > 2 and len(rows[2][1]) == 1:
        lines = 3
    fields = [field for _, row in rows[is_named:lines] for field in row]
    if fields and all(field.isdecimal() and len(field) < 19 for field in fields):
        axes, *rest = map(int, fields)
        if len(first) == 2:
            rest = [*rest[1:], rest[0]]
        shape, entries = tuple(rest[:axes]), rest[axes:]
        if len(shape) == axes and len(entries) <= 1:
            if first == ["tensor"]:
                return _Header(lines, shape, math.prod(shape), is_dense=True)
            return _Header(lines, shape, entries[0] if entries else None)
    raise FormatError(
        f"The .tns header on line {rows[0][0]} is not complete. It takes four lines: sptensor, "
        "the number of axes, the shape, and the number of entries."
    )


def _read_numbers(text: _Text, header: _Header) -> NDArray[np.float64]:
    first = next(text.rows(header.lines), None)
    width = 1 if header.is_dense else len(header.shape or ()) + 1
    if first is None:
        return np.empty((0, width))
    if header.shape is None:
        width = max(len(first[1]), 4)
    table: NDArray[Any] | None
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(
                text.path, skiprows=first[0] - 1, ndmin=2, comments=None, encoding="utf-8"
            )
    except ValueError:
        table = None
    if table is None or table.shape[1] != width:
        raise _first_bad_line(text, header, width)
    return table


def _first_bad_line(text: _Text, header: _Header, width: int) -> FormatError:
    for number, fields in text.rows(header.lines):
        if len(fields) != width:
            return FormatError(
                f"Line {number} of the .tns file has {len(fields)} fields, and {width} are "
                f"expected: {'one value' if header.is_dense else 'the indices, then the value'}."
            )
        for field in fields:
            if not re.fullmatch(
                r"(?ai)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", field
            ):
                return FormatError(
                    f"Line {number} of the .tns file has {quote(field)}, which is not a number. "
                    "Write numbers as 1234.5, with spaces between them."
                )
    return FormatError("The .tns file is not lines of numbers. Give one line a cell: i j k value.")


def _index_error(line: int, index: float, axis: int, header: _Header) -> FormatError:
    if header.shape is not None and index > header.shape[axis]:
        reason = f"lies outside the shape {shape_text(header.shape)}. Correct it or the header"
    elif index == 0:
        reason = "is not allowed: .tns counts from 1. Add 1 to every index"
    else:
        reason = "is not a whole number from 1 up. Correct it"
    if header.shape is None:
        reason += ", or set format to csv to read the file as a table of keys"
    return FormatError(f"On line {line}, the index {index:.15g} in column {axis + 1} {reason}.")

"""Works out how a delimited file is laid out, from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from msc_service.formats.errors import FormatError, quote
from msc_service.formats.options import ReadOptions
from msc_service.formats.tables.numbers import MISSING_MARKERS

SAMPLE_CHARACTERS = 2**20
_SAMPLE_ROWS = 2000
# Where two fit equally well the earlier wins, since a comma may be a decimal mark.
_DELIMITERS = "\t;|,"
_NUMBER_OR_DATE = re.compile(r"""[-+\u2212($€£="]*[.,]?\d[-+\d\s.,:/'\u2019eETZ%)€"]*""")


@dataclass(frozen=True)
class Row:
    first_line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    has_header: bool
    lines_before_data: int
    notes: tuple[str, ...]


def parse_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, without the spaces around each cell."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last_line = 0
    for cells in reader:
        first_line, last_line = last_line + 1, reader.line_num
        if any(cells := [cell.strip() for cell in cells]):
            while delimiter == " " and not cells[-1]:
                cells.pop()
            yield Row(first_line, last_line, cells)


def sniff(sample: str, options: ReadOptions) -> Dialect:
    if len(sample) == SAMPLE_CHARACTERS:
        sample = sample.rpartition("\n")[0]
    stated = re.match(r'(?i)"?sep=(.)"?\W*\n', sample)  # Excel's way to name the delimiter.
    delimiter = options.delimiter or (stated[1] if stated else _best_delimiter(sample))
    rows = _sample_rows(sample, delimiter)
    width = _usual_width(rows)
    if width < 3:
        raise FormatError(
            "The table needs three key columns, and a value column unless rows are to be counted; "
            f"its rows have {width}. If the fields were not told apart, set delimiter.",
            code="invalid_table",
        )
    start, has_header = _find_start(rows, width, options)
    notes = []
    if skipped := rows[:start]:
        notes.append(f"Skipped the text above line {rows[start].first_line}.")
    if not has_header:
        if options.header_row is None:
            notes.append("The table has no header, so its first row was read as data.")
        above = skipped[-1].last_line if skipped else 0
        return Dialect(delimiter, [""] * width, False, above, tuple(notes))
    header = rows[start]
    names = [header.cells[0].removeprefix("#").strip(), *header.cells[1:]]
    data = rows[start + 1 :]
    if not any(any(row.cells[len(names) :]) for row in data):
        names += [""] * (width - len(names))
    elif len(names) == width - 1 and len({row.cells[0] for row in data}) == len(data):
        names.insert(0, "")  # R writes no header above its row names, which are all different.
    names = ["" if re.fullmatch(r"Unnamed: \d+|\.\.\.1", name) else name for name in names]
    return Dialect(delimiter, names, True, header.last_line, tuple(notes))


def _sample_rows(sample: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(csv.Error):  # A quote that never closes. Reading the whole file says where.
        rows.extend(islice(parse_rows(io.StringIO(sample), delimiter), _SAMPLE_ROWS))
    return rows


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (width >= 3, widths[width], width), default=0)


def _best_delimiter(sample: str) -> str:
    def fit(delimiter: str) -> int:
        rows = _sample_rows(sample, delimiter) if delimiter in sample else []
        width = _usual_width(rows)
        matching = sum(len(row.cells) == width for row in rows)
        return matching if width >= 3 and matching >= len(rows) / 4 else 0

    best = max(_DELIMITERS, key=fit)
    return best if fit(best) or not fit(" ") or "," in sample[-200:] else " "


def _find_start(rows: list[Row], width: int, options: ReadOptions) -> tuple[int, bool]:
    """The position of the table's first row, below any title, and whether that is a header."""
    if options.header_row:
        for position, row in enumerate(rows):
            if row.first_line == options.header_row:
                return position, True
        raise FormatError(
            f"Line {options.header_row}, which header_row names, is empty or absent.",
            code="invalid_table",
        )
    if options.header_row is None and options.columns:
        wanted = {name.casefold() for name in options.columns if not name.isdecimal()}
        for position, row in enumerate(rows):
            if wanted and wanted <= {cell.casefold() for cell in row.cells}:
                return position, True

    def is_comment(row: Row) -> bool:
        return row.cells[0].startswith("#") and len(row.cells) != width

    full = [at for at, row in enumerate(rows) if row.filled >= 3 and not is_comment(row)]
    if not full:
        raise FormatError("No row of the table has three filled fields.", code="invalid_table")
    if options.header_row == 0:
        return full[0], False
    body = _Body([rows[at] for at in full], width)
    wordy: list[int] = []
    for count, at in enumerate(full[:20]):
        if not body.is_header(count, is_first=not wordy):
            break
        wordy.append(at)
    if not wordy:
        return full[0], False
    most = max(rows[at].filled for at in wordy)
    best, *others = (at for at in wordy if rows[at].filled == most)
    if others or best != wordy[-1]:
        rival = rows[(others or wordy)[-1]]
        raise _unclear_header(rows[best], f"and so could line {rival.first_line}")
    return best, True


class _Body:
    """What the columns of the sample hold, to tell a row of names from a row of data."""

    def __init__(self, rows: list[Row], width: int) -> None:
        self._rows = rows
        self._width = width
        lower_half = [row for row in rows[len(rows) // 2 :] if len(row.cells) == width]
        self._is_numeric = [
            2 * sum(bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))
            for cells in zip(*(row.cells for row in lower_half), strict=True)
        ] or [False] * width

    def is_header(self, position: int, *, is_first: bool) -> bool:
        row = self._rows[position]
        below = [other.cells for other in self._rows[position + 1 :]]
        if not below:
            return is_first and not any(map(_NUMBER_OR_DATE.fullmatch, row.cells))
        filled = [(at, cell) for at, cell in enumerate(row.cells[: self._width]) if cell]
        under_numbers = [cell for at, cell in filled if self._is_numeric[at]]
        recurs = [
            any(other[at : at + 1] == [cell] for other in below)
            for at, cell in filled
            if not self._is_numeric[at]
        ]
        words = [
            cell
            for cell in under_numbers
            if not _NUMBER_OR_DATE.fullmatch(cell) and cell.lower() not in MISSING_MARKERS
        ]
        if not is_first:
            is_short = len(row.cells) < self._width - 1
            return not any(recurs) and (0 < len(words) == len(under_numbers) or is_short)
        if words:
            return len(words) == len(under_numbers) or not any(recurs)
        if [cell for _, cell in filled] == [str(number) for number in range(len(filled))]:
            raise _unclear_header(row, "or the first row of data")
        if under_numbers not in ([], ["0"]):  # pandas calls a column without a name "0".
            return False
        if any(recurs) and not all(recurs) and not under_numbers:
            raise _unclear_header(row, "or the first row of data")
        return bool(recurs) and not any(recurs)


def _unclear_header(row: Row, alternative: str) -> FormatError:
    return FormatError(
        f"Line {row.first_line} ({quote(', '.join(row.cells))}) could be the header, "
        f"{alternative}. Set header_row to the header's line, or to 0 if there is none, and keep "
        "only data below it.",
        code="ambiguous_table",
    )

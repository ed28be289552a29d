"""Workbooks of Excel and LibreOffice. A sheet is written out as text, and read as any text is."""

import re
from dataclasses import replace
from functools import cache, reduce
from pathlib import Path
from zipfile import ZipFile, is_zipfile

import fastexcel
import polars as pl

from msc_service.formats.archives import members_of
from msc_service.formats.contents import Contents
from msc_service.formats.errors import Choice, FormatError, failing_as, listing, quote, within
from msc_service.formats.reading import Reading
from msc_service.formats.tables.table import Table
from msc_service.formats.tables.text import delimited

_BLOCK_BYTES = 2**22
_BYTES_A_CELL = 32
_MERGED_COLUMNS = 3
_NOT_A_WORKBOOK = (
    "The file is an office document, but no workbook that can be read: it is of another kind, "
    "damaged, or protected by a password. Save the sheet as .xlsx or CSV."
)


def read(path: Path, reading: Reading) -> Contents:
    if is_zipfile(path):
        _check_size(path, reading)
    with failing_as(FormatError(_NOT_A_WORKBOOK, code="unsupported_format")):
        book = fastexcel.read_excel(path.read_bytes())
    names = book.sheet_names
    if (wanted := reading.options.sheet) is not None:
        names = [_find(wanted, names)]
    tables, failures = {}, {}
    for name in names:
        heard = len(reading.notes)
        try:
            with within(f"sheet {quote(name)}" if len(names) > 1 else None):
                tables[name] = _table(book, name, reading)
        except FormatError as error:
            if error.code != "invalid_table":
                raise
            failures[name] = error
            del reading.notes[heard:]
    if not tables:
        raise next(iter(failures.values()), FormatError("The workbook has no sheets."))
    if failures:
        reading.note(f"Left out the sheets that hold no table: {listing(map(quote, failures), 5)}.")
    return Contents("excel", tables=tables, noun="sheet")


def _check_size(path: Path, reading: Reading) -> None:
    """The library holds every cell up to a sheet's far corner, and trusts the stated sizes."""
    with ZipFile(path) as archive:
        members = members_of(archive)
        reading.take("disk", sum(entry.file_size for entry in members))
        for entry in members:
            rows = columns = 0
            with archive.open(entry) as stream:
                while block := stream.read(_BLOCK_BYTES):
                    for letters in set(re.findall(rb' r="([A-Z]{1,3})\d', block)):
                        columns = max(columns, reduce(lambda n, c: 26 * n + c - 64, letters, 0))
                    numbers = set(re.findall(rb' r="[A-Z]{1,3}(\d{1,9})"[^>/]*>', block))
                    rows = max([rows, *map(int, numbers)])
            reading.check_expansion(rows * columns * _BYTES_A_CELL)


def _find(wanted: str, names: list[str]) -> str:
    for normal in (str, str.casefold):
        if found := [name for name in names if normal(name) == normal(wanted)]:
            return found[0]
    if wanted in map(str, range(len(names))):
        return names[int(wanted)]
    raise FormatError(
        f"The workbook has no sheet {quote(wanted)}. Set sheet to one of: "
        f"{listing(map(quote, names))}.",
        code="variable_not_found",
        choices=(Choice(name, {"sheet": name}) for name in names),
    )


def _table(book: fastexcel.ExcelReader, name: str, reading: Reading) -> Table:
    texts, numbers = (
        pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float")
    )
    if texts.is_empty():
        raise FormatError("The sheet is empty.", code="invalid_table")
    text = reading.new_file("sheet.csv")
    exact = pl.DataFrame([_exact(*pair) for pair in zip(texts, numbers, strict=True)])
    exact.write_csv(text, include_header=False)
    table = delimited.parse(text, reading.options.model_copy(update={"delimiter": ","}), reading)
    return replace(
        _unmerged(table), format="excel", place=lambda row: table.place(row).replace("line", "row")
    )


def _exact(texts: pl.Series, numbers: pl.Series) -> pl.Series:
    """The cells as text. The library's own has nine decimals, which makes 0 of 1e-12."""
    is_rounded = (texts.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    exact = numbers.cast(pl.String).zip_with(is_rounded, texts).alias(texts.name)
    return exact.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1").str.replace_all(r"\s+", " ")


def _unmerged(table: Table) -> Table:
    """Repeat the leading keys that are written once for a run of rows, as merged cells are."""
    count = 0
    while count < min(_MERGED_COLUMNS, table.width - 2):
        cells, following = table.column(count), table.column(count + 1)
        is_sparse = len(cells) and cells[0] is not None and cells.null_count() >= len(cells) / 3
        is_inner = following.null_count() < cells.null_count()
        if not (is_sparse and is_inner and not following.filter(cells.is_not_null()).null_count()):
            break
        count += 1
    column = cache(lambda at: table.column(at).forward_fill() if at < count else table.column(at))
    return replace(table, column=column)

"""Parquet. Only the columns that are used are read."""

import json
import re
from functools import cache
from pathlib import Path

import polars as pl

from msc_service.formats.errors import FormatError
from msc_service.formats.reading import Reading
from msc_service.formats.tables.pivot import pivot
from msc_service.formats.tables.table import BYTES_A_ROW, Table, tidy
from msc_service.formats.tensor import LabelledTensor


def read(path: Path, reading: Reading) -> LabelledTensor:
    frame = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    schema = frame.collect_schema()
    names = schema.names()
    reading.check_expansion(frame.select(pl.len()).collect().item() * BYTES_A_ROW)

    @cache
    def column(position: int) -> pl.Series:
        dtype, cells = schema[names[position]], pl.nth(position)
        if dtype.is_nested():
            raise FormatError(
                f"The {table.title(position)} holds lists or records. Give one row a cell.",
                code="invalid_table",
            )
        if isinstance(dtype, pl.String | pl.Categorical | pl.Enum | pl.Binary):
            cells = tidy(cells.cast(pl.String))
        return frame.select(cells).collect().to_series()

    # pandas writes the levels of a frame's index last, and says so in the metadata.
    from_pandas = json.loads(pl.read_parquet_metadata(path).get("pandas", "{}"))
    index = [names.index(name) for name in from_pandas.get("index_columns", ()) if name in names]
    table = Table(
        "parquet",
        ["" if re.fullmatch(r"__index_level_\d+__", name) else name.strip() for name in names],
        column,
        lambda row: f"row {row + 1}",
        index=tuple(index),
    )
    return pivot(table, reading)

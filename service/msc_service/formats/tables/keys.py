"""Turns a key column into the slices of an axis."""

import math
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from msc_service.formats.arrays.coordinates import number_names, without_idle_time
from msc_service.formats.errors import FormatError, quote
from msc_service.formats.reading import Reading
from msc_service.formats.tables import numbers
from msc_service.formats.tables.dates import parse_dates, recognise_dates
from msc_service.formats.tables.table import Table


@dataclass(frozen=True)
class Axis:
    names: list[str]
    indices: NDArray[Any]
    """For each row, the slice that it belongs to."""
    matches_date_format: bool = False
    notes: tuple[str, ...] = ()


def read_axis(table: Table, position: int, reading: Reading, decimal: str) -> Axis:
    """The slices in the order of their values, whatever the order of the rows."""
    cells = table.column(position)
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    if cells.null_count():
        raise FormatError(
            f"The key in {table.title(position)} is empty on "
            f"{table.place(cells.is_null().arg_true()[0])}. Every row needs its three keys: fill "
            "it in, or remove the row if it is a total or a remark.",
            code="invalid_table",
        )
    is_text = cells.dtype == pl.String
    if is_text:  # Each text is hashed once, and the rest of the work is on small integers.
        cells = cells.cast(pl.Categorical(pl.Categories.random()))
    distinct = cells.unique()
    if len(distinct) > reading.limits.max_axis_length:
        raise FormatError(
            f"The key {table.title(position)} has {len(distinct):,} different values, and an axis "
            f"may be at most {reading.limits.max_axis_length:,} long. Bin it, set columns to other "
            "keys, or raise MSC_MAX_AXIS_LENGTH.",
            code="tensor_too_large",
        )
    if not is_text:
        distinct = distinct.sort()
        return Axis(_typed_names(distinct), (cells.rank("dense") - 1).to_numpy())

    keys = distinct.to_list()
    code_of_key = dict(zip(keys, distinct.to_physical(), strict=True))
    pattern, column = reading.options.date_format, table.title(position)
    stated = parse_dates(keys, pattern, column) if pattern else {}
    moments = stated or recognise_dates(keys, column)
    values: dict[str, Any] = moments or _as_numbers(distinct.cast(pl.String), decimal)
    keys.sort(key=lambda key: (key not in values, values.get(key, 0), _natural(key), len(key), key))
    # Two spellings of a date are one slice. Those of a number are not: 007 and 7 may be two ids.
    slices: dict[Hashable, int] = {}
    identities = (moments.get(key) or _as_seen(key) for key in keys)
    slice_of_key = [slices.setdefault(identity, len(slices)) for identity in identities]
    names = dict(zip(reversed(slice_of_key), reversed(keys), strict=True))
    slice_of_code = np.empty(max(code_of_key.values()) + 1, np.int32)
    slice_of_code[[code_of_key[key] for key in keys]] = slice_of_key
    return Axis(
        [names[index] for index in range(len(slices))],
        slice_of_code[cells.to_physical().to_numpy()],
        matches_date_format=bool(stated),
        notes=_note_lookalikes(keys, moments, values, column) + _note_strays(keys, values, column),
    )


def _typed_names(distinct: pl.Series) -> list[str]:
    if distinct.dtype.is_float():
        return number_names(distinct.to_numpy())
    if isinstance(distinct.dtype, pl.Datetime):
        return without_idle_time(distinct.dt.to_string("%Y-%m-%dT%H:%M:%S%.6f").to_list())
    return [str(key) for key in distinct.to_list()]


def _as_numbers(distinct: pl.Series, decimal: str) -> dict[str, float]:
    """The value of each key that is a number. Empty unless most of them are."""
    readings = [numbers.parse(distinct, mark) for mark in (decimal, ".", ",")]
    best = min(readings, key=pl.Series.null_count)
    pairs = zip(distinct.to_list(), best.to_list(), strict=True)
    values = {key: value for key, value in pairs if value is not None and not math.isnan(value)}
    return values if len(values) >= len(distinct) / 2 else {}


def _as_seen(key: str) -> str:
    """Without the differences that nobody sees: in how accents are coded, and in spacing."""
    return " ".join(unicodedata.normalize("NFC", key).split())


def _natural(key: str) -> list[Any]:
    """Text in an order that ignores case, and has s2 before s10."""
    parts = re.split(r"([0-9]{1,30})", unicodedata.normalize("NFD", _as_seen(key).casefold()))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _note_strays(keys: list[str], values: dict[str, Any], column: str) -> tuple[str, ...]:
    if not values or keys[-1] in values:
        return ()
    return (f"In {column}, {quote(keys[-1])} is text among numbers or dates, and comes last.",)


def _note_lookalikes(
    keys: list[str], moments: dict[str, Any], values: dict[str, Any], column: str
) -> tuple[str, ...]:
    seen: dict[Hashable, str] = {}
    for key in keys:
        value = values.get(key)
        is_exact = value is not None and (key in moments or abs(value) < 2**53)
        if (twin := seen.setdefault(value if is_exact else _as_seen(key).casefold(), key)) != key:
            is_one = key in moments or _as_seen(key) == _as_seen(twin)
            outcome = "one slice" if is_one else "two slices"
            return (f"In {column}, keys such as {quote(twin)} and {quote(key)} are {outcome}.",)
    return ()

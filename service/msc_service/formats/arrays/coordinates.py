"""Turns the values along an axis into the names of its slices."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays.conventions import Decoder, text_of

_TIME_UNITS = re.compile(
    r"\s*(?P<unit>[a-z]+?)s?\s+since\s+(?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>[\d.]+))?)?)?"
    r"\s*(?:Z|UTC|[+-]0+:?0*)?\s*",
    re.IGNORECASE,
)
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS_IN = _SECONDS | {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_MODEL_CALENDARS = {
    "noleap": _COMMON_YEAR,
    "365_day": _COMMON_YEAR,
    "all_leap": (31, 29, *_COMMON_YEAR[2:]),
    "366_day": (31, 29, *_COMMON_YEAR[2:]),
    "360_day": (30,) * 12,
}
_GREGORIAN_REFORM = date(1582, 10, 15)


def coordinate_names(values: NDArray[Any], attributes: Mapping[str, Any]) -> list[str]:
    if values.ndim == 2:  # NetCDF-3 has no strings, only rows of characters.
        return [text_of(row.tobytes()).strip() for row in values]
    if values.dtype.kind == "M":
        return without_idle_time(np.datetime_as_string(values, "us").tolist())
    if values.dtype.kind not in "iuf":
        return [text_of(item) for item in values.tolist()]
    packing = {name: attributes.get(name) for name in ("scale_factor", "add_offset", "_Unsigned")}
    values = Decoder.of(values.dtype, packing, None)(values)
    if units := _TIME_UNITS.fullmatch(text_of(attributes.get("units"))):
        try:
            return _dates(values, units, text_of(attributes.get("calendar")).lower())
        except (KeyError, OverflowError, ValueError):
            pass  # Months, or a calendar without dates of ours: the numbers still name the slices.
    return number_names(values)


def number_names(values: NDArray[Any]) -> list[str]:
    """The shortest text that gives each number back, in its own precision."""
    return [str(number).removesuffix(".0") for number in values]


def without_idle_time(moments: Sequence[str]) -> list[str]:
    """ISO 8601 times, without the fraction or the time of day where it is zero in them all."""
    names = list(moments)
    for idle in (".000000", "T00:00:00"):
        if all(name.endswith(idle) for name in names):
            names = [name.removesuffix(idle) for name in names]
    return names


def _dates(values: NDArray[Any], units: re.Match[str], calendar: str) -> list[str]:
    year, month, day = (int(units[part]) for part in ("year", "month", "day"))
    start = sum(float(units[part] or 0) * _SECONDS[part] for part in ("hour", "minute", "second"))
    unit = _SECONDS_IN[units["unit"].lower()]
    names = []
    for value in values.tolist():
        elapsed = timedelta(seconds=start + value * unit)
        clock = (datetime.min + elapsed % timedelta(days=1)).time().isoformat("microseconds")
        names.append(f"{_add_days(year, month, day + elapsed.days, calendar)}T{clock}")
    return without_idle_time(names)


def _add_days(year: int, month: int, day: int, calendar: str) -> str:
    """The date of a day of the month that may lie far outside that month."""
    if months := _MODEL_CALENDARS.get(calendar):
        years, day = divmod(sum(months[: month - 1]) + day - 1, sum(months))
        month = 0
        while day >= months[month]:
            day, month = day - months[month], month + 1
        return f"{year + years:04}-{month + 1:02}-{day + 1:02}"
    if calendar not in ("", "standard", "gregorian", "proleptic_gregorian"):
        raise ValueError(calendar)
    first = date(year, month, 1)
    if calendar == "proleptic_gregorian":
        return (first + timedelta(days=day - 1)).isoformat()
    if first < _GREGORIAN_REFORM.replace(day=1):  # A Julian origin, as in "hours since 1-1-1".
        century = (year - (month < 3)) // 100
        day += century - century // 4 - 2
    if (moment := first + timedelta(days=day - 1)) < _GREGORIAN_REFORM:
        raise ValueError(calendar)
    return moment.isoformat()

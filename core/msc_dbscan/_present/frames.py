"""A result's labels as columns, for CSV, pandas and xarray."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._errors import MSCError

if TYPE_CHECKING:
    from msc_dbscan._result import Mode, Result


def slice_columns(result: Result, mode: Mode) -> dict[str, NDArray[Any]]:
    """What is known of each slice. Every axis gets the same columns, with NaN for unknown."""
    stabilities = np.array([*(group.stability for group in mode.clusters), None], dtype=float)
    unknown = np.full(len(mode.labels), np.nan)
    levels = [level.labels for level in mode.levels] or [mode.labels]
    count = max(1, *(len(each.levels) for each in result.modes))
    return {
        "cluster": mode.labels,
        "confidence": unknown if mode.confidence is None else mode.confidence,
        "stability": stabilities[mode.labels],
        **{f"level_{number}": levels[: number + 1][-1] for number in range(count)},
    }


def to_frame(result: Result) -> Any:
    pandas = _library("pandas")
    tables = [
        pandas.DataFrame(
            {
                "axis": mode.axis,
                "axis_name": mode.name,
                "index": np.arange(len(mode.labels)),
                "name": mode.slice_names,
                **slice_columns(result, mode),
            }
        )
        for mode in result.modes
    ]
    return pandas.concat(tables, ignore_index=True).astype(
        {"axis_name": "string", "name": "string"}
    )


def to_xarray(result: Result) -> Any:
    xarray = _library("xarray")
    titles = [mode.name or f"dim_{mode.axis}" for mode in result.modes]
    variables, coordinates = {}, {}
    for mode, title in zip(result.modes, titles, strict=True):
        dimension = title if titles.count(title) == 1 else f"{title}_{mode.axis}"
        for column, values in slice_columns(result, mode).items():
            variables[f"{dimension}_{column}"] = (dimension, values.copy())
        own = result.coordinates[mode.axis]
        if own is not None or mode.slice_names:
            coordinates[dimension] = mode.slice_names if own is None else own
    attributes = {"method": result.method_used, "msc_dbscan_version": result.version}
    return xarray.Dataset(variables, coordinates, attributes)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        detail = f"This needs {name}, which is not installed: pip install {name}"
        raise MSCError(detail, code="missing_extra") from None

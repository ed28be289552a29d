"""The names that a tensor brings with it. A client uses this too, so it imports nothing heavy."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np


def unwrapped(tensor: Any) -> tuple[Any, Sequence[str | None], Sequence[Sequence[str] | None]]:
    """The array, and the names of its axes and of their slices."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(tensor, xarray.DataArray) and tensor.ndim == 3:
        slice_names = []
        for dimension in tensor.dims:
            keys = tensor[dimension].to_numpy() if dimension in tensor.coords else None
            if keys is not None and keys.dtype.kind == "M":
                keys = np.datetime_as_string(keys, unit="auto")
            slice_names.append(None if keys is None else [str(key) for key in keys])
        return tensor.data, [str(dimension) for dimension in tensor.dims], slice_names
    if hasattr(tensor, "slice_names"):
        return tensor.values, tensor.axis_names, tensor.slice_names
    return tensor, (None, None, None), (None, None, None)

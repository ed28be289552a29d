"""Which arrays a tensor can be made of."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._errors import InvalidTensorError


def as_array(tensor: Any) -> NDArray[Any]:
    """`tensor` as a checked NumPy array, without a copy where it already is one."""
    try:
        array = np.asarray(tensor)
    except (ValueError, TypeError) as error:
        raise InvalidTensorError(
            f"The tensor is not a regular array: every row must have the same length ({error})."
        ) from None
    check_layout(array.shape, array.dtype)
    if np.ma.is_masked(tensor):
        return np.where(np.ma.getmaskarray(tensor), np.nan, array)
    return array


def check_layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if len(shape) != 3:
        raise InvalidTensorError(
            f"The tensor must have three axes, but it has {len(shape)} (shape {tuple(shape)}). "
            "Reshape it, for example to samples x features x time."
        )
    if 0 in shape:
        raise InvalidTensorError(
            f"Axis {shape.index(0)} is empty (shape {tuple(shape)}). Every axis needs a slice."
        )
    if dtype.kind == "c":
        raise InvalidTensorError(
            f"The tensor holds complex values ({dtype}). Take their magnitude or real part first."
        )
    if dtype.kind not in "biuf":
        raise InvalidTensorError(
            f"The tensor must hold real numbers, but its type is {dtype}. Convert it to floats, "
            "with NaN for missing cells."
        )

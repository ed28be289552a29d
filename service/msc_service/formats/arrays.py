"""Rules that all array formats share: which array to take, and how it becomes three-way."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msc_service.formats.errors import FormatError, listing, quote, shape_text

REAL_KINDS = "biuf"


@dataclass(frozen=True)
class Variable:
    """One array of a file, as its header describes it."""

    name: str
    shape: tuple[int, ...]
    numeric: bool = True
    auxiliary: bool = False
    """Whether it only describes another array, as coordinates and their bounds do."""

    @property
    def is_three_way(self) -> bool:
        longer = sum(length != 1 for length in self.shape)
        return self.numeric and len(self.shape) >= 3 and longer <= 3 and 0 not in self.shape


def choose_variable(variables: Sequence[Variable], wanted: str | None) -> Variable:
    """The array named `wanted`, or else the only one that can be the tensor."""
    if wanted is not None:
        path = wanted.strip("/")
        named = [item for item in variables if item.name in (wanted, path)] or [
            item for item in variables if item.name.rpartition("/")[2] == path
        ]
        if not named:
            raise FormatError(
                f"The file has no array named {quote(wanted)}. It holds: {_describe(variables)}.",
                code="variable_not_found",
            )
        return _the_only(named)
    fitting = [item for item in variables if item.is_three_way]
    if not fitting:
        raise FormatError(
            f"The file holds no three-way array of numbers. It holds: {_describe(variables)}.",
            code="invalid_tensor",
        )
    return _the_only([item for item in fitting if not item.auxiliary] or fitting)


def _the_only(variables: Sequence[Variable]) -> Variable:
    if len(variables) > 1:
        raise FormatError(
            f"The file holds several arrays that could be the tensor: {_describe(variables)}. "
            "Set variable to the name of one.",
            code="ambiguous_variable",
        )
    return variables[0]


def _describe(variables: Sequence[Variable]) -> str:
    ordered = sorted(variables, key=lambda item: not item.is_three_way)
    return listing(f"{quote(item.name)} ({shape_text(item.shape)})" for item in ordered) or "none"


def check_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind in REAL_KINDS:
        return
    held = {"c": "complex numbers", "O": "Python objects, which are never unpickled"}.get(
        dtype.kind, "text" if dtype.kind in "SUT" else "records or dates"
    )
    remedy = "its real part or its magnitude" if dtype.kind == "c" else "it as floats or integers"
    raise FormatError(
        f"The array holds {held} (dtype {str(dtype)[:60]}), and a tensor needs real numbers. "
        f"Save {remedy}.",
        code="invalid_tensor",
    )


@dataclass(frozen=True)
class ThreeWay:
    """The three axes of a stored array that make the tensor."""

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    notes: tuple[str, ...]


def three_way(shape: Sequence[int]) -> ThreeWay:
    """Drop axes of length 1, first ones first, but never below three."""
    surplus = len(shape) - 3
    dropped = [axis for axis, length in enumerate(shape) if length == 1][: max(surplus, 0)]
    if len(dropped) != surplus:
        raise FormatError(
            f"The array has {len(shape)} {'axis' if len(shape) == 1 else 'axes'} "
            f"({shape_text(shape)}), and a three-way tensor has 3. Reshape it, or take a "
            "three-way part of it.",
            code="invalid_tensor",
        )
    if min(shape) < 1:
        raise FormatError(
            f"The array is empty ({shape_text(shape)}). Every axis needs at least one slice.",
            code="invalid_tensor",
        )
    axes = tuple(axis for axis in range(len(shape)) if axis not in dropped)
    note = (
        f"Dropped {'axis' if surplus == 1 else 'axes'} {', '.join(map(str, dropped))}, of "
        f"length 1, from the stored shape {shape_text(shape)}."
    )
    return ThreeWay(axes, tuple(int(shape[axis]) for axis in axes), (note,) if dropped else ())

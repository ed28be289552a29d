"""Rules that all array formats share: which array to take, and how it becomes three-way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.errors import FormatError, listing, quote, shape_text

REAL_KINDS = "biuf"


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable:
    """One array of a file, as its header describes it."""

    name: str
    shape: tuple[int, ...]
    numeric: bool = True
    auxiliary: bool = False
    """Whether it only describes another array, as coordinates and their bounds do."""
    notes: tuple[str, ...] = ()

    @property
    def is_three_way(self) -> bool:
        longer = sum(length != 1 for length in self.shape)
        return self.numeric and len(self.shape) >= 3 and longer <= 3 and 0 not in self.shape


AnyVariable = TypeVar("AnyVariable", bound=Variable)


def choose_variable(variables: Sequence[AnyVariable], wanted: str | None) -> AnyVariable:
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


def _the_only(variables: Sequence[AnyVariable]) -> AnyVariable:
    if len(variables) > 1:
        raise FormatError(
            f"The file holds several arrays that could be the tensor: {_describe(variables)}. "
            "Set variable to the name of one.",
            code="ambiguous_variable",
        )
    return variables[0]


def _describe(variables: Sequence[Variable]) -> str:
    ordered = sorted(variables, key=lambda item: not item.is_three_way)
    described = (
        f"{quote(item.name)} ({shape_text(item.shape)}{'' if item.numeric else ', not real'})"
        for item in ordered
    )
    return listing(described) or "none"


def fold_matrices(
    variables: Sequence[AnyVariable], load: Callable[[AnyVariable], NDArray[Any]]
) -> list[AnyVariable]:
    """Give each unfolded matrix the shape that `DimX` states, as the N-way Toolbox has it.

    The matrix must then be reshaped in Fortran order.
    """
    stated = next((item for item in variables if item.name == "DimX" and item.numeric), None)
    if stated is None or not 3 <= math.prod(stated.shape) <= 8:
        return list(variables)
    lengths = load(stated).ravel().tolist()
    if not all(length >= 1 and length % 1 == 0 for length in lengths):
        return list(variables)
    rows, *rest = map(int, lengths)

    def fold(item: AnyVariable) -> AnyVariable:
        if item is stated or len(item.shape) != 2 or item.shape[1] != math.prod(rest):
            return item
        shape = (item.shape[0], *rest)
        note = (
            f"Folded the {shape_text(item.shape)} matrix {quote(item.name)} to "
            f"{shape_text(shape)} in Fortran order, as DimX says."
        )
        # Another number of rows is another set of samples, such as the standards beside X.
        return replace(item, shape=shape, auxiliary=item.shape[0] != rows, notes=(note,))

    return [fold(item) for item in variables]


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

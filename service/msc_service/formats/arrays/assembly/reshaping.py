"""Arrays that are made of others: matrices stacked into a tensor, and a flat array folded."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays.assembly.array import Array
from msc_service.formats.arrays.assembly.choice import Stack
from msc_service.formats.arrays.assembly.conventions import Decoder
from msc_service.formats.arrays.assembly.names import Names
from msc_service.formats.errors import FormatError, listing, quote, shape_text
from msc_service.formats.reading import Reading


def stacked(
    stack: Stack, names: Names, decoder_of: Callable[[Array], Decoder], reading: Reading
) -> Array:
    """The members along a new first axis, each aligned with the others by its labels."""
    members = stack.members
    sides = [tuple(sorted(m.shape[axis] for axis in m.long_axes)) for m in members]
    model = members[sides.index(Counter(sides).most_common(1)[0][0])]
    labels = [names.own(model, axis) for axis in model.long_axes]
    shape = (len(members), *(model.shape[axis] for axis in model.long_axes))
    reading.limits.check_axes(shape[:1])
    aligners = [_aligner(member, model, labels, names) for member in members]
    decoders = [decoder_of(member) for member in members]
    dtype = np.result_type(*{decoder.widest_dtype for decoder in decoders})

    def load() -> NDArray[Any]:
        reading.check_size(shape, dtype.itemsize)
        values = reading.new_array(shape, dtype)
        for at, (member, decoder) in enumerate(zip(members, decoders, strict=True)):
            stored = member.whole()
            decoder = decoder.confirmed([stored])
            reading.note(*decoder.notes())
            values[at] = aligners[at](decoder(stored))
        return values

    titles = [_title(member, members) for member in members]
    listed = listing((quote(member.name) for member in members), 3)
    return Array(
        name="" if stack.name == "*" or "|" in stack.name else stack.name,
        shape=shape,
        dtype=dtype,
        load=load,
        dimensions=("file" if model.file else None, *map(model.dimension, model.long_axes)),
        labels=(None if model.is_item else titles, *labels),
        notes=(f"Stacked {len(members):,} arrays along axis 0: {listed}.",),
    )


def _title(member: Array, members: Sequence[Array]) -> str:
    """What tells it from the others: its file, its group or its own name."""
    first, last = members[0], members[-1]
    if member.file and first.file != last.file:
        return member.file
    return member.folder if first.leaf == last.leaf else member.leaf


def _aligner(
    member: Array, model: Array, labels: Sequence[list[str] | None], names: Names
) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """What puts the member's axes, and the slices along them, in the order of the model's."""
    axes = list(member.long_axes)
    own, wanted = ([array.dimension(axis) for axis in array.long_axes] for array in (member, model))
    if all(own) and set(own) == set(wanted) and len(set(own)) == len(own):
        axes = [axes[own.index(dimension)] for dimension in wanted]
    shape = [member.shape[axis] for axis in axes]
    if shape != (usual := [model.shape[axis] for axis in model.long_axes]):
        raise _misfit(
            member, f"it is {shape_text(shape)}, and {quote(model.name)} is {shape_text(usual)}"
        )
    orders: list[Any] = []
    for axis, expected in zip(axes, labels, strict=True):
        found = names.own(member, axis) if expected else None
        if found is None or expected is None or found == expected:
            orders.append(None)
            continue
        index = {label: at for at, label in enumerate(found)}
        if (lacking := [label for label in expected if label not in index]) or len(index) < len(
            found
        ):
            fault = f"it lacks the label {quote(lacking[0])}" if lacking else "its labels repeat"
            raise _misfit(member, fault)
        orders.append([index[label] for label in expected])

    def align(values: NDArray[Any]) -> NDArray[Any]:
        values = np.moveaxis(values, axes, range(len(axes))).reshape(shape)
        for axis, order in enumerate(orders):
            values = values if order is None else values.take(order, axis)
        return values

    return align


def _misfit(member: Array, fault: str) -> FormatError:
    return FormatError(
        f"The matrix {quote(member.name)} does not fit the others: {fault}. Correct it, or set "
        "variable to those to stack, as a pattern such as run* or a list such as a|b|c.",
        code="invalid_tensor",
    )


def folded(array: Array, fold: str) -> Array:
    *lengths, order = fold.split(",")
    shape = tuple(map(int, lengths))
    if math.prod(shape) != math.prod(array.shape):
        raise FormatError(
            f"The option fold gives {shape_text(shape)}, or {math.prod(shape):,} cells, and the "
            f"array of {shape_text(array.shape)} has {math.prod(array.shape):,}. Make them agree.",
            code="invalid_tensor",
        )
    return _reshaped(array, shape, "F" if order == "F" else "C", "fold")


def folded_by_dimx(arrays: Sequence[Array]) -> list[Array]:
    """Give each unfolded matrix the shape that `DimX` states, as the N-way Toolbox has it."""
    stated = next((item for item in arrays if item.name == "DimX" and item.is_real), None)
    if stated is None or not 3 <= math.prod(stated.shape) <= 8:
        return list(arrays)
    lengths = stated.whole().ravel().tolist()
    if not all(length >= 1 and length % 1 == 0 for length in lengths):
        return list(arrays)
    rows, *rest = map(int, lengths)

    def fold(item: Array) -> Array:
        if item is stated or len(item.shape) != 2 or item.shape[1] != math.prod(rest):
            return item
        # Another number of rows is another set of samples, such as the standards beside X.
        item = replace(item, auxiliary=item.shape[0] != rows)
        return _reshaped(item, (item.shape[0], *rest), "F", "DimX")

    return [fold(item) for item in arrays]


def _reshaped(array: Array, shape: tuple[int, ...], order: Literal["C", "F"], source: str) -> Array:
    note = (
        f"Folded the {shape_text(array.shape)} {'matrix' if len(array.shape) == 2 else 'array'}"
        f"{f' {quote(array.name)}' if array.name else ''} to {shape_text(shape)} in "
        f"{'Fortran' if order == 'F' else 'C'} order, as {source} says."
    )
    keeps_rows = array.shape[:1] == shape[:1] and array.labels
    return replace(
        array,
        shape=shape,
        read=None,
        load=lambda: array.whole().reshape(shape, order=order),
        chunks=None,
        dimensions=(),
        labels=(array.labels[0], *[None] * (len(shape) - 1)) if keeps_rows else (),
        scales=(),
        notes=(*array.notes, note),
    )

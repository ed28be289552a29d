"""The data model of NetCDF, HDF5 and Zarr: named arrays with dimensions and attributes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_dbscan._engine.tiling import joined_chunks, tiles
from msc_service.formats.arrays.choice import (
    ThreeWay,
    Variable,
    check_real,
    choose_variable,
    three_way,
)
from msc_service.formats.arrays.conventions import Decoder, text_of
from msc_service.formats.arrays.coordinates import coordinate_names
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

Key = tuple[slice, ...]
_BLOCK_BYTES = 2**25
_MAX_NAME_BYTES = 4096


@dataclass(frozen=True, eq=False, kw_only=True)
class Array(Variable):
    """An array of a dataset. Nothing of its data is read before `read` is called."""

    dtype: np.dtype[Any]
    read: Callable[[Key], NDArray[Any]]
    chunks: tuple[int, ...] | None = None
    dimensions: tuple[str | None, ...] = ()
    scales: tuple[str | None, ...] = ()
    """For each axis, the name of the array that may hold its coordinates."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    default_fill: object = None

    def sibling(self, name: str) -> str:
        group, slash, _ = self.name.rpartition("/")
        return f"{group}{slash}{name}"

    def named_by(self, attribute: str) -> list[str]:
        return [self.sibling(name) for name in text_of(self.attributes.get(attribute)).split()]


@dataclass(frozen=True)
class Selection:
    """The tensor inside its stored array: a `StoredArray`, if `read` can be pickled."""

    read: Callable[[Key], NDArray[Any]]
    decoder: Decoder
    kept: ThreeWay
    stored_chunks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kept.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.decoder.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(
            min(self.stored_chunks[axis], length)
            for axis, length in zip(self.kept.axes, self.shape, strict=True)
        )

    def __getitem__(self, key: Key) -> NDArray[Any]:
        parts = dict(zip(self.kept.axes, key, strict=True))
        axes = range(len(self.stored_chunks))
        block = np.asarray(self.read(tuple(parts.get(axis, slice(None)) for axis in axes)))
        return self.decoder(block.squeeze(tuple(axis for axis in axes if axis not in parts)))


def select(arrays: Sequence[Array], format: str, reading: Reading) -> LabelledTensor:
    """Choose the tensor and read its names. Its values are a `Selection`, still in storage."""
    describing = {
        name
        for array in arrays
        for attribute in ("bounds", "coordinates", "ancillary_variables")
        for name in array.named_by(attribute)
    }
    arrays = [replace(item, auxiliary=item.auxiliary or item.name in describing) for item in arrays]
    chosen = choose_variable(arrays, reading.options.variable)
    check_real(chosen.dtype)
    kept = three_way(chosen.shape)
    decoder = Decoder.of(chosen.dtype, chosen.attributes, chosen.default_fill)
    reading.check_size(kept.shape, chosen.dtype.itemsize)
    _check_chunks(chosen, reading)
    by_name = {array.name: array for array in arrays}
    dimensions = chosen.dimensions or (None,) * len(chosen.shape)
    return LabelledTensor(
        Selection(chosen.read, decoder, kept, chosen.chunks or (1,) * len(chosen.shape)),
        format,
        chosen.name or None,
        axis_names=tuple(dimensions[axis] for axis in kept.axes),
        slice_names=tuple(_slice_names(chosen, axis, by_name, reading) for axis in kept.axes),
        notes=chosen.notes + kept.notes + decoder.notes(),
    )


def fetch(tensor: LabelledTensor, reading: Reading) -> LabelledTensor:
    """The same tensor, with its values copied to a memory-mapped file."""
    stored = tensor.values
    if not isinstance(stored, Selection):
        return tensor
    values = reading.new_array(stored.shape, stored.dtype)
    _copy(stored.__getitem__, stored.chunks, values)
    return replace(tensor, values=values)


def copy_array(array: Array, reading: Reading) -> NDArray[Any]:
    """The array as it is stored, in a memory-mapped file."""
    _check_chunks(array, reading)
    values = reading.new_array(array.shape, array.dtype)
    _copy(array.read, array.chunks or (1,) * values.ndim, values)
    return values


def _copy(read: Callable[[Key], NDArray[Any]], chunks: Sequence[int], values: NDArray[Any]) -> None:
    """Read each chunk once, in blocks that grow from the last axis to a size cheap to hold."""
    sides = joined_chunks(values.shape, chunks, _BLOCK_BYTES // values.itemsize)
    for key in tiles(values.shape, sides):
        values[key] = read(key)


def _check_chunks(array: Array, reading: Reading) -> None:
    """A chunk is decompressed whole, and may be far larger than its array."""
    size = math.prod(array.chunks or ()) * array.dtype.itemsize
    reading.limits.check_expansion(size, reading.file_bytes or 0)


def _slice_names(
    array: Array, axis: int, by_name: Mapping[str, Array], reading: Reading
) -> list[str] | None:
    if not array.scales:
        return None
    labels = [
        item
        for name in array.named_by("coordinates")
        if (item := by_name.get(name))
        and not item.numeric
        and item.dimensions[:1] == (array.dimensions[axis],)
    ]
    scale = by_name.get(array.scales[axis] or "")
    for item in filter(None, [scale, *labels]):
        is_characters = len(item.shape) == 2 and item.dtype == "S1"
        if (
            item.shape[:1] == (array.shape[axis],)
            and (len(item.shape) == 1 or is_characters)
            and math.prod(item.shape[1:]) * item.dtype.itemsize <= _MAX_NAME_BYTES
        ):
            _check_chunks(item, reading)
            values = np.asarray(item.read((slice(None),) * len(item.shape)))
            return coordinate_names(values, item.attributes)
    return None

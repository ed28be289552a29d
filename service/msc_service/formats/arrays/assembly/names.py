"""Finds the names of an array's slices: its own, its coordinates, or lists that lie beside it."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from msc_service.formats.arrays.assembly.array import Array
from msc_service.formats.arrays.assembly.coordinates import coordinate_names
from msc_service.formats.errors import listing, quote
from msc_service.formats.reading import Reading

_MAX_NAME_BYTES = 4096
# A file with more lists of one length than this holds series, and not names.
_MAX_LISTS = 10
_AXIS_HINTS = (r"(?i)^row|^x$", r"(?i)^col|^y$", r"(?i)^(tube|slice|layer|page)|^z$")


class Names:
    def __init__(self, arrays: Sequence[Array], reading: Reading) -> None:
        self._by_name = {array.name: array for array in arrays}
        self._reading = reading

    def own(self, array: Array, axis: int) -> list[str] | None:
        """The names that the file ties to the axis."""
        if array.labels or not array.scales:
            return array.labels[axis] if array.labels else None
        labels = [
            item
            for name in array.named_by("coordinates")
            if (item := self._by_name.get(name))
            and not item.is_real
            and item.dimensions[:1] == (array.dimensions[axis],)
        ]
        scale = self._by_name.get(array.scales[axis] or "")
        for item in filter(None, [scale, *labels]):
            is_characters = len(item.shape) == 2 and item.dtype == "S1"
            is_list = len(item.shape) == 1 or is_characters
            fits = is_list and item.shape[0] == array.shape[axis]
            if fits and (names := self._read(item, math.prod(item.shape[1:]))) is not None:
                return names
        return None

    def beside(self, array: Array, axes: Sequence[int]) -> dict[int, tuple[str, list[str]]]:
        """For each of `axes` that a list beside the array names: that list's name, and the list."""
        found: dict[int, tuple[str, list[str]]] = {}
        for length in {array.shape[axis] for axis in axes} - {1}:
            alike = [axis for axis in axes if array.shape[axis] == length]
            if not (lists := self._lists(array, length)):
                continue
            if len(alike) == 1 or (len(lists) == 1 and len(alike) == 2 and not lists[0][0].is_real):
                # One list for two axes of one length names the nodes of a network.
                matched = dict.fromkeys(alike, lists[0])
            else:
                matched = {axis: item for item in lists for axis in alike if _hints(item[0], axis)}
            if len(alike) > 1 and not matched:
                self._reading.note(
                    f"The names in {listing(quote(item.name) for item, _ in lists)} were not used, "
                    f"since several axes have the length {length}."
                )
            found |= {axis: (item.leaf, names) for axis, (item, names) in matched.items()}
        if found:
            used = (f"axis {axis} by {quote(found[axis][0])}" for axis in sorted(found))
            self._reading.note(f"Named the slices of {listing(used)}.")
        return found

    def _lists(self, array: Array, length: int) -> list[tuple[Array, list[str]]]:
        """The lists that can name so many slices: different texts, or else ordered numbers."""
        fitting = [
            item
            for item in self._by_name.values()
            if math.prod(item.shape) == length == max(item.shape)
            and (item.file == array.file or not item.folder)
            and not any(item.dimensions)
        ]
        fitting.sort(key=lambda item: item.folder != array.folder)
        texts = [item for item in fitting if not item.is_real and (item.read or item.load)]
        lists = [(item, self._read(item, 1)) for item in texts[:_MAX_LISTS] if _is_text(item)]
        if named := [(item, names) for item, names in lists if names and len({*names}) == length]:
            return named
        numbers = [item for item in fitting if item.is_real and length > 2][:_MAX_LISTS]
        ordered = [item for item in numbers if _is_ordered(item)]
        if len(ordered) > 1:
            ordered = [
                item for item in ordered if re.search("(?i)ax|time|wave", item.leaf)
            ] or ordered
        lists = [(item, self._read(item, 1)) for item in ordered]
        return [(item, names) for item, names in lists if names]

    def _read(self, item: Array, width: int) -> list[str] | None:
        if width * item.dtype.itemsize > _MAX_NAME_BYTES:
            return None
        check_chunks(item, self._reading)
        values = item.whole()
        return coordinate_names(values if width > 1 else values.ravel(), item.attributes)


def check_chunks(array: Array, reading: Reading) -> None:
    """A chunk is decompressed whole, and may be far larger than its array."""
    size = math.prod(array.chunks or ()) * array.dtype.itemsize
    reading.limits.check_expansion(size, reading.file_bytes or 0)


def _is_text(item: Array) -> bool:
    # HDF5's strings of any length are objects with a mark. NumPy's own objects are pickles.
    marks: Mapping[str, object] = item.dtype.metadata or {}
    return item.dtype.kind in "SUTM" or marks.get("vlen") in (str, bytes)


def _is_ordered(item: Array) -> bool:
    steps = np.diff(item.whole().ravel().astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _hints(item: Array, axis: int) -> bool:
    """Whether a list's name says that it is for this axis, as row_names and labels{2} do."""
    number = re.search(r"(?i)(?:(axis|dim)_?|mode_?|\{)(\d)", item.leaf)
    if number is not None:
        return int(number[2]) - (number[1] is None) == axis
    return axis < 3 and bool(re.search(_AXIS_HINTS[axis], item.leaf))

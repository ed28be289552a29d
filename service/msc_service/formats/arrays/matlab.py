"""MATLAB's level 5 .mat (saved with -v6 or -v7). Version 7.3 is HDF5, and is read as such.

scipy.io.loadmat is not used: one wrong type byte crashes the process, and it decompresses whatever
size a file states. Numeric arrays need only a small part of the format.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays.choice import (
    Variable,
    check_real,
    choose_variable,
    fold_matrices,
    three_way,
)
from msc_service.formats.errors import FormatError, damaged, quote
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

_HEADER_BYTES = 128
_BLOCK_BYTES = 2**22
_MAX_METADATA_BYTES = 2**20
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _OBJECT_CLASS, _OPAQUE_CLASS = 2, 3, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip


class _Stream:
    """The bytes of one top-level element, tag included, decompressed as they are asked for."""

    def __init__(self, file: IO[bytes], start: int, byte_order: str) -> None:
        self.byte_order = byte_order
        self.start = start
        self.position = 0
        self._file = file
        file.seek(start)
        kind, size = struct.unpack(f"{byte_order}II", file.read(8))
        self.stop = start + 8 + size
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if self._inflater is None:
            file.seek(start)

    def read(self, size: int) -> bytes:
        data = self._read_up_to(size)
        if len(data) != size:
            raise damaged(".mat")
        self.position += size
        return data

    def skip_to(self, position: int) -> None:
        if self._inflater is None:
            self._file.seek(self.start + position)
            self.position = position
        while self.position < position:
            self.read(min(position - self.position, _BLOCK_BYTES))

    def check_end(self, size: int) -> None:
        """Read on to the end of the element, where the checksum is."""
        if self._inflater is not None:
            self.skip_to(size)
            if self._read_up_to(8) or not self._inflater.eof:
                raise damaged(".mat")

    def tag(self) -> tuple[int, int, int]:
        """The type and size of the next item, and the position at which its padding ends."""
        (word,) = struct.unpack(f"{self.byte_order}I", self.read(4))
        if word >> 16:  # Up to four bytes share their eight with the tag.
            return word & 0xFFFF, word >> 16, self.position + 4
        (size,) = struct.unpack(f"{self.byte_order}I", self.read(4))
        return word, size, self.position + size + -size % 8

    def item(self) -> bytes:
        _, size, end = self.tag()
        if size > _MAX_METADATA_BYTES:
            raise damaged(".mat")
        data = self.read(size)
        self.skip_to(end)
        return data

    def integers(self) -> list[int]:
        return [int(number) for number in np.frombuffer(self.item(), f"{self.byte_order}u4")]

    def _read_up_to(self, size: int) -> bytes:
        if self._inflater is None:
            return self._file.read(size)
        data = io.BytesIO()
        while data.tell() < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(
                min(2**16, self.stop - self._file.tell())
            )
            if not data.write(self._inflater.decompress(packed, size - data.tell())) and not packed:
                break
        return data.getvalue()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Matrix(Variable):
    element: int = 0
    offset: int = 0
    dtype: np.dtype[Any] | None = None


def read(path: Path, reading: Reading) -> LabelledTensor:
    with path.open("rb") as file:
        byte_order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"

        def load(matrix: _Matrix) -> NDArray[Any]:
            return _load(_Stream(file, matrix.element, byte_order), matrix, reading)

        matrices: list[_Matrix] = []
        start, size = _HEADER_BYTES, path.stat().st_size
        while start < size:
            stream = _Stream(file, start, byte_order)
            if (start := stream.stop) > size:
                raise damaged(".mat")
            # A variable without a name is MATLAB's own workspace for objects.
            matrices += [item for item in _matrices(stream, None, reading) if item.name]
        chosen = choose_variable(fold_matrices(matrices, load), reading.options.variable)
        if chosen.dtype is None:
            raise FormatError(
                f"The variable {quote(chosen.name)} is not a full array of numbers. Choose "
                "another, or convert it with double().",
                code="invalid_tensor",
            )
        check_real(chosen.dtype)
        kept = three_way(chosen.shape)
        reading.limits.check_shape(kept.shape)
        values = load(chosen).reshape(kept.shape, order="F")
    return LabelledTensor(values, "mat", chosen.name, notes=chosen.notes + kept.notes)


def _matrices(stream: _Stream, field: str | None, reading: Reading) -> Iterator[_Matrix]:
    """The array that starts here, or, for a single struct or object, the arrays in its fields."""
    kind, size, end = stream.tag()
    if kind != _MATRIX:
        raise damaged(".mat")
    if size:
        flags = stream.integers()[0]
        array_class = flags & 0xFF
        shape = () if array_class == _OPAQUE_CLASS else tuple(stream.integers())
        own_name = stream.item().decode("latin-1")
        name = field or own_name
        if array_class in _NUMERIC_CLASSES:
            yield _numeric(stream, name, shape, is_complex=bool(flags & _COMPLEX_FLAG))
        elif array_class in (_STRUCT_CLASS, _OBJECT_CLASS) and math.prod(shape) == 1:
            reading.check_expansion(end)  # Its fields can only be listed by decompressing them.
            if array_class == _OBJECT_CLASS:
                stream.item()
            width, names = stream.integers()[0], stream.item()
            for at in range(0, len(names), width or 1):
                part = names[at : at + width].partition(b"\0")[0].decode("latin-1")
                yield from _matrices(stream, f"{name}.{part}", reading)
        else:
            yield _Matrix(name=name, shape=shape, numeric=False)
    if field is not None:
        reading.check_expansion(end)
        stream.skip_to(end)


def _numeric(stream: _Stream, name: str, shape: tuple[int, ...], *, is_complex: bool) -> _Matrix:
    # MATLAB stores whole numbers in the narrowest type that holds them, whatever their class.
    number_type, size, _ = stream.tag()
    dtype = np.dtype(stream.byte_order + _NUMBER_TYPES[number_type])
    if size != math.prod(shape) * dtype.itemsize:
        raise damaged(".mat")
    return _Matrix(
        name=name,
        shape=shape,
        numeric=not is_complex,
        element=stream.start,
        offset=stream.position,
        dtype=np.dtype(complex) if is_complex else dtype,
    )


def _load(stream: _Stream, matrix: _Matrix, reading: Reading) -> NDArray[Any]:
    dtype = np.dtype(matrix.dtype)
    _, _, end = stream.tag()
    reading.check_expansion(max(end, math.prod(matrix.shape) * dtype.itemsize))
    stream.skip_to(matrix.offset)
    values = reading.new_array(matrix.shape, dtype, fortran=True)
    cells = values.reshape(-1, order="F").view(np.uint8)
    for at in range(0, len(cells), _BLOCK_BYTES):
        block = cells[at : at + _BLOCK_BYTES]
        block[:] = np.frombuffer(stream.read(len(block)), np.uint8)
    stream.check_end(end)
    return values

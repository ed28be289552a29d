"""NumPy's .npy: memory-mapped or read in blocks, and never unpickled."""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal, Self

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from msc_service.formats.arrays.choice import check_real, three_way
from msc_service.formats.errors import FormatError, damaged, failing_as
from msc_service.formats.limits import ReadLimits
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

HEADER_BYTES = 16_384
_COPY_BYTES = 2**24


@dataclass(frozen=True)
class Layout:
    """Where a .npy file keeps its cells."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    offset: int
    notes: tuple[str, ...] = ()

    @classmethod
    def parse(cls, head: bytes) -> Self:
        """Read the header from the file's first `HEADER_BYTES`."""
        stream = io.BytesIO(head)
        with failing_as(damaged(".npy")):
            # Version 3 differs from 2 only in the encoding of record fields, which are refused.
            read_header = {
                1: npy_format.read_array_header_1_0,
                2: npy_format.read_array_header_2_0,
                3: npy_format.read_array_header_2_0,
            }[npy_format.read_magic(stream)[0]]
            shape, is_fortran, dtype = read_header(stream)
        return cls(shape, dtype, "F" if is_fortran else "C", stream.tell())

    def as_tensor(self, limits: ReadLimits) -> Self:
        """The layout of the same bytes as a three-way tensor, if they can be one."""
        check_real(self.dtype)
        kept = three_way(self.shape)
        limits.check_shape(kept.shape)
        return replace(self, shape=kept.shape, notes=kept.notes)

    def check_complete(self, file_bytes: int) -> None:
        if file_bytes < self.offset + self.nbytes:
            raise FormatError(
                f"The .npy data is truncated: its header promises {self.nbytes:,} bytes, and it "
                f"holds {file_bytes - self.offset:,}. Send the whole file."
            )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def map(self, path: Path) -> NDArray[Any]:
        return np.memmap(path, self.dtype, "r", self.offset, self.shape, self.order)


@dataclass(frozen=True)
class StoredNpy:
    """The tensor of a .npy file, wherever that lies."""

    layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.layout.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1, *self.shape[1:]) if self.layout.order == "C" else (*self.shape[:-1], 1)


@dataclass(frozen=True)
class LocalNpy(StoredNpy):
    """A .npy file that each process opens for itself."""

    path: Path

    def __getitem__(self, key: tuple[slice, slice, slice]) -> NDArray[Any]:
        # A copy, so that the mapping's pages leave this process with the mapping.
        return np.array(self.layout.map(self.path)[key])


def inspect(path: Path, limits: ReadLimits) -> Layout:
    with path.open("rb") as file:
        layout = Layout.parse(file.read(HEADER_BYTES)).as_tensor(limits)
    layout.check_complete(path.stat().st_size)
    return layout


def read(path: Path, reading: Reading) -> LabelledTensor:
    layout = inspect(path, reading.limits)
    return LabelledTensor(layout.map(path), "npy", notes=layout.notes)


def spool(stream: IO[bytes], layout: Layout, reading: Reading, head: bytes = b"") -> Path:
    """Copy `head` and then the stream to scratch, and no more than the header promises."""
    reading.check_expansion(layout.nbytes)
    path = reading.new_file("tensor.npy")
    with path.open("wb") as file:
        left = layout.offset + layout.nbytes - file.write(head)
        while left > 0 and (block := stream.read(min(left, _COPY_BYTES))):
            left -= file.write(block)
    layout.check_complete(path.stat().st_size)
    stream.read(1)  # Reaching the end makes a decompressor verify its checksum.
    return path


def store(values: NDArray[Any], reading: Reading) -> LocalNpy:
    """`values` as a file that other processes can open: the .npy that it maps, or a new one."""
    if not (isinstance(values, np.memmap) and values.filename and values.flags.forc):
        np.save(path := reading.new_file("tensor.npy"), values)
        return LocalNpy(inspect(path, reading.limits), path)
    order: Literal["C", "F"] = "C" if values.flags.c_contiguous else "F"
    layout = Layout(values.shape, values.dtype, order, values.offset)
    return LocalNpy(layout, Path(values.filename).absolute())

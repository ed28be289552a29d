"""A request body that is streamed, and that starts afresh when the request is repeated."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from msc_dbscan import InvalidTensorError

Progress = Callable[[float, str], None]

_CHUNK_BYTES = 2**20


@dataclass(frozen=True)
class Upload:
    size: int
    chunks: Callable[[], Iterator[bytes]]
    progress: Progress | None

    def __iter__(self) -> Iterator[bytes]:
        sent = 0
        for chunk in self.chunks():
            yield chunk
            sent += len(chunk)
            if self.progress:
                self.progress(sent / self.size, "uploading")


def file_upload(path: Path, progress: Progress | None) -> Upload:
    size = path.stat().st_size
    if not path.is_file():
        raise InvalidTensorError(
            f"{path} is not a regular file, so it cannot be uploaded. Save a pipe's data to a "
            "file first; give a Zarr store as a URL that the service can read."
        )

    def chunks() -> Iterator[bytes]:
        with path.open("rb") as file:
            while chunk := file.read(min(_CHUNK_BYTES, size - file.tell())):
                yield chunk
            if file.tell() != size or file.read(1):
                raise InvalidTensorError(f"{path} changed while it was sent. Send it again.")

    return Upload(size, chunks, progress)


def array_upload(tensor: ArrayLike, progress: Progress | None) -> Upload:
    """The array as .npy, a chunk at a time, so that no second copy of it is held."""
    array = _as_array(tensor)
    description = npy.header_data_from_array_1_0(array)
    header = io.BytesIO()
    npy.write_array_header_1_0(header, description)

    def chunks() -> Iterator[bytes]:
        yield header.getvalue()
        pieces: Any = np.nditer(
            array,
            flags=["external_loop", "buffered", "zerosize_ok"],
            buffersize=_CHUNK_BYTES // array.itemsize,
            order="F" if description["fortran_order"] else "C",
        )
        for piece in pieces:
            yield piece.tobytes()

    return Upload(header.tell() + array.nbytes, chunks, progress)


def _as_array(tensor: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(tensor)
    except ValueError:
        raise InvalidTensorError("The tensor's nested lists differ in length.") from None
    if array.dtype.kind not in "biufc":
        raise InvalidTensorError(
            f"The tensor must hold numbers, not {array.dtype}. Use NaN for a missing cell."
        )
    if isinstance(tensor, np.ma.MaskedArray) and np.ma.is_masked(tensor):
        return np.where(np.ma.getmaskarray(tensor), np.nan, array)
    return array

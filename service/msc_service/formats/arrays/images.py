"""NIfTI volumes and TIFF stacks."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays.assembly.array import Array
from msc_service.formats.contents import Contents
from msc_service.formats.errors import FormatError, damaged
from msc_service.formats.reading import SMALL_BYTES, Reading

_TIFF_AXES = {"X": "x", "Y": "y", "Z": "z", "T": "time", "C": "channel", "S": "sample"}


def read(path: Path, reading: Reading) -> Contents:
    with path.open("rb") as file:
        head = file.read(540)
    if head.startswith((b"II", b"MM")):
        return Contents("tiff", _tiff_series(path, reading))
    return Contents("nifti", [_nifti_volume(path, head)])


def _nifti_volume(path: Path, head: bytes) -> Array:
    from nibabel.nifti1 import Nifti1Header
    from nibabel.nifti2 import Nifti2Header

    kind: Any = Nifti2Header if head[4:7] == b"n+2" else Nifti1Header
    header = kind(head[: kind.sizeof_hdr], check=False)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    slope, intercept = header.get_slope_inter()
    if min(shape) < 0:
        raise damaged("NIfTI")
    return Array(
        name="",
        shape=shape,
        dtype=dtype,
        load=lambda: np.memmap(path, dtype, "r", offset, shape, "F"),
        dimensions=("x", "y", "z", "time", None, None, None)[: len(shape)],
        attributes={"scale_factor": slope, "add_offset": intercept},
    )


def _open_tiff(path: Path) -> Any:
    import tifffile

    # Some kinds of TIFF name further files, which are never opened.
    return tifffile.TiffFile(path, _multifile=False, is_mmstack=False, is_ndtiff=False)


def _tiff_series(path: Path, reading: Reading) -> list[Array]:
    """A stack is one series, unless each of its pages was written as a series of its own."""
    with _open_tiff(path) as file:
        is_one = len(file.series) == 1
        return [
            Array(
                name="" if is_one else f"series{number}",
                shape=tuple(map(int, series.shape)),
                dtype=series.dtype,
                load=partial(_load_tiff, path, number, reading),
                chunks=series.keyframe.chunks,
                dimensions=tuple(map(_TIFF_AXES.get, series.axes)),
                is_item=not is_one,
            )
            for number, series in enumerate(file.series)
        ]


def _load_tiff(path: Path, number: int, reading: Reading) -> NDArray[Any]:
    import tifffile

    with _open_tiff(path) as file:
        series = file.series[number]
        reading.take("disk", series.nbytes)
        out = reading.new_array(series.shape, series.dtype) if series.nbytes > SMALL_BYTES else None
        compression = series.keyframe.compression
        if compression not in tifffile.TIFF.DECOMPRESSORS:
            raise FormatError(
                f"The TIFF is compressed with {getattr(compression, 'name', compression)}, which "
                "needs the package imagecodecs. Install it, or save the stack with Deflate.",
                code="unsupported_format",
            )
        values: NDArray[Any] = series.asarray(out=out, maxworkers=1)
        return values.reshape(series.shape)

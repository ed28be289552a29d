"""The .npz in which `Client` sends a tensor that has names, or is sparse.

It holds `values.npy`, and `MANIFEST`. A sparse tensor's values are its entries, and `coords.npy`
has their three rows of indices.
"""

from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, PositiveInt

from msc_service.formats.arrays import npy
from msc_service.formats.arrays.assembly.array import check_real
from msc_service.formats.errors import FormatError, shape_text
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

MANIFEST = "msc-tensor.json"


class Manifest(BaseModel):
    shape: tuple[PositiveInt, PositiveInt, PositiveInt]
    axis_names: tuple[str | None, str | None, str | None]
    slice_names: tuple[list[str] | None, list[str] | None, list[str] | None]
    format: str = "npz"
    """This and the rest say how the sender had read the tensor."""
    variable: str | None = None
    notes: tuple[str, ...] = ()


def read(path: Path, reading: Reading) -> LabelledTensor:
    with ZipFile(path) as archive:
        reading.check_expansion(sum(entry.file_size for entry in archive.infolist()))
        reading.limits.check_json_size(archive.getinfo(MANIFEST).file_size)
        about = Manifest.model_validate_json(archive.read(MANIFEST))
        is_sparse = "coords.npy" in archive.namelist()
        if not is_sparse:
            reading.limits.check_shape(about.shape)
        values: Any = _load(archive, "values.npy", reading)
        if is_sparse:
            from scipy.sparse import coo_array

            reading.limits.check_axes(about.shape)
            reading.limits.check_entries(values.size)
            coords = tuple(_load(archive, "coords.npy", reading))
            values = coo_array((values, coords), shape=about.shape)
    named = zip(about.shape, about.slice_names, strict=True)
    lengths = tuple(length if names is None else len(names) for length, names in named)
    if not values.shape == about.shape == lengths:
        raise FormatError(
            f"The tensor is {shape_text(values.shape)}, but its names are for "
            f"{shape_text(lengths)}. Give one name for each slice.",
            code="invalid_tensor",
        )
    return LabelledTensor(
        values, about.format, about.variable, about.axis_names, about.slice_names, about.notes
    )


def _load(archive: ZipFile, name: str, reading: Reading) -> NDArray[Any]:
    with archive.open(name) as stream:
        layout = npy.Layout.parse(head := stream.read(npy.HEADER_BYTES))
        check_real(layout.dtype)
        path = npy.spool(stream, layout, reading, head)
    return layout.map(path) if layout.nbytes else np.empty(layout.shape, layout.dtype)

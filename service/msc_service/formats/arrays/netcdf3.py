"""Classic NetCDF. NetCDF-4 is HDF5, and is read as such."""

import warnings
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from msc_service.formats.arrays import dataset
from msc_service.formats.arrays.choice import REAL_KINDS
from msc_service.formats.arrays.conventions import netcdf_default_fill, text_of
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor


class _MappedFile(netcdf_file):  # type: ignore[misc]
    def close(self) -> None:
        # SciPy warns while any view of the mapping lives, as in a traceback. It goes with them.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            super().close()

    __del__ = close


def read(path: Path, reading: Reading) -> LabelledTensor:
    with path.open("rb") as stream, _MappedFile(stream, mmap=True) as file:
        arrays = [_describe(name, variable) for name, variable in file.variables.items()]
        return dataset.fetch(dataset.select(arrays, "netcdf", reading), reading)


def _describe(name: str, variable: Any) -> dataset.Array:
    dimensions = tuple(map(_as_utf8, variable.dimensions))
    return dataset.Array(
        name=_as_utf8(name),
        shape=variable.data.shape,
        numeric=variable.data.dtype.kind in REAL_KINDS,
        dtype=variable.data.dtype,
        read=variable.data.__getitem__,
        dimensions=dimensions,
        scales=dimensions,
        attributes=variable._attributes,
        default_fill=netcdf_default_fill(variable.data.dtype),
    )


def _as_utf8(name: str) -> str:
    """NetCDF's names are UTF-8, and SciPy decodes them as Latin-1."""
    return text_of(name.encode("latin-1"))

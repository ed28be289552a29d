"""Reads a local file of any format: recognises it, unwraps it, and hands it to its reader."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msc_service.formats import compression
from msc_service.formats.arrays import json_tensor, npy
from msc_service.formats.detect import HEAD_BYTES, Kind, detect
from msc_service.formats.errors import damaged, failing_as
from msc_service.formats.limits import ReadLimits
from msc_service.formats.options import ReadOptions
from msc_service.formats.reading import Reading
from msc_service.formats.storage.locations import Location
from msc_service.formats.storage.remote import reaching
from msc_service.formats.tensor import LabelledTensor

DEFAULT_OPTIONS = ReadOptions()
DEFAULT_LIMITS = ReadLimits()
_SMALL_JSON_BYTES = 2**20


class _Reader(NamedTuple):
    module: str
    """Imported on first use, with its libraries. It has `read(path, reading)`."""
    title: str
    options: tuple[str, ...] = ()


_TABLE_OPTIONS = ("columns", "aggregate", "fill", "decimal", "date_format")
_READERS: dict[Kind, _Reader] = {
    "npy": _Reader("arrays.npy", ".npy"),
    "npz": _Reader("arrays.npz", ".npz", ("variable",)),
    "json": _Reader("arrays.json_tensor", "JSON"),
    "mat": _Reader("arrays.matlab", ".mat", ("variable",)),
    "netcdf3": _Reader("arrays.netcdf3", "NetCDF", ("variable",)),
    "hdf5": _Reader("arrays.hdf5", "HDF5, NetCDF-4 or MATLAB 7.3", ("variable",)),
    "zarr": _Reader("storage.zarr_store", "Zarr", ("variable",)),
    "tns": _Reader("tables.tns", ".tns", ("aggregate", "fill", "encoding")),
    "parquet": _Reader("tables.parquet", "Parquet", _TABLE_OPTIONS),
    "csv": _Reader(
        "tables.delimited", "CSV", (*_TABLE_OPTIONS, "encoding", "delimiter", "header_row")
    ),
}


def read_tensor(
    path: Path,
    *,
    scratch: Path,
    name: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    limits: ReadLimits = DEFAULT_LIMITS,
    lazy_from: int | None = None,
) -> LabelledTensor:
    """Read the tensor in a file, or in a Zarr directory.

    `name` is the user's name for the file, and only a hint. The values may be mapped from `path` or
    from a file in `scratch`, so both must outlive them. A tensor of `lazy_from` bytes or more stays
    in storage, as a `StoredArray`.
    """
    reading = Reading(scratch, options, limits, lazy_from=lazy_from)
    if path.is_dir():
        return read_store(Location(path.name, path.resolve(), None), reading)
    return read_file(path, name or path.name, reading)


def read_file(path: Path, name: str, reading: Reading) -> LabelledTensor:
    reading = replace(reading, file_bytes=path.stat().st_size)
    kind = detect(_head(path), name, reading.options)
    if opener := compression.OPENERS.get(kind):
        with failing_as(damaged(kind)), opener(path) as stream:
            path, kind = compression.decompress(stream, name, reading)
    if kind == "zip":
        with failing_as(damaged(".npz or zip")):
            path, kind = compression.unzip(path, reading)
    reader = _READERS[kind]
    with failing_as(damaged(reader.title)):
        tensor: LabelledTensor = import_module(f"{__package__}.{reader.module}").read(path, reading)
    return finish(tensor, kind, reading)


def read_store(location: Location, reading: Reading) -> LabelledTensor:
    with reaching(location):
        from msc_service.formats.storage import zarr_store

        return finish(zarr_store.read_location(location, reading), "zarr", reading)


def finish(tensor: LabelledTensor, kind: Kind, reading: Reading) -> LabelledTensor:
    """Leave a large tensor in storage, and say which of the options had no effect."""
    values = tensor.values
    if isinstance(values, np.ndarray) and reading.stays_in_storage(values.nbytes):
        values = npy.store(values, reading)
    given = reading.options.model_dump(exclude_none=True, exclude={"format"})
    ignored = tuple(
        f"Ignored {option}, which does not apply to the format {tensor.format}."
        for option in given
        if option not in _READERS[kind].options
    )
    return replace(tensor, values=values, notes=tensor.notes + ignored)


def check_upload(
    path: Path,
    *,
    name: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    limits: ReadLimits = DEFAULT_LIMITS,
) -> int | None:
    """Refuse what a header or a small body shows to be wrong, in little time and memory.

    Returns the tensor's size in bytes, where that much is known. No native file parser runs.
    """
    size = path.stat().st_size
    kind = detect(_head(path), name, options)
    if kind == "npy":
        return npy.inspect(path, limits).nbytes
    if kind == "json":
        limits.check_json_size(size)
        if size <= _SMALL_JSON_BYTES:
            with failing_as(damaged("JSON")):
                return np.asarray(json_tensor.load(path, limits).values).nbytes
    if kind == "gzip":
        head = compression.peek_gzip(path)
        if head is not None and compression.detect_inner(head, name, options) == "npy":
            nbytes = npy.Layout.parse(head).as_tensor(limits).nbytes
            limits.check_expansion(nbytes, size)
            return nbytes
    return None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)

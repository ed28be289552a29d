"""Reads a local file of any format."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from msc_service.formats import json_tensor, npy
from msc_service.formats.detect import HEAD_BYTES, Kind, detect
from msc_service.formats.errors import FormatError, damaged, failing_as
from msc_service.formats.limits import ReadLimits
from msc_service.formats.options import ReadOptions
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

DEFAULT_OPTIONS = ReadOptions()
DEFAULT_LIMITS = ReadLimits()
_SMALL_JSON_BYTES = 2**20
_READERS: dict[Kind, tuple[str, str]] = {"npy": ("npy", ".npy"), "json": ("json_tensor", "JSON")}


def read_tensor(
    path: Path,
    *,
    scratch: Path,
    name: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    limits: ReadLimits = DEFAULT_LIMITS,
    lazy_from: int | None = None,
) -> LabelledTensor:
    """Read the tensor in the file at `path`."""
    with path.open("rb") as file:
        kind = detect(file.read(HEAD_BYTES), name or path.name, options)
    if kind not in _READERS:
        raise FormatError("Send a tensor as .npy or JSON.", code="unsupported_format")
    reading = Reading(scratch, options, limits, path.stat().st_size)
    module, title = _READERS[kind]
    with failing_as(damaged(title)):
        tensor: LabelledTensor = import_module(f"{__package__}.{module}").read(path, reading)
    values = np.asarray(tensor.values)
    if lazy_from is None or values.nbytes < lazy_from:
        return tensor
    if kind != "npy":
        np.save(path := reading.new_file("tensor.npy"), values)
    return replace(tensor, values=npy.LocalNpy(npy.inspect(path, limits), path.absolute()))


def check_upload(
    path: Path,
    *,
    name: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    limits: ReadLimits = DEFAULT_LIMITS,
) -> int | None:
    """Refuse what a header or a small body shows to be wrong. Gives the tensor's bytes if known."""
    with path.open("rb") as file:
        kind = detect(file.read(HEAD_BYTES), name, options)
    if kind == "npy":
        return npy.inspect(path, limits).nbytes
    if kind == "json":
        limits.check_json_size(size := path.stat().st_size)
        if size <= _SMALL_JSON_BYTES:
            return np.asarray(json_tensor.load(path, limits).values).nbytes
    return None

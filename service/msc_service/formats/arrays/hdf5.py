"""HDF5, and the two formats built on it: NetCDF-4 and MATLAB 7.3. No other file is ever opened."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from msc_service.formats.arrays import dataset
from msc_service.formats.arrays.choice import (
    REAL_KINDS,
    check_real,
    choose_variable,
    fold_matrices,
    three_way,
)
from msc_service.formats.arrays.conventions import (
    ATTRIBUTES,
    as_marker,
    netcdf_default_fill,
    text_of,
)
from msc_service.formats.errors import FormatError, listing, quote
from msc_service.formats.reading import Reading
from msc_service.formats.tensor import LabelledTensor

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read(path: Path, reading: Reading) -> LabelledTensor:
    with path.open("rb") as stream:
        has_matlab_header = stream.read(6) == b"MATLAB"
    with h5py.File(path, "r", locking=False) as file:
        stored, external = _contents(file)
        try:
            if has_matlab_header or any("MATLAB_class" in item.attrs for item in stored.values()):
                return _read_matlab(stored, reading)
            is_netcdf = "_NCProperties" in file.attrs or any(
                "_Netcdf4Dimid" in item.attrs for item in stored.values()
            )
            arrays = [
                _describe(name, item, is_netcdf=is_netcdf)
                for name, item in stored.items()
                if not text_of(item.attrs.get("NAME")).startswith(_BARE_DIMENSION)
            ]
            tensor = dataset.select(arrays, "netcdf" if is_netcdf else "hdf5", reading)
            return dataset.fetch(tensor, reading)
        except FormatError as error:
            if external and error.code in ("invalid_tensor", "variable_not_found"):
                raise FormatError(
                    f"{error.detail} External links and external storage are never followed, and "
                    f"the file has some: {listing(map(quote, external))}. Copy the data into it.",
                    code="invalid_tensor",
                ) from None
            raise


def _contents(file: Any) -> tuple[dict[str, Any], list[str]]:
    """The datasets that lie in the file itself, and the names of what lies elsewhere."""
    links: list[tuple[bytes, int]] = []
    # The visit itself descends by hard links only. A soft link may lead to an external one.
    file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    stored, external, seen = {}, [], set()
    for name, link_type in links:
        if link_type == h5py.h5l.TYPE_HARD:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or item.id in seen:
                continue
            seen.add(item.id)
            if item.is_virtual or item.external:
                external.append(text_of(name))
            else:
                stored[text_of(name)] = item
        elif link_type != h5py.h5l.TYPE_SOFT:
            external.append(text_of(name))
    return stored, external


def _describe(name: str, item: Any, *, is_netcdf: bool) -> dataset.Array:
    scales, dimensions = [], []
    for dimension in item.dims if item.shape else ():
        scale = text_of(dimension[0].name).strip("/") if len(dimension) else None
        scales.append(scale)
        dimensions.append(text_of(dimension.label) or (scale or "").rpartition("/")[2] or None)
    is_numeric = item.dtype.kind in REAL_KINDS
    default_fill = as_marker(item.fillvalue) if is_numeric else None
    return dataset.Array(
        name=name,
        shape=item.shape or (),
        numeric=is_numeric,
        dtype=item.dtype,
        read=partial(_read_block, item),
        chunks=item.chunks,
        dimensions=tuple(dimensions),
        scales=tuple(scales),
        attributes={key: item.attrs[key] for key in ATTRIBUTES if key in item.attrs},
        default_fill=netcdf_default_fill(item.dtype) if is_netcdf else default_fill,
    )


def _read_block(item: Any, key: dataset.Key) -> NDArray[Any]:
    properties = item.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise FormatError(
                f"The array is compressed with the HDF5 plug-in {quote(text_of(name) or code)}, "
                "which is not installed. Save it with gzip compression, or with none.",
                code="unsupported_format",
            )
    return np.asarray(item[key])


def _read_matlab(stored: dict[str, Any], reading: Reading) -> LabelledTensor:
    """MATLAB writes in Fortran order, so HDF5 sees every array with its axes reversed."""
    arrays = [
        dataset.Array(
            name=name.replace("/", "."),
            shape=item.shape[::-1],
            numeric=item.dtype.kind in REAL_KINDS and _is_matlab_number(item),
            dtype=item.dtype,
            read=partial(_read_block, item),
            chunks=item.chunks,
        )
        for name, item in stored.items()
        if not name.startswith("#")  # The contents of cells, and MATLAB's own bookkeeping.
    ]
    stored_shapes = {array.name: array.shape[::-1] for array in arrays}
    folded = fold_matrices(arrays, lambda array: array.read((slice(None),)))
    chosen = choose_variable(folded, reading.options.variable)
    check_real(chosen.dtype if chosen.numeric or chosen.dtype.kind != "u" else np.dtype(str))
    kept = three_way(chosen.shape)
    reading.check_size(kept.shape, chosen.dtype.itemsize)
    values = dataset.copy_array(replace(chosen, shape=stored_shapes[chosen.name]), reading)
    return LabelledTensor(
        values.T.reshape(kept.shape, order="F"), "mat", chosen.name, notes=chosen.notes + kept.notes
    )


def _is_matlab_number(item: Any) -> bool:
    matlab_class = text_of(item.attrs.get("MATLAB_class", "double"))
    return matlab_class.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs

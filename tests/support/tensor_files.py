"""Writes a tensor in each format with the libraries that users write it with."""

import gzip
import json
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import xarray as xr
from numpy.typing import NDArray

AXES = ("gene", "sample", "time")


def names_of(shape: tuple[int, ...]) -> tuple[list[str], ...]:
    return (
        [f"g{index}" for index in range(shape[0])],
        [f"{index:03}" for index in range(shape[1])],
        [str(np.datetime64("2024-01-25") + index) for index in range(shape[2])],
    )


def labelled(tensor: NDArray) -> xr.DataArray:
    genes, samples, days = names_of(tensor.shape)
    coordinates = {"gene": genes, "sample": samples, "time": pd.to_datetime(days)}
    return xr.DataArray(tensor, coordinates, AXES, name="level")


def long_table(tensor: NDArray) -> pd.DataFrame:
    """One row a cell, in no order."""
    return labelled(tensor).to_dataframe().reset_index().sample(frac=1, random_state=0)


def write_matlab_73(path: Path, **variables: NDArray) -> None:
    """As MATLAB does: a header of 512 bytes, then HDF5 with every array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            _store_as_matlab(file, name, values)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _store_as_matlab(parent: h5py.Group, name: str, values) -> h5py.HLObject:
    if isinstance(values, dict):
        group = parent.create_group(name)
        for field, child in values.items():
            _store_as_matlab(group, field, child)
        return group
    if isinstance(values, str):
        values = np.array([list(map(ord, values))], "u2")
    kind = {"uint16": "char", "object": "cell"}.get(values.dtype.name, "double")
    if kind == "cell":
        items = parent.file.require_group("#refs#")
        refs = [_store_as_matlab(items, uuid.uuid4().hex, item).ref for item in values.flat]
        values = np.array(refs, h5py.ref_dtype).reshape(values.shape)
    stored = parent.create_dataset(name, data=values.T, compression="gzip")
    stored.attrs["MATLAB_class"] = np.bytes_(kind)
    return stored


def _write_json(path: Path, tensor: NDArray) -> None:
    names = {"axis_names": AXES, "slice_names": names_of(tensor.shape)}
    path.write_text(json.dumps({"tensor": tensor.tolist(), **names}))


def _write_hdf5(path: Path, tensor: NDArray) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("run/level", data=tensor, compression="gzip")


def _entries(tensor: NDArray) -> str:
    cells = np.ndenumerate(tensor)
    return "".join(f"{i + 1} {j + 1} {k + 1} {value}\n" for (i, j, k), value in cells)


def _write_sptensor(path: Path, tensor: NDArray) -> None:
    shape = " ".join(map(str, tensor.shape))
    path.write_text(f"sptensor\n3\n{shape}\n{tensor.size}\n{_entries(tensor)}")


def _write_zipped_zarr(path: Path, tensor: NDArray) -> None:
    store = path.with_suffix("")
    labelled(tensor).to_zarr(store, zarr_format=2)
    with zipfile.ZipFile(path, "w") as archive:
        for member in store.rglob("*"):
            archive.write(member, member.relative_to(store.parent))


# For each file name: the format that it is reported as, whether it keeps names, and its writer.
WRITERS: dict[str, tuple[str, bool, Callable[[Path, NDArray], object]]] = {
    "c.npy": ("npy", False, np.save),
    "fortran.npy": ("npy", False, lambda path, x: np.save(path, x.astype(">f8", order="F"))),
    "x.npz": ("npz", False, lambda path, x: np.savez_compressed(path, level=x, other=x[0])),
    "x.json": ("json", True, _write_json),
    "v6.mat": ("mat", False, lambda path, x: scipy.io.savemat(path, {"X": x, "title": "a"})),
    "v7.mat": ("mat", False, lambda path, x: scipy.io.savemat(path, {"X": x}, do_compression=True)),
    "v73.mat": ("mat", False, lambda path, x: write_matlab_73(path, X=x)),
    "3.nc": ("netcdf", True, lambda path, x: labelled(x).to_netcdf(path, engine="scipy")),
    "4.nc": ("netcdf", True, lambda path, x: labelled(x).to_netcdf(path, engine="h5netcdf")),
    "x.h5": ("hdf5", False, _write_hdf5),
    "x.csv": ("csv", True, lambda path, x: long_table(x).to_csv(path, index=False)),
    "x.tsv": ("tsv", True, lambda path, x: long_table(x).to_csv(path, sep="\t")),
    "x.parquet": ("parquet", True, lambda path, x: long_table(x).to_parquet(path)),
    "frostt.tns": ("tns", False, lambda path, x: path.write_text(_entries(x))),
    "toolbox.tns": ("tns", False, _write_sptensor),
    "x.zarr.zip": ("zarr", True, _write_zipped_zarr),
}


def file_bytes(directory: Path, name: str, tensor: NDArray, *, gzipped: bool = False) -> bytes:
    """The content of the file `name` of `WRITERS`, which is left in `directory`."""
    WRITERS[name][2](directory / name, tensor)
    content = (directory / name).read_bytes()
    return gzip.compress(content) if gzipped else content

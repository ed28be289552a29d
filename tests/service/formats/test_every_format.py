"""What holds whatever the format."""

import bz2
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from msc_service.formats import FormatError, ReadLimits
from tests.support.tensor_files import AXES, WRITERS, file_bytes, names_of

TENSOR = np.random.default_rng(0).normal(size=(12, 3, 9))


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    directory = tmp_path_factory.mktemp("formats")
    return {name: file_bytes(directory, name, TENSOR) for name in WRITERS}


@pytest.mark.parametrize("gzipped", [False, True], ids=["plain", "gzip"])
@pytest.mark.parametrize("name", WRITERS)
def test_one_tensor_is_read_back_from_its_content_alone(read, contents, name, gzipped):
    format, keeps_names, _ = WRITERS[name]
    tensor = read(gzip.compress(contents[name]) if gzipped else contents[name])
    assert_array_equal(tensor.values, TENSOR)
    assert tensor.format == format
    assert tensor.axis_names == (AXES if keeps_names else (None,) * 3)
    assert tensor.slice_names == (names_of(TENSOR.shape) if keeps_names else (None,) * 3)


@pytest.mark.parametrize("name", WRITERS)
def test_a_large_tensor_stays_in_storage_and_pickles_as_its_address(read, contents, name):
    assert isinstance(read(contents[name], lazy_from=TENSOR.nbytes + 1).values, np.ndarray)
    address = pickle.dumps(read(contents[name], lazy_from=TENSOR.nbytes).values)
    assert len(address) < TENSOR.nbytes
    stored = pickle.loads(address)
    assert stored.shape == TENSOR.shape
    assert_array_equal(stored[2:7, :, 1:4], TENSOR[2:7, :, 1:4])


@pytest.mark.parametrize("name", WRITERS)
def test_the_limits_on_cells_and_axes_hold(read, refusal, contents, name):
    read(contents[name], limits=ReadLimits(max_cells=TENSOR.size, max_axis_length=12))
    for limits in (ReadLimits(max_cells=TENSOR.size - 1), ReadLimits(max_axis_length=11)):
        assert refusal(contents[name], limits=limits).startswith("tensor_too_large")


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused_and_raises_nothing_else(read, contents, name):
    rng = np.random.default_rng(1)
    refused = 0
    for attempt in range(16):
        content = np.frombuffer(contents[name], np.uint8).copy()
        if attempt % 4:
            reach = 400 if attempt % 2 else len(content)
            content[rng.integers(reach, size=3)] = rng.integers(256, size=3)
        else:
            content = content[: rng.integers(1, len(content))]
        try:
            assert read(content.tobytes()).values.ndim == 3
        except FormatError:
            refused += 1
    assert refused > 0


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith("sv")])
def test_a_file_cut_short_is_refused(refusal, contents, name):
    content = contents[name][: len(contents[name]) * 2 // 3]
    if name.endswith(".tns"):
        content = content[: content.rindex(b"\n", 0, -4) + 4]
    assert refusal(content).startswith(("invalid_file", "invalid_json"))


def test_content_outranks_the_name(read, contents):
    assert read(contents["c.npy"], name="table.csv").format == "npy"
    assert read(contents["x.csv"], name="tensor.npy").format == "csv"


def test_bzip2_xz_and_a_zip_of_one_file_are_unwrapped(read, contents):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("x.csv", contents["x.csv"])
        file.writestr("__MACOSX/._x.csv", b"\0")
    for content in bz2.compress(contents["c.npy"]), lzma.compress(contents["x.json"]):
        assert_array_equal(read(content).values, TENSOR)
    assert_array_equal(read(archive.getvalue()).values, TENSOR)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "invalid_file: The file is empty"),
        (pickle.dumps(TENSOR), "unsupported_format: The file is a Python pickle"),
        (b"<!DOCTYPE html><p>a, b, c</p>", "unsupported_format: The file is a web page"),
        (b"just some words", "unsupported_format"),
        (np.random.default_rng(0).bytes(4000), "unsupported_format"),
        (bytes(4000), "unsupported_format"),
    ],
    ids=["empty", "pickle", "html", "prose", "noise", "zeros"],
)
def test_other_content_is_refused_for_what_it_is(refusal, content, expected):
    assert refusal(content).startswith(expected)


def test_an_option_that_does_not_apply_is_reported(read, contents):
    assert read(contents["c.npy"], fill=0).notes == (
        "Ignored fill, which does not apply to the format npy.",
    )


def test_the_options_load_without_numpy_and_a_missing_extra_is_named(tmp_path, contents):
    for name in ("x.h5", "x.zarr.zip"):
        (tmp_path / name).write_bytes(contents[name])
    script = """
import pathlib, sys
import msc_service.formats.options
assert "numpy" not in sys.modules
sys.modules.update(h5py=None, zarr=None)
from msc_service.formats import FormatError, read_tensor
for name in ("x.h5", "x.zarr.zip"):
    try:
        read_tensor(pathlib.Path(name), scratch=pathlib.Path())
    except FormatError as error:
        print(error.code, error.detail.split("pip install ")[1].split(",")[0])
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.splitlines() == [f"missing_extra '.[{extra}]'" for extra in ("hdf5", "remote")]

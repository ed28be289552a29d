"""A small file that expands hugely is refused before the memory or the disk is taken."""

import gzip
import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import polars as pl
import pytest
import scipy.io

from msc_service.formats import ReadLimits
from tests.support.server import npy_header

HUGE = (1000, 1000, 1000)
TIGHT = ReadLimits(max_expanded_bytes=10**6, max_json_bytes=10**6)


def npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", npy_header(HUGE, "<f8") + bytes(10**6))


def mat(path):
    scipy.io.savemat(path, {"X": np.ones((7, 7, 7), "f4")}, appendmat=False)
    content = path.read_bytes().replace(struct.pack("3i", 7, 7, 7), struct.pack("3i", *HUGE))
    content = content.replace(struct.pack("II", 7, 4 * 343), struct.pack("II", 7, 4 * 10**9))
    packed = zlib.compress(content[128:])
    path.write_bytes(content[:128] + struct.pack("II", 15, len(packed)) + packed)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", HUGE, "f8", compression="gzip")


def hdf5_chunk(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (2, 2, 2), "f4", maxshape=(None,) * 3, chunks=HUGE)


def tns(path):
    path.write_text("tensor\n3\n1000 1000 1000\n1\n")


def diagonal_table(path):
    path.write_text("a,b,c,v\n" + "".join(f"{n},{n},{n},1\n" for n in range(1000)))


@pytest.mark.parametrize("write", [npz, mat, hdf5, hdf5_chunk, tns, diagonal_table])
def test_a_stated_size_is_refused_with_the_default_limits(refusal, tmp_path, scratch, write):
    write(tmp_path / "bomb")
    message = refusal(tmp_path / "bomb")
    assert message.startswith("tensor_too_large")
    assert "MSC_MAX_EXPANDED_BYTES" in message
    assert sum(file.stat().st_size for file in scratch.rglob("*")) < 10**5


@pytest.mark.parametrize(
    ("start", "unit", "code"),
    [(b"a,b,c,v\n", b"1,1,1,1\n", "tensor_too_large"), (b'{"tensor": [', b"0,", "json_too_large")],
)
def test_gzipped_text_stops_at_the_limit(refusal, scratch, start, unit, code):
    content = gzip.compress(start + unit * (2 * 10**7 // len(unit)))
    limits = ReadLimits(max_expanded_bytes=10**7, max_json_bytes=10**6)
    assert refusal(content, limits=limits).startswith(code)
    assert sum(file.stat().st_size for file in scratch.rglob("*")) <= 10**7


@pytest.mark.parametrize("text", [b"[" + b"0," * 10**6, b"1 1 1 1\n" * 10**5], ids=["json", "tns"])
def test_gzipped_text_counts_at_its_parsed_size(refusal, text):
    limits = ReadLimits(max_expanded_bytes=2 * len(text))
    assert refusal(gzip.compress(text), limits=limits).startswith("tensor_too_large")


def test_the_rows_of_a_parquet_file_are_counted_before_they_are_read(refusal, tmp_path):
    pl.DataFrame({name: np.zeros(10**6, "i1") for name in "abc"}).write_parquet(tmp_path / "bomb")
    assert refusal(tmp_path / "bomb", limits=TIGHT).startswith("tensor_too_large")


def test_an_ordinary_ratio_passes_whatever_the_size(read):
    content = io.BytesIO()
    np.savez_compressed(content, np.random.default_rng(0).normal(size=(60, 60, 60)).round())
    assert read(content.getvalue(), limits=TIGHT).values.nbytes > TIGHT.max_expanded_bytes


def test_nested_compression_is_refused(refusal):
    assert "compressed twice" in refusal(gzip.compress(gzip.compress(b"[[[1]]]")))

"""Recognises a file's format: by its content first, and by its name second."""

import re
from pathlib import PurePosixPath
from typing import Literal

from msc_service.formats.encodings import wide_encoding
from msc_service.formats.errors import FormatError
from msc_service.formats.options import ReadOptions

HEAD_BYTES = 2**16

# What a reader handles. One kind may hold several formats: HDF5 is also NetCDF-4 and MATLAB 7.3.
Kind = Literal[
    "npy", "npz", "json", "mat", "netcdf3", "hdf5", "csv", "parquet", "tns", "zarr",
    "gzip", "bzip2", "xz", "zip",
]  # fmt: skip

_SIGNATURES: dict[bytes, Kind] = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"PAR1\x15": "parquet",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded. Save the array with numpy.save",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"CDF\x05": "in NetCDF's CDF-5 variant. Convert it with: nccopy -k nc4",
    rb"ARROW1": "in the Arrow or Feather format. Save the table as Parquet",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it, or use gzip",
    rb"%PDF-": "a PDF document. Send the data itself",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Send the data itself",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"# Created by Octave": "in Octave's text format. Save it with: save -v7",
}
_BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".nc", ".nc4", ".h5", ".hdf5", ".parquet"}
_TEXT_KINDS: dict[str, Kind] = {"json": "json", "csv": "csv", "tsv": "csv", "tns": "tns"}
_SUPPORTED = ".npy, .npz, .mat, NetCDF, HDF5, JSON, CSV, TSV, Parquet or .tns"
_NUMBERS_LINE = re.compile(r"\s*(\d\S*\s+){3,}[-+.\dnNiI]\S*\s*(#.*)?")


def detect(head: bytes, name: str | None, options: ReadOptions) -> Kind:
    """The kind of the file that starts with `head`."""
    if not head:
        raise FormatError(f"The file is empty. Send a tensor as {_SUPPORTED}.")
    if kind := _binary_kind(head):
        return kind
    for signature, account in _FOREIGN.items():
        if re.match(signature, head):
            raise FormatError(f"The file is {account}.", code="unsupported_format")
    encoding = wide_encoding(head) or options.encoding or "utf-8"
    text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    suffixes = [suffix.lower() for suffix in PurePosixPath(name or "").suffixes[-2:]]
    # Exports leave the odd NUL in their text. Binary data has many more control characters.
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) <= len(text) / 50:
        if options.format in _TEXT_KINDS:
            return _TEXT_KINDS[options.format]
        if options.format is None and (kind := _text_kind(text, suffixes, options)):
            return kind
    claimed = options.format or "".join(_BINARY_SUFFIXES.intersection(suffixes[-1:]))
    raise FormatError(
        f"The file's content is not {claimed or 'in a known format'}"
        f"{', nor any other known format' if claimed else ''}. Send a tensor as {_SUPPORTED}.",
        code="unsupported_format",
    )


def _binary_kind(head: bytes) -> Kind | None:
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if re.match(rb"BZh\d1AY&SY", head):
        return "bzip2"
    # HDF5 may follow a block of the user's own, as it does in MATLAB 7.3.
    if any(head.startswith(_HDF5_SIGNATURE, at) for at in (0, *(512 << n for n in range(7)))):
        return "hdf5"
    return "mat" if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") else None


def _text_kind(text: str, suffixes: list[str], options: ReadOptions) -> Kind | None:
    if re.match(r"\s*(\{\s*([\"'}]|$)|\[\s*([-\[\]{\d]|null|NaN|$))", text):
        return "json"
    named = next((_TEXT_KINDS[item[1:]] for item in suffixes if item[1:] in _TEXT_KINDS), None)
    lines = [line for line in text.splitlines()[:200] if line.strip()]
    rows = [line for line in lines if not line.lstrip().startswith(("#", "%"))]
    if rows and rows[0].strip().lower() in ("sptensor", "tensor"):
        return "tns"
    if re.match(r"\s*3([ \t]+\d+)?\s*\n\s*\d+([ \t]+\d+){2}\s*\n", "\n".join(rows[:3])):
        return "tns"
    if options.delimiter or options.columns:
        return "csv"
    if rows and _NUMBERS_LINE.fullmatch(rows[0]) and not re.search("[;|]|,.*,", rows[0]):
        # Bare numbers between tabs are as likely a table as a coordinate list: the name decides.
        if named == "csv" and "\t" in rows[0]:
            return "csv"
        if all(re.fullmatch(r"\d+(\.0*|\.\d+e\+\d+)?", index) for index in rows[0].split()[:3]):
            return "tns"
    if named == "tns" and not any(re.search("[;,].*[;,]", row) for row in rows):
        return "tns"
    tabular = sum(any(line.count(mark) >= 2 for mark in ",;\t|") for line in lines)
    if tabular >= 2 or named == "csv":
        return "csv"
    widths = {len(row.split()) for row in rows[:-1]}
    is_aligned = len(widths) == 1 and min(widths) >= 3 and re.search(r"\d\s*$", rows[1])
    return named or ("csv" if is_aligned else None)

"""Recognises a file's format: by its content first, and by its name second."""

import re
from collections import Counter
from pathlib import PurePosixPath
from typing import Literal

from msc_service.formats.encodings import wide_encoding
from msc_service.formats.errors import FormatError
from msc_service.formats.options import ReadOptions
from msc_service.formats.tables.text.blocks import TRICLUSTER, are_numbers
from msc_service.formats.tables.text.dialect import DOUBLE_COLONS, sample_rows

HEAD_BYTES = 2**16

# What a reader handles. One kind may hold several formats: HDF5 is also NetCDF-4 and MATLAB 7.3.
Kind = Literal[
    "npy", "npz", "json", "mat", "netcdf3", "hdf5", "csv", "parquet", "tns", "zarr",
    "excel", "arrow", "r", "nifti", "tiff", "packed", "gzip", "bzip2", "xz", "zip", "tar",
]  # fmt: skip

_SIGNATURES: dict[bytes, Kind] = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb"CDF[\x01\x02]": "netcdf3",
    rb"PAR1\x15": "parquet",
    rb"\x1f\x8b": "gzip",
    rb"\xfd7zXZ\x00": "xz",
    rb"BZh\d1AY&SY": "bzip2",
    rb".{257}ustar(\x0000|  \x00)": "tar",
    rb".{124}(\x00\x01IM|\x01\x00MI)": "mat",
    rb"\xd0\xcf\x11\xe0": "excel",
    rb"ARROW1|\xff{4}..\x00\x00": "arrow",
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n": "r",
    rb".{344}n\+1\x00|.{4}n\+2\x00": "nifti",
    rb"II[*+]\x00|MM\x00[*+]": "tiff",
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded. Save the array with numpy.save",
    rb"CDF\x05": "in NetCDF's CDF-5 variant. Convert it with: nccopy -k nc4",
    rb"FEA1": "in version 1 of the Feather format. Save the table as Parquet",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it, or use gzip",
    rb"%PDF-": "a PDF document. Send the data itself",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Send the data itself",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"# Created by Octave": "in Octave's text format. Save it with: save -v7",
}
_BINARY_SUFFIXES = {
    *(".npy", ".npz", ".mat", ".nc", ".nc4", ".h5", ".hdf5", ".parquet"),
    *(".xlsx", ".feather", ".rds", ".rdata", ".nii", ".tif"),
}
_TEXT_KINDS: dict[str, Kind] = {"json": "json", "csv": "csv", "tsv": "csv", "tns": "tns"}
_SUPPORTED = (
    ".npy, .npz, .mat, NetCDF, HDF5, JSON, CSV, TSV, Excel, Parquet, Arrow, .tns, .rds, NIfTI or "
    "TIFF"
)
_NUMBERS_LINE = re.compile(r"\s*(\d\S*\s+){3,}[-+.\dnNiI]\S*\s*(#.*)?")
# More numbers on a line than this are a row of a matrix, and not the indices of a cell.
_MOST_TNS_FIELDS = 6
_ENDS_IN_A_TIME = re.compile(r"\s(([6-9]\d{8}|1\d{9})(\d{3})?|(19|20)\d\d|\d+[-/:]\d+[-/:]\S+)\s*$")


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
    matching = (kind for start, kind in _SIGNATURES.items() if re.match(start, head, re.DOTALL))
    kind = next(matching, None)
    # HDF5 may follow a block of the user's own, as it does in MATLAB 7.3.
    starts = (0, *(512 << n for n in range(7)))
    if kind is None and any(head.startswith(_HDF5_SIGNATURE, at) for at in starts):
        return "hdf5"
    return kind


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
    if options.delimiter or options.columns or options.bin or options.fold:
        return "csv"
    if DOUBLE_COLONS.match(text):
        return "csv"
    if named != "tns" and (are_numbers(text) or TRICLUSTER.search(text[:4096])):
        return "csv"
    if rows and _NUMBERS_LINE.fullmatch(rows[0]) and not re.search("[;|]|,.*,", rows[0]):
        # Bare numbers between tabs are as likely a table as a coordinate list: the name decides.
        if named == "csv" and "\t" in rows[0]:
            return "csv"
        fields = rows[0].partition("#")[0].split()
        is_log = len(rows) > 10 and all(map(_ENDS_IN_A_TIME.search, rows[:-1]))
        if named != "tns" and (is_log or len(fields) > _MOST_TNS_FIELDS):
            return "csv"
        if all(re.fullmatch(r"\d+(\.0*|\.\d+e\+\d+)?", index) for index in fields[:3]):
            return "tns"
    if named == "tns" and not any(re.search("[;,].*[;,]", row) for row in rows):
        return "tns"
    tabular = sum(any(line.count(mark) >= 2 for mark in ",;\t|") for line in lines)
    if tabular >= 2 or named == "csv":
        return "csv"
    # Fields between spaces show in rows of one length, below a title or a header of another.
    cells = [row.cells for row in sample_rows("\n".join(rows), " ")]
    width, count = Counter(map(len, cells)).most_common(1)[0] if cells else (0, 0)
    has_numbers = any(re.search(r"\d$", row[-1]) for row in cells[1:] if len(row) == width)
    is_aligned = width >= 3 and count >= max(len(cells) * 2 // 3, 2 if has_numbers else 10)
    return named or ("csv" if is_aligned else None)

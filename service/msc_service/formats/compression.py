"""Takes a file out of gzip, bzip2, xz or zip, and never more of it than the limits allow."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

from msc_service.formats.arrays import npy
from msc_service.formats.detect import HEAD_BYTES, Kind, detect
from msc_service.formats.errors import FormatError, damaged, failing_as, listing, quote
from msc_service.formats.options import ReadOptions
from msc_service.formats.reading import Reading

OPENERS: dict[Kind, Callable[[Path], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BLOCK_BYTES = 2**22
# Text expands again when it is parsed: at least so many bytes for each separator.
_PARSED_BYTES: dict[Kind, tuple[bytes, int]] = {
    "json": (b",", 8),
    "csv": (b"\n", 64),
    "tns": (b"\n", 64),
}
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def decompress(stream: IO[bytes], name: str | None, reading: Reading) -> tuple[Path, Kind]:
    """Write the content to scratch, once its first bytes show that it is worth writing."""
    head = stream.read(HEAD_BYTES)
    kind = detect_inner(head, name, reading.options)
    if kind == "npy":
        layout = npy.Layout.parse(head).as_tensor(reading.limits)
        return npy.spool(stream, layout, reading, head), kind
    path = reading.new_file("content")
    with path.open("wb") as file:
        block, parsed_size = head, 0
        while block:
            size = file.tell() + len(block)
            if kind == "json":
                reading.limits.check_json_size(size)
            if kind in _PARSED_BYTES:
                separator, cost = _PARSED_BYTES[kind]
                parsed_size += cost * block.count(separator)
            reading.check_expansion(max(size, parsed_size))
            file.write(block)
            block = stream.read(_BLOCK_BYTES)
    return path, kind


def peek_gzip(path: Path) -> bytes | None:
    """The start of the content, if the start of the file gives it: a long header costs no time."""
    with path.open("rb") as file:
        start = file.read(2 * HEAD_BYTES)
        is_whole = not file.read(1)
    with failing_as(damaged("gzip")):
        try:
            return gzip.GzipFile(fileobj=io.BytesIO(start)).read(HEAD_BYTES)
        except EOFError:
            if is_whole:
                raise
            return None


def detect_inner(head: bytes, name: str | None, options: ReadOptions) -> Kind:
    kind = detect(head, name, options)
    if kind in OPENERS:
        raise FormatError(
            "The file is compressed twice. Decompress it once.", code="unsupported_format"
        )
    return kind


def members_of(archive: ZipFile) -> list[ZipInfo]:
    """The files of a zip archive, without those that macOS adds."""
    members = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir()
        and not entry.filename.startswith("__MACOSX/")
        and not entry.filename.endswith(".DS_Store")
    ]
    # zipfile decompresses the other methods without a bound on each step.
    if any(
        entry.compress_type not in (ZIP_STORED, ZIP_DEFLATED) or entry.flag_bits & 1
        for entry in members
    ):
        raise FormatError(
            "The zip archive is encrypted, or not compressed with Deflate. Send its content.",
            code="unsupported_format",
        )
    return members


def unzip(path: Path, reading: Reading) -> tuple[Path, Kind]:
    """What a zip archive holds: .npy arrays, a Zarr store, or one file of another format."""
    with ZipFile(path) as archive:
        members = members_of(archive)
        names = [entry.filename for entry in members]
        if any(name.endswith(".npy") for name in names):
            return path, "npz"
        if any(name.rpartition("/")[2] in _ZARR_METADATA for name in names):
            return _extract_zarr(archive, members, reading), "zarr"
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise FormatError(
                "The file is a workbook or another office document. Save the sheet as CSV.",
                code="unsupported_format",
            )
        if len(members) != 1:
            raise FormatError(
                "A zip archive must hold .npy arrays, a Zarr store, or a single file. This one "
                f"holds: {listing(map(quote, names), 5) or 'nothing'}.",
                code="unsupported_format" if members else "invalid_file",
            )
        reading.check_expansion(members[0].file_size)
        with archive.open(members[0]) as stream:
            content, kind = decompress(stream, names[0], reading)
    return content, "npz" if kind == "zip" else kind


def _extract_zarr(archive: ZipFile, members: list[ZipInfo], reading: Reading) -> Path:
    reading.check_expansion(sum(entry.file_size for entry in members))
    target = reading.new_file("store")
    # `extract` makes no links, and keeps every name inside the target.
    paths = [Path(archive.extract(entry, target)) for entry in members]
    roots = [path.parent for path in paths if path.name in _ZARR_METADATA]
    return min(roots, key=lambda root: len(root.parts))

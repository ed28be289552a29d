"""Recognises the encoding of a text file, and turns it into UTF-8."""

import codecs
from collections.abc import Iterator
from pathlib import Path

_BLOCK_CHARACTERS = 2**20


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows one."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0::2], head[1::2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def transcode(path: Path, encoding: str) -> Iterator[bytes]:
    """The file in blocks of UTF-8, with no byte-order mark and with every line end as LF."""
    with path.open(encoding=encoding) as file:
        yield file.read(_BLOCK_CHARACTERS).lstrip("\ufeff").encode()
        while text := file.read(_BLOCK_CHARACTERS):
            yield text.encode()

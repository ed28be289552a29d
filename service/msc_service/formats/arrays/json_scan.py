"""Finds the top-level fields of a JSON document of any size, without building their values."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any

import numpy as np
from pydantic_core import from_json

from msc_service.formats.errors import FormatError, quote
from msc_service.formats.limits import MAX_JSON_DEPTH

# Small enough that no step on one block holds the GIL for more than a millisecond or so.
BLOCK_BYTES = 2**17
WHITESPACE = b" \t\r\n"
_MAX_FIELDS = 1000
_MAX_KEY_BYTES = 2**16

_IS_MARK = bytes(byte in b'[]{}",:' for byte in range(256))
_DEPTH_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


@dataclass(frozen=True)
class Span:
    """A run of bytes in a file."""

    file: IO[bytes]
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def blocks(self) -> Iterator[bytes]:
        for position in range(self.start, self.stop, BLOCK_BYTES):
            self.file.seek(position)
            yield self.file.read(min(BLOCK_BYTES, self.stop - position))

    def first_byte(self) -> bytes:
        """The first byte that is not white space, if there is one."""
        return next(
            (rest[:1] for block in self.blocks() if (rest := block.lstrip(WHITESPACE))), b""
        )

    def parse(self, subject: str, max_bytes: int) -> Any:
        if len(self) > max_bytes:
            raise FormatError(
                f"In the JSON, {subject} is over {max_bytes:,} bytes long. The numbers belong in "
                'the field "tensor".',
                code="invalid_json",
            )
        try:
            return from_json(b"".join(self.blocks()))
        except ValueError as error:
            raise self.syntax_error(f"{reason_of(error)} in {subject}") from None

    def syntax_error(self, reason: str) -> FormatError:
        """An error that names the line on which the span starts."""
        line = 1 + sum(block.count(b"\n") for block in Span(self.file, 0, self.start).blocks())
        return FormatError(
            f"The JSON is not valid: {reason}, at or after line {line} (byte {self.start:,}).",
            code="invalid_json",
        )


def reason_of(error: ValueError) -> str:
    """The parser's complaint without its position, which counts from the piece that it saw."""
    reason = str(error).partition(" at line ")[0]
    return "text that is not UTF-8" if reason == "invalid unicode code point" else reason


def top_level_fields(document: Span) -> dict[str, Span]:
    """The span of each field's value. A bare list counts as the field "tensor"."""
    opening = document.first_byte()
    if opening not in (b"{", b"["):
        raise FormatError(
            'The JSON must be an object such as {"tensor": [[[1, 2], [3, 4]]]}, and it '
            + (f"starts with {quote(opening.decode('latin-1'))}." if opening else "is empty."),
            code="invalid_json",
        )
    marks = _outer_marks(document, b":," if opening == b"{" else b"")
    rest = Span(document.file, marks[-1][0] + 1, document.stop)
    if rest.first_byte():
        raise rest.syntax_error("more text follows the end of the document")
    if opening == b"[":
        return {"tensor": Span(document.file, marks[0][0], rest.start)}

    fields: dict[str, Span] = {}
    name = ""
    for (start, before), (stop, after) in pairwise(marks):
        span = Span(document.file, start + 1, stop)
        if before + after in ("{:", ",:"):
            name = span.parse("a field's name", _MAX_KEY_BYTES)
            if not isinstance(name, str):
                raise span.syntax_error("a field's name is not in double quotes")
            if name in fields:
                raise span.syntax_error(f"the field {quote(name)} is given twice")
        elif before + after in (":,", ":}"):
            fields[name] = span
        elif before + after != "{}" or span.first_byte():
            raise span.syntax_error(f"expected \"name\": value between '{before}' and '{after}'")
    return fields


def _outer_marks(document: Span, separators: bytes) -> list[tuple[int, str]]:
    """The outermost pair of brackets, and the separators directly inside it, with positions."""
    marks: list[tuple[int, str]] = []
    position, depth, in_string, escaped = document.start, 0, False, False
    for block in document.blocks():
        if escaped:
            block = b"_" + block[1:]
        if b"\\" in block:
            block = block.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        escaped = block.endswith(b"\\")
        places = np.flatnonzero(np.frombuffer(block.translate(_IS_MARK), np.bool_))
        found = np.frombuffer(block, np.uint8)[places]
        if in_string or b'"' in block:
            outside = np.logical_xor.accumulate(found == ord('"')) == in_string
            in_string ^= block.count(b'"') % 2 == 1
            places, found = places[outside], found[outside]
        steps = _DEPTH_STEP[found]
        depths = depth + np.cumsum(steps, dtype=np.int32)
        if (ends := np.flatnonzero(depths == 0)).size:
            end = ends[0] + 1
            places, found, steps, depths = places[:end], found[:end], steps[:end], depths[:end]
        if depths.max(initial=0) > MAX_JSON_DEPTH:
            raise FormatError(
                f"The JSON is nested more than {MAX_JSON_DEPTH} deep. A tensor is three lists "
                "deep.",
                code="invalid_json",
            )
        is_outer = (depths == 0) | (depths == 1) & ((steps == 1) | np.isin(found, list(separators)))
        if len(marks) + np.count_nonzero(is_outer) > 2 * _MAX_FIELDS + 1:
            raise FormatError(
                f'The JSON has over {_MAX_FIELDS:,} fields. The numbers belong in "tensor".',
                code="invalid_json",
            )
        marks += [(position + int(places[at]), chr(found[at])) for at in np.flatnonzero(is_outer)]
        if ends.size:
            return marks
        position += len(block)
        depth = int(depths[-1]) if depths.size else depth
    raise FormatError(
        "The JSON is not valid: it ends with a bracket or a quote still open. Send all of it.",
        code="invalid_json",
    )

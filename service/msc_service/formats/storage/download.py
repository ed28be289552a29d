"""A remote file as one stream, which goes on where it was after a failure."""

import io
from contextlib import suppress
from typing import Any

from msc_service.formats.storage.failures import retrying

_SKIP_BYTES = 2**20


class Download(io.RawIOBase):
    """`size` is None where the storage does not say it."""

    def __init__(self, filesystem: Any, path: str, size: int | None, *, is_web: bool) -> None:
        self._filesystem = filesystem
        self._path = path
        self._size = size
        self._is_web = is_web
        self._position = 0
        self._stream: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # Each block has attempts of its own, so a long download outlives any number of breaks.
        block = retrying(lambda: self._read(len(buffer)))
        buffer[: len(block)] = block
        self._position += len(block)
        return len(block)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _read(self, most: int) -> bytes:
        if self._position == self._size:
            return b""
        try:
            if self._stream is None:
                self._connect()
            block: bytes = self._stream.read(most)
            if not block and self._size is not None:
                raise ConnectionError
        except Exception:
            self._disconnect()
            raise
        return block

    def _connect(self) -> None:
        if not self._is_web:
            self._stream = self._filesystem.open(self._path, "rb", cache_type="none")
            self._stream.seek(self._position)
            return
        # One stream also serves where the server takes no ranges. Compressed, it has no offsets.
        headers = self._filesystem.kwargs.get("headers", {}) | {"Accept-Encoding": "identity"}
        if self._position and self._size is not None:
            headers["Range"] = f"bytes={self._position}-"
        # Given any size, fsspec does not ask for it again.
        self._stream = self._filesystem.open(self._path, block_size=0, size=-1, headers=headers)
        left = 0 if self._stream.r.status == 206 else self._position
        while left:
            if not (skipped := self._stream.read(min(left, _SKIP_BYTES))):
                raise ConnectionError
            left -= len(skipped)

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            with suppress(Exception):
                stream.close()

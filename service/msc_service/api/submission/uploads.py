"""The files of one submission on disk: one as itself, and several as a folder."""

import hashlib
import os
import re
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from msc_dbscan import InvalidParameterError
from msc_service.formats.errors import quote

MAX_FILES = 10_000
_MAX_NAME_BYTES = 255
_MAX_PATH_BYTES = 700


class UploadedFiles:
    def __init__(self, path: Path) -> None:
        self.size = 0
        self._path = path
        self._folder = path.with_name("files")
        self._file: BinaryIO | None = None
        self._names: list[str | None] = []
        self._hashes: list[hashlib._Hash] = []

    def begin(self, name: str | None) -> None:
        """Start the next file. The name of a lone one is never used as a path."""
        self.close()
        if len(self._names) == MAX_FILES:
            raise InvalidParameterError(
                f"The form has more than {MAX_FILES:,} files. Send them as one zip or tar archive."
            )
        if len(self._names) == 1:
            self._path.rename(self._place(self._names[0]))
        self._file = (self._place(name) if self._names else self._path).open("wb")
        self._names.append(name)
        self._hashes.append(hashlib.sha256())

    def write(self, data: bytes | memoryview) -> None:
        assert self._file is not None
        self.size += self._file.write(data)
        self._hashes[-1].update(data)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def finish(self) -> tuple[str | None, str]:
        """The name and the SHA-256. That of a folder is of its listing, as sha256sum prints it."""
        self.close()
        if len(self._names) < 2:
            digest = self._hashes[0].hexdigest() if self._hashes else ""
            return next(iter(self._names), None), digest
        paths = [_relative_path(name) for name in self._names]
        # A browser sends each file of a chosen folder with that folder's name before its own.
        top = PurePosixPath(os.path.commonpath(paths))
        (self._folder / top).rename(self._path)
        listing = sorted(
            (str(path.relative_to(top)), each.hexdigest())
            for path, each in zip(paths, self._hashes, strict=True)
        )
        text = "".join(f"{digest}  {name}\n" for name, digest in listing)
        return top.name or None, hashlib.sha256(text.encode()).hexdigest()

    def _place(self, name: str | None) -> Path:
        path = self._folder / _relative_path(name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(exist_ok=False)
        except (FileExistsError, NotADirectoryError):
            raise InvalidParameterError(
                f"The form has two files named {quote(name)}. Give each its own name, which "
                "becomes its slice's."
            ) from None
        return path


def _relative_path(name: str | None) -> PurePosixPath:
    """A file's place in the folder, which no name can lead out of."""
    parts = [part for part in re.split(r"[/\\]", name or "") if part not in ("", ".", "..")]
    path = PurePosixPath(*parts)
    if not parts:
        raise InvalidParameterError(
            "The form has several files, and one has no name. Give each its file name."
        )
    if (
        re.search(r"[\x00-\x1f]", str(path))
        or len(str(path).encode()) > _MAX_PATH_BYTES
        or any(len(part.encode()) > _MAX_NAME_BYTES for part in parts)
    ):
        raise InvalidParameterError(
            f"The file name {quote(name)} is too long, or holds a control character. Rename it."
        )
    return path

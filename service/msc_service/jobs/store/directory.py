"""The data directory: its layout, its lock, and writes that survive a crash."""

import asyncio
import errno
import fcntl
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from msc_service.jobs.job import ServiceError, disk_full

FORMAT_VERSION = 1
"""Raised by every migration, and by any change that an older release would misread."""

_RESERVE_BYTES = 2**20


@dataclass(frozen=True)
class JobFiles:
    """The files of one job."""

    directory: Path

    @property
    def input(self) -> Path:
        return self.directory / "input"

    @property
    def result(self) -> Path:
        return self.directory / "result.json"

    @property
    def embeddings(self) -> Path:
        return self.directory / "embeddings.npz"

    def remove_outputs(self) -> None:
        self.result.unlink(missing_ok=True)
        self.embeddings.unlink(missing_ok=True)


class DataDirectory:
    """Holds the database, `jobs/<id>/` for accepted jobs, and `spool/` for unfinished files."""

    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().resolve()
        self.database = self.root / "jobs.sqlite"
        self._jobs = self.root / "jobs"
        self._spool = self.root / "spool"
        self._format = self.root / "format"
        self._reserve = self.root / "reserve"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the directory if need be, and keep every other service out of it."""
        try:
            self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.root / "lock").open("a")
        except OSError as error:
            raise self.unusable(error.strerror) from None
        with lock:
            try:
                # The kernel drops this lock with the process, so a crash leaves no stale one.
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._prepare()
            except BlockingIOError:
                raise ServiceError(
                    f"Another service is using the data directory {self.root}. Stop it, or give "
                    "this one its own with --data-dir.",
                    code="data_dir_in_use",
                ) from None
            except OSError as error:
                raise self.unusable(error.strerror) from None
            yield

    def unusable(self, reason: object) -> ServiceError:
        return ServiceError(
            f"Cannot use the data directory {self.root}: {reason}. Mend that, or choose another "
            "with --data-dir.",
            code="data_dir_unusable",
        )

    def _prepare(self) -> None:
        if self._read_format() < FORMAT_VERSION:
            draft = self._format.with_suffix(".new")
            draft.write_text(f"{FORMAT_VERSION}\n")
            publish(draft, self._format)
        elif not self.database.exists() and self._jobs.exists() and any(self._jobs.iterdir()):
            # With a new, empty database, every job's files would be swept away as orphans.
            raise self.unusable(f"it holds jobs, but {self.database.name} is missing")
        # Opening the database takes a little space, and the disk may be full.
        self.release_reserve()
        shutil.rmtree(self._spool, ignore_errors=True)
        self._spool.mkdir(exist_ok=True)
        self._jobs.mkdir(exist_ok=True)

    def _read_format(self) -> int:
        if not self._format.exists():
            for path in (self._jobs, self._spool, self._reserve):
                if path.exists():
                    raise self.unusable(f"it holds a '{path.name}' that this service did not make")
            return 0
        text = self._format.read_text(errors="replace").strip()
        if not text.isdecimal():
            raise self.unusable("its 'format' file holds no version number")
        if int(text) > FORMAT_VERSION:
            raise ServiceError(
                f"The data directory {self.root} has format {text}, from a newer release; this "
                f"one reads format {FORMAT_VERSION}. Upgrade msc-dbscan, or restore a backup.",
                code="data_dir_too_new",
            )
        return int(text)

    def files(self, job_id: str) -> JobFiles:
        return JobFiles(self._jobs / job_id)

    def new_spool(self) -> Path:
        """An empty directory for the caller to remove. A restart removes it in any case."""
        path = self._spool / secrets.token_hex(8)
        path.mkdir()
        return path

    def remove_orphans(self, job_ids: Collection[str]) -> None:
        """Remove the files of jobs that a crash left half accepted or half deleted."""
        for path in self._jobs.iterdir():
            if path.name not in job_ids:
                shutil.rmtree(path, ignore_errors=True)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def keep_reserve(self) -> None:
        """Set a little space aside: on a full disk, even deleting a job needs some."""
        with suppress(OSError):
            if not self._reserve.exists() and self.free_bytes() > 2 * _RESERVE_BYTES:
                # Random, so that a compressing file system really stores it.
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))

    def release_reserve(self) -> None:
        self._reserve.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Flush a file's content, or a directory's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(draft: Path, target: Path) -> None:
    """Move a finished file or directory into place: whole or not at all, also on a power cut."""
    sync(draft)
    draft.replace(target)
    sync(target.parent)


@contextmanager
def reporting_full_disk() -> Iterator[None]:
    """Turn the system's word for a full disk into the service's."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise disk_full() from None
        raise


async def remove_tree(path: Path) -> None:
    """Remove a directory, off the event loop unless it is empty: large files go slowly."""
    try:
        path.rmdir()  # noqa: ASYNC240
    except FileNotFoundError:
        return
    except OSError:
        await asyncio.to_thread(shutil.rmtree, path, ignore_errors=True)

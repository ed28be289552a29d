"""Copy a data directory into PostgreSQL and a storage, leaving the directory as it was."""

import asyncio
import shutil
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import sqlalchemy as sa

from msc_service.jobs.job import Job, ServiceError, Status, UnavailableError
from msc_service.jobs.store import schema
from msc_service.jobs.store.backing import Backing, describe_cause, open_backing
from msc_service.jobs.store.directory import DataDirectory, Spool
from msc_service.jobs.store.files import JobFiles
from msc_service.jobs.store.records import JobStore
from msc_service.jobs.store.sqlite import Sqlite
from msc_service.jobs.store.storage import Folder
from msc_service.settings import Settings

_BATCH = 100


async def copy_directory(settings: Settings) -> tuple[int, int]:
    """Returns how many jobs were copied, and how many an earlier run had copied already."""
    if not (settings.database_url and settings.storage_url):
        raise _cannot_copy("set MSC_DATABASE_URL and MSC_STORAGE_URL to where the jobs are to go")
    directory = DataDirectory(settings.data_dir)
    with directory.locked_for_reading(), TemporaryDirectory() as temporary:
        # Even to read SQLite is to write beside it, and an older format must be migrated.
        stand_in = DataDirectory(Path(temporary))
        for suffix in ("", "-wal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{directory.database}{suffix}", f"{stand_in.database}{suffix}")
        with closing(Sqlite(stand_in)) as old, open_backing(settings, Spool(stand_in.root)) as new:
            if await old.read(lambda c: c.scalar(sa.select(schema.storage.c.is_marked))):
                raise _cannot_copy("this directory keeps its files in a storage, not in itself")
            if isinstance(new.storage, Folder) and new.storage.root.is_relative_to(directory.root):
                raise _cannot_copy("MSC_STORAGE_URL must lie outside the data directory")
            try:
                await new.open()
                return await _copy_jobs(old, directory.root, new)
            except UnavailableError as error:
                raise _cannot_copy(
                    f"{describe_cause(error).strip()}. Mend that, and run this again: it goes on "
                    "where it stopped"
                ) from None


async def _copy_jobs(old: Sqlite, root: Path, new: Backing) -> tuple[int, int]:
    store = JobStore(new.database)
    copied = skipped = last = 0
    while rows := await _rows_after(old, last):
        last = rows[-1].sequence
        present = await store.existing([row.id for row in rows])
        batch = [_at_rest(schema.to_job(row)) for row in rows if row.id not in present]
        # Files first, as for a submission: a job that can be seen has them all.
        await asyncio.gather(
            *(asyncio.to_thread(_copy_files, root, JobFiles(new.storage, job.id)) for job in batch)
        )
        await store.adopt(batch)
        copied, skipped = copied + len(batch), skipped + len(present)
    return copied, skipped


async def _rows_after(old: Sqlite, last: int) -> list[sa.Row[Any]]:
    sequence = schema.jobs.c.sequence
    query = schema.jobs.select().where(sequence > last).order_by(sequence).limit(_BATCH)
    return await old.read(lambda connection: list(connection.execute(query)))


def _at_rest(job: Job) -> Job:
    """A job that was running when its service was killed is to run again."""
    if job.status is not Status.RUNNING:
        return job
    return replace(job, status=Status.QUEUED, started_at=None, lease_until=None)


def _copy_files(root: Path, files: JobFiles) -> None:
    # A run that was cut short may have left some.
    files.remove_all()
    if (root / files.folder).exists():
        files.storage.put(root / files.folder, files.folder, keep=True)


def _cannot_copy(reason: str) -> ServiceError:
    return ServiceError(f"Cannot copy the data directory: {reason}.", code="cannot_copy")

"""The record of truth. Every change of state is one transaction that checks the state it leaves.

Writes wait for the disk, so they take turns on one thread. Reads are index look-ups that never
wait for a writer (WAL), so they run where they are called.
"""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.exc import DatabaseError, OperationalError

from msc_dbscan import MSCError, Parameters
from msc_service.formats import ReadOptions
from msc_service.jobs.job import Job, Status, disk_full
from msc_service.jobs.store.database import jobs, open_database, transaction
from msc_service.jobs.store.directory import DataDirectory

T = TypeVar("T")

logger = logging.getLogger(__name__)

# SQLite reports an exceeded quota as a failed write.
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)

# The statements that every job needs are built once: that costs more than running them.
_BY_ID = jobs.select().where(jobs.c.id == sa.bindparam("job_id"))
_BY_KEY = jobs.select().where(
    jobs.c.owner == sa.bindparam("owner"), jobs.c.idempotency_key == sa.bindparam("key")
)
_QUEUED = jobs.select().where(jobs.c.status == Status.QUEUED)
_NEXT = _QUEUED.order_by(jobs.c.sequence).limit(1)
_COUNT_QUEUED = _QUEUED.with_only_columns(sa.func.count())
_INSERT = jobs.insert()
_UPDATE = jobs.update().where(jobs.c.id == sa.bindparam("job_id"))


class JobStore:
    """The jobs of one data directory. Use it from the event loop's thread."""

    def __init__(self, directory: DataDirectory) -> None:
        self._directory = directory
        try:
            self._engine = open_database(directory.database)
        except DatabaseError as error:
            raise directory.unusable(f"{directory.database.name}: {error.orig}") from None
        self._reader, self._writer = self._engine.connect(), self._engine.connect()
        self._writing_thread = ThreadPoolExecutor(1, thread_name_prefix="store")
        self.queued: int = self._reader.execute(_COUNT_QUEUED).scalar_one()
        """How many jobs are queued, as of the last commit."""

    def close(self) -> None:
        self._writing_thread.shutdown()
        self._reader.close()
        self._writer.close()
        self._engine.dispose()

    def get(self, job_id: str) -> Job | None:
        return _first(self._reader, _BY_ID, job_id=_storable(job_id))

    def get_by_key(self, owner: str, idempotency_key: str) -> Job | None:
        return _first(self._reader, _BY_KEY, owner=owner, key=idempotency_key)

    def ids(self) -> set[str]:
        return set(self._reader.scalars(sa.select(jobs.c.id)))

    def running(self) -> list[Job]:
        rows = self._reader.execute(jobs.select().where(jobs.c.status == Status.RUNNING))
        return [_to_job(row) for row in rows]

    def finished_before(self, moment: float, limit: int) -> list[str]:
        query = sa.select(jobs.c.id).where(jobs.c.finished_at < moment).limit(limit)
        return list(self._reader.scalars(query))

    def page(
        self, owner: str, *, status: Status | None, before: int | None, limit: int
    ) -> tuple[list[Job], int | None]:
        """An owner's jobs, newest first, and the `before` of the next page if there is one."""
        query = jobs.select().where(jobs.c.owner == owner).order_by(jobs.c.sequence.desc())
        if status is not None:
            query = query.where(jobs.c.status == status)
        if before is not None:
            query = query.where(jobs.c.sequence < before)
        rows = self._reader.execute(query.limit(limit + 1)).all()
        more = len(rows) > limit
        return [_to_job(row) for row in rows[:limit]], rows[limit - 1].sequence if more else None

    async def add(self, job: Job) -> Job:
        """Queue `job` and return it, or return the job that has its idempotency key already."""

        def insert() -> Job:
            key = job.idempotency_key
            if key and (earlier := _first(self._writer, _BY_KEY, owner=job.owner, key=key)):
                return earlier
            models = {
                "parameters": job.parameters.model_dump_json(),
                "read_options": job.read_options.model_dump_json(),
            }
            self._writer.execute(_INSERT, vars(job) | models)
            return job

        return await self._write(insert, may_use_reserve=False)

    async def claim(self) -> Job | None:
        """Start the job that has waited longest."""

        def start() -> Job | None:
            if (job := _first(self._writer, _NEXT)) is None:
                return None
            return self._update(
                job, Status.RUNNING, attempts=job.attempts + 1, started_at=time.time()
            )

        return await self._write(start)

    async def succeed(self, job: Job) -> Job | None:
        return await self._move(job, [Status.RUNNING], Status.SUCCEEDED)

    async def fail(self, job: Job, error: MSCError) -> Job | None:
        changes = {"error_code": error.code, "error_detail": _storable(error.detail)}
        return await self._move(job, [Status.RUNNING], Status.FAILED, **changes)

    async def cancel(self, job: Job) -> Job | None:
        return await self._move(job, [Status.QUEUED, Status.RUNNING], Status.CANCELLED)

    async def requeue(
        self, job: Job, *, crashed: bool = False, interrupted: bool = False
    ) -> Job | None:
        """Put a running job back, in its old place in the queue."""
        changes = {
            "started_at": None,
            "crashes": job.crashes + crashed,
            "interruptions": job.interruptions + interrupted,
        }
        return await self._move(job, [Status.RUNNING], Status.QUEUED, **changes)

    async def delete(self, *job_ids: str) -> int:
        """Forget jobs, and return how many there were."""
        statement = jobs.delete().where(jobs.c.id.in_(job_ids))
        return await self._write(lambda: self._writer.execute(statement).rowcount)

    async def _move(self, job: Job, old: list[Status], new: Status, **changes: Any) -> Job | None:
        """Returns the changed job, or None if another change came first."""

        def move() -> Job | None:
            current = _first(self._writer, _BY_ID, job_id=job.id)
            if current is None or current.status not in old:
                return None
            return self._update(current, new, **changes)

        return await self._write(move)

    def _update(self, job: Job, status: Status, **changes: Any) -> Job:
        changes |= {"status": status, "finished_at": time.time() if status.is_final else None}
        self._writer.execute(_UPDATE, changes | {"job_id": job.id})
        return replace(job, **changes)

    async def _write(self, change: Callable[[], T], *, may_use_reserve: bool = True) -> T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(
            self._writing_thread, self._commit, change, may_use_reserve
        )

    def _commit(self, change: Callable[[], T], may_use_reserve: bool) -> T:
        try:
            with transaction(self._writer):
                outcome = change()
                queued = self._writer.execute(_COUNT_QUEUED).scalar_one()
        except OperationalError as error:
            if getattr(error.orig, "sqlite_errorcode", None) not in _NO_ROOM:
                raise
            logger.warning("The job store has no room", extra={"cause": str(error.orig)})
            if not may_use_reserve:
                raise disk_full() from None
            self._make_room()
            return self._commit(change, may_use_reserve=False)
        self.queued = queued
        return outcome

    def _make_room(self) -> None:
        self._directory.release_reserve()
        # The log then starts again from its beginning, in space that it already owns.
        with suppress(OperationalError), self._writer.begin():
            self._writer.exec_driver_sql("PRAGMA wal_checkpoint(RESTART)").close()


def _first(connection: sa.Connection, query: sa.Executable, **values: str) -> Job | None:
    row = connection.execute(query, values).first()
    return _to_job(row) if row else None


def _to_job(row: sa.Row[Any]) -> Job:
    fields = row._asdict()
    del fields["sequence"]
    fields["status"] = Status(fields["status"])
    fields["parameters"], fields["read_options"] = _parse(row.parameters, row.read_options)
    return Job(**fields)


@lru_cache(maxsize=256)
def _parse(parameters: str, read_options: str) -> tuple[Parameters, ReadOptions]:
    return Parameters.model_validate_json(parameters), ReadOptions.model_validate_json(read_options)


def _storable(text: str) -> str:
    """Text from a user's file may hold lone surrogates, which SQLite refuses."""
    return text.encode(errors="replace").decode()

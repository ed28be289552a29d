"""The record of truth. Every change of state is one transaction that checks the state it leaves.

Writes wait for the disk, so they take turns on one thread. Reads are index look-ups that never
wait for a writer (WAL), so they run where they are called.
"""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.exc import DatabaseError, OperationalError

from msc_dbscan import MSCError, Parameters
from msc_service.formats import ReadOptions
from msc_service.jobs.database import jobs, open_database
from msc_service.jobs.directory import DataDirectory
from msc_service.jobs.job import Job, Status, disk_full

T = TypeVar("T")

_BY_ID = jobs.select().where(jobs.c.id == sa.bindparam("job_id"))
_COUNT = sa.select(sa.func.count()).where(jobs.c.status == sa.bindparam("status"))
_NEXT = sa.select(jobs.c.id).where(jobs.c.status == Status.QUEUED).order_by("sequence").limit(1)


class JobStore:
    """The jobs of one data directory."""

    def __init__(self, directory: DataDirectory) -> None:
        self._directory = directory
        try:
            self._engine = open_database(directory.database)
        except DatabaseError as error:
            raise directory.unusable(f"{directory.database.name}: {error.orig}") from None
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="store")

    def close(self) -> None:
        self._writer.shutdown()
        self._engine.dispose()

    def get(self, job_id: str) -> Job | None:
        with self._engine.connect() as connection:
            return _get(connection, job_id)

    def get_by_key(self, owner: str, idempotency_key: str) -> Job | None:
        with self._engine.connect() as connection:
            return _get_by_key(connection, owner, idempotency_key)

    def count(self, status: Status) -> int:
        with self._engine.connect() as connection:
            return int(connection.execute(_COUNT, {"status": status}).scalar_one())

    def ids(self) -> set[str]:
        with self._engine.connect() as connection:
            return set(connection.scalars(sa.select(jobs.c.id)))

    def page(
        self, owner: str, *, status: Status | None, before: int | None, limit: int
    ) -> tuple[list[Job], int | None]:
        """An owner's jobs, newest first, and the `before` of the next page if there is one."""
        query = jobs.select().where(jobs.c.owner == owner).order_by(jobs.c.sequence.desc())
        if status is not None:
            query = query.where(jobs.c.status == status)
        if before is not None:
            query = query.where(jobs.c.sequence < before)
        with self._engine.connect() as connection:
            rows = connection.execute(query.limit(limit + 1)).all()
        more = len(rows) > limit
        return [_to_job(row) for row in rows[:limit]], rows[limit - 1].sequence if more else None

    async def add(self, job: Job) -> Job:
        """Queue `job` and return it, or return the job that has its idempotency key already."""

        def insert(connection: sa.Connection) -> Job:
            key = job.idempotency_key
            if key is not None and (earlier := _get_by_key(connection, job.owner, key)):
                return earlier
            models = {
                "parameters": job.parameters.model_dump(mode="json"),
                "read_options": job.read_options.model_dump(mode="json"),
            }
            connection.execute(jobs.insert(), vars(job) | models)
            return job

        return await self._write(insert, may_use_reserve=False)

    async def claim(self) -> Job | None:
        """Start the job that has waited longest."""

        def start(connection: sa.Connection) -> Job | None:
            if (job_id := connection.scalar(_NEXT)) is None:
                return None
            changes = {"attempts": jobs.c.attempts + 1, "started_at": time.time()}
            return _move(connection, job_id, [Status.QUEUED], Status.RUNNING, **changes)

        return await self._write(start)

    # Each of these returns the changed job, or None if another change came first.

    async def succeed(self, job_id: str) -> Job | None:
        return await self._move(job_id, [Status.RUNNING], Status.SUCCEEDED)

    async def fail(self, job_id: str, error: MSCError) -> Job | None:
        changes = {"error_code": error.code, "error_detail": _storable(error.detail)}
        return await self._move(job_id, [Status.RUNNING], Status.FAILED, **changes)

    async def cancel(self, job_id: str) -> Job | None:
        return await self._move(job_id, [Status.QUEUED, Status.RUNNING], Status.CANCELLED)

    async def requeue(
        self, job_id: str, *, crashed: bool = False, interrupted: bool = False
    ) -> Job | None:
        """Put a running job back, in its old place in the queue."""
        changes = {
            "started_at": None,
            "crashes": jobs.c.crashes + int(crashed),
            "interruptions": jobs.c.interruptions + int(interrupted),
        }
        return await self._move(job_id, [Status.RUNNING], Status.QUEUED, **changes)

    def running(self) -> list[Job]:
        with self._engine.connect() as connection:
            rows = connection.execute(jobs.select().where(jobs.c.status == Status.RUNNING))
            return [_to_job(row) for row in rows]

    def finished_before(self, moment: float, limit: int) -> list[str]:
        query = sa.select(jobs.c.id).where(jobs.c.finished_at < moment).limit(limit)
        with self._engine.connect() as connection:
            return list(connection.scalars(query))

    async def delete(self, *job_ids: str) -> int:
        """Forget jobs, and return how many there were."""
        statement = jobs.delete().where(jobs.c.id.in_(job_ids))
        return await self._write(lambda connection: connection.execute(statement).rowcount)

    async def _move(
        self, job_id: str, old: list[Status], new: Status, **changes: object
    ) -> Job | None:
        return await self._write(lambda connection: _move(connection, job_id, old, new, **changes))

    async def _write(
        self, change: Callable[[sa.Connection], T], *, may_use_reserve: bool = True
    ) -> T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._writer, self._commit, change, may_use_reserve)

    def _commit(self, change: Callable[[sa.Connection], T], may_use_reserve: bool) -> T:
        try:
            with self._engine.begin() as connection:
                return change(connection)
        except OperationalError as error:
            if getattr(error.orig, "sqlite_errorcode", None) != sqlite3.SQLITE_FULL:
                raise
        if not may_use_reserve:
            raise disk_full()
        self._directory.release_reserve()
        return self._commit(change, may_use_reserve=False)


def _move(
    connection: sa.Connection, job_id: str, old: list[Status], new: Status, **changes: object
) -> Job | None:
    statement = jobs.update().where(jobs.c.id == job_id, jobs.c.status.in_(old))
    finished_at = time.time() if new.is_final else None
    moved = connection.execute(statement.values(status=new, finished_at=finished_at, **changes))
    return _get(connection, job_id) if moved.rowcount else None


def _get(connection: sa.Connection, job_id: str) -> Job | None:
    row = connection.execute(_BY_ID, {"job_id": _storable(job_id)}).first()
    return _to_job(row) if row else None


def _get_by_key(connection: sa.Connection, owner: str, key: str) -> Job | None:
    query = jobs.select().where(jobs.c.owner == owner, jobs.c.idempotency_key == key)
    row = connection.execute(query).first()
    return _to_job(row) if row else None


def _to_job(row: sa.Row[Any]) -> Job:
    fields = row._asdict()
    del fields["sequence"]
    fields["status"] = Status(row.status)
    fields["parameters"] = Parameters.model_validate(row.parameters)
    fields["read_options"] = ReadOptions.model_validate(row.read_options)
    return Job(**fields)


def _storable(text: str) -> str:
    """Text from a user's file may hold lone surrogates, which SQLite refuses."""
    return text.encode(errors="replace").decode()

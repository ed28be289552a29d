"""SQLite, in a data directory that one process has locked.

Writes wait for the disk, so they take turns on one thread. Reads are index look-ups that never
wait for a writer (WAL), so they run where they are called.
"""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from sqlalchemy.exc import DatabaseError, OperationalError

from msc_service.jobs.job import disk_full
from msc_service.jobs.store.database import Database, T, Transaction
from msc_service.jobs.store.directory import DataDirectory
from msc_service.jobs.store.schema import migrate

logger = logging.getLogger(__name__)

# SQLite reports an exceeded quota as a failed write.
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)


class _Transaction(Transaction):
    def now(self) -> float:
        return time.time()

    def stand_alone(self) -> None:
        """Every transaction does."""


class Sqlite(Database):
    is_shared = False

    def __init__(self, directory: DataDirectory) -> None:
        super().__init__()
        self._directory = directory
        url = sa.URL.create("sqlite", database=str(directory.database))
        self._engine = sa.create_engine(url, hide_parameters=True)
        sa.event.listen(self._engine, "connect", _configure)
        try:
            self._reader, self._writer = self._engine.connect(), self._engine.connect()
            with self._transaction():
                migrate(self._writer)
                directory.record_format()
        except DatabaseError as error:
            raise directory.unusable(f"{directory.database.name}: {error.orig}") from None
        self._writing_thread = ThreadPoolExecutor(1, thread_name_prefix="store")
        self.up_since = time.monotonic()

    async def check(self) -> None:
        await asyncio.to_thread(self._directory.keep_reserve)

    async def read(self, query: Callable[[sa.Connection], T]) -> T:
        return query(self._reader)

    async def write(self, change: Callable[[Transaction], T], *, grows: bool = False) -> T:
        outcome, transaction = await asyncio.get_running_loop().run_in_executor(
            self._writing_thread, self._commit, change, not grows
        )
        for news, job_id in transaction.news:
            self.on_news(news, job_id)
        return outcome

    async def listen(self) -> None:
        """There is no other process."""

    def close(self) -> None:
        self._writing_thread.shutdown()
        self._reader.close()
        self._writer.close()
        self._engine.dispose()

    @contextmanager
    def _transaction(self) -> Iterator[Transaction]:
        """Make statements, schema changes too, count together. Outside one, each stands alone."""
        with self._writer.begin():
            self._writer.exec_driver_sql("BEGIN IMMEDIATE")
            yield _Transaction(self._writer)

    def _commit(
        self, change: Callable[[Transaction], T], may_use_reserve: bool
    ) -> tuple[T, Transaction]:
        try:
            with self._transaction() as transaction:
                return change(transaction), transaction
        except OperationalError as error:
            if getattr(error.orig, "sqlite_errorcode", None) not in _NO_ROOM:
                raise
            logger.warning("The job store has no room", extra={"cause": str(error.orig)})
            if not may_use_reserve:
                raise disk_full() from None
            self._make_room()
            return self._commit(change, may_use_reserve=False)

    def _make_room(self) -> None:
        self._directory.release_reserve()
        # The log then starts again from its beginning, in space that it already owns.
        with suppress(OperationalError), self._writer.begin():
            self._writer.exec_driver_sql("PRAGMA wal_checkpoint(RESTART)").close()


def _configure(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA journal_mode = WAL")
    # A job that got its 202 must outlive a power cut too.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 4194304")

"""The SQLite database: its schema, its connections and its migration."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from msc_service.jobs.store.directory import FORMAT_VERSION

metadata = sa.MetaData()

jobs = sa.Table(
    "jobs",
    metadata,
    # The order of arrival, for the queue and for paging. Never reused.
    sa.Column("sequence", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("owner", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("parameters", sa.Text, nullable=False),
    sa.Column("read_options", sa.Text, nullable=False),
    sa.Column("filename", sa.Text),
    sa.Column("source", sa.Text),
    sa.Column("from_job", sa.Text),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("fingerprint", sa.Text),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("crashes", sa.Integer, nullable=False),
    sa.Column("interruptions", sa.Integer, nullable=False),
    sa.Column("created_at", sa.Float, nullable=False),
    sa.Column("started_at", sa.Float),
    sa.Column("finished_at", sa.Float),
    sa.Column("error_code", sa.Text),
    sa.Column("error_detail", sa.Text),
    sa.Index("by_id", "id", unique=True),
    sa.Index("by_idempotency_key", "owner", "idempotency_key", unique=True),
    sa.Index("by_status", "status", "sequence"),
    sa.Index("by_owner", "owner", "sequence"),
    sa.Index("by_finish", "finished_at"),
    sqlite_autoincrement=True,
)


def open_database(path: Path) -> sa.Engine:
    """Connect, and bring the schema up to date."""
    engine = sa.create_engine(sa.URL.create("sqlite", database=str(path)), hide_parameters=True)
    sa.event.listen(engine, "connect", _configure)
    with engine.connect() as connection, transaction(connection):
        if not _is_current(connection):
            _migrate(connection)
    return engine


@contextmanager
def transaction(connection: sa.Connection) -> Iterator[None]:
    """Make statements, schema changes too, count together. Outside one, each stands alone."""
    with connection.begin():
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        yield


def _configure(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA journal_mode = WAL")
    # A job that got its 202 must outlive a power cut too.
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 4194304")


def _is_current(connection: sa.Connection) -> bool:
    if not sa.inspect(connection).has_table("alembic_version"):
        return False
    revision = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    return revision == str(FORMAT_VERSION)


def _migrate(connection: sa.Connection) -> None:
    # Imported here, since most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "msc_service.jobs.store:migrations")
    command.upgrade(config, "head")

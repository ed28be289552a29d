"""The tables, the same in SQLite and PostgreSQL, and how a row becomes a job."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from msc_dbscan import Parameters
from msc_service.formats import Choice, ReadOptions
from msc_service.jobs.job import Delivery, Job, ServiceError, Status
from msc_service.jobs.store.directory import FORMAT_VERSION


class _Text(sa.TypeDecorator[str]):
    """Users' text may hold lone surrogates and NUL, which the databases refuse."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return value and value.encode(errors="replace").decode().replace("\0", "?")


metadata = sa.MetaData()

jobs = sa.Table(
    "jobs",
    metadata,
    # The order of arrival, for the queue and for paging. Never reused.
    sa.Column("sequence", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
    sa.Column("id", _Text, nullable=False),
    sa.Column("owner", _Text, nullable=False),
    sa.Column("status", _Text, nullable=False),
    sa.Column("parameters", _Text, nullable=False),
    sa.Column("read_options", _Text, nullable=False),
    sa.Column("filename", _Text),
    sa.Column("source", _Text),
    sa.Column("from_job", _Text),
    sa.Column("idempotency_key", _Text),
    sa.Column("fingerprint", _Text),
    sa.Column("input_sha256", _Text),
    sa.Column("metadata", _Text),
    sa.Column("traceparent", _Text),
    sa.Column("output", _Text),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("saved_attempt", sa.Integer, nullable=False, server_default="1"),
    sa.Column("lease_until", sa.Float),
    sa.Column("progress", sa.Float),
    sa.Column("stage", _Text),
    sa.Column("crashes", sa.Integer, nullable=False),
    sa.Column("interruptions", sa.Integer, nullable=False),
    sa.Column("created_at", sa.Float, nullable=False),
    sa.Column("started_at", sa.Float),
    sa.Column("finished_at", sa.Float),
    sa.Column("error_code", _Text),
    sa.Column("error_detail", _Text),
    sa.Column("error_notes", _Text),
    sa.Column("error_choices", _Text),
    sa.Column("webhook", _Text),
    sa.Column("webhook_status", _Text),
    sa.Column("webhook_attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("webhook_due_at", sa.Float),
    sa.Column("webhook_error", _Text),
    sa.Index("by_id", "id", unique=True),
    sa.Index("by_idempotency_key", "owner", "idempotency_key", unique=True),
    sa.Index("by_status", "status", "owner", "sequence"),
    sa.Index("by_owner", "owner", "sequence"),
    sa.Index("by_finish", "finished_at"),
    sa.Index("by_webhook_due", "webhook_due_at"),
    sqlite_autoincrement=True,
)

turns = sa.Table(
    "turns",
    metadata,
    sa.Column("owner", _Text, primary_key=True),
    # When a job of this owner was last started.
    sa.Column("served_at", sa.Float, nullable=False),
)

# One row. A storage other than the data directory is marked with this identity.
storage = sa.Table(
    "storage",
    metadata,
    sa.Column("identity", _Text, primary_key=True),
    sa.Column("is_marked", sa.Boolean, nullable=False),
)


def to_row(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Some or all of a job's fields, as their columns hold them."""
    row = dict(fields)
    for name in row.keys() & {"parameters", "read_options"}:
        row[name] = row[name].model_dump_json()
    for name in row.keys() & {"metadata", "error_notes", "error_choices"}:
        is_empty = row[name] in (None, ())
        row[name] = None if is_empty else json.dumps(row[name], ensure_ascii=False, default=asdict)
    return row


def to_job(row: sa.Row[Any]) -> Job:
    fields = row._asdict()
    del fields["sequence"]
    fields["status"] = Status(row.status)
    fields["parameters"], fields["read_options"] = _parse(row.parameters, row.read_options)
    fields["metadata"] = row.metadata and json.loads(row.metadata)
    fields["error_notes"] = tuple(_items(row.error_notes))
    fields["error_choices"] = tuple(Choice(**choice) for choice in _items(row.error_choices))
    fields["webhook_status"] = row.webhook_status and Delivery(row.webhook_status)
    return Job(**fields)


def _items(text: str | None) -> Any:
    return json.loads(text) if text else ()


@lru_cache(maxsize=256)
def _parse(parameters: str, read_options: str) -> tuple[Parameters, ReadOptions]:
    return Parameters.model_validate_json(parameters), ReadOptions.model_validate_json(read_options)


def migrate(connection: sa.Connection) -> None:
    """Bring the schema up to date, in the caller's transaction, which no other may run beside."""
    revision = "0"
    if sa.inspect(connection).has_table("alembic_version"):
        found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
        revision = found or revision
    if not revision.isdecimal() or int(revision) > FORMAT_VERSION:
        raise ServiceError(
            f"The database has format {revision}, from a newer release or another program; this "
            f"one reads format {FORMAT_VERSION}. Upgrade msc-dbscan, or give it its own database.",
            code="database_unusable",
        )
    if int(revision) < FORMAT_VERSION:
        # Imported here, since most starts have nothing to migrate.
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "msc_service.jobs.store:migrations")
        command.upgrade(config, "head")

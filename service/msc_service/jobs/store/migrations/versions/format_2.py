"""Add leases, turns between keys, webhooks, outputs, and the tie to a storage."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"

_TEXTS = (
    "input_sha256",
    "metadata",
    "traceparent",
    "output",
    "stage",
    "error_notes",
    "error_choices",
    "webhook",
    "webhook_status",
    "webhook_error",
)


def upgrade() -> None:
    for name in _TEXTS:
        op.add_column("jobs", sa.Column(name, sa.Text))
    for name in ("lease_until", "progress", "webhook_due_at"):
        op.add_column("jobs", sa.Column(name, sa.Float))
    for name, default in (("saved_attempt", "1"), ("webhook_attempts", "0")):
        op.add_column("jobs", sa.Column(name, sa.Integer, nullable=False, server_default=default))
    op.drop_index("by_status", "jobs")
    op.create_index("by_status", "jobs", ["status", "owner", "sequence"])
    op.create_index("by_webhook_due", "jobs", ["webhook_due_at"])

    op.create_table(
        "turns",
        sa.Column("owner", sa.Text, primary_key=True),
        sa.Column("served_at", sa.Float, nullable=False),
    )
    op.execute("INSERT INTO turns (owner, served_at) SELECT DISTINCT owner, 0 FROM jobs")

    storage = op.create_table(
        "storage",
        sa.Column("identity", sa.Text, primary_key=True),
        sa.Column("is_marked", sa.Boolean, nullable=False),
    )
    op.bulk_insert(storage, [{"identity": secrets.token_hex(16), "is_marked": False}])

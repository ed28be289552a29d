"""Create the table of jobs."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "jobs",
        sa.Column("sequence", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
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
        sqlite_autoincrement=True,
    )
    op.create_index("by_id", "jobs", ["id"], unique=True)
    op.create_index("by_idempotency_key", "jobs", ["owner", "idempotency_key"], unique=True)
    op.create_index("by_status", "jobs", ["status", "sequence"])
    op.create_index("by_owner", "jobs", ["owner", "sequence"])
    op.create_index("by_finish", "jobs", ["finished_at"])

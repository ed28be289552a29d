"""Alembic migrations. Each revision is named for the format version that it leads to."""

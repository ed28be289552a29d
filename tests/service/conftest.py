"""What runs a test on each database."""

from tests.support.databases import (  # noqa: F401
    database_kind,
    new_backing,
    postgres,
    postgres_server,
)

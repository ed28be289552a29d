"""What runs a test on each database."""

from tests.support.databases import new_backing, postgres, postgres_server  # noqa: F401

"""Fixtures that run a test on each database. Without PostgreSQL, its half is skipped."""

import os

import pytest

from tests.support.postgres import Postgres, find_binaries


@pytest.fixture(scope="session")
def postgres():
    if find_binaries() is None:
        assert not os.environ.get("MSC_REQUIRE_POSTGRES"), "PostgreSQL is required, and missing"
        pytest.skip("PostgreSQL is not installed (on Debian: apt-get install postgresql)")
    with Postgres() as running:
        yield running


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def new_backing(request, tmp_path_factory):
    """Makes the settings of an empty database and storage."""
    if request.param == "sqlite":
        return dict
    postgres = request.getfixturevalue("postgres")
    return lambda: {
        "database_url": postgres.new_database(),
        "storage_url": str(tmp_path_factory.mktemp("storage")),
    }

"""A shared server on each database."""

from contextlib import ExitStack

import pytest

from tests.support.databases import new_backing, postgres  # noqa: F401
from tests.support.server import Server


@pytest.fixture(scope="session")
def _servers():
    with ExitStack() as stack:
        yield stack, {}


@pytest.fixture(scope="module")
def each_server(_servers, new_backing, tmp_path_factory):  # noqa: F811
    """Like `server`: on SQLite, and then on PostgreSQL with a shared folder."""
    stack, started = _servers
    backing = new_backing()
    if (kind := bool(backing)) not in started:
        started[kind] = stack.enter_context(Server(tmp_path_factory.mktemp("server"), **backing))
    return started[kind]

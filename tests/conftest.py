"""Fixtures that start real servers."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import pytest

from tests.support.server import Server


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imported libraries live to the end, and walking them for garbage costs seconds."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    """A server with default settings and no keys. It is shared: expect other tests' jobs in it."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def start_server(tmp_path: Path) -> Iterator[Callable[..., Server]]:
    """Start a server for this test alone: `start_server(api_keys="a,b", env={...})`."""
    numbers = count()
    with ExitStack() as stack:

        def start(**settings: Any) -> Server:
            return stack.enter_context(Server(tmp_path / f"server-{next(numbers)}", **settings))

        yield start

"""Release 0.1.0, as `write_fixture.py` recorded it."""

import json
import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The folder with the release's files."""
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(Path(__file__).with_name("0.1.0.zip"), folder)
    return folder


@pytest.fixture(scope="session")
def recorded(release):
    """`recorded("flags")` is what the release's flags.json holds."""
    return lambda name: json.loads((release / f"{name}.json").read_text())

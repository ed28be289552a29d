"""Finds public data files, which their licences keep out of the repository."""

import os
from pathlib import Path

import pytest

_BESIDE_THE_REPOSITORY = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_folder() -> Path:
    return Path(os.environ.get("MSC_TEST_DATA") or _BESIDE_THE_REPOSITORY)


def public_file(name: str) -> Path:
    """The path of the file `name`. Skips the calling test where the file is absent."""
    path = public_folder() / name
    if not path.is_file():
        pytest.skip(f"{name} is not distributed with the project: set MSC_TEST_DATA to its folder")
    return path

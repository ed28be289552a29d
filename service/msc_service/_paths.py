"""A folder, or several files, as the files of one tensor."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from msc_dbscan import InvalidParameterError

_ZARR_METADATA = (".zarray", ".zattrs", ".zgroup", ".zmetadata")


def files_by_name(paths: Sequence[Path]) -> dict[str, Path]:
    """Each file under its path from the deepest folder that holds all of `paths`."""
    places = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their names)
    if len(set(places)) < len(places):
        twice = next(path for path in places if places.count(path) > 1)
        raise InvalidParameterError(f"{twice} is given twice.")
    top = os.path.commonpath([path if path.is_dir() else path.parent for path in places])
    files = (file for path in places for file in (_files_in(path) if path.is_dir() else [path]))
    return {file.relative_to(top).as_posix(): file for file in sorted(files)}


def _files_in(folder: Path) -> Iterator[Path]:
    """Without hidden ones, which may be private and are no data, but for Zarr's metadata."""
    for path in folder.iterdir():
        if path.name.startswith(".") and path.name not in _ZARR_METADATA:
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _files_in(path)

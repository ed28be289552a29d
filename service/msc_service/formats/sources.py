"""Reads a tensor that is given by reference."""

from collections.abc import Sequence
from pathlib import Path

from msc_service.formats.errors import FormatError
from msc_service.formats.files import DEFAULT_LIMITS, DEFAULT_OPTIONS, read_tensor
from msc_service.formats.limits import ReadLimits
from msc_service.formats.locations import locate
from msc_service.formats.options import ReadOptions
from msc_service.formats.tensor import LabelledTensor


def read_source(
    url: str,
    *,
    roots: Sequence[str] | None,
    scratch: Path,
    options: ReadOptions = DEFAULT_OPTIONS,
    limits: ReadLimits = DEFAULT_LIMITS,
    max_bytes: int | None = None,
    lazy_from: int | None = None,
) -> LabelledTensor:
    """Read the tensor at `url`, which must lie under one of `roots`."""
    path = locate(url, roots).path
    if path is None or not path.is_file():
        raise FormatError("The source is not a file on this machine.", code="source_unreadable")
    return read_tensor(path, scratch=scratch, options=options, limits=limits, lazy_from=lazy_from)

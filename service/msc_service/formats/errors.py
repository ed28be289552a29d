"""The error of a file that cannot be read, and the wording that readers share."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

from msc_dbscan._errors import MSCError, extra_advice

Code = Literal[
    "ambiguous_table",
    "ambiguous_variable",
    "duplicate_keys",
    "invalid_file",
    "invalid_json",
    "invalid_table",
    "invalid_tensor",
    "json_too_large",
    "missing_extra",
    "source_not_allowed",
    "source_unreadable",
    "tensor_too_large",
    "unsupported_format",
    "variable_not_found",
]

_EXTRA_OF_MODULE = {
    "h5py": "hdf5",
    "polars": "tables",
    "fsspec": "remote",
    "numcodecs": "remote",
    "s3fs": "remote",
    "zarr": "remote",
}
_FAULTS_OF_THE_MACHINE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EMFILE)


class FormatError(MSCError, ValueError):
    """A file or a source does not give a three-way tensor."""

    code = "invalid_file"

    def __init__(self, detail: str, *, code: Code = "invalid_file") -> None:
        super().__init__(detail, code=code)


@contextmanager
def failing_as(failure: FormatError) -> Iterator[None]:
    """Turn whatever a parser raises into `failure`.

    The parser's own words stay in the cause, since they may hold paths or credentials. A full disk
    and a lack of memory say nothing about the file, and pass through.
    """
    try:
        yield
    except (MSCError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        if isinstance(error, OSError) and error.errno in _FAULTS_OF_THE_MACHINE:
            raise
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, ImportError) and (
            extra := _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        ):
            raise missing_extra(extra) from error
        raise failure from error


def missing_extra(extra: str) -> FormatError:
    return FormatError(
        f"Reading this input needs the optional extra '{extra}'. {extra_advice(extra)}",
        code="missing_extra",
    )


def damaged(kind: str) -> FormatError:
    return FormatError(
        f"The {kind} file is damaged or cut short. Save it again, and send all of it."
    )


def quote(text: object) -> str:
    """A user's text as it appears in a message: quoted, escaped and short."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def listing(items: Iterable[str], most: int = 20) -> str:
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "a single value"

"""The readers, for a user of the library."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msc_service.formats import LabelledTensor, ReadOptions, read_source, read_tensor
from msc_service.formats.files import read_frame
from msc_service.settings import Settings


def read(source: Any, /, **options: object) -> LabelledTensor:
    """Read the tensor in a file, a folder, a URL, or a pandas or polars DataFrame.

    `options` are those of the service, such as `columns="gene,sample,day,level"`, and so are the
    limits, which the `MSC_MAX_*` environment variables set. The answer has `values`, `axis_names`,
    `slice_names` and `notes`, and can be given to `msc_dbscan.cluster` as it is. A `FormatError`
    says what is wrong with the data, or which option settles how to read it.
    """
    how: dict[str, Any] = {"options": ReadOptions.parse(options), "limits": Settings().read_limits}
    # Values that are mapped from a scratch file outlive its name.
    with TemporaryDirectory(prefix="msc-dbscan-", ignore_cleanup_errors=True) as scratch:
        how["scratch"] = Path(scratch)
        if isinstance(source, str) and "://" in source:
            return read_source(source, roots=None, **how)
        if isinstance(source, str | os.PathLike):
            return read_tensor(Path(source).expanduser().absolute(), **how)
        if type(source).__module__.partition(".")[0] in ("pandas", "polars"):
            return read_frame(source, **how)
    raise TypeError(
        f"read takes a path, a URL, or a pandas or polars DataFrame, not {type(source).__name__}."
    )

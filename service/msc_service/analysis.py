"""Cluster a tensor that was read from a file, and answer in the file's own names."""

from collections.abc import Callable
from typing import Any

from msc_dbscan import Parameters, Result, cluster
from msc_service.formats.tensor import LabelledTensor


def analyse(
    tensor: LabelledTensor,
    parameters: Parameters,
    *,
    threads: int | None = None,
    client: Any = None,
    progress: Callable[[float, str], None] | None = None,
) -> Result:
    """Run `cluster`. Its result, or its error about the tensor, tells how the file was read."""
    return cluster(tensor, **dict(parameters), threads=threads, client=client, progress=progress)

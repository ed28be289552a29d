"""Cluster a tensor that was read from a file, and answer in the file's own names."""

from collections.abc import Callable
from typing import Any

from msc_dbscan import InvalidTensorError, Parameters, Result, cluster
from msc_service.formats.errors import attach_notes
from msc_service.formats.tensor import LabelledTensor


def analyse(
    tensor: LabelledTensor,
    parameters: Parameters,
    *,
    threads: int | None = None,
    client: Any = None,
    progress: Callable[[float, str], None] | None = None,
) -> Result:
    """Run `cluster`. An error about the tensor then tells how its file was read."""
    try:
        return cluster(
            tensor, **dict(parameters), threads=threads, client=client, progress=progress
        )
    except InvalidTensorError as error:
        attach_notes(error, tensor.notes)
        raise

"""Cluster a tensor that was read from a file, and answer in the file's own names."""

from collections.abc import Callable
from typing import Any

from msc_dbscan import InputSummary, InvalidTensorError, Parameters, Result, cluster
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
    """Run `cluster`, and add the names and the account of how the file was read."""
    try:
        result = cluster(
            tensor.values, **dict(parameters), threads=threads, client=client, progress=progress
        )
    except InvalidTensorError as error:
        attach_notes(error, tensor.notes)
        raise
    summary = InputSummary(
        format=tensor.format,
        variable=tensor.variable,
        shape=result.shape,
        missing_cells=result.missing_cells,
        notes=list(tensor.notes),
    )
    named = result.with_names(tensor.axis_names, tensor.slice_names)
    return named.model_copy(update={"input": summary})

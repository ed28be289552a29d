"""`cluster`, the one way into every method."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from msc_dbscan._engine.cpus import available_cpus
from msc_dbscan._engine.eigenpairs import NotFiniteError
from msc_dbscan._engine.jit import compile_all
from msc_dbscan._engine.opening import is_instance, open_tensor
from msc_dbscan._engine.progress import Progress, ProgressCallback
from msc_dbscan._engine.tensor import Tensor
from msc_dbscan._engine.threads import open_threads
from msc_dbscan._errors import InvalidParameterError, InvalidTensorError
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._evidence.scores import Sample
from msc_dbscan._parameters import (
    DEFAULTS,
    MISSING_NOT_GIVEN,
    PUBLISHED_METHODS,
    ClusterCounts,
    Method,
    Missing,
    Normalize,
    Parameters,
    Standardize,
    Transform,
)
from msc_dbscan._partition.method import group_counts, run_partition
from msc_dbscan._prepare.checks import take_census
from msc_dbscan._prepare.clipping import Clipper
from msc_dbscan._prepare.impute import completed, fit_model, well_observed
from msc_dbscan._prepare.prepared import AxisNames, changes_values, prepare
from msc_dbscan._published.method import run_paper_method
from msc_dbscan._refined.method import run_refined
from msc_dbscan._result import InputSummary, Result, ResultWarning
from msc_dbscan._version import __version__
from msc_dbscan.datasets import make_example


def cluster(
    tensor: Any,
    *,
    method: Method = DEFAULTS.method,
    epsilon: float | None = DEFAULTS.epsilon,
    normalize: Normalize = DEFAULTS.normalize,
    rounds: int = DEFAULTS.rounds,
    missing: Missing = MISSING_NOT_GIVEN,
    n_clusters: ClusterCounts = DEFAULTS.n_clusters,
    standardize: Standardize | None = None,
    transform: Transform | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Find the clusters of each axis of a three-way tensor, and the triclusters that they form.

    The tensor is read in tiles and never changed. `msc` and `msc-dbscan` keep one vector for each
    slice; `refined` also keeps one byte for each cell.

    Parameters
    ----------
    tensor : real array of shape (m0, m1, m2), in any dtype and order. It may be memory-mapped, a
        Dask array, or an xarray DataArray, whose names the result then carries.
    method : "msc-dbscan" or "msc", as published; "refined", for the few slices that stand out
        together; or "partition", to group all the slices.
    epsilon : similarity tolerance of the published methods. Automatic where None.
    normalize : for the published methods, "none", "columns" (unit length) or "center".
    rounds : for the published methods, the most times to take the found slices out and repeat.
    missing : "error" or "impute", for cells that are NaN or masked.
    n_clusters : for "partition", the number of groups on every axis, or three numbers or Nones.
    threads : how many to use; by default every core that the process may. The result is the same.
    client : a `dask.distributed.Client`, to make the passes over the tensor on its cluster.
    progress : called as `progress(fraction, stage)`. What it raises stops the work.

    Raises
    ------
    InvalidTensorError, InvalidParameterError, ComputeError
    """
    parameters = Parameters.parse(
        {
            "method": method,
            "epsilon": epsilon,
            "normalize": normalize,
            "rounds": rounds,
            "missing": missing,
            "n_clusters": n_clusters,
            "standardize": standardize,
            "transform": transform,
        }
    )
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise InvalidParameterError(f"Invalid threads {threads!r}: give a whole number from 1.")
    values, axis_names, slice_names = _unwrapped(tensor)
    tracker = Progress(progress)
    with open_threads(threads or available_cpus()) as pool:
        source = open_tensor(values, client, pool, tracker)
        outcome, missing_cells = _run(source, parameters, axis_names)
        first, second, third = outcome.modes
        result = Result(
            shape=source.shape,
            parameters=parameters,
            method_used=outcome.method or parameters.method,
            version=__version__,
            timings={},
            modes=(first, second, third),
            triclusters=outcome.triclusters,
            warnings=[*outcome.warnings, *_input_warnings(source, parameters, missing_cells)],
            notes=outcome.notes,
            missing_cells=missing_cells,
            input=_account_of(tensor, source, missing_cells),
            embeddings=(outcome.embeddings[0], outcome.embeddings[1], outcome.embeddings[2]),
        ).with_names(axis_names, slice_names)
    return result.model_copy(update={"timings": tracker.finish()})


def warm_up() -> None:
    """Load the compiled kernels and the libraries, so that the first real call does not wait."""
    compile_all()
    cluster(make_example().tensor)


def _run(tensor: Tensor, parameters: Parameters, axis_names: AxisNames) -> tuple[Outcome, int]:
    published = parameters.method in PUBLISHED_METHODS
    if published and parameters.missing == "error" and not changes_values(parameters):
        # The eigenpairs meet every cell anyway, so clean input needs no pass to check it.
        return _run_published(tensor, tensor, parameters), 0
    counts = group_counts(parameters.n_clusters, tensor.shape)
    prepared = prepare(tensor, parameters, axis_names)
    if parameters.method != "refined":
        prepared = prepared.on_one_scale()
    values, missing = prepared.values, prepared.census.missing
    if published:
        complete = completed(values, prepared.largest) if missing else values
        outcome = _run_published(tensor, complete, parameters)
    elif parameters.method == "refined":
        outcome = run_refined(tensor, Sample(tensor))
    else:
        clipper = Clipper.of(values, prepared.largest)
        clipped = values.decoded(fit_model(values, clipper).standardised if missing else clipper)
        known = well_observed(tensor) if missing else list(map(np.arange, tensor.shape))
        outcome = run_partition(tensor, Sample(tensor), clipped, counts, known)
        outcome = replace(outcome, method="partition")
    return replace(outcome, notes=prepared.notes + outcome.notes), missing


def _run_published(observed: Tensor, complete: Tensor, parameters: Parameters) -> Outcome:
    try:
        return run_paper_method(observed, complete, parameters)
    except NotFiniteError:
        take_census(observed, allow_missing=parameters.missing == "impute")
        raise InvalidTensorError(
            "The values are too near the limit of float64 to be centred. Scale them down."
        ) from None


def _input_warnings(
    tensor: Tensor, parameters: Parameters, missing_cells: int
) -> Iterator[ResultWarning]:
    if missing_cells:
        treatment = (
            "were left out of every sum"
            if parameters.method == "refined"
            else "were imputed from a low-rank model plus noise"
        )
        yield ResultWarning(
            code="imputed",
            message=f"{missing_cells:,} missing cells ({missing_cells / tensor.size:.1%}) "
            f"{treatment}. Means, RMSEs and p-values rest on the observed cells alone.",
        )
    for axis, length in enumerate(tensor.shape):
        if length <= 2:
            yield ResultWarning(
                code="short_axis",
                message=f"Axis {axis} has length {length}, too short to tell groups apart.",
            )
    if parameters.method not in PUBLISHED_METHODS:
        for name in ("epsilon", "normalize", "rounds"):
            if getattr(parameters, name) != getattr(DEFAULTS, name):
                yield ResultWarning(
                    code="unused_parameter",
                    message=f"{name} has no effect on method {parameters.method!r}.",
                )


def _unwrapped(tensor: Any) -> tuple[Any, AxisNames, Sequence[Sequence[str] | None]]:
    """The array, and the names of its axes and of their slices."""
    if is_instance(tensor, "xarray", "DataArray") and tensor.ndim == 3:
        slice_names = []
        for dimension in tensor.dims:
            keys = tensor[dimension].to_numpy() if dimension in tensor.coords else None
            if keys is not None and keys.dtype.kind == "M":
                keys = np.datetime_as_string(keys, unit="auto")
            slice_names.append(None if keys is None else [str(key) for key in keys])
        return tensor.data, [str(dimension) for dimension in tensor.dims], slice_names
    if hasattr(tensor, "slice_names"):
        return tensor.values, tensor.axis_names, tensor.slice_names
    return tensor, (None, None, None), (None, None, None)


def _account_of(given: Any, tensor: Tensor, missing_cells: int) -> InputSummary | None:
    """How a reader made the tensor, if one did."""
    if not hasattr(given, "slice_names"):
        return None
    return InputSummary(
        format=getattr(given, "format", "array"),
        variable=getattr(given, "variable", None),
        shape=tensor.shape,
        missing_cells=missing_cells,
        notes=list(getattr(given, "notes", ())),
    )

"""`cluster`, the one way into every method."""

import sys
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from msc_dbscan._engine.arrays import as_array
from msc_dbscan._engine.cpus import available_cpus
from msc_dbscan._engine.eigenpairs import NotFiniteError
from msc_dbscan._engine.progress import Progress, ProgressCallback
from msc_dbscan._engine.tensor import LocalTensor, Tensor
from msc_dbscan._engine.threads import open_threads
from msc_dbscan._errors import InvalidParameterError, InvalidTensorError
from msc_dbscan._evidence.outcome import Outcome
from msc_dbscan._evidence.scores import Sample
from msc_dbscan._parameters import (
    DEFAULTS,
    MISSING_NOT_GIVEN,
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
from msc_dbscan._prepare.impute import fit_model, well_observed
from msc_dbscan._prepare.standardise import Standardiser
from msc_dbscan._published.method import run_paper_method
from msc_dbscan._refined.method import run_refined
from msc_dbscan._result import Result, ResultWarning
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
    labelled = _is_instance(tensor, "xarray", "DataArray")
    values = tensor.data if labelled else tensor
    tracker = Progress(progress)
    with open_threads(threads or available_cpus()) as pool:
        source: Tensor
        if client is not None or _is_instance(values, "dask.array", "Array"):
            from msc_dbscan._engine.dask_tensor import open_dask_tensor

            source = open_dask_tensor(values, client, pool, tracker)
        else:
            source = LocalTensor(as_array(values), pool, tracker)
        outcome, missing_cells = _run(source, parameters)
    first, second, third = outcome.modes
    result = Result(
        shape=source.shape,
        parameters=parameters,
        method_used="partition" if parameters.method == "auto" else parameters.method,
        notes=outcome.notes,
        version=__version__,
        timings=tracker.finish(),
        modes=(first, second, third),
        triclusters=outcome.triclusters,
        warnings=[*outcome.warnings, *_input_warnings(source, parameters, missing_cells)],
        missing_cells=missing_cells,
        embeddings=(outcome.embeddings[0], outcome.embeddings[1], outcome.embeddings[2]),
    )
    return _with_xarray_names(result, tensor) if labelled else result


def warm_up() -> None:
    """Load the compiled kernels and the libraries, so that the first real call does not wait."""
    cluster(make_example().tensor)


def _run(tensor: Tensor, parameters: Parameters) -> tuple[Outcome, int]:
    published = parameters.method in ("msc", "msc-dbscan")
    if published and parameters.missing == "error":
        # The eigenpairs meet every cell anyway, so clean input needs no pass to check it.
        try:
            return run_paper_method(tensor, tensor, parameters), 0
        except NotFiniteError:
            take_census(tensor, allow_missing=False)
            raise InvalidTensorError(
                "The values are too near the limit of float64 to be centred. Scale them down."
            ) from None
    counts = group_counts(parameters.n_clusters, tensor.shape)
    tensor.progress.begin("checking", 0.03)
    census = take_census(tensor, allow_missing=parameters.missing == "impute")
    sample = Sample(tensor)
    if parameters.method == "refined":
        return run_refined(tensor, sample), census.missing
    standardise = Standardiser.of(sample, census.largest)
    complete, standardised = tensor, tensor.decoded(standardise)
    if census.missing:
        tensor.progress.begin("imputing", 0.7, passes=100)
        # The published methods see the observed cells unclipped, so the filled ones must match.
        model = fit_model(tensor, standardise.unclipped() if published else standardise)
        complete, standardised = tensor.decoded(model.completed), tensor.decoded(model.standardised)
    if published:
        return run_paper_method(tensor, complete, parameters), census.missing
    known = well_observed(tensor) if census.missing else list(map(np.arange, tensor.shape))
    return run_partition(tensor, sample, standardised, counts, known), census.missing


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
    if parameters.method in ("refined", "partition"):
        for name in ("epsilon", "normalize", "rounds"):
            if getattr(parameters, name) != getattr(DEFAULTS, name):
                yield ResultWarning(
                    code="unused_parameter",
                    message=f"{name} has no effect on method {parameters.method!r}.",
                )


def _is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that does not import an optional library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _with_xarray_names(result: Result, array: Any) -> Result:
    slice_names = []
    for dimension in array.dims:
        keys = array[dimension].to_numpy() if dimension in array.coords else None
        if keys is not None and keys.dtype.kind == "M":
            keys = np.datetime_as_string(keys, unit="auto")
        slice_names.append(None if keys is None else [str(key) for key in keys])
    return result.with_names([str(dimension) for dimension in array.dims], slice_names)

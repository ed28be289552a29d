"""Which engine visits which kind of array."""

import sys
from typing import Any

from msc_dbscan._engine.arrays import as_array, check_layout
from msc_dbscan._engine.progress import Progress
from msc_dbscan._engine.sparse.tensor import SparseTensor
from msc_dbscan._engine.tensor import LocalTensor, Tensor
from msc_dbscan._engine.threads import Threads
from msc_dbscan._errors import InvalidTensorError


def open_tensor(
    values: Any,
    client: Any = None,
    threads: Threads | None = None,
    progress: Progress | None = None,
) -> Tensor:
    """A NumPy, Dask, SciPy sparse or pydata sparse array as a `Tensor`. It is never changed.

    A sparse array is visited by this process's threads, even if there is a Dask `client`.
    """
    threads, progress = threads or Threads(), progress or Progress()
    lazy = is_instance(values, "dask.array", "Array")
    if lazy and _is_sparse(values._meta):
        values = values.compute(scheduler=client)
    if _is_sparse(values):
        check_layout(values.shape, values.dtype)
        if (fill := getattr(values, "fill_value", 0)) != 0:
            raise InvalidTensorError(
                f"The sparse array's absent cells are {fill} (its fill_value), but they must be "
                "0. Make it dense with todense(), or rebuild it with fill_value=0."
            )
        listed = values.asformat("coo")
        return SparseTensor(listed.shape, listed.coords, listed.data, threads, progress)
    if lazy or client is not None:
        from msc_dbscan._engine.dask.tensor import open_dask_tensor

        return open_dask_tensor(values, client, threads, progress)
    return LocalTensor(as_array(values), threads, progress)


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that does not import an optional library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_sparse(values: object) -> bool:
    kinds = (("scipy.sparse", "sparray"), ("scipy.sparse", "spmatrix"), ("sparse", "SparseArray"))
    return any(is_instance(values, module, name) for module, name in kinds)

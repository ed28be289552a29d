"""Connect to a dask.distributed cluster, for `cluster(tensor, client=...)`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from msc_dbscan._errors import ComputeError, extra_advice

__all__ = ["connect", "dask_setup"]


@contextmanager
def connect(address: str, *, timeout: float = 30.0) -> Iterator[Any]:
    """A client of the scheduler at `address`, which has at least one worker.

    Raises `ComputeError` after `timeout` seconds without a scheduler, or without a worker.
    """
    try:
        import distributed
    except ImportError:
        raise ComputeError(
            f"Running on Dask needs the extra 'dask'. {extra_advice('dask')}",
            code="missing_extra",
        ) from None
    open_client: Any = distributed.Client
    try:
        client = open_client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError):
        raise ComputeError(
            f"No Dask scheduler answered at {address} within {timeout:g} s. Check the address, "
            "and that the scheduler is running.",
            code="dask_unreachable",
        ) from None
    try:
        try:
            client.wait_for_workers(1, timeout=timeout)
        except OSError:
            raise ComputeError(
                f"The Dask scheduler at {address} had no workers for {timeout:g} s. Start one.",
                code="dask_no_workers",
            ) from None
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=5)


def dask_setup(worker: Any) -> None:
    """Prepare a worker that was started with `--preload msc_dbscan.distributed`."""
    import dask.config

    from msc_dbscan._engine.jit import compile_all

    # Dask's own 1 GiB for data on its way to other workers takes no account of the memory limit.
    if limit := worker.memory_manager.memory_limit:
        buffer = f"{min(limit // 16, 1 << 30)} B"
        dask.config.set(
            {"distributed.p2p.comm.buffer": buffer, "distributed.p2p.storage.buffer": buffer}
        )
    # The kernels alone: the libraries that group slices would only take up a worker's memory.
    for module in ("_cluster", "_auto"):
        import_module(f"msc_dbscan.{module}")
    compile_all()

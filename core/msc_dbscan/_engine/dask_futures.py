"""Waiting for Dask tasks without ever waiting for good."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from msc_dbscan._engine.eigenpairs import NotFiniteError
from msc_dbscan._engine.progress import Progress
from msc_dbscan._errors import ComputeError, MSCError

_POLL_SECONDS = 0.25
# Long enough for a supervisor to restart a worker that died.
PATIENCE_SECONDS = 30.0


def results_in_order(
    client: Any, tasks: Sequence[Any], progress: Progress
) -> Generator[Any, None, None]:
    """Submit all the tasks as one graph, so that they share their reads, and yield each result.

    They count as one pass, as they finish, which is in an order of Dask's choosing.
    """
    pending: deque[Any] = deque()
    ready: list[Any] = []
    unfinished = len(tasks)

    def report() -> None:
        nonlocal unfinished
        if failed := next((future for future in pending if future.status == "error"), None):
            raise _explained(failed.exception())
        before, unfinished = unfinished, sum(not future.done() for future in pending)
        progress.advance((before - unfinished) / len(tasks))

    try:
        pending.extend(client.compute(list(tasks)))
        while pending:
            _wait(client, pending[0], report)
            ready = [pending.popleft()]
            while pending and len(ready) < 16 and pending[0].status == "finished":
                ready.append(pending.popleft())
            try:
                results = client.gather(ready)
            except Exception as error:
                raise _explained(error) from error
            _release(ready)
            report()
            yield from results
    finally:
        _release((*ready, *pending))


def _release(futures: Iterable[Any]) -> None:
    """Dask drops the tasks that no future wants. One that is running finishes first."""
    for future in futures:
        with suppress(Exception):
            future.release()


def _wait(client: Any, future: Any, report: Callable[[], None]) -> None:
    last_worker_seen = monotonic()
    while not future.done():
        with suppress(Exception):
            # A failure is raised again when the result is gathered.
            future.exception(timeout=_POLL_SECONDS)
        report()
        if future.done():
            return
        if worker_memory(client):
            last_worker_seen = monotonic()
        elif monotonic() - last_worker_seen > PATIENCE_SECONDS:
            raise ComputeError(
                f"The Dask cluster has had no workers for {PATIENCE_SECONDS:g} s. Start one.",
                code="dask_no_workers",
            )


def worker_memory(client: Any) -> list[int]:
    """Each worker's memory limit in bytes, 0 for none."""
    try:
        identity = client.sync(
            client.scheduler.identity, n_workers=-1, callback_timeout=PATIENCE_SECONDS
        )
    except (OSError, AttributeError, RuntimeError) as error:
        raise _scheduler_lost() from error
    return [worker["memory_limit"] or 0 for worker in identity["workers"].values()]


def _scheduler_lost() -> ComputeError:
    return ComputeError(
        "The connection to the Dask scheduler was lost. Check the scheduler, and run again.",
        code="dask_unreachable",
    )


class ReadError(Exception):
    """A worker could not read a block from storage."""


def _explained(error: Exception) -> Exception:
    if isinstance(error, MSCError | NotFiniteError):
        return error
    if isinstance(error, ReadError):
        return ComputeError(
            f"A Dask worker cannot read the tensor ({error}). Workers read it themselves: mount "
            "the data directory or source at the same path on each, and give them its credentials.",
            code="dask_cannot_read",
        )
    name = type(error).__name__
    if name == "KilledWorker":
        return ComputeError(
            "Dask workers died repeatedly on the same block, most likely out of memory. Raise "
            "their memory limit, or use smaller chunks."
        )
    if "Cancelled" in name or "CommClosed" in name:
        return _scheduler_lost()
    return ComputeError(
        f"A Dask task failed with {name}: {str(error)[:200]}. Check the workers' logs, and that "
        "they run the same version of msc-dbscan."
    )

"""Sending work to Dask, and waiting for it without ever waiting for good."""

from collections import deque
from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from msc_dbscan._engine.eigen.dense import NotFiniteError
from msc_dbscan._engine.progress import Progress
from msc_dbscan._errors import ComputeError, MSCError

_POLL_SECONDS = 0.25
# Long enough for a supervisor to restart a worker that died.
PATIENCE_SECONDS = 30.0
_PIECE_BYTES = 4 << 20


def results_in_order(
    client: Any, tasks: Sequence[Any], progress: Progress, *inputs: Any
) -> Generator[Any, None, None]:
    """Submit all the tasks as one graph, so that they share their reads, and yield each result.

    They count as one pass, as they finish, which is in an order of Dask's choosing. The futures
    `inputs` are released with them.
    """
    pending: deque[Any] = deque()
    ready: list[Any] = []
    finished: SimpleQueue[Any] = SimpleQueue()
    try:
        pending.extend(client.compute(list(tasks)))
        for future in pending:
            future.add_done_callback(finished.put)
        uncounted = len(tasks)
        while pending:
            if not pending[0].done() or not finished.empty():
                done = _wait(client, finished, pending[0], progress)
                uncounted -= done
                progress.advance(done / len(tasks))
                continue
            ready = [pending.popleft()]
            while pending and len(ready) < 16 and pending[0].status == "finished":
                ready.append(pending.popleft())
            try:
                results = client.gather(ready)
            except Exception as error:
                raise _explained(error) from error
            release(ready)
            yield from results
        progress.advance(uncounted / max(len(tasks), 1))
    finally:
        release((*ready, *pending, *inputs))


def shipped(client: Any, value: Any) -> Any:
    """A future of `value`, sent apart from any graph, which Dask wants small.

    Unlike scattered data, it stays with the scheduler, and so outlives any worker.
    """
    data = memoryview(cloudpickle.dumps(value))
    pieces = [
        client.submit(bytes, bytes(data[start : start + _PIECE_BYTES]), pure=False)
        for start in range(0, len(data), _PIECE_BYTES)
    ]
    return client.submit(_unpickled, pieces, pure=False)


def _unpickled(pieces: list[bytes]) -> Any:
    return cloudpickle.loads(b"".join(pieces))


def release(futures: Iterable[Any]) -> None:
    """Dask drops the tasks that no future wants. One that is running finishes first."""
    for future in futures:
        with suppress(Exception):
            future.release()


def _wait(client: Any, finished: SimpleQueue[Any], first: Any, progress: Progress) -> int:
    """Until any task has finished, which counts 1, or `first` has been computed once more."""
    last_worker_seen = monotonic()
    while True:
        with suppress(Empty):
            future = finished.get(timeout=_POLL_SECONDS)
            if future.status == "error":
                raise _explained(future.exception())
            return 1
        progress.advance(0.0)
        if first.done():
            return 0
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

    @classmethod
    def of(cls, error: OSError) -> "ReadError":
        """With the cause alone: a driver's error may hold a socket, or credentials."""
        cause = (error.strerror or type(error).__name__).rstrip(".")
        if not isinstance(error, FileNotFoundError | PermissionError):
            return cls(f"{cause}. Workers reach a source with their own network and credentials.")
        return cls(
            f"{cause}. Workers read it themselves: mount the data directory or source at the same "
            "path on each, and let them read it."
        )


def _explained(error: Exception) -> Exception:
    if isinstance(error, MSCError | NotFiniteError):
        return error
    if isinstance(error, ReadError):
        detail = f"A Dask worker cannot read the tensor: {error}"
        return ComputeError(detail, code="dask_cannot_read")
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

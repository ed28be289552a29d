"""A thread pool over single-threaded BLAS."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded by now)

    # Freeing one large block makes glibc keep smaller ones for reuse. Otherwise every tile's
    # buffer goes back to the kernel, and its page faults cost as much as its arithmetic.
    np.empty(30 << 20, np.uint8)
    return ThreadpoolController()


class _BlasLimit:
    """The limit is process-wide, so of several callers only the last one out may lift it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limiter.restore_original_limits()


single_threaded_blas = _BlasLimit()


class Threads:
    """Maps a function over items. Answers come in order, so sums do not depend on the count."""

    def __init__(self, count: int = 1) -> None:
        self._count = count
        self._pool: ThreadPoolExecutor | None = None
        self.held = ExitStack()
        """What else a run holds, and lets go when the pool is closed, however the run ends."""

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
        if self._count == 1 or len(items) == 1:
            yield from map(function, items)
            return
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._count, thread_name_prefix="msc-dbscan")
        # A short queue bounds both the answers held in memory and the time that stopping takes.
        pending: deque[Future[Answer]] = deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) >= 3 * self._count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def close(self) -> None:
        self.held.close()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


@contextmanager
def open_threads(count: int) -> Iterator[Threads]:
    """A pool of `count` threads, with BLAS held to one thread inside each."""
    threads = Threads(count)
    with single_threaded_blas:
        try:
            yield threads
        finally:
            threads.close()

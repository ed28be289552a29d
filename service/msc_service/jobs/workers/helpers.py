"""Processes for work that a request waits on, such as drawing, so that it stalls no other."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar

from msc_service.jobs.job import ServiceError
from msc_service.jobs.workers.process import WorkerProcess
from msc_service.settings import Settings

P = ParamSpec("P")
T = TypeVar("T")

_MOST_PROCESSES = 3


class Helpers:
    """A few processes, started on demand and kept. They never wait behind jobs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._turns = asyncio.Semaphore(_MOST_PROCESSES)
        self._idle: list[WorkerProcess] = []

    async def run(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a module-level function in another process. Its arguments and value are pickled.

        An `MSCError` comes back with its code and detail, but as the base class.
        """
        async with self._turns:
            self._idle = [helper for helper in self._idle if helper.is_alive]
            helper = self._idle.pop() if self._idle else await WorkerProcess.start(self._settings)
            try:
                async with asyncio.timeout(self._settings.job_timeout_seconds):
                    return await helper.call(partial(function, *args, **kwargs))
            except TimeoutError:
                raise ServiceError(
                    "Preparing this answer took longer than a job may run. Ask the operator to "
                    "raise MSC_JOB_TIMEOUT_SECONDS.",
                    code="timed_out",
                ) from None
            finally:
                self._idle.append(helper)

    async def stop(self) -> None:
        await asyncio.gather(*(helper.stop() for helper in self._idle))

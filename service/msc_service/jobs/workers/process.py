"""A worker process, seen from the service: start it, call a function in it, kill it.

Each worker has a socket of its own, so killing one at any moment harms no other. Pebble and loky
share one locked channel between their workers, and carry no progress.
"""

import asyncio
import multiprocessing
import os
import pickle
import signal
import socket
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from multiprocessing import forkserver
from multiprocessing.process import BaseProcess
from typing import Any, Self, TypeVar

from msc_service.jobs.job import ServiceError
from msc_service.jobs.workers import child
from msc_service.settings import Settings

T = TypeVar("T")

# Workers are forked from a single-threaded template that has the kernels loaded, so a killed one
# is replaced in milliseconds. On macOS the system's libraries do not survive a fork.
_FORKS = sys.platform == "linux"
_CONTEXT: Any = multiprocessing.get_context("forkserver" if _FORKS else "spawn")
# A start blocks until the template has loaded, which must not use up the threads of uploads.
_STARTER = ThreadPoolExecutor(1, thread_name_prefix="starter")


def start_template() -> None:
    """Begin loading what workers need, and return at once."""
    # Or a file such as random.py in the working directory would shadow the real module there.
    os.environ["PYTHONSAFEPATH"] = "1"
    if _FORKS:
        _CONTEXT.set_forkserver_preload([child.WARM_MODULE])
        forkserver.ensure_running()


class WorkerLostError(ServiceError):
    """The process died, or ran out of memory, before it answered."""

    code = "worker_lost"


class WorkerProcess:
    """One warm process, which runs one call at a time."""

    def __init__(
        self, process: BaseProcess, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.pid = process.pid
        self._process = process
        self._writer = writer
        self._killed = False
        self._on_progress: Callable[[float, str], None] | None = None
        self._answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.ended = asyncio.create_task(self._listen(reader))
        """Done once the process is gone."""

    @classmethod
    async def start(cls, settings: Settings) -> Self:
        """Start a process, and wait until it is warm."""
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = (theirs, settings.without_secrets())
            process = _CONTEXT.Process(target=child.serve_calls, args=arguments, daemon=True)
            try:
                await asyncio.get_running_loop().run_in_executor(_STARTER, process.start)
            except BaseException:
                ours.close()
                raise
        worker = cls(process, *await asyncio.open_connection(sock=ours))
        await worker._await_answer()
        return worker

    @property
    def is_alive(self) -> bool:
        return not (self._killed or self.ended.done())

    async def call(
        self, function: Callable[[], T], on_progress: Callable[[float, str], None] | None = None
    ) -> T:
        """Run a picklable `function` there. Cancelling the call kills the process."""
        if not self.is_alive:
            raise WorkerLostError("The worker process was killed.")
        self._answer = asyncio.get_running_loop().create_future()
        self._on_progress = on_progress
        self._writer.write(child.encode(function))
        value: T = await self._await_answer()
        return value

    def kill(self) -> None:
        if self.is_alive and self.pid is not None:
            self._killed = True
            # Not Process.kill, which does nothing once the template has died.
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    async def stop(self) -> None:
        """Kill the process, and wait until it can touch no more files."""
        self.kill()
        await asyncio.shield(self.ended)

    async def _await_answer(self) -> Any:
        try:
            await asyncio.wait([self._answer, self.ended], return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            await self.stop()
            raise
        if not self._answer.done():
            raise WorkerLostError(f"The worker process {self._fate()}.")
        match self._answer.result():
            case child.Returned(value):
                return value
            case child.Raised(error):
                raise error
            case _:
                await self.stop()
                raise WorkerLostError("The worker process ran out of memory.", code="out_of_memory")

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        with closing(self._writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (size,) = child.HEADER.unpack(await reader.readexactly(child.HEADER.size))
                message = pickle.loads(await reader.readexactly(size))
                if not isinstance(message, child.Progress):
                    self._answer.set_result(message)
                elif self._on_progress is not None:
                    self._on_progress(message.fraction, message.stage)
        # The exit code follows the closing of the socket by a moment.
        for _ in range(100):
            if self._process.exitcode is not None:
                break
            await asyncio.sleep(0.005)

    def _fate(self) -> str:
        code = self._process.exitcode
        if code == -signal.SIGKILL:
            return "was killed, most likely because the machine ran out of memory"
        if code is not None and code < 0:
            return f"crashed ({signal.strsignal(-code)})"
        return f"exited with status {code}"

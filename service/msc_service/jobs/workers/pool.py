"""The worker pool: takes jobs from the queue, runs them, and records how each one ended."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from msc_dbscan import MSCError, available_cpus
from msc_service.jobs.events import JobEvents
from msc_service.jobs.job import Job, ServiceError, Status
from msc_service.jobs.metrics import JobMetrics
from msc_service.jobs.store.directory import DataDirectory, remove_tree, reporting_full_disk
from msc_service.jobs.store.records import JobStore
from msc_service.jobs.workers.process import WorkerLostError, WorkerProcess
from msc_service.jobs.workers.tasks import DaskCluster, JobInput, run_job
from msc_service.settings import Settings

T = TypeVar("T")

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


@dataclass
class Run:
    """One attempt at a job. Progress lives only here, as a new attempt starts from nothing."""

    worker: WorkerProcess
    fraction: float = 0.0
    stage: str = "reading"
    stopped: bool = False
    """Whether the service itself killed the worker."""
    over: asyncio.Event = field(default_factory=asyncio.Event)

    def advance(self, fraction: float, stage: str) -> None:
        self.fraction, self.stage = min(1.0, max(self.fraction, fraction)), stage

    def stop(self) -> None:
        self.stopped = True
        self.worker.kill()


class WorkerPool:
    def __init__(
        self,
        settings: Settings,
        directory: DataDirectory,
        store: JobStore,
        events: JobEvents,
        metrics: JobMetrics,
    ) -> None:
        self._settings = settings
        self._directory = directory
        self._store = store
        self._events = events
        self._metrics = metrics
        self.size = settings.workers or available_cpus()
        self.runs: dict[str, Run] = {}
        self.draining = False
        self._slots_with_worker: set[asyncio.Task[None]] = set()
        self._slots: list[asyncio.Task[None]] = []
        self._changed = asyncio.Event()
        self._warmed = False
        self._failed_starts = 0

    @property
    def worker_count(self) -> int:
        return len(self._slots_with_worker)

    @property
    def is_ready(self) -> bool:
        """True from when every worker is warm, and through the routine replacement of one."""
        broken = not self.worker_count and self._failed_starts > 0
        return self._warmed and not broken and not self.draining

    async def start(self) -> None:
        for job in self._store.running():
            await self._recover(job)
        self._slots = [asyncio.create_task(self._keep_a_worker(i)) for i in range(self.size)]

    def wake(self) -> None:
        """Have idle workers look at the queue."""
        self._changed.set()

    async def stop_job(self, job_id: str) -> None:
        """Kill the work on a job whose row no longer says running, and wait until it is over."""
        if run := self.runs.get(job_id):
            run.stop()
            await run.over.wait()

    async def drain(self, grace: float) -> None:
        """Start no more jobs. Those that outlast `grace` seconds go back to the queue."""
        self.draining = True
        self.wake()
        await self._await_runs(grace)
        self.interrupt()
        # Bounded, since a failing disk could keep a run from ever recording its end.
        await self._await_runs(3)
        for slot in self._slots:
            slot.cancel()
        await asyncio.gather(*self._slots, return_exceptions=True)

    def interrupt(self) -> None:
        """End the grace period now."""
        for run in self.runs.values():
            run.stop()

    async def _await_runs(self, seconds: float) -> None:
        if self._slots_with_worker:
            await asyncio.wait(self._slots_with_worker, timeout=seconds)

    async def _recover(self, job: Job) -> None:
        """Deal with a job that was running when the last service died."""
        self._directory.files(job.id).remove_outputs()
        if job.interruptions + 1 < self._settings.max_interruptions:
            await self._store.requeue(job, interrupted=True)
            logger.warning("Job queued again after a restart", extra={"job_id": job.id})
            return
        # The job may be the cause: a container that runs out of memory is often killed whole.
        error = ServiceError(
            f"The service died {job.interruptions + 1} times while running this job. Ask the "
            "operator whether it has enough memory for the tensor.",
            code="interrupted",
        )
        if failed := await self._store.fail(job, error):
            self._events.finished(failed)

    async def _keep_a_worker(self, slot: int) -> None:
        while not self.draining:
            worker = await self._start_worker()
            worker.ended.add_done_callback(lambda _: self.wake())
            self._slots_with_worker.add(self._slots[slot])
            if not self._warmed and self.worker_count == self.size:
                self._warmed = True
                logger.info("Ready", extra={"workers": self.size})
            try:
                while job := await self._next_job(worker):
                    await self._run(job, worker)
            except Exception:
                logger.exception("Replacing a worker after an unexpected error")
                await asyncio.sleep(_RETRY_SECONDS)
            finally:
                self._slots_with_worker.remove(self._slots[slot])
                await worker.stop()

    async def _start_worker(self) -> WorkerProcess:
        while True:
            try:
                worker = await WorkerProcess.start(self._settings)
            except Exception:
                self._failed_starts += 1
                logger.exception("Cannot start a worker; trying again")
                await asyncio.sleep(min(30, self._failed_starts * _RETRY_SECONDS))
            else:
                self._failed_starts = 0
                return worker

    async def _next_job(self, worker: WorkerProcess) -> Job | None:
        """Wait for a job. None means that this worker will run no more."""
        while worker.is_alive and not self.draining:
            if not self._store.queued:
                self._changed.clear()
                await self._changed.wait()
            elif job := await _persist(self._store.claim):
                return job
        return None

    async def _run(self, job: Job, worker: WorkerProcess) -> None:
        run = self.runs[job.id] = Run(worker)
        try:
            # A cancel or a shutdown that came during the claim found no run to stop.
            current = self._store.get(job.id)
            if self.draining or current is None or current.status is not Status.RUNNING:
                run.stop()
            logger.info("Job started", extra={"job_id": job.id, "worker_pid": worker.pid})
            outcome = await self._attempt(job, run)
            changed = await _persist(partial(self._record, job, run, outcome))
            if changed is None or changed.status is not Status.SUCCEEDED:
                self._directory.files(job.id).remove_outputs()
            if changed is not None and changed.status.is_final:
                self._events.finished(changed)
        finally:
            # Another worker may have begun the next attempt already.
            if self.runs.get(job.id) is run:
                del self.runs[job.id]
            run.over.set()

    async def _attempt(self, job: Job, run: Run) -> dict[str, float] | MSCError:
        """Have the worker run the job. Returns its timings, or what went wrong."""
        limit = self._settings.job_timeout_seconds
        scratch = None
        try:
            with reporting_full_disk():
                scratch = self._directory.new_spool()
            async with asyncio.timeout(limit):
                return await run.worker.call(self._task(job, scratch), run.advance)
        except MSCError as error:
            return error
        except TimeoutError:
            return ServiceError(
                f"The job ran past its limit of {limit:g} seconds. Submit a smaller tensor, or "
                "ask the operator to raise MSC_JOB_TIMEOUT_SECONDS.",
                code="timed_out",
            )
        except Exception:
            logger.exception("Job hit an unexpected error", extra={"job_id": job.id})
            return ServiceError(
                "The job hit an unexpected error. The service's log has the details under the "
                "job's id: please report it.",
                code="internal_error",
            )
        finally:
            if scratch is not None:
                await remove_tree(scratch)

    def _task(self, job: Job, scratch: Path) -> Callable[[], dict[str, float]]:
        settings, files = self._settings, self._directory.files(job.id)
        dask = None
        if address := settings.dask_scheduler:
            dask = DaskCluster(address, settings.dask_min_bytes, settings.dask_timeout_seconds)
        return partial(
            run_job,
            JobInput.of(job, files, settings),
            job.parameters,
            files=files,
            scratch=scratch,
            concurrent_jobs=min(self.size, len(self.runs) + self._store.queued),
            dask=dask,
        )

    async def _record(self, job: Job, run: Run, outcome: dict[str, float] | MSCError) -> Job | None:
        """Store the outcome. Returns None where a cancel or a delete came first."""
        if not isinstance(outcome, MSCError):
            if done := await self._store.succeed(job):
                queued = (job.started_at or job.created_at) - job.created_at
                for stage, seconds in (outcome | {"queued": queued}).items():
                    self._metrics.stage_seconds.labels(stage).observe(seconds)
            return done
        if not isinstance(outcome, WorkerLostError):
            return await self._store.fail(job, outcome)
        if run.stopped:
            return await self._store.requeue(job)
        logger.warning("Job lost its worker", extra={"job_id": job.id, "cause": outcome.detail})
        if job.crashes + 1 < self._settings.max_attempts:
            requeued = await self._store.requeue(job, crashed=True)
            self._metrics.retried.inc()
            self.wake()
            return requeued
        detail = (
            f"{outcome.detail} Gave up after attempt {job.crashes + 1}. Submit a smaller tensor "
            "or one in float32, or ask the operator for more memory or fewer workers."
        )
        return await self._store.fail(job, ServiceError(detail, code=outcome.code))


async def _persist(write: Callable[[], Awaitable[T]]) -> T:
    """Repeat a write until the disk takes it: giving up would leave a job running for ever."""
    while True:
        try:
            return await write()
        except Exception:
            logger.exception("Cannot write to the job store; trying again")
            await asyncio.sleep(_RETRY_SECONDS)

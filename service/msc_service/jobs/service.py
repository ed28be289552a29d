"""All that can be done with jobs, whatever the protocol."""

import asyncio
import logging
import shutil
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from msc_service.jobs.events import JobEvents
from msc_service.jobs.job import Job, ServiceError, Status, disk_full, job_not_found
from msc_service.jobs.metrics import JobMetrics
from msc_service.jobs.store.directory import (
    DataDirectory,
    JobFiles,
    publish,
    remove_tree,
    reporting_full_disk,
    sync,
)
from msc_service.jobs.store.records import JobStore
from msc_service.jobs.workers.helpers import Helpers
from msc_service.jobs.workers.pool import WorkerPool
from msc_service.jobs.workers.tasks import JobInput
from msc_service.settings import Settings

logger = logging.getLogger(__name__)


class JobService:
    """The queue, the workers and the files of one locked data directory."""

    def __init__(self, settings: Settings, directory: DataDirectory) -> None:
        self.settings = settings
        self.directory = directory
        self.store = JobStore(directory)
        self.metrics = JobMetrics()
        self.helpers = Helpers(settings)
        self._events = JobEvents(self.metrics)
        self.pool = WorkerPool(settings, directory, self.store, self._events, self.metrics)
        self._arriving = 0
        self._stopped = False
        self.metrics.queued.set_function(lambda: self.store.queued)
        self.metrics.running.set_function(lambda: len(self.pool.runs))
        self.metrics.workers.set_function(lambda: self.pool.worker_count)
        self.metrics.waiting.set_function(lambda: self._events.watcher_count)
        self.metrics.free_bytes.set_function(directory.free_bytes)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Recover from the last stop, then run jobs until the block ends."""
        self.directory.remove_orphans(self.store.ids())
        await self.pool.start()
        housekeeping = asyncio.create_task(self._keep_house())
        try:
            yield
        finally:
            housekeeping.cancel()
            await self.drain(0)
            await self.helpers.stop()
            self.store.close()

    async def drain(self, grace: float) -> None:
        """Refuse new jobs, let running ones finish for `grace` seconds, then answer all waits."""
        await self.pool.drain(grace)
        self._stopped = True
        self._events.release_all()

    def get(self, owner: str, job_id: str) -> Job:
        job = self.store.get(job_id)
        if job is None or job.owner != owner:
            raise job_not_found()
        return job

    def files(self, job: Job) -> JobFiles:
        return self.directory.files(job.id)

    def input_of(self, job: Job) -> JobInput:
        """A picklable handle with which a helper process can read the job's tensor."""
        return JobInput.of(job, self.files(job), self.settings)

    @asynccontextmanager
    async def scratch(self) -> AsyncIterator[Path]:
        """A temporary directory on the same disk as the jobs."""
        with reporting_full_disk():
            path = self.directory.new_spool()
        try:
            yield path
        finally:
            await remove_tree(path)

    @contextmanager
    def place_in_queue(self) -> Iterator[None]:
        """Hold a place while a job arrives, so that simultaneous uploads cannot overfill it."""
        if self.pool.draining:
            raise ServiceError(
                "The service is shutting down. Submit again shortly.", code="shutting_down"
            )
        if self.store.queued + self._arriving >= self.settings.max_queued:
            raise ServiceError(
                f"The queue is full ({self.settings.max_queued} jobs, MSC_MAX_QUEUED). Submit "
                "again shortly.",
                code="queue_full",
            )
        self._arriving += 1
        try:
            yield
        finally:
            self._arriving -= 1

    def check_space(self, size: int) -> None:
        """Refuse to store `size` more bytes if running jobs would lack room for their results."""
        if self.directory.free_bytes() - size < self.settings.min_free_bytes:
            raise disk_full()

    async def share_input(self, earlier: Job, staged: JobFiles) -> None:
        """Give a new job its own name for an earlier job's file, so either can be deleted."""
        try:
            with reporting_full_disk():
                await asyncio.to_thread(_link_or_copy, self.files(earlier).input, staged.input)
        except FileNotFoundError:
            raise job_not_found() from None

    async def submit(self, job: Job, staged: JobFiles) -> Job:
        """Put a job safely on disk and queue it. Returns an earlier job with the same key."""
        files = self.files(job)
        try:
            # Files first: a crash in between leaves an orphan to sweep, never a job without input.
            await asyncio.to_thread(_move_in, staged, files)
            stored = await self.store.add(job)
        except Exception:
            await remove_tree(files.directory)
            raise
        if stored.id != job.id:
            await remove_tree(files.directory)
            return stored
        self.pool.wake()
        self.metrics.submitted.inc()
        logger.info("Job queued", extra={"job_id": job.id})
        return job

    @property
    def can_wait(self) -> bool:
        return self._events.watcher_count < self.settings.max_waiting

    async def wait(
        self, job_id: str, seconds: float, *, unless: Callable[[], Coroutine[None, None, None]]
    ) -> None:
        """Return once the job has ended or is gone, after `seconds`, or when `unless` returns."""
        job = self.store.get(job_id)
        if job is None or job.status.is_final or self._stopped:
            return
        if not self.can_wait:
            raise ServiceError(
                f"Too many requests are waiting ({self.settings.max_waiting}, MSC_MAX_WAITING). "
                "Ask again shortly, or without wait.",
                code="too_many_waiting",
            )
        with self._events.watching(job_id) as ended, suppress(TimeoutError):
            giving_up = asyncio.create_task(unless())
            giving_up.add_done_callback(lambda _: ended.set())
            try:
                async with asyncio.timeout(min(seconds, self.settings.max_wait_seconds)):
                    await ended.wait()
            finally:
                giving_up.cancel()

    async def cancel(self, job: Job) -> Job:
        """Stop a job. Cancelling twice is harmless; a job that ended otherwise stays as it is."""
        if cancelled := await self.store.cancel(job):
            self._events.finished(cancelled)
            await self.pool.stop_job(job.id)
            return cancelled
        job = self.get(job.owner, job.id)
        if job.status is not Status.CANCELLED:
            raise ServiceError(
                f"The job has already {job.status}, so there is nothing to cancel. Delete it to "
                "remove its data.",
                code="job_finished",
            )
        return job

    async def delete(self, job: Job) -> None:
        if not await self._forget(job.id):
            raise job_not_found()
        self._events.release(job.id)
        await self.pool.stop_job(job.id)
        await remove_tree(self.files(job).directory)
        logger.info("Job deleted", extra={"job_id": job.id})

    async def _forget(self, *job_ids: str) -> int:
        """Rows go before files: a crash in between leaves orphans to sweep, not broken jobs."""
        try:
            return await self.store.delete(*job_ids)
        except ServiceError:
            # The disk is too full even to record that, so the files must go first after all.
            for job_id in job_ids:
                await remove_tree(self.directory.files(job_id).directory)
            return await self.store.delete(*job_ids)

    async def _keep_house(self) -> None:
        while True:
            try:
                await self._expire()
                await asyncio.to_thread(self.directory.keep_reserve)
            except Exception:
                logger.exception("Cannot remove expired jobs")
            await asyncio.sleep(min(60, max(0.1, self.settings.retention_seconds / 4)))

    async def _expire(self) -> None:
        cutoff = time.time() - self.settings.retention_seconds
        while expired := self.store.finished_before(cutoff, limit=200):
            await self._forget(*expired)
            for job_id in expired:
                await remove_tree(self.directory.files(job_id).directory)
                logger.info("Job expired", extra={"job_id": job_id})


def _link_or_copy(original: Path, new: Path) -> None:
    try:
        new.hardlink_to(original)
    except FileNotFoundError:
        raise
    except OSError:
        # Some file systems have no hard links.
        shutil.copyfile(original, new)


def _move_in(staged: JobFiles, files: JobFiles) -> None:
    with reporting_full_disk():
        if staged.input.exists():
            sync(staged.input)
        publish(staged.directory, files.directory)

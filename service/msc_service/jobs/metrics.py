"""What Prometheus learns about jobs and workers."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from msc_service.jobs.job import Status

_SECONDS = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600, 21600)


class JobMetrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.queued = Gauge("msc_jobs_queued", "Jobs that wait for a worker.", registry=registry)
        self.running = Gauge("msc_jobs_running", "Jobs that are running.", registry=registry)
        self.workers = Gauge("msc_workers", "Worker processes that are up.", registry=registry)
        self.waiting = Gauge("msc_waiting_requests", "Requests held by wait.", registry=registry)
        self.free_bytes = Gauge(
            "msc_disk_free_bytes", "Free space in the data directory.", registry=registry
        )
        self.submitted = Counter("msc_jobs_submitted", "Jobs accepted.", registry=registry)
        self.retried = Counter(
            "msc_jobs_retried", "Jobs queued again after losing their worker.", registry=registry
        )
        self.finished = Counter(
            "msc_jobs_finished", "Jobs that ended, by outcome.", ["outcome"], registry=registry
        )
        self.webhooks = Counter(
            "msc_webhooks",
            "Attempts to send a webhook, by outcome.",
            ["outcome"],
            registry=registry,
        )
        self.stage_seconds = Histogram(
            "msc_job_stage_seconds",
            "Time that succeeded jobs spent in each stage.",
            ["stage"],
            buckets=_SECONDS,
            registry=registry,
        )
        # A series that is absent until its first event hides that event from rate().
        for status in Status:
            if status.is_final:
                self.finished.labels(status)
        for outcome in ("delivered", "retried", "failed"):
            self.webhooks.labels(outcome)

"""A job, and the states that it moves through."""

from dataclasses import dataclass
from enum import StrEnum

from msc_dbscan import MSCError, Parameters
from msc_service.formats import ReadOptions


class Status(StrEnum):
    """A job is queued, then running, then in one of the three final states for good."""

    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def is_final(self) -> bool:
        return self not in (Status.QUEUED, Status.RUNNING)


@dataclass(frozen=True, kw_only=True)
class Job:
    """One row of the job store. Times are seconds since the epoch."""

    id: str
    owner: str
    """A hash of the API key that submitted it; empty where the service has no keys."""
    parameters: Parameters
    read_options: ReadOptions
    created_at: float
    status: Status = Status.QUEUED
    filename: str | None = None
    source: str | None = None
    from_job: str | None = None
    idempotency_key: str | None = None
    fingerprint: str | None = None
    """A hash of the request, to tell a repeat under `idempotency_key` from a different one."""
    attempts: int = 0
    """How many times it was started."""
    crashes: int = 0
    """How many times it lost its worker."""
    interruptions: int = 0
    """How many times the whole service died while it ran."""
    started_at: float | None = None
    finished_at: float | None = None
    error_code: str | None = None
    error_detail: str | None = None


class ServiceError(MSCError):
    """The service cannot start, or cannot do what was asked."""


def job_not_found() -> ServiceError:
    """The same answer whether the job never was, is gone, or belongs to another key."""
    return ServiceError(
        "There is no such job. It may have expired, been deleted, or belong to another API key.",
        code="job_not_found",
    )


def disk_full() -> ServiceError:
    return ServiceError(
        "The service's disk is full. Delete jobs that you no longer need, or ask the operator "
        "for more space, then submit again.",
        code="disk_full",
    )

"""A job, and the states that it moves through."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from msc_dbscan import MSCError, Parameters
from msc_service.formats import Choice, ReadOptions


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


class Delivery(StrEnum):
    """The state of a job's webhook."""

    PENDING = "pending"
    DELIVERED = "delivered"
    FAILED = "failed"


@dataclass(frozen=True, kw_only=True)
class Job:
    """One row of the job store. Times are seconds since the epoch, by the database's clock."""

    id: str
    owner: str
    """A hash of the API key that submitted it; empty where the service has no keys."""
    parameters: Parameters
    read_options: ReadOptions
    created_at: float = 0.0
    status: Status = Status.QUEUED
    filename: str | None = None
    source: str | None = None
    from_job: str | None = None
    idempotency_key: str | None = None
    fingerprint: str | None = None
    """A hash of the request, to tell a repeat under `idempotency_key` from a different one."""
    input_sha256: str | None = None
    metadata: dict[str, Any] | None = None
    traceparent: str | None = None
    output: str | None = None
    attempts: int = 0
    """How many times it was started. Only the latest attempt may end the job."""
    saved_attempt: int = 1
    """The attempt whose files are the result. Format 1 named all files as the first one's."""
    lease_until: float | None = None
    """When a running job counts as abandoned, unless its worker renews this."""
    progress: float | None = None
    stage: str | None = None
    crashes: int = 0
    """How many times it lost its worker."""
    interruptions: int = 0
    """How many times a whole service died, or the storage went away, while it ran."""
    started_at: float | None = None
    finished_at: float | None = None
    error_code: str | None = None
    error_detail: str | None = None
    error_notes: tuple[str, ...] = ()
    error_choices: tuple[Choice, ...] = ()
    webhook: str | None = None
    webhook_status: Delivery | None = None
    webhook_attempts: int = 0
    webhook_due_at: float | None = None
    webhook_error: str | None = None

    @property
    def log_fields(self) -> dict[str, str | None]:
        return {"job_id": self.id, "traceparent": self.traceparent}


class ServiceError(MSCError):
    """The service cannot start, or cannot do what was asked."""


class UnavailableError(ServiceError):
    """The database or the storage is away. A change that was under way may have been made."""


def unavailable(part: str) -> UnavailableError:
    return UnavailableError(
        f"The service cannot use its {part} at the moment. Try again shortly; if this lasts, its "
        "log has the cause.",
        code=f"{part}_unavailable",
    )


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

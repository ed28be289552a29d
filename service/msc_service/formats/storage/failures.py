"""Why storage failed, and whether to ask it again."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from http import HTTPStatus
from typing import NamedTuple, TypeVar

from msc_dbscan import MSCError

T = TypeVar("T")

logger = logging.getLogger(__name__)

# Seconds between attempts: enough in all for a restart or a throttled burst.
PAUSES = (0.25, 0.5, 1, 2, 4, 8)
# No attempt starts later than this after the first failure, since each may be slow to fail.
_PATIENCE_SECONDS = 60
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_ABSENT = "does not exist. Check its address"
_FORBIDDEN = "may not be read with the service's credentials{}. Grant them read access"
_LATER = "Check that its storage is up and can be reached, and submit the job again"


class Cause(NamedTuple):
    reason: str
    """Completes "The source ...". Never a driver's own words, which may hold credentials."""
    may_pass: bool = False


class RangesIgnoredError(Exception):
    """A web server sent a whole file when it was asked for a part."""


def diagnose(error: BaseException | None) -> Cause | None:
    """None where the failure is not the storage's. Drivers wrap the true cause in others."""
    chain = list(_chain(error))
    if status := next(filter(None, map(_status, chain)), None):
        return _cause_of_status(status)
    # By name, since the drivers are optional, and each has classes of its own.
    names = " ".join(kind.__name__ for item in chain for kind in type(item).__mro__)
    for marks, cause in _CAUSES_BY_CLASS:
        if any(mark in names for mark in marks):
            return cause
    return None


_CAUSES_BY_CLASS = [
    (
        ["NoCredentials"],
        Cause(
            "needs credentials, and the environment holds none. Set AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or FSSPEC_S3_ANON=true for a public bucket"
        ),
    ),
    (
        [RangesIgnoredError.__name__],
        Cause("is on a server that sends no byte ranges, which reading in blocks needs"),
    ),
    (
        ["SSLCertVerification", "ConnectorCertificate"],
        Cause("is on a server whose TLS certificate is not trusted. Check SSL_CERT_FILE"),
    ),
    ([socket.gaierror.__name__], Cause(f"is on a host whose name is unknown. {_LATER}", True)),
    (["Timeout"], Cause(f"timed out: its storage sent nothing for too long. {_LATER}", True)),
    (["ConnectionRefused"], Cause(f"is on a server that refuses connections. {_LATER}", True)),
    (
        ["Connection", "Payload", "IncompleteRead", "ResponseStreaming"],
        Cause(f"could not be read: the connection to it failed. {_LATER}", True),
    ),
    (["FileNotFound", "NotADirectory"], Cause(_ABSENT)),
    (["PermissionError"], Cause(_FORBIDDEN.format(""))),
]


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _status(error: BaseException) -> int | None:
    """The HTTP status, where aiohttp, botocore or the Azure SDK keep it."""
    if isinstance(response := getattr(error, "response", None), dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    else:
        status = getattr(error, "status", None) or getattr(error, "status_code", None)
    return status if isinstance(status, int) and 300 <= status < 600 else None


def _cause_of_status(status: int) -> Cause:
    answer = f"HTTP {status} {next((s.phrase for s in HTTPStatus if s == status), '')}".strip()
    if status in (404, 410):
        return Cause(_ABSENT)
    if status in (401, 403):
        return Cause(_FORBIDDEN.format(f" ({answer})"))
    if status < 400:
        return Cause(f"redirects ({answer}), which is not followed. Give its final address")
    may_pass = status in _PASSING_STATUSES
    advice = _LATER if may_pass else "Check its address"
    return Cause(f"could not be read: its storage answers {answer}. {advice}", may_pass)


class _Backoff:
    def __init__(self) -> None:
        self._pauses = iter(PAUSES)
        self._deadline: float | None = None

    def after(self, error: Exception) -> float:
        """The seconds until the next attempt. Raises `error` if there is to be none."""
        cause = None if isinstance(error, MSCError) else diagnose(error)
        self._deadline = self._deadline or time.monotonic() + _PATIENCE_SECONDS
        if not (cause and cause.may_pass) or (pause := next(self._pauses, None)) is None:
            raise error
        # The jitter keeps workers that were refused together from returning together.
        seconds = max(pause * random.uniform(0.5, 1), _retry_after(error))
        if time.monotonic() + seconds > self._deadline:
            raise error
        logger.info("A source %s; trying again", cause.reason.partition(". ")[0])
        return seconds


def _retry_after(error: Exception) -> int:
    headers = (getattr(item, "headers", None) or {} for item in _chain(error))
    values = (str(found.get("Retry-After", "")) for found in headers)
    return next((int(value) for value in values if value.isdecimal()), 0)


def retrying(request: Callable[[], T]) -> T:
    """Repeat `request` while its failure may pass."""
    backoff = _Backoff()
    while True:
        try:
            return request()
        except Exception as error:
            time.sleep(backoff.after(error))


async def retrying_async(request: Callable[[], Awaitable[T]]) -> T:
    backoff = _Backoff()
    while True:
        try:
            return await request()
        except Exception as error:
            await asyncio.sleep(backoff.after(error))

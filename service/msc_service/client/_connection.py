"""HTTP requests that are repeated while their failure may pass."""

import random
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from msc_dbscan import InvalidParameterError, MSCError, __version__
from msc_service.client._job import Problem
from msc_service.formats import Choice

# Long enough for a restart, but a mistyped address should not take that long to fail.
_RETRY_SECONDS = 60.0
_FIRST_CONTACT_SECONDS = 3.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0


class ServiceError(MSCError):
    """The service refused a request, failed a job, or could not be reached.

    `code` and `detail` are the service's own. `status` is None where it gave no answer, and
    `job_id` names the job where one failed. `notes` say how a file had been read, and `choices`
    are the answers where the reader asks a question.
    """

    code = "service_error"

    def __init__(
        self,
        detail: str,
        *,
        code: str | None = None,
        status: int | None = None,
        job_id: str | None = None,
        notes: Iterable[str] = (),
        choices: Iterable[Choice] = (),
    ) -> None:
        super().__init__(detail, code=code)
        self.status = status
        self.job_id = job_id
        self.notes = tuple(notes)
        self.choices = tuple(choices)


class Connection:
    def __init__(
        self, url: str, api_key: str | None, timeout: float, retry_seconds: float | None
    ) -> None:
        headers = {"User-Agent": f"msc-dbscan/{__version__}"}
        if api_key:
            if not all("!" <= character <= "~" for character in api_key.strip()):
                # Checked here, since the HTTP library would quote the key in its error.
                raise InvalidParameterError(
                    "An API key holds only ASCII letters, digits and punctuation."
                )
            headers["Authorization"] = f"Bearer {api_key.strip()}"
        address = _parse_address(url)
        self._address = address.copy_with(userinfo=b"")
        self._http = httpx.Client(base_url=address, headers=headers, timeout=timeout)
        self._retry_seconds = retry_seconds
        self._has_answered = False

    def close(self) -> None:
        self._http.close()

    def request(
        self, method: str, path: str, *, repeat: bool = True, **options: Any
    ) -> httpx.Response:
        """A successful answer, or a `ServiceError`."""
        first_failure, pause = None, _FIRST_PAUSE
        while True:
            try:
                response = self._http.request(method, path, **options)
            except httpx.RequestError as cause:
                error, least_wait = self._unreachable(cause), 0.0
            else:
                self._has_answered = True
                if response.is_success:
                    return response
                error, least_wait = self._refusal(response), _retry_after(response)
                if not _may_pass(error):
                    raise error
            first_failure = first_failure or time.monotonic()
            left = first_failure + self._patience() - time.monotonic()
            if not repeat or left <= least_wait:
                raise error
            # The jitter keeps clients that were refused together from returning together.
            time.sleep(min(left, least_wait + pause * random.uniform(0.5, 1)))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _patience(self) -> float:
        if self._retry_seconds is not None:
            return self._retry_seconds
        return _RETRY_SECONDS if self._has_answered else _FIRST_CONTACT_SECONDS

    def _unreachable(self, cause: httpx.RequestError) -> ServiceError:
        reason = str(cause).rstrip(".") or type(cause).__name__
        return ServiceError(
            f"No answer from {self._address} ({reason}). Check the address, and that the service "
            "is running.",
            code="service_unreachable",
        )

    def _refusal(self, response: httpx.Response) -> ServiceError:
        with suppress(ValueError, TypeError):
            problem = Problem.model_validate(response.json() | {"status": response.status_code})
            return ServiceError(**dict(problem))
        return self.unexpected(response)

    def unexpected(self, response: httpx.Response) -> ServiceError:
        return ServiceError(
            f"{self._address} gave an answer that this client does not know (HTTP "
            f"{response.status_code}). Check the address, any proxy on the way, and that the "
            "client is as new as the service.",
            code="unexpected_response",
            status=response.status_code,
        )


def _parse_address(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    raise InvalidParameterError("The service's URL must look like http://127.0.0.1:8000.")


def _may_pass(error: ServiceError) -> bool:
    # From a proxy, 502 and 504 mean that the service is away. From the service they are final.
    from_proxy = error.code == "unexpected_response"
    return error.status in (408, 429, 503) or (from_proxy and error.status in (502, 504))


def _retry_after(response: httpx.Response) -> float:
    """The header's seconds, which it may also give as a date."""
    value = response.headers.get("Retry-After", "").strip()
    if value.isdecimal():
        return float(value)
    try:
        return max(0.0, (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds())
    except (ValueError, TypeError):
        return 0.0

"""The service's jobs, as Python calls."""

import csv
import io
import math
import os
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ValidationError

from msc_dbscan import InvalidParameterError, Result
from msc_service._pictures import ImageFormat, PlotName
from msc_service.client._connection import Connection, ServiceError
from msc_service.client._upload import Progress, array_upload, file_upload

Model = TypeVar("Model", bound=BaseModel)
Tensor = ArrayLike | str | os.PathLike[str]

# How long the service holds a poll: briefly where someone is watching the progress.
_WATCHED_POLL_SECONDS = 0.25
_POLL_SECONDS = 20.0


class Problem(BaseModel, frozen=True):
    status: int
    code: str
    detail: str


class Job(BaseModel, frozen=True):
    """A job as it stood when it was asked for."""

    id: str
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    progress: float
    stage: str
    error: Problem | None


class Client:
    """Clusters tensors on a running service. One client may be shared between threads.

    Parameters
    ----------
    url : where the service listens.
    api_key : one of the service's keys, if it has any.
    timeout : seconds that the network may stay silent in one request.
    retry_seconds : how long to repeat a request while the service is away or busy. By default 60,
        or 3 until the service has answered once.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float = 120.0,
        retry_seconds: float | None = None,
    ) -> None:
        self._connection = Connection(url, api_key, timeout, retry_seconds)
        self._timeout = timeout

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def cluster(
        self, tensor: Tensor, *, progress: Progress | None = None, **parameters: Any
    ) -> Result:
        """`submit`, then `wait`. Ctrl-C, or an exception from `progress`, cancels the job."""
        job = self.submit(tensor, progress=progress, **parameters)
        return self.wait(job.id, progress=progress, cancel_on_interrupt=True)

    def submit(
        self,
        tensor: Tensor | None = None,
        *,
        from_job: str | None = None,
        idempotency_key: str | None = None,
        progress: Progress | None = None,
        **parameters: Any,
    ) -> Job:
        """Start a job, and return once the service has it on disk.

        `tensor` is an array, the path of a file, or a URL that the service may read. In its place,
        `from_job` takes an earlier job's tensor. `parameters` are the clustering parameters and
        reading options, as HTTP names them. `progress(fraction, "uploading")` follows the upload.
        """
        # One key for all the attempts: if only the answer was lost, the repeat finds the same job.
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        fields = {**parameters, "from_job": from_job}
        upload = None
        if isinstance(tensor, str) and "://" in tensor:
            fields["source"] = tensor
        elif isinstance(tensor, str | os.PathLike):
            upload = file_upload(path := Path(tensor), progress)
            fields.setdefault("filename", os.fsencode(path.name).decode(errors="replace"))
        elif tensor is not None:
            upload = array_upload(tensor, progress)
        body: dict[str, Any] = {"json": _as_texts(fields)}
        if upload:
            body = {"content": upload, "params": _as_texts(fields)}
            headers["Content-Type"] = "application/octet-stream"
            headers["Content-Length"] = str(upload.size)
        return self._fetch(Job, "POST", "v1/jobs", headers=headers, **body)

    def wait(
        self,
        job_id: str,
        *,
        timeout: float | None = None,
        progress: Progress | None = None,
        cancel_on_interrupt: bool = False,
    ) -> Result:
        """The job's result, once it has one. `progress(fraction, stage)` follows the work.

        Raises `ServiceError` if the job fails or is cancelled, and `TimeoutError` after `timeout`
        seconds. The job goes on then, as it does after Ctrl-C or an exception from `progress`,
        unless `cancel_on_interrupt` is set.
        """
        try:
            job = self._follow(job_id, math.inf if timeout is None else timeout, progress)
        except ServiceError as error:
            error.job_id = job_id
            raise
        except BaseException:
            if cancel_on_interrupt:
                with suppress(ServiceError):
                    self._connection.request("POST", f"{_path(job_id)}/cancel", repeat=False)
            raise
        if problem := job.error:
            raise ServiceError(
                problem.detail, code=problem.code, status=problem.status, job_id=job_id
            )
        return self._fetch(Result, "GET", f"{_path(job_id)}/result")

    def job(self, job_id: str) -> Job:
        """The job's status and progress now."""
        return self._fetch(Job, "GET", _path(job_id))

    def cancel(self, job_id: str) -> Job:
        """Stop a queued or running job."""
        return self._fetch(Job, "POST", f"{_path(job_id)}/cancel")

    def delete(self, job_id: str) -> None:
        """Stop the job, and remove it with all its data."""
        self._connection.request("DELETE", _path(job_id))

    def plot(
        self,
        job_id: str,
        name: PlotName,
        *,
        format: ImageFormat = "png",
        axis: int | None = None,
    ) -> bytes:
        """One of a succeeded job's plots, as the content of an image file."""
        path = f"{_path(job_id)}/plots/{quote(f'{name}.{format}', safe='')}"
        return self._connection.request("GET", path, params=_as_texts({"axis": axis})).content

    def similarity(self, job_id: str, axis: int) -> NDArray[np.float64]:
        """The (m, m) similarity matrix of one mode of a succeeded job."""
        response = self._connection.request("GET", f"{_path(job_id)}/similarity/{axis:d}.npy")
        return np.asarray(np.load(io.BytesIO(response.content), allow_pickle=False))

    def _follow(self, job_id: str, timeout: float, progress: Progress | None) -> Job:
        deadline = time.monotonic() + timeout
        longest = min(_WATCHED_POLL_SECONDS if progress else _POLL_SECONDS, self._timeout / 2)
        while True:
            asked = time.monotonic()
            seconds = max(0.0, min(longest, deadline - asked))
            job = self._poll(job_id, seconds)
            if progress:
                progress(job.progress, job.stage)
            if job.status not in ("queued", "running"):
                return job
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {job_id} is still {job.status} after {timeout:g} s.")
            # A service that holds no polls answers at once, and must not be asked in a tight loop.
            time.sleep(max(0.0, asked + min(seconds, 1.0) - time.monotonic()))

    def _poll(self, job_id: str, seconds: float) -> Job:
        try:
            query = {"wait": f"{seconds:.3f}"}
            return self._fetch(Job, "GET", _path(job_id), params=query, repeat=False)
        except ServiceError:
            # A plain look needs no place among the service's waiting requests, and is repeated.
            return self.job(job_id)

    def _fetch(self, model: type[Model], method: str, path: str, **options: Any) -> Model:
        response = self._connection.request(method, path, **options)
        try:
            return model.model_validate_json(response.content)
        except ValidationError as cause:
            raise self._connection.unexpected(response) from cause


def _path(job_id: str) -> str:
    if not isinstance(job_id, str) or not job_id.strip("."):
        raise InvalidParameterError("job_id must be a job's id, such as job.id.")
    return f"v1/jobs/{quote(job_id, safe='')}"


def _as_texts(fields: Mapping[str, Any]) -> dict[str, str]:
    return {name: _as_text(value) for name, value in fields.items() if value is not None}


def _as_text(value: Any) -> str:
    """A list becomes one CSV row, which is how a query holds it."""
    if np.ndim(value) == 0:
        return str(value)
    row = io.StringIO()
    csv.writer(row).writerow("auto" if item is None else item for item in value)
    return row.getvalue().removesuffix("\r\n")

"""Turn a request, in any of its three forms, into an accepted job."""

import asyncio
import hashlib
import json
import re
import secrets
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar
from urllib.parse import parse_qsl

from fastapi import Request
from python_multipart.multipart import parse_options_header

from msc_dbscan import InvalidParameterError
from msc_service import logs
from msc_service.api.fields import Fields, SubmitOptions
from msc_service.api.spooling import spool
from msc_service.formats import ReadLimits, check_source, check_upload
from msc_service.formats.arrays import json_tensor
from msc_service.jobs.destinations import check_output, check_webhook
from msc_service.jobs.job import Delivery, Job, ServiceError
from msc_service.jobs.service import JobService
from msc_service.jobs.store.storage import Folder
from msc_service.settings import Settings

T = TypeVar("T")

# What curl -d, fetch() and the like say when they were told no type.
_VAGUE_TYPES = (b"", b"application/x-www-form-urlencoded", b"text/plain")
_JSON_OBJECT = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_FORM_WITH_REFERENCE = re.compile(rb"(\w+=[^&\n]*&)*(from_job|input_of|source)=[^\n]*")
_SMALL_BODY_BYTES = 64 * 1024
_LARGE_JSON_BYTES = 16 * 2**20


@dataclass(frozen=True)
class _Upload:
    path: Path
    filename: str | None
    digest: str
    json_bytes: int
    """The size of a JSON request; 0 for a file."""


async def accept(
    request: Request, service: JobService, owner: str, key: str | None
) -> tuple[Job, float]:
    """Return the job that the request makes or repeats, and how long it wants to wait for it."""
    fields = Fields(request.query_params.multi_items())
    # A repeat adds nothing to the queue, and its client must learn of its job even when it is full.
    stored = await service.store.get_by_key(owner, key) if key is not None else None
    async with (
        nullcontext() if stored else service.place_in_queue(owner),
        service.backing.spool.scratch() as scratch,
    ):
        upload = await _receive(request, service, scratch / "input", fields)
        job = _describe(fields, upload, owner, key)
        if stored is None:
            await asyncio.to_thread(_check_destinations, job, service.settings)
            stored = await service.submit(*await _resolve_input(job, fields, upload, service))
    if stored.fingerprint != job.fingerprint:
        raise ServiceError(
            "This Idempotency-Key was used for a different request. Use a new key for each job.",
            code="idempotency_key_reused",
        )
    return stored, fields.submit_options().wait


async def _receive(
    request: Request, service: JobService, path: Path, fields: Fields
) -> _Upload | None:
    """Spool the body to `path` and add its fields. None where it holds no tensor."""
    media_type, attributes = parse_options_header(request.headers.get("content-type", ""))
    media_type = media_type.lower()
    is_form = media_type == b"multipart/form-data"
    is_json = media_type == b"application/json" or media_type.endswith(b"+json")
    is_raw = not (is_form or is_json)
    _check_encoding(request, is_raw=is_raw)
    may_hold_fields = media_type in _VAGUE_TYPES and not fields.submit_options().filename
    if is_raw:
        fields.check()
    if is_form and not attributes.get(b"boundary"):
        raise ServiceError(
            "The Content-Type has no boundary. Let your HTTP library set that header.",
            code="malformed_body",
        )

    boundary = attributes[b"boundary"] if is_form else None
    body = await spool(request, service, path, is_json=is_json, boundary=boundary)
    fields.update(body.form)
    has_tensor = body.size > 0
    if may_hold_fields and has_tensor:
        # Read as a file, such a body would have its parameters silently ignored.
        head = _head(path)
        is_json = _JSON_OBJECT.match(head) is not None
        if body.size <= _SMALL_BODY_BYTES and _FORM_WITH_REFERENCE.fullmatch(head.rstrip()):
            fields.update(parse_qsl(head.decode(errors="replace").rstrip()))
            has_tensor = False
    if is_json and has_tensor:
        has_tensor = await _take_json_fields(service, path, body.size, fields)
    if not has_tensor:
        return None
    return _Upload(path, body.filename, body.digest, body.size if is_json else 0)


def _check_encoding(request: Request, *, is_raw: bool) -> None:
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding != "identity" and not (is_raw and encoding == "gzip"):
        raise ServiceError(
            f"This body cannot have the Content-Encoding {encoding[:30]!r}. To compress, send a "
            "gzipped file as application/octet-stream, with the parameters in the query.",
            code="unsupported_encoding",
        )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_SMALL_BODY_BYTES)


async def _take_json_fields(service: JobService, path: Path, size: int, fields: Fields) -> bool:
    """Add the body's parameters to `fields`, and return whether it also holds a tensor."""
    limits = service.settings.read_limits
    found = await _parse(service, size, partial(json_tensor.split_request, path, limits))
    fields.update(found.items())
    options = fields.submit_options()
    if not (options.source or options.from_job or options.input_of):
        return True  # If it has none, the reader says so, and which fields it has instead.
    return await _parse(service, size, partial(json_tensor.has_tensor, path, limits))


async def _parse(service: JobService, json_bytes: int, function: Callable[[], T]) -> T:
    """Off the event loop, and for much JSON out of the process: parsing holds the GIL."""
    if json_bytes <= _SMALL_BODY_BYTES:
        return await asyncio.to_thread(function)
    return await service.helpers.run(function, "json", large=json_bytes > _LARGE_JSON_BYTES)


def _describe(fields: Fields, upload: _Upload | None, owner: str, key: str | None) -> Job:
    """The job as the request gives it."""
    options = fields.submit_options()
    inputs = {
        "a tensor": upload,
        "source": options.source,
        "from_job": options.from_job,
        "input_of": options.input_of,
    }
    given = [name for name, value in inputs.items() if value is not None]
    if not given:
        raise ServiceError(
            "The request holds no tensor. Send a file (as the body, or as the form field 'file'), "
            "JSON with 'tensor', or one of 'source', 'from_job' and 'input_of'.",
            code="no_tensor",
        )
    if len(given) > 1:
        raise InvalidParameterError(f"The request has {' and '.join(given)}. Give only one.")
    job = Job(
        id=secrets.token_hex(16),
        owner=owner,
        parameters=fields.parameters(),
        read_options=fields.read_options(),
        filename=options.filename or (upload.filename if upload else None),
        source=options.source,
        from_job=options.from_job or options.input_of,
        input_sha256=upload.digest if upload else None,
        metadata=options.metadata,
        traceparent=logs.traceparent.get(),
        output=options.output,
        webhook=options.webhook,
        webhook_status=Delivery.PENDING if options.webhook else None,
        idempotency_key=key,
    )
    return job if key is None else replace(job, fingerprint=_fingerprint(job, options))


def _fingerprint(job: Job, options: SubmitOptions) -> str:
    """A hash of what was asked, whatever the form's boundary or the order of its fields."""
    meaning = [
        # Without defaults, so that a release which adds a parameter still knows a repeat.
        job.parameters.model_dump(mode="json", exclude_defaults=True),
        job.read_options.model_dump(mode="json", exclude_defaults=True),
        job.source,
        options.from_job,
        job.input_sha256,
    ]
    later = options.model_dump(
        include={"input_of", "metadata", "output", "webhook"}, exclude_defaults=True
    )
    if later:
        meaning.append(later)
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


def _check_destinations(job: Job, settings: Settings) -> None:
    if job.webhook is not None:
        check_webhook(job.webhook, settings.webhook_roots)
    if job.output is not None:
        check_output(job.output, settings.output_roots)


async def _resolve_input(
    job: Job, fields: Fields, upload: _Upload | None, service: JobService
) -> tuple[Job, Path | Job | None]:
    """Complete the job, find its tensor, and refuse what a cheap look shows to be wrong."""
    earlier = None
    if job.from_job is not None:
        earlier = await service.get(job.owner, job.from_job)
        inherited = earlier.read_options if fields.submit_options().from_job else None
        job = replace(
            job,
            read_options=fields.read_options(inherited),
            filename=job.filename or earlier.filename,
            source=earlier.source,
            input_sha256=earlier.input_sha256,
        )
    if job.source is not None:
        await asyncio.to_thread(check_source, job.source, service.settings.source_roots)
        return job, None
    limits = service.settings.read_limits
    if upload is not None:
        check = partial(_check_file, upload.path, job, limits, upload.json_bytes)
        await _parse(service, upload.json_bytes, check)
        return job, upload.path
    # A look into a bucket is not cheap, so there the worker finds what is wrong.
    if earlier is not None and isinstance(storage := service.backing.storage, Folder):
        async with service.using_files(earlier):
            path = storage.root / service.files(earlier).input
            await asyncio.to_thread(_check_file, path, job, limits, 0)
    return job, earlier


def _check_file(path: Path, job: Job, limits: ReadLimits, json_bytes: int) -> None:
    options = job.read_options
    if json_bytes and options.format is None:
        # So that broken JSON is reported as such, not as a file of an unknown format.
        options = options.model_copy(update={"format": "json"})
    if path.is_file():
        check_upload(path, name=job.filename, options=options, limits=limits)

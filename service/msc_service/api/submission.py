"""Turn a request, in any of its three forms, into an accepted job."""

import asyncio
import hashlib
import json
import re
import secrets
import time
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
from msc_service.api.fields import Fields
from msc_service.api.spooling import spool
from msc_service.formats import check_source, check_upload
from msc_service.formats.arrays import json_tensor
from msc_service.jobs.job import Job, ServiceError
from msc_service.jobs.service import JobService
from msc_service.jobs.store.directory import JobFiles

T = TypeVar("T")

# What curl -d, fetch() and the like say when they were told no type.
_VAGUE_TYPES = (b"", b"application/x-www-form-urlencoded", b"text/plain")
_JSON_OBJECT = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_FORM_WITH_REFERENCE = re.compile(rb"(\w+=[^&\n]*&)*(from_job|source)=[^\n]*")
_SMALL_BODY_BYTES = 64 * 1024


@dataclass(frozen=True)
class _Upload:
    filename: str | None
    digest: str | None
    json_bytes: int
    """The size of a JSON request; 0 for a file."""


async def accept(
    request: Request, service: JobService, owner: str, key: str | None
) -> tuple[Job, float]:
    """Return the job that the request makes or repeats, and how long it wants to wait for it."""
    fields = Fields()
    fields.update(request.query_params.multi_items())
    # A repeat adds nothing to the queue, and its client must learn of its job even when it is full.
    is_repeat = key is not None and service.store.get_by_key(owner, key) is not None
    with nullcontext() if is_repeat else service.place_in_queue():
        async with service.scratch() as directory:
            staged = JobFiles(directory)
            upload = await _receive(request, service, staged.input, fields, hashed=key is not None)
            job = _describe(fields, upload, owner, key)
            stored = service.store.get_by_key(owner, key) if key is not None else None
            if stored is None:
                complete = await _resolve_input(job, fields, upload, service, staged)
                stored = await service.submit(complete, staged)
    if stored.fingerprint != job.fingerprint:
        raise ServiceError(
            "This Idempotency-Key was used for a different request. Use a new key for each job.",
            code="idempotency_key_reused",
        )
    return stored, fields.submit_options().wait


async def _receive(
    request: Request, service: JobService, path: Path, fields: Fields, *, hashed: bool
) -> _Upload | None:
    """Spool the body to `path` and add its fields. Where it holds no tensor, leave no file."""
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
    body = await spool(request, service, path, is_json=is_json, boundary=boundary, hashed=hashed)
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
        await asyncio.to_thread(path.unlink)
        return None
    return _Upload(body.filename, body.digest, body.size if is_json else 0)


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
    if options.source is None and options.from_job is None:
        return True  # If it has none, the reader says so, and which fields it has instead.
    return await _parse(service, size, partial(json_tensor.has_tensor, path, limits))


async def _parse(service: JobService, json_bytes: int, function: Callable[[], T]) -> T:
    """Off the event loop, and for much JSON out of the process: parsing holds the GIL."""
    if json_bytes <= _SMALL_BODY_BYTES:
        return await asyncio.to_thread(function)
    return await service.helpers.run(function)


def _describe(fields: Fields, upload: _Upload | None, owner: str, key: str | None) -> Job:
    """The job as the request gives it."""
    options = fields.submit_options()
    inputs = {"a tensor": upload, "source": options.source, "from_job": options.from_job}
    given = [name for name, value in inputs.items() if value is not None]
    if not given:
        raise ServiceError(
            "The request holds no tensor. Send a file (as the body, or as the form field 'file'), "
            "JSON with 'tensor', or one of 'source' and 'from_job'.",
            code="no_tensor",
        )
    if len(given) > 1:
        raise InvalidParameterError(f"The request has {' and '.join(given)}. Give only one.")
    job = Job(
        id=secrets.token_hex(16),
        owner=owner,
        parameters=fields.parameters(),
        read_options=fields.read_options(),
        created_at=time.time(),
        filename=options.filename or (upload.filename if upload else None),
        source=options.source,
        from_job=options.from_job,
        idempotency_key=key,
    )
    return job if key is None else replace(job, fingerprint=_fingerprint(job, upload))


def _fingerprint(job: Job, upload: _Upload | None) -> str:
    """A hash of what was asked, whatever the form's boundary or the order of its fields."""
    meaning = [
        # Without defaults, so that a release which adds a parameter still knows a repeat.
        job.parameters.model_dump(mode="json", exclude_defaults=True),
        job.read_options.model_dump(mode="json", exclude_defaults=True),
        job.source,
        job.from_job,
        upload and upload.digest,
    ]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()


async def _resolve_input(
    job: Job, fields: Fields, upload: _Upload | None, service: JobService, staged: JobFiles
) -> Job:
    """Bring in an earlier job's input, and refuse what a cheap look shows to be wrong."""
    if job.from_job is not None:
        earlier = service.get(job.owner, job.from_job)
        job = replace(
            job,
            read_options=fields.read_options(inherited=earlier.read_options),
            filename=job.filename or earlier.filename,
            source=earlier.source,
        )
        if earlier.source is None:
            await service.share_input(earlier, staged)
    if job.source is not None:
        await asyncio.to_thread(check_source, job.source, service.settings.source_roots)
        return job
    options, json_bytes = job.read_options, upload.json_bytes if upload else 0
    if json_bytes and options.format is None:
        # So that broken JSON is reported as such, not as a file of an unknown format.
        options = options.model_copy(update={"format": "json"})
    limits = service.settings.read_limits
    check = partial(check_upload, staged.input, name=job.filename, options=options, limits=limits)
    await _parse(service, json_bytes, check)
    return job

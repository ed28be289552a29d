"""Give every request an id, a log line and a count, and an answer even when a route breaks."""

import logging
import re
import secrets
import time
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from msc_service import logs
from msc_service.api.problems import Problem

logger = logging.getLogger(__name__)

_USABLE_ID = re.compile(r"[A-Za-z0-9._:-]{1,128}")
_PROBES = ("/healthz", "/readyz", "/metrics")
_SECONDS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300)


class HttpMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        labels = ["method", "route"]
        self.requests = Counter(
            "msc_http_requests", "Requests answered.", [*labels, "status"], registry=registry
        )
        self.seconds = Histogram(
            "msc_http_request_seconds",
            "Time to answer, with the upload and any wait.",
            labels,
            buckets=_SECONDS,
            registry=registry,
        )


class ObserveRequests:
    """ASGI middleware."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        asked = Headers(scope=scope)
        offered = asked.get("x-request-id", "")
        request_id = offered if _USABLE_ID.fullmatch(offered) else secrets.token_hex(8)
        status = None

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers["X-Request-Id"] = request_id
                headers.setdefault("X-Content-Type-Options", "nosniff")
                if scope["path"].startswith(f"{scope['root_path']}/v1/"):
                    headers.setdefault("Cache-Control", "no-store")
            await send(message)

        token = logs.request_id.set(request_id)
        trace = logs.traceparent.set(logs.valid_traceparent(asked.get("traceparent")))
        started = time.perf_counter()
        try:
            await self._app(scope, receive, send_marked)
        except Exception:
            if status is not None:
                raise
            await _explain_failure(scope, request_id).response()(scope, receive, send_marked)
        finally:
            _record(scope, status, time.perf_counter() - started)
            logs.traceparent.reset(trace)
            logs.request_id.reset(token)


def _job_id(scope: Scope) -> str | None:
    job_id: str | None = scope.get("state", {}).get("job_id")
    return job_id


def _explain_failure(scope: Scope, request_id: str) -> Problem:
    logger.exception("Request hit an unexpected error", extra={"job_id": _job_id(scope)})
    return Problem.of(
        "internal_error",
        f"The service hit an unexpected error. Its log has the details under {request_id}: "
        "please report it.",
    )


def _record(scope: Scope, status: int | None, seconds: float) -> None:
    # Labels come from closed sets, so that no client can make the metrics grow.
    method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
    route = getattr(scope.get("route"), "path", "other")
    metrics: HttpMetrics = scope["app"].state.http_metrics
    metrics.requests.labels(method, route, status or "none").inc()
    metrics.seconds.labels(method, route).observe(seconds)
    fields = {
        "method": method,
        # Without the query, where a careless client may have put a secret.
        "path": scope["path"][:200],
        "status": status,
        "seconds": round(seconds, 4),
        "job_id": _job_id(scope),
    }
    logger.log(logging.DEBUG if route in _PROBES else logging.INFO, "Request", extra=fields)

"""The routes that a platform watches. They hold no job's data, and need no key."""

from fastapi import APIRouter, Response
from prometheus_client import generate_latest

from msc_dbscan import __version__
from msc_service.api.dependencies import Service
from msc_service.api.problems import documented
from msc_service.api.schemas import Health
from msc_service.jobs.job import ServiceError

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def get_health() -> Health:
    """Whether the web process is alive."""
    return Health(status="ok", version=__version__)


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=documented(503))
async def get_readiness(service: Service) -> Health:
    """Whether the workers are warm, and the service is not shutting down."""
    if service.pool.draining:
        raise ServiceError("The service is shutting down.", code="shutting_down")
    if not service.pool.is_ready:
        raise ServiceError(
            "The workers are starting. If this lasts, see the service's log.", code="not_ready"
        )
    return Health(status="ready", version=__version__)


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def get_metrics(service: Service) -> Response:
    """Prometheus metrics."""
    text = generate_latest(service.metrics.registry)
    return Response(text, media_type="text/plain; version=0.0.4")

"""Assemble the web application."""

from functools import cache, partial

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from msc_dbscan import __version__
from msc_service.api import health, jobs, page, plots
from msc_service.api.observation import HttpMetrics, ObserveRequests
from msc_service.api.openapi import build_document, with_blank_form
from msc_service.api.prefix import UnderPrefix
from msc_service.api.problems import answer_errors_as_problems
from msc_service.api.security import Gate
from msc_service.jobs.service import JobService

_DESCRIPTION = (
    "Find the groups hidden in a three-way tensor. Submit one, wait for the job, and fetch its "
    "result. Every error is `application/problem+json`, with a stable `code`."
)


def create_app() -> FastAPI:
    """The routes. They can be described at once, and can answer after `attach`."""
    app: FastAPI = FastAPIOffline(
        title="msc-dbscan",
        version=__version__,
        description=_DESCRIPTION,
        servers=[{"url": "/"}],
        root_path_in_servers=False,
        redoc_url=None,
        static_url="/docs/assets",
        # Swagger UI would otherwise send the document's address to an online validator.
        swagger_ui_parameters={
            "validatorUrl": None,
            "tryItOutEnabled": True,
            "url": "docs/openapi.json",
        },
        generate_unique_id_function=lambda route: route.name,
    )
    app.include_router(jobs.router)
    app.include_router(plots.router)
    app.include_router(page.router)
    app.include_router(health.router)
    app.add_middleware(ObserveRequests)
    answer_errors_as_problems(app)
    app.openapi = cache(partial(build_document, app))  # type: ignore[method-assign]
    app.add_api_route(
        "/docs/openapi.json", lambda: with_blank_form(app.openapi()), include_in_schema=False
    )
    return app


def attach(app: FastAPI, service: JobService) -> None:
    """Give the routes their jobs."""
    app.state.service = service
    app.state.gate = Gate(service.settings)
    app.state.http_metrics = HttpMetrics(service.metrics.registry)
    if prefix := service.settings.root_path:
        app.servers = [{"url": prefix}]
        app.add_middleware(UnderPrefix, prefix)

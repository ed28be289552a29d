"""The HTTP server, which goes on answering while running jobs finish."""

import asyncio
import logging
import socket
from types import FrameType

import uvicorn

from msc_service.api.app import attach, create_app
from msc_service.jobs.service import JobService

logger = logging.getLogger(__name__)


def _is_not_about_upgrades(record: logging.LogRecord) -> bool:
    """To decline an upgrade is no fault, but Uvicorn warns twice each time."""
    return not str(record.msg).startswith(("Unsupported upgrade", "No supported WebSocket"))


class Listener(uvicorn.Server):
    def __init__(self, service: JobService) -> None:
        app = create_app()
        attach(app, service)
        config = uvicorn.Config(
            app,
            # httptools drops the body of a request that offers an upgrade, as Java's HttpClient
            # and curl --http2 do.
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            # Longer than the idle time of common proxies and clients, so that they close first.
            timeout_keep_alive=75,
            timeout_graceful_shutdown=3,
        )
        logging.getLogger("uvicorn.error").addFilter(_is_not_about_upgrades)
        super().__init__(config)
        self._service = service

    async def run_on(self, listening: socket.socket) -> None:
        """Run the jobs and answer requests, until SIGTERM or Ctrl-C."""
        with self.capture_signals():
            async with self._service.running():
                await self.serve([listening])

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # Unlike the base class, do not die of the signal afterwards: a clean stop exits with 0.
        if self.should_exit:
            asyncio.get_running_loop().call_soon_threadsafe(self._service.pool.interrupt)
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        grace = self._service.settings.shutdown_grace_seconds
        fields = {"running_jobs": len(self._service.pool.runs), "grace_seconds": grace}
        logger.info("Shutting down; a second signal skips the grace period", extra=fields)
        await self._service.drain(grace)
        await super().shutdown(sockets)

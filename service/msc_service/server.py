"""Start the service."""

import asyncio
import gc
import logging
import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from msc_dbscan import __version__
from msc_service.jobs.job import ServiceError
from msc_service.jobs.store.directory import DataDirectory
from msc_service.jobs.workers.process import start_template
from msc_service.logs import configure_logging
from msc_service.settings import Settings, environment_warnings

logger = logging.getLogger(__name__)


def serve(settings: Settings) -> None:
    """Run until SIGTERM or Ctrl-C. Raises `MSCError` if the port or the directory is unusable."""
    configure_logging(settings)
    _allow_many_connections()
    directory = DataDirectory(settings.data_dir)
    with directory.locked(), _bind(settings.host, settings.port) as listening:
        start_template()
        # Imported only now, so that the workers load their libraries while this process does.
        from msc_service.api.listener import Listener
        from msc_service.jobs.service import JobService

        listener = Listener(JobService(settings, directory))
        listening.listen()
        host, port = listening.getsockname()[:2]
        announce(settings, host, port, directory.root)
        # A full collection that walked every imported module would stall requests.
        gc.freeze()
        asyncio.run(listener.run_on(listening))
    logger.info("Stopped")


def _bind(host: str, port: int) -> socket.socket:
    try:
        choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP)
        # For a name with both kinds of address, IPv4 is the one that every client tries.
        family, kind, protocol, _, address = min(choices, key=lambda choice: choice[0])
        listening = socket.socket(family, kind, protocol)
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listening.bind(address)
    except OSError as error:
        raise ServiceError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another with --host "
            "or --port.",
            code="cannot_listen",
        ) from None
    return listening


def announce(settings: Settings, host: str, port: int, data_dir: Path) -> None:
    """Log where the service is, and warn if that opens it to all."""
    from msc_service.api.security import is_loopback

    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    fields = {"version": __version__, "port": port, "data_dir": str(data_dir)}
    logger.info("Listening on %s", url, extra=fields)
    for warning in environment_warnings(settings, os.environ):
        logger.warning(warning)
    if not settings.api_keys and not is_loopback(host):
        logger.warning(
            "Listening beyond this machine with no API keys: anyone who can reach the port can "
            "submit, read and delete jobs. Set MSC_API_KEYS."
        )


def _allow_many_connections() -> None:
    """The usual soft limit on open files is lower than the limits on waits and uploads."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))

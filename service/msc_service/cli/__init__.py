"""The `msc-dbscan` command."""

from msc_service.cli._main import main

__all__ = ["main"]

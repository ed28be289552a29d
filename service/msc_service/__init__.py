"""The REST service, file readers, plots, client and command line around `msc_dbscan`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from msc_service._read import read

__all__ = ["read"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # Loaded on first use, since every command imports this package.
        if name == "read":
            from msc_service._read import read

            return read
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

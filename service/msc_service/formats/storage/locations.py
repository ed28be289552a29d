"""Decides whether a source may be opened. Nothing here opens one."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from msc_service.formats.errors import FormatError

_URL = re.compile(r"(?P<scheme>[A-Za-z][A-Za-z0-9+.-]*)://(?P<rest>.*)", re.DOTALL)
_MAX_URL_LENGTH = 4096
# Azure puts the container where other URLs have a user name.
_AZURE = re.compile(r"(abfss?|az)/[a-z0-9$-]+@[a-z0-9]+\.(dfs|blob)\.core\.windows\.net")


@dataclass(frozen=True)
class Location:
    """A source that has passed the check."""

    url: str
    path: Path | None
    """Where it lies, with links resolved, if it is on a file system of this machine."""
    local_roots: tuple[Path, ...] | None
    """The directories that links may lead into. None where there is no restriction."""

    @property
    def name(self) -> str:
        """The last part of the address, without what could be a credential."""
        return re.split("[?#]", self.url)[0].rstrip("/").rpartition("/")[2].rpartition("@")[2]

    @property
    def is_web(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    @property
    def is_restricted(self) -> bool:
        return self.local_roots is not None

    def check_member(self, key: str) -> None:
        """Refuse a name inside the source, such as a Zarr's own metadata gives, that leads out."""
        _refuse_dot_segments(key)
        if self.path is not None:
            self.check_inside(self.path / key)

    def check_inside(self, path: Path) -> None:
        """Refuse a local path that leads out of the roots."""
        if self.local_roots is not None:
            resolved = Path(os.path.realpath(path))
            if not any(resolved.is_relative_to(root) for root in self.local_roots):
                raise _outside_roots()


def check_source(url: str, roots: Sequence[str] | None) -> None:
    """Raise unless `url` lies under one of `roots`. None allows any source; no roots allow none."""
    locate(url, roots)


def locate(url: str, roots: Sequence[str] | None) -> Location:
    if roots is not None and not roots:
        raise _refusal(
            "Reading by reference is off. Upload the file, or ask the operator to list the "
            "allowed prefixes in MSC_SOURCE_ROOTS."
        )
    if not url or len(url) > _MAX_URL_LENGTH or not url.isprintable():
        raise _refusal("The source must be a URL such as s3://bucket/x.zarr or file:///data/x.npy.")
    path = _local_path(url)
    if roots is None:
        return Location(url, path, None)

    if "::" in url:
        raise _refusal("A chained URL (with '::') is not allowed as a source. Name one location.")
    local_roots = tuple(filter(None, map(_local_path, filter(None, roots))))
    location = Location(url, path, local_roots)
    if path is None:
        _check_remote(url, [root for root in roots if _local_path(root) is None])
    elif _URL.match(url) or Path(url).is_absolute():
        location.check_inside(path)
    else:
        raise _refusal("A source on disk needs its full path, such as file:///data/x.npy.")
    return location


def _local_path(url: str) -> Path | None:
    parts = _URL.match(url)
    if parts is None:
        return None if "::" in url and "://" in url else Path(os.path.realpath(url))
    if parts["scheme"].lower() != "file":
        return None
    host, slash, path = parts["rest"].partition("/")
    if host not in ("", "localhost") or "\0" in (path := unquote(slash + path)) or not path:
        raise _refusal("A file URL needs three slashes and a full path: file:///data/x.npy.")
    return Path(os.path.realpath(path))


def _check_remote(url: str, roots: Sequence[str]) -> None:
    segments = _segments(url)
    has_user = "@" in "".join(segments[1:2]) and not _AZURE.fullmatch("/".join(segments[:2]))
    if has_user or re.search("[?#]", url):
        raise _refusal(
            "A source may not hold a user name, a password or a query. Credentials come from the "
            "service's own environment."
        )
    _refuse_dot_segments("/".join(segments[1:]))
    prefixes = filter(None, map(_segments, roots))
    if not any(segments[: len(prefix)] == prefix for prefix in prefixes):
        raise _outside_roots()


def _refuse_dot_segments(path: str) -> None:
    # A server may decode the path before it resolves it, or take a backslash for a slash.
    decoded = re.split(r"[/\\]", unquote(unquote(path)))
    if any(segment.partition(";")[0].strip() in (".", "..") for segment in decoded):
        raise _refusal("A source may not hold '.' or '..' as part of its path.")


def _segments(url: str) -> list[str]:
    """The scheme, the host and each part of the path, so that prefixes match whole parts only."""
    parts = _URL.match(url)
    if parts is None:
        return []
    rest = parts["rest"].rstrip("/")
    return [parts["scheme"].lower(), *(rest.split("/") if rest else [])]


def _outside_roots() -> FormatError:
    return _refusal(
        "The source lies outside the locations that this service may read. Ask the operator which "
        "prefixes MSC_SOURCE_ROOTS allows."
    )


def _refusal(detail: str) -> FormatError:
    return FormatError(detail, code="source_not_allowed")

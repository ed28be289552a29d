"""One reader a file format, each giving the same labelled tensor."""

from importlib import import_module
from typing import TYPE_CHECKING

from msc_service.formats.errors import Choice, FormatError
from msc_service.formats.limits import ReadLimits
from msc_service.formats.options import ReadOptions

if TYPE_CHECKING:
    from msc_service.formats.files import check_upload, read_tensor
    from msc_service.formats.storage.locations import check_source
    from msc_service.formats.storage.sources import read_source
    from msc_service.formats.tensor import LabelledTensor, StoredArray

__all__ = [
    "Choice",
    "FormatError",
    "LabelledTensor",
    "ReadLimits",
    "ReadOptions",
    "StoredArray",
    "check_source",
    "check_upload",
    "read_source",
    "read_tensor",
]

# Loaded on first use, so that listing the options does not load NumPy.
_HOME_MODULES = {
    "LabelledTensor": "tensor",
    "StoredArray": "tensor",
    "check_source": "storage.locations",
    "check_upload": "files",
    "read_source": "storage.sources",
    "read_tensor": "files",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOME_MODULES:
            return getattr(import_module(f"{__name__}.{_HOME_MODULES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

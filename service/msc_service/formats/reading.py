"""What a reader is given."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msc_service.formats.limits import ReadLimits
from msc_service.formats.options import ReadOptions


@dataclass(frozen=True)
class Reading:
    """The circumstances of one read."""

    scratch: Path
    options: ReadOptions
    limits: ReadLimits
    file_bytes: int | None = None
    """The size of the file as it arrived. None for an array in the operator's own storage."""

    def check_size(self, shape: Sequence[int], itemsize: int) -> None:
        """Refuse a tensor that is over the limits, before it is decompressed or made dense."""
        self.limits.check_shape(shape)
        self.check_expansion(math.prod(shape) * itemsize)

    def check_expansion(self, size: int) -> None:
        if self.file_bytes is not None:
            self.limits.check_expansion(size, self.file_bytes)

    def new_file(self, name: str) -> Path:
        """An unused path in the scratch directory."""
        return Path(tempfile.mkdtemp(dir=self.scratch)).absolute() / name

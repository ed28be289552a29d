"""What a reader is given."""

import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import open_memmap
from numpy.typing import NDArray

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
    lazy_from: int | None = None

    def stays_in_storage(self, tensor_bytes: int) -> bool:
        return self.lazy_from is not None and tensor_bytes >= self.lazy_from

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

    def new_array(
        self, shape: Sequence[int], dtype: np.dtype[Any], *, fortran: bool = False
    ) -> NDArray[Any]:
        """An array of zeros, mapped from a .npy file in the scratch directory."""
        path = self.new_file("tensor.npy")
        values: NDArray[Any] = open_memmap(path, "w+", dtype, tuple(shape), fortran)
        # Without this, a full disk would end the process with SIGBUS on some later write.
        if hasattr(os, "posix_fallocate"):
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        return values

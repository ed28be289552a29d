"""What every reader returns."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class StoredArray(Protocol):
    """A three-way array that stays in storage. It pickles as its address, never as its data."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of the smallest block that can be read without reading more."""

    def __getitem__(self, key: tuple[slice, slice, slice]) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class LabelledTensor:
    """A three-way real array, with NaN for missing cells, and what its file said about it."""

    values: NDArray[Any] | StoredArray
    format: str
    variable: str | None = None
    axis_names: tuple[str | None, ...] = (None, None, None)
    slice_names: tuple[list[str] | None, ...] = (None, None, None)
    notes: tuple[str, ...] = ()

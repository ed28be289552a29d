"""What every reader returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import coo_array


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

    values: "NDArray[Any] | coo_array | StoredArray"
    """A `coo_array` where the file lists entries, and most cells are absent and so 0."""
    format: str
    variable: str | None = None
    axis_names: tuple[str | None, ...] = (None, None, None)
    slice_names: tuple[list[str] | None, ...] = (None, None, None)
    notes: tuple[str, ...] = ()

    @property
    def is_stored(self) -> bool:
        """Whether the values stay in storage, as a `StoredArray`."""
        return hasattr(self.values, "chunks")

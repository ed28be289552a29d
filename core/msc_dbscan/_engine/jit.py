"""How the numerical kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit, types

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}


def reads(dtype: str, ndim: int, layout: str = "C") -> Any:
    """The type of an array argument that is only read, so that read-only arrays match it."""
    return cast(Any, types.Array)(getattr(types, dtype), ndim, layout, readonly=True)


def writes(dtype: str, ndim: int) -> Any:
    """The type of a C-contiguous array argument that is written."""
    return cast(Any, types.Array)(getattr(types, dtype), ndim, "C")


INT = types.int64
FLOAT = types.float64
BOOL = types.boolean


def kernel(*signatures: tuple[Any, ...]) -> Callable[[Kernel], Kernel]:
    """Compile a function that runs without the GIL, and cache it on disk.

    With `signatures` it is compiled on import and never again, so no input can make a job wait
    for the compiler. Without, it is a helper of such a function.
    """

    def compile_function(function: Kernel) -> Kernel:
        if not signatures:
            return cast(Kernel, njit(**_OPTIONS)(function))
        try:
            return cast(Kernel, njit(list(signatures), cache=True, **_OPTIONS)(function))
        except (RuntimeError, OSError):
            # No cache directory can be written: slower to start, but it works.
            return cast(Kernel, njit(list(signatures), **_OPTIONS)(function))

    return compile_function

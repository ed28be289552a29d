"""A tensor that is only ever visited tile by tile, so that it may be larger than memory."""

import tempfile
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from msc_dbscan._engine.indexing import (
    Flags,
    Floats,
    Indices,
    Spans,
    as_floats,
    sub_cube,
)
from msc_dbscan._engine.progress import Progress
from msc_dbscan._engine.threads import Threads
from msc_dbscan._engine.tiles import cells, with_values
from msc_dbscan._engine.tiling import tiles

Decoder = Callable[[Any, Spans], Any]
"""From a tile and its spans to a tile of the same kind."""
CellFunction = Callable[[NDArray[Any], tuple[Indices, ...]], NDArray[Any]]
"""From values, and their three indices, which broadcast against them, to new values."""
Answer = TypeVar("Answer")

SAMPLE_CELLS = 1 << 14
_TILE_CELLS = 1 << 18
_LARGEST_TILE_CELLS = 1 << 23
# A pass adds up its tiles' planes, which costs little only if the tiles are thick.
_LEAST_SLAB_SLICES, _SLAB_SLICES = 8, 25
# Handing a tile to a thread costs a fifth of what one large slice's eigenpair does. So a tile has
# several whole slices, as far as they stay in the cache.
_SLICES_A_TILE, _CELLS_OF_SLICES = 5, 1 << 20
_LARGEST_BYTES_IN_MEMORY = 1 << 28


@lru_cache(maxsize=4)
def sample_coordinates(shape: tuple[int, int, int]) -> tuple[Indices, Indices, Indices]:
    """All the cells of a small tensor, or a fixed random draw from a large one, in C order."""
    size, random = prod(shape), np.random.default_rng(0)
    if size >= 1 << 63:
        # Only a sparse tensor has more cells than a flat index can count.
        drawn = np.unique(random.integers(shape, size=(SAMPLE_CELLS, 3)), axis=0).T.copy()
        return drawn[0], drawn[1], drawn[2]
    whole = size <= SAMPLE_CELLS
    flat = np.arange(size) if whole else np.sort(random.integers(size, size=SAMPLE_CELLS))
    first, second, third = map(np.ascontiguousarray, np.unravel_index(flat, shape))
    return first, second, third


def as_it_is(tile: Any, _spans: Spans) -> Any:
    return tile


def _without_slices(values: NDArray[Any], at: Sequence[Indices], hidden: Sequence[Flags]) -> Floats:
    return np.where(hidden[0][at[0]] | hidden[1][at[1]] | hidden[2][at[2]], np.nan, values)


@dataclass(frozen=True)
class _Cellwise:
    function: CellFunction

    def __call__(self, tile: Any, spans: Spans) -> Any:
        return with_values(tile, self.function(*cells(tile, spans)))


@dataclass(frozen=True)
class Decoders:
    """What lies between the stored cells and a view's, in order."""

    steps: tuple[Decoder, ...] = ()

    def __call__(self, tile: Any, spans: Spans) -> Any:
        for step in self.steps:
            tile = step(tile, spans)
        return tile

    def of_cells(self, values: Floats, indices: tuple[Indices, ...]) -> Floats:
        for step in self.steps:
            if not isinstance(step, _Cellwise):
                raise TypeError("A view that is decoded by tiles can only be read by passes.")
            values = as_floats(step.function(values, indices))
        return values


class Tensor(ABC):
    """The operations that the methods need, which each engine provides."""

    is_sparse = False
    """Whether tiles are `Entries`, and not arrays. `tiles.py` works on both."""

    def __init__(self, shape: Sequence[int], threads: Threads, progress: Progress) -> None:
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.size = self.stored_cells = prod(self.shape)
        self.threads = threads
        self.progress = progress
        self._decode = Decoders()

    def decoded(self, decode: Decoder) -> Self:
        """A view for passes, whose tiles are `decode(tile, spans)`, computed whenever read.

        On a sparse tensor it must leave 0 as 0.
        """
        view = copy(self)
        view._decode = Decoders((*self._decode.steps, decode))
        return view

    def cellwise(self, function: CellFunction) -> Self:
        """A view whose cells are `function(values, (i, j, k))`, in `sample` and `blocks` too."""
        return self.decoded(_Cellwise(function))

    def without_slices(self, hidden: Sequence[Flags]) -> Self:
        """A view of a dense tensor in which the `hidden` slices of each axis are missing."""
        return self.cellwise(partial(_without_slices, hidden=hidden))

    def in_slabs(self, *dtypes: DTypeLike) -> Self:
        """A view in few large tiles, for passes that read tiles of `dtypes` without a copy."""
        return self

    def held(self, selection: Sequence[Indices] = ()) -> "LocalTensor":
        """A small sub-cube, or else all the cells, in this process's memory as float64."""
        (cells,) = self.blocks([selection or list(map(np.arange, self.shape))])
        return LocalTensor(cells, self.threads, self.progress)

    def sample(self) -> Floats:
        """The values at `sample_coordinates(self.shape)`."""
        return self._decode.of_cells(self._stored_sample(), sample_coordinates(self.shape))

    def blocks(self, selections: Sequence[Sequence[Indices]]) -> list[Floats]:
        """The values of small sub-cubes, each given by three ascending index arrays."""
        if not self._decode.steps:
            return self._stored_blocks(selections)
        stored = zip(self._stored_blocks(selections), selections, strict=True)
        return [self._decode.of_cells(block, np.ix_(*selection)) for block, selection in stored]

    @abstractmethod
    def map(
        self, function: Callable[..., Answer], *arguments: Any, whole: tuple[int, ...] = ()
    ) -> Iterator[tuple[Spans, Answer]]:
        """One pass: yield each tile's spans and `function(tile, spans, *arguments)`, in order.

        Each tile spans the whole of the axes in `whole`.
        """

    @abstractmethod
    def encoded(self, encode: Decoder, dtype: DTypeLike = np.uint8) -> "Tensor":
        """A stored tensor of `dtype`, whose tiles are `encode(tile, spans)`."""

    @abstractmethod
    def _stored_sample(self) -> Floats: ...

    @abstractmethod
    def _stored_blocks(self, selections: Sequence[Sequence[Indices]]) -> list[Floats]: ...


class LocalTensor(Tensor):
    """An array of this process, perhaps memory-mapped, visited by threads."""

    def __init__(
        self, array: NDArray[Any], threads: Threads | None = None, progress: Progress | None = None
    ) -> None:
        super().__init__(array.shape, threads or Threads(), progress or Progress())
        self._array = array
        self._tilings: dict[tuple[int, ...], list[Spans]] = {}

    def map(
        self, function: Callable[..., Answer], *arguments: Any, whole: tuple[int, ...] = ()
    ) -> Iterator[tuple[Spans, Answer]]:
        def visit(spans: Spans) -> Answer:
            return function(self._decode(self._array[spans], spans), spans, *arguments)

        if whole not in self._tilings:
            self._tilings[whole] = self._tiles(whole)
        tiling = self._tilings[whole]
        for spans, answer in zip(tiling, self.threads.map(visit, tiling), strict=True):
            self.progress.advance(1 / len(tiling))
            yield spans, answer

    def in_slabs(self, *dtypes: DTypeLike) -> Self:
        plane = self.size // self.shape[0]
        thickness = min(max(_SLAB_SLICES, _TILE_CELLS // plane), _LARGEST_TILE_CELLS // plane)
        array, flags = self._array, self._array.flags
        is_plain = array.dtype in dtypes and flags.c_contiguous and flags.aligned
        if self._decode.steps or not is_plain or thickness < _LEAST_SLAB_SLICES:
            return self
        view = copy(self)
        view._tilings = {(): tiles(self.shape, (thickness, *self.shape[1:]))}
        return view

    def encoded(self, encode: Decoder, dtype: DTypeLike = np.uint8) -> "LocalTensor":
        codes = scratch_array(self.shape, np.dtype(dtype))

        def store(tile: NDArray[Any], spans: Spans) -> None:
            codes[spans] = encode(tile, spans)

        deque(self.map(store), maxlen=0)
        return LocalTensor(codes, self.threads, self.progress)

    def _stored_sample(self) -> Floats:
        if self.size <= SAMPLE_CELLS:
            return as_floats(self._array).reshape(-1)
        return as_floats(self._array[sample_coordinates(self.shape)])

    def _stored_blocks(self, selections: Sequence[Sequence[Indices]]) -> list[Floats]:
        is_much = sum(prod(map(len, each)) for each in selections) > _TILE_CELLS
        fetch = self.threads.map if is_much else map
        return list(fetch(lambda each: as_floats(sub_cube(self._array, each)), selections))

    def _tiles(self, whole: tuple[int, ...]) -> list[Spans]:
        """Keep the fastest axis longest. The cuts never depend on the number of threads."""
        sides = list(self.shape)
        strides = [abs(stride) for stride in self._array.strides]
        free = sorted(set(range(3)) - set(whole), key=lambda axis: -strides[axis])
        cells = _TILE_CELLS
        if len(whole) == 1:
            # The answer is as large as a Gram matrix, so the tile should be several times that.
            cells = min(max(cells, 4096 * sides[whole[0]]), _LARGEST_TILE_CELLS // 4)
        elif whole:
            wanted = _SLICES_A_TILE * sides[whole[0]] * sides[whole[1]]
            cells = max(cells, min(wanted, _CELLS_OF_SLICES))
        else:
            # In a tile one slice thick, a contraction over that axis would be an outer product.
            sides[free[1]] = min(sides[free[1]], max(cells // (8 * sides[free[2]]), 8))
        for axis in free:
            others = prod(sides) // sides[axis]
            # Neighbours along a fast axis share cache lines: thinner tiles would fetch them again.
            sharing = min(64 // max(strides[axis], 1), 16, _LARGEST_TILE_CELLS // others)
            sides[axis] = min(sides[axis], max(cells // others, sharing, 1))
        return tiles(self.shape, sides)


def scratch_array(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array to fill: in memory if small, otherwise mapped from a temporary file."""
    size = prod(shape) * dtype.itemsize
    if size <= _LARGEST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        # Real writes, so that a full disk is an error here and not a signal later.
        for start in range(0, size, 1 << 24):
            file.write(bytes(min(1 << 24, size - start)))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))

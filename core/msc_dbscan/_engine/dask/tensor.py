"""A tensor whose tiles are the chunks of a Dask array, visited by a cluster's workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import dask
import dask.array
import numpy as np
from numpy.typing import DTypeLike, NDArray

from msc_dbscan._engine.arrays import as_array, check_layout
from msc_dbscan._engine.dask.futures import (
    ReadError,
    release,
    results_in_order,
    shipped,
    worker_memory,
)
from msc_dbscan._engine.indexing import (
    Floats,
    Indices,
    Spans,
    as_floats,
    part_within,
    sub_cube,
    within,
)
from msc_dbscan._engine.progress import Progress
from msc_dbscan._engine.tensor import (
    Answer,
    Decoder,
    LocalTensor,
    Tensor,
    sample_coordinates,
    scratch_array,
)
from msc_dbscan._engine.threads import Threads, single_threaded_blas
from msc_dbscan._engine.tiling import joined_chunks, tiles
from msc_dbscan._errors import InvalidTensorError

# A running task cannot be interrupted, so each is kept to a fraction of a second. Dask spends some
# milliseconds on each, so a task of narrow codes takes several tiles.
_TILE_CELLS, _TASK_BYTES = 1 << 22, 1 << 24
_LEAST_TASKS = 16
# A tensor below this share of the workers' memory is read once and kept there.
_KEPT_SHARE = 0.15

_dask: Any = dask
_arrays: Any = dask.array


def open_dask_tensor(values: Any, client: Any, threads: Threads, progress: Progress) -> Tensor:
    """`values` is a Dask array, an array in storage that has `chunks`, or an array in memory."""
    client = client or _current_client()
    stored = None
    if isinstance(values, _arrays.Array):
        if np.isnan(values.size):
            raise InvalidTensorError(
                "The Dask array's size is unknown: call compute_chunk_sizes()."
            )
        check_layout(values.shape, values.dtype)
        array = values.map_blocks(_plain, meta=np.empty((0, 0, 0), _plain_dtype(values)))
    elif getattr(values, "chunks", None):
        check_layout(values.shape, values.dtype)
        stored = source = _Stored(values)
        array = _from_boxes(source, tuple(values.chunks), lambda box: (source.__getitem__, box))
    else:
        whole = as_array(values)
        array = _from_boxes(whole, (1, 1, 1), lambda box: shipped(client, whole[box]))
        threads.held.callback(release, client.futures_of(array))
    if client is None:
        # Without a cluster, reading once into a file beats rechunking for every pass.
        progress.begin("reading", 0.2)
        copy = scratch_array(array.shape, array.dtype)
        _arrays.store(array, copy, lock=False, scheduler="threads")
        return LocalTensor(copy, threads, progress)
    if _fits_in_memory(array, client):
        array, stored = _kept(array, client, threads), None
    return DaskTensor(_Cells(array, stored), client, threads, progress)


def _from_boxes(source: Any, unit: Sequence[int], task_for: Callable[[Spans], Any]) -> Any:
    """A Dask array like `source`, with a task for each box of whole `unit`s."""
    name, sides = _key("read"), _task_sides(source.shape, unit, _TILE_CELLS)
    graph = {
        (name, *(span.start // side for span, side in zip(box, sides, strict=True))): task_for(box)
        for box in tiles(source.shape, sides)
    }
    meta = np.empty((0, 0, 0), source.dtype)
    return _arrays.Array(graph, name, sides, shape=source.shape, meta=meta)


def _kept(array: Any, client: Any, threads: Threads) -> Any:
    """With the workers while it is in use, and never for as long as a traceback lives."""
    kept = client.persist(array)
    threads.held.callback(release, WeakSet(client.futures_of(kept)))
    return kept


def _fits_in_memory(array: Any, client: Any) -> bool:
    return bool(array.nbytes <= _KEPT_SHARE * sum(worker_memory(client)))


def _plain_dtype(array: Any) -> Any:
    return np.float64 if np.ma.isMaskedArray(array._meta) else array.dtype


def _plain(chunk: Any) -> Any:
    """Masked cells become NaN."""
    return np.ma.filled(chunk.astype(np.float64), np.nan) if np.ma.isMaskedArray(chunk) else chunk


def _current_client() -> Any:
    try:
        import distributed

        return distributed.default_client()  # type: ignore[no-untyped-call]
    except (ImportError, ValueError):
        return None


def _key(prefix: str) -> str:
    return f"msc-{prefix}-{uuid4().hex}"


def _task_sides(shape: Sequence[int], unit: Sequence[int], most_cells: int) -> tuple[int, ...]:
    """Whole multiples of `unit` that make a task of the right size, long in the last axes."""
    cells = min(most_cells, max(prod(shape) // _LEAST_TASKS, 1 << 12))
    return joined_chunks(shape, list(map(min, unit, shape)), cells)


def _task_cells(array: Any) -> int:
    return max(_TASK_BYTES // int(array.dtype.itemsize), _TILE_CELLS)


class _Stored:
    """Tells a failure to read from every other failure of a task."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.shape, self.dtype = tuple(source.shape), np.dtype(source.dtype)

    def __getitem__(self, spans: Spans) -> NDArray[Any]:
        try:
            return np.asarray(self._source[spans])
        except OSError as error:
            failure = ReadError.of(error)
        raise failure


@dataclass(frozen=True)
class _Visit:
    """What one pass does to each chunk."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    decode: Decoder
    whole: tuple[int, ...] = ()
    sampled_shape: tuple[int, int, int] | None = None

    def answers(self, chunk: NDArray[Any], spans: Spans) -> Iterator[tuple[Spans, Spans, Any]]:
        """Each tile's place in the chunk and in the tensor, and its answer."""
        sides = joined_chunks(chunk.shape, _unit(chunk.shape, self.whole), _TILE_CELLS)
        for box in tiles(chunk.shape, sides):
            pairs = zip(box, spans, strict=True)
            at = tuple(slice(span.start + own.start, span.start + own.stop) for own, span in pairs)
            with single_threaded_blas:
                answer = self.function(self.decode(chunk[box], at), at, *self.arguments)
            yield box, at, answer


def _unit(shape: Sequence[int], whole: tuple[int, ...]) -> list[int]:
    return [length if axis in whole else 1 for axis, length in enumerate(shape)]


def _visit(chunk: NDArray[Any], spans: Spans, visit: _Visit) -> tuple[Any, Any]:
    """Each tile's spans and answer, and the chunk's cells of the sample."""
    answers = [(at, answer) for _, at, answer in visit.answers(chunk, spans)]
    if visit.sampled_shape is None:
        return answers, None
    coordinates = sample_coordinates(visit.sampled_shape)
    axes = list(zip(coordinates, spans, strict=True))
    inside = np.all([(at >= span.start) & (at < span.stop) for at, span in axes], axis=0)
    points = chunk[tuple(at[inside] - span.start for at, span in axes)]
    return answers, (np.flatnonzero(inside), as_floats(points))


def _take_parts(chunk: Any, parts: list[list[Indices]]) -> list[Floats]:
    return [as_floats(sub_cube(chunk, part)) for part in parts]


def _read_parts(stored: _Stored, spans: Spans, parts: list[list[Indices]]) -> list[Floats]:
    """Read no more of a chunk than the box around the parts."""
    lows = [min(part[axis][0] for part in parts) for axis in range(3)]
    highs = [max(part[axis][-1] for part in parts) + 1 for axis in range(3)]
    box = tuple(
        slice(int(span.start + low), int(span.start + high))
        for span, low, high in zip(spans, lows, highs, strict=True)
    )
    return _take_parts(stored[box], [list(map(np.subtract, part, lows)) for part in parts])


def _encode_chunk(chunk: NDArray[Any], visit: _Visit, kind: Any, block_info: Any = None) -> Any:
    spans = tuple(slice(*bounds) for bounds in block_info[0]["array-location"])
    codes = np.empty(chunk.shape, kind)
    for box, _, part in visit.answers(chunk, spans) if chunk.size else ():
        codes[box] = part
    return codes


def _chunks(array: Any) -> list[tuple[Spans, Any]]:
    cuts = [
        [slice(int(start), int(stop)) for start, stop in pairwise(np.cumsum((0, *sides)))]
        for sides in array.chunks
    ]
    return [
        (spans, chunk)
        for spans, chunk in zip(product(*cuts), array.to_delayed().ravel(), strict=True)
        if all(span.stop > span.start for span in spans)
    ]


@dataclass
class _Cells:
    """What a tensor shares with its views."""

    array: Any
    stored: _Stored | None = None
    is_codes: bool = False
    """Codes are read dozens of times, so they stay in the chunks of their latest exchange."""
    sample: Floats | None = None
    """Collected by the first pass, as it would otherwise cost a read of its own."""
    direction: int = 1
    """Passes go to and fro, so that each starts with the chunks that are not spilled to disk."""


class DaskTensor(Tensor):
    def __init__(self, cells: _Cells, client: Any, threads: Threads, progress: Progress) -> None:
        super().__init__(cells.array.shape, threads, progress)
        self._cells, self._client = cells, client

    def map(
        self, function: Callable[..., Answer], *arguments: Any, whole: tuple[int, ...] = ()
    ) -> Iterator[tuple[Spans, Answer]]:
        chunks = _chunks(self._spanning(whole))
        is_sampled = self._cells.sample is not None
        sample = None if is_sampled else np.empty(len(sample_coordinates(self.shape)[0]))
        sampled_shape = None if sample is None else self.shape
        visit = _Visit(function, arguments, self._decode, whole, sampled_shape)
        visit = shipped(self._client, visit)
        run, name = _dask.delayed(_visit), _key("visit")
        self._cells.direction *= -1
        # Dask orders a graph's tasks by their keys. Priorities would outrank other clients' work.
        turns = range(len(chunks))[:: self._cells.direction]
        tasks = [
            run(chunk, spans, visit, dask_key_name=(name, f"{turn:09}"))
            for turn, (spans, chunk) in zip(turns, chunks, strict=True)
        ]
        # Closed at once if the caller stops, whoever may still hold the traceback.
        with closing(results_in_order(self._client, tasks, self.progress, visit)) as answers:
            for of_tiles, points in answers:
                if sample is not None:
                    sample[points[0]] = points[1]
                yield from of_tiles
        if sample is not None:
            self._cells.sample = sample

    def encoded(self, encode: Decoder, dtype: DTypeLike = np.uint8) -> "DaskTensor":
        codes = self._cells.array.map_blocks(
            _encode_chunk,
            visit=shipped(self._client, _Visit(encode, (), self._decode)),
            kind=np.dtype(dtype),
            name=_key("codes"),
            meta=np.empty((0, 0, 0), dtype),
        )
        sides = _task_sides(self.shape, codes.chunksize, _task_cells(codes))
        codes = codes.rechunk(sides, method="tasks") if sides != codes.chunksize else codes
        cells = _Cells(_kept(codes, self._client, self.threads), is_codes=True)
        return DaskTensor(cells, self._client, self.threads, self.progress)

    def _stored_sample(self) -> Floats:
        while self._cells.sample is None:
            for _ in self.map(_nothing):
                pass
        return self._cells.sample

    def _stored_blocks(self, selections: Sequence[Sequence[Indices]]) -> list[Floats]:
        tasks, places, stored = [], [], self._cells.stored
        for spans, chunk in _chunks(self._cells.array):
            parts = {
                number: part
                for number, selection in enumerate(selections)
                if all(map(len, part := part_within(selection, spans)))
            }
            if parts:
                wanted = list(parts.values())
                tasks.append(
                    _dask.delayed(_take_parts)(chunk, wanted)
                    if stored is None
                    else _dask.delayed(_read_parts)(stored, spans, wanted)
                )
                places.append((spans, list(parts)))
        blocks = [np.empty(tuple(map(len, selection))) for selection in selections]
        answers = results_in_order(self._client, tasks, self.progress)
        for (spans, numbers), pieces in zip(places, answers, strict=True):
            for number, piece in zip(numbers, pieces, strict=True):
                blocks[number][tuple(map(within, selections[number], spans))] = piece
        return blocks

    def _spanning(self, whole: tuple[int, ...]) -> Any:
        """The array in chunks that span the axes `whole`. Workers read once, then exchange."""
        array = self._cells.array
        if all(len(array.chunks[axis]) == 1 for axis in whole):
            return array
        sides = _task_sides(self.shape, _unit(self.shape, whole), _task_cells(array))
        array = _exchanged(array, sides, self._client)
        if self._cells.is_codes:
            array = self._cells.array = _kept(array, self._client, self.threads)
        return array


def _exchanged(array: Any, sides: tuple[int, ...], client: Any) -> Any:
    # A fresh name keeps it apart from an earlier exchange, which may still be being taken down.
    fresh = array.map_blocks(np.asarray, name=_key("chunk"), meta=array._meta)
    if _fits_in_memory(array, client):
        return fresh.rechunk(sides, method="tasks")
    # Peer to peer, with buffers on disk. By default chunks are first joined up to 128 MiB, and
    # each is then copied several times.
    limit = _task_cells(array) * array.dtype.itemsize
    return fresh.rechunk(sides, method="p2p", block_size_limit=limit)


def _nothing(_tile: NDArray[Any], _spans: Spans) -> None:
    return None

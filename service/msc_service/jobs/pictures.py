"""A succeeded job's plots and similarity matrices, which helper processes make on demand."""

import asyncio
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib import format as npy

from msc_dbscan import __version__
from msc_service._pictures import ImageFormat, PlotName
from msc_service.jobs.job import Job, ServiceError, disk_full, job_not_found
from msc_service.jobs.service import JobService
from msc_service.jobs.store.directory import JobFiles, publish, remove_tree
from msc_service.jobs.workers.tasks import JobInput, load_result

# A source of this size is sampled where it lies, not fetched into memory.
_LAZY_SOURCE_BYTES = 2**28
_BLOCK_CELLS = 2**21

_drawing: WeakValueDictionary[tuple[str, PlotName], asyncio.Lock] = WeakValueDictionary()


async def plot_file(
    service: JobService, job: Job, name: PlotName, image_format: ImageFormat, axis: int | None
) -> bytes:
    """The plot, drawn once and then kept among the job's files."""
    files = service.files(job)
    async with _drawing.setdefault((job.id, name), asyncio.Lock()):
        with suppress(FileNotFoundError):
            return await asyncio.to_thread(_kept(files, name, image_format, axis).read_bytes)
        async with service.scratch() as scratch:
            content = await service.helpers.run(
                _draw, files, service.input_of(job), scratch, name, image_format, axis
            )
    if service.store.get(job.id) is None:
        # Deleted meanwhile: a plot that arrived during the removal would keep the directory alive.
        await remove_tree(files.directory)
        raise job_not_found()
    return content


def _kept(files: JobFiles, name: PlotName, image_format: ImageFormat, axis: int | None) -> Path:
    # With the version, so that an upgrade does not serve the old release's drawings.
    part = "all" if axis is None else axis
    return files.directory / f"plot-{__version__}-{name}-{part}.{image_format}"


def _draw(
    files: JobFiles,
    job_input: JobInput,
    scratch: Path,
    name: PlotName,
    image_format: ImageFormat,
    axis: int | None,
) -> bytes:
    from msc_service.plots._files import render

    lazy_from = _LAZY_SOURCE_BYTES if job_input.source else None
    # Who asks for one panel mostly wants the others too, and reading the tensor is the slow part.
    axes = [None] if axis is None else [0, 1, 2]
    contents = render(
        name,
        load_result(files),
        lambda: job_input.read(scratch, lazy_from=lazy_from).values,
        image_format,
        axes,
    )
    for each, content in zip(axes, contents, strict=True):
        # A plot that cannot be kept, as on a full disk, can still be served.
        with suppress(OSError):
            (draft := scratch / "plot").write_bytes(content)
            publish(draft, _kept(files, name, image_format, each))
    return contents[axis or 0]


async def open_similarity(service: JobService, job: Job, axis: int) -> BinaryIO:
    """The matrix as an open .npy file that has no name, so that closing it frees its space."""
    settings = service.settings
    room = service.directory.free_bytes() - settings.min_free_bytes
    async with service.scratch() as scratch:
        path = scratch / "similarity.npy"
        await service.helpers.run(
            _write_similarity, service.files(job), axis, path, settings.max_similarity_bytes, room
        )
        return await asyncio.to_thread(lambda: path.open("rb"))


def _write_similarity(files: JobFiles, axis: int, path: Path, max_bytes: int, room: int) -> None:
    result = load_result(files)
    length = result.shape[axis]
    size = 8 * length**2
    if size > max_bytes:
        raise ServiceError(
            f"The similarity matrix of axis {axis} ({length:,} slices) takes {size:,} bytes, over "
            f"the limit of {max_bytes:,}. Use the similarity plot, compute parts of the matrix "
            "with the library's Result.similarity, or raise MSC_MAX_SIMILARITY_BYTES.",
            code="similarity_too_large",
        )
    if size > room:
        raise disk_full()
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (length, length)}
        npy.write_array_header_1_0(file, header)
        for rows in np.array_split(np.arange(length), 1 + length**2 // _BLOCK_CELLS):
            file.write(result.similarity(axis, rows).astype("<f8", copy=False).tobytes())

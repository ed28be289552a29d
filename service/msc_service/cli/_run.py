"""`msc-dbscan run`."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msc_dbscan import Parameters, Result
from msc_service.cli._parser import given
from msc_service.cli._progress import progress_bar
from msc_service.cli._report import check_paths, print_result, write_files
from msc_service.cli._settings import load_settings
from msc_service.formats import LabelledTensor, ReadOptions, read_source, read_tensor
from msc_service.settings import Settings


def execute(arguments: Namespace) -> None:
    parameters = Parameters.parse(given(arguments, Parameters))
    options = ReadOptions.parse(given(arguments, ReadOptions))
    settings = load_settings(arguments)
    check_paths(arguments)
    with progress_bar() as progress, TemporaryDirectory(prefix="msc-dbscan-") as scratch:
        progress(0.0, "reading")
        tensor = _read(arguments.input, Path(scratch), options, settings)
        # Imported late, so that a bad file fails before the numerical libraries have loaded.
        from msc_service.analysis import analyse

        with _dask_client(tensor, settings, progress) as client:
            result = analyse(
                tensor, parameters, threads=arguments.threads, client=client, progress=progress
            )
        if arguments.out:
            _save(arguments.out, result, tensor, progress)
    print_result(result, arguments)


def _read(location: str, scratch: Path, options: ReadOptions, settings: Settings) -> LabelledTensor:
    how: dict[str, Any] = {
        "scratch": scratch,
        "options": options,
        "limits": settings.read_limits,
        "lazy_from": settings.dask_min_bytes if settings.dask_scheduler else None,
    }
    if "://" in location:
        return read_source(location, roots=None, **how)
    return read_tensor(Path(location).absolute(), **how)


def _dask_client(
    tensor: LabelledTensor, settings: Settings, progress: Callable[[float, str], None]
) -> AbstractContextManager[Any]:
    if settings.dask_scheduler is None or not tensor.is_stored:
        return nullcontext()
    from msc_dbscan.distributed import connect

    progress(0.0, "connecting")
    return connect(settings.dask_scheduler, timeout=settings.dask_timeout_seconds)


def _save(
    directory: Path, result: Result, tensor: LabelledTensor, progress: Callable[[float, str], None]
) -> None:
    from msc_service.plots._files import render

    write_files(
        directory,
        result,
        lambda name: render(name, result, lambda: tensor.values, "png")[0],
        progress,
    )

"""`msc-dbscan run`."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from msc_dbscan import Parameters
from msc_service.cli._parser import given
from msc_service.cli._progress import progress_bar
from msc_service.cli._report import prepare_output, report
from msc_service.cli._settings import load_settings
from msc_service.formats import ReadLimits, ReadOptions


def execute(arguments: Namespace) -> None:
    parameters = Parameters.parse(given(arguments, Parameters))
    options = ReadOptions.parse(given(arguments, ReadOptions))
    settings = load_settings(arguments)
    prepare_output(arguments)
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bar())
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="msc-dbscan-")))
        progress(0.0, "reading")
        from msc_service.analysis import analyse
        from msc_service.formats import read_source, read_tensor

        lazy_from = settings.dask_min_bytes if settings.dask_scheduler else None
        if "://" in arguments.input:
            tensor = read_source(
                arguments.input,
                scratch=scratch,
                options=options,
                limits=ReadLimits(),
                max_bytes=2**62,
                lazy_from=lazy_from,
            )
        else:
            tensor = read_tensor(
                Path(arguments.input), scratch=scratch, options=options, lazy_from=lazy_from
            )
        client = None
        if not isinstance(tensor.values, np.ndarray):
            from msc_dbscan.distributed import connect

            client = stack.enter_context(connect(settings.dask_scheduler, timeout=30))
        result = analyse(
            tensor, parameters, threads=arguments.threads, client=client, progress=progress
        )
    report(result, arguments)

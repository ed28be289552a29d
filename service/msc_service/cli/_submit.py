"""`msc-dbscan submit`."""

from argparse import Namespace
from functools import partial
from typing import Any

import httpx

from msc_dbscan import Parameters
from msc_service._text import printable
from msc_service.cli._parser import given
from msc_service.cli._progress import progress_bar
from msc_service.cli._report import check_paths, print_result, write_files
from msc_service.client import Client
from msc_service.formats import ReadOptions


def execute(arguments: Namespace) -> None:
    fields: dict[str, Any] = {}
    for model in (Parameters, ReadOptions):
        fields |= (values := given(arguments, model))
        # A typing error should not cost an upload.
        model.parse(values)
    check_paths(arguments)
    with Client(arguments.url, api_key=arguments.api_key) as client, progress_bar() as progress:
        job = client.submit(arguments.input, progress=progress, **fields)
        result = client.wait(job.id, progress=progress, cancel_on_interrupt=True)
        if arguments.out:
            write_files(arguments.out, result, partial(client.plot, job.id), progress)
    print_result(result, arguments)
    if not arguments.json:
        # Without any password that the URL holds for a proxy.
        address = str(httpx.URL(arguments.url).copy_with(userinfo=b"")).rstrip("/")
        print(f"\nSee it at {address}/#job={printable(job.id)}")

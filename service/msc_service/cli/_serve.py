"""`msc-dbscan serve`."""

from argparse import Namespace

from msc_service.cli._settings import load_settings
from msc_service.server import serve


def execute(arguments: Namespace) -> None:
    serve(load_settings(arguments))

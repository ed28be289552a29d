"""The commands of a service's operator."""

from argparse import Namespace

from msc_service import server
from msc_service.cli._settings import load_settings


def serve(arguments: Namespace) -> None:
    server.serve(load_settings(arguments))


def worker(arguments: Namespace) -> None:
    server.work(load_settings(arguments))


def copy_data(arguments: Namespace) -> None:
    print(server.copy_data(load_settings(arguments)))

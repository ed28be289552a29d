"""What `run` and `submit` print and write."""

import io
import shutil
import sys
from argparse import Namespace

from msc_dbscan import Result
from msc_service.cli._summary import summarise
from msc_service.formats.labels import labels_csv


def prepare_output(arguments: Namespace) -> None:
    """Make the --out directory now, so that a bad one fails before the work and not after."""
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)


def report(result: Result, arguments: Namespace) -> None:
    if arguments.out:
        (arguments.out / "result.json").write_bytes(result.to_json().encode())
        (arguments.out / "labels.csv").write_bytes(labels_csv(result).encode())
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON is UTF-8 everywhere; a summary must survive a terminal that lacks a name's letters.
        sys.stdout.reconfigure(encoding="utf-8" if arguments.json else None, errors="replace")
    width = min(shutil.get_terminal_size((100, 24)).columns, 120)
    print(result.to_json() if arguments.json else summarise(result, width))

"""What `run` and `submit` check before the work, and print and write after it."""

import io
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from msc_dbscan import MSCError, Result
from msc_service._pictures import PLOT_NAMES, PlotName
from msc_service.cli._summary import summarise
from msc_service.formats.labels import labels_csv


def check_paths(arguments: Namespace) -> None:
    """Fail now on a path that will not do, not after the work."""
    if "://" not in arguments.input:
        try:
            Path(arguments.input).stat()
        except OSError as error:
            raise MSCError(f"Cannot read {arguments.input}: {error.strerror}.") from None
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)


def write_files(
    directory: Path,
    result: Result,
    draw: Callable[[PlotName], bytes],
    progress: Callable[[float, str], None],
) -> None:
    (directory / "result.json").write_bytes(result.to_json().encode())
    (directory / "labels.csv").write_bytes(labels_csv(result).encode())
    for done, name in enumerate(PLOT_NAMES):
        progress(done / len(PLOT_NAMES), "drawing")
        (directory / f"{name}.png").write_bytes(draw(name))


def print_result(result: Result, arguments: Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON is UTF-8 everywhere; a summary must survive a terminal that lacks a name's letters.
        sys.stdout.reconfigure(encoding="utf-8" if arguments.json else None, errors="replace")
    if arguments.json:
        print(result.to_json())
        return
    print(summarise(result, min(shutil.get_terminal_size((100, 24)).columns, 120)))
    if arguments.out:
        print(f"\nWrote result.json, labels.csv and {len(PLOT_NAMES)} plots to {arguments.out}")

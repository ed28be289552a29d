"""What `run` and `submit` check before the work, and print and write after it."""

import io
import shutil
import stat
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
            mode = Path(arguments.input).stat().st_mode
        except OSError as error:
            raise MSCError(f"Cannot read {arguments.input}: {error.strerror}.") from None
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise MSCError(f"{arguments.input} is a pipe or a device. Save its data to a file.")
    if arguments.out:
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(f"Cannot make the directory {arguments.out}: {error.strerror}.") from None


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

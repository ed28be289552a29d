"""What the commands check before the work, and print and write after it."""

import io
import shutil
import stat
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import get_args

from msc_dbscan import InvalidParameterError, MSCError, Result
from msc_service._pictures import PLOT_NAMES, PlotName
from msc_service.cli._summary import summarise
from msc_service.formats.labels import Extra, labels_csv


def check_inputs(inputs: Sequence[str]) -> None:
    """Fail now on a path that will not do, not after the work."""
    for location in inputs:
        if "://" in location:
            if len(inputs) > 1:
                raise InvalidParameterError("Give a URL alone. It may name a folder.")
            continue
        try:
            mode = Path(location).stat().st_mode
        except OSError as error:
            raise MSCError(f"Cannot read {location}: {error.strerror}.") from None
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise MSCError(f"{location} is a pipe or a device. Save its data to a file.")


def prepare_output(arguments: Namespace) -> None:
    if not set(arguments.extra) <= set(get_args(Extra)):
        raise InvalidParameterError(f"--extra takes any of {','.join(get_args(Extra))}.")
    if arguments.out:
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(f"Cannot make the directory {arguments.out}: {error.strerror}.") from None
    elif arguments.extra:
        raise InvalidParameterError("--extra adds columns to labels.csv, so it needs --out.")


def at_level(result: Result, arguments: Namespace) -> Result:
    return result if arguments.level is None else result.at_level(arguments.level)


def write_files(
    result: Result,
    arguments: Namespace,
    draw: Callable[[PlotName], bytes],
    progress: Callable[[float, str], None],
) -> None:
    if not (directory := arguments.out):
        return
    (directory / "result.json").write_bytes(result.to_json().encode())
    table = labels_csv(result, arguments.level, arguments.extra)
    (directory / "labels.csv").write_bytes(table.encode())
    for done, name in enumerate(PLOT_NAMES):
        progress(done / len(PLOT_NAMES), "drawing")
        (directory / f"{name}.{arguments.plot_format}").write_bytes(draw(name))


def print_result(result: Result, arguments: Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON is UTF-8 everywhere; a summary must survive a terminal that lacks a name's letters.
        sys.stdout.reconfigure(encoding="utf-8" if arguments.json else None, errors="replace")
    if arguments.json:
        print(result.to_json())
        return
    width = min(shutil.get_terminal_size((100, 24)).columns, 120)
    print(summarise(at_level(result, arguments), width))
    if arguments.out:
        print(f"\nWrote result.json, labels.csv and {len(PLOT_NAMES)} plots to {arguments.out}")

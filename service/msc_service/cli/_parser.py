"""The commands and their flags."""

import os
import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from msc_dbscan import Parameters, __version__
from msc_service._fields import describe_fields
from msc_service.formats import ReadOptions

_EXIT_CODES = (
    "Exit codes: 0 done, 1 failed, 2 bad flag or parameter, 3 the input cannot be used, "
    "4 the service or the Dask cluster is not available, 130 interrupted."
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="msc-dbscan",
        description="Find the groups hidden in a three-way tensor.",
        epilog="See msc-dbscan COMMAND --help for a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **options: Any) -> ArgumentParser:
        # Without abbreviations, a new flag can never change what an old script means.
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
            **options,
        )

    per_file = {"usage": "%(prog)s FILE [flags]", "epilog": _EXIT_CODES}
    _add_run(command("run", "cluster a file on this machine, with no service", **per_file))
    _add_submit(command("submit", "cluster a file on a running service", **per_file))
    _add_serve(
        command(
            "serve",
            "start the REST service and its web page",
            argument_default=SUPPRESS,
            epilog="Every setting is also an environment variable, such as MSC_PORT, "
            "MSC_API_KEYS or MSC_MAX_UPLOAD_BYTES. A flag wins over its variable.",
        )
    )
    return parser


def given(arguments: Namespace, model: type[BaseModel]) -> dict[str, Any]:
    """The flags that were typed and are fields of `model`, still as text."""
    return {name: value for name, value in vars(arguments).items() if name in model.model_fields}


def as_flags(message: str) -> str:
    """Spell a remedy such as method="refined" as it is typed here: --method refined."""
    names = "|".join([*Parameters.model_fields, *ReadOptions.model_fields])
    return re.sub(rf'\b({names})="([\w-]+)"', lambda found: f"{flag(found[1])} {found[2]}", message)


def flag(field_name: str) -> str:
    return f"--{field_name.replace('_', '-')}"


def _add_serve(parser: ArgumentParser) -> None:
    parser.add_argument("--host", help="address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", help="port to listen on (default: 8000)")
    parser.add_argument("--data-dir", metavar="DIR", help="where jobs and results are kept")
    parser.add_argument("--workers", metavar="N", help="how many jobs run at once")


def _add_run(parser: ArgumentParser) -> None:
    _add_clustering(parser)
    group = parser.add_argument_group("computing", argument_default=SUPPRESS)
    group.add_argument(
        "--threads", type=_count, default=None, metavar="N", help="default: one for each core"
    )
    group.add_argument(
        "--dask-scheduler",
        metavar="ADDRESS",
        help="work on this Dask cluster (default: $MSC_DASK_SCHEDULER)",
    )
    group.add_argument(
        "--dask-min-bytes",
        metavar="BYTES",
        help="keep smaller tensors on this machine (default: $MSC_DASK_MIN_BYTES)",
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError("give a whole number from 1")
    return int(text)


def _add_submit(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("service")
    group.add_argument(
        "--url",
        default=os.environ.get("MSC_URL") or "http://127.0.0.1:8000",
        help="where it listens (default: $MSC_URL, or else http://127.0.0.1:8000)",
    )
    group.add_argument(
        "--api-key",
        default=os.environ.get("MSC_API_KEY"),
        metavar="KEY",
        help="default: $MSC_API_KEY, which other users of this machine cannot see",
    )
    _add_clustering(parser)


def _add_clustering(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="FILE", help="a tensor in a file, or at a URL such as s3://bucket/x.zarr"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print the result as JSON")
    output.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write result.json, labels.csv and the plots into this directory",
    )
    _add_fields(parser, "clustering", Parameters)
    _add_fields(parser, "reading the file", ReadOptions)


def _add_fields(parser: ArgumentParser, title: str, model: type[BaseModel]) -> None:
    """One flag for each field. The model validates the text, so errors read as they do in HTTP."""
    group = parser.add_argument_group(title, argument_default=SUPPRESS)
    for field in describe_fields(model):
        # Commas part the choices, unless a comma is one of them.
        choices = (" or " if "," in field.choices else ",").join(field.choices)
        default = f" Default: {field.default}." if field.default else ""
        group.add_argument(
            flag(field.name),
            metavar=f"{{{choices}}}" if choices else None,
            help=f"{field.description}{default}".replace("%", "%%"),
        )

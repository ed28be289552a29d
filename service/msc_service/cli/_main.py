"""Run the chosen command, and turn its failures into one message and an exit code."""

import os
import sys
from collections.abc import Sequence
from enum import IntEnum
from importlib import import_module

from msc_dbscan import InvalidParameterError, MSCError
from msc_service._text import printable
from msc_service.cli._parser import as_flags, build_parser

_UNAVAILABLE_CODES = (
    "service_unreachable",
    "unexpected_response",
    "not_found",
    "unauthorized",
    "foreign_host",
    "queue_full",
    "shutting_down",
)


class ExitCode(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    BAD_INPUT = 3
    UNAVAILABLE = 4
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (by default the process's own) and return its exit code."""
    arguments = build_parser().parse_args(argv)
    try:
        # Each command is imported only when chosen, so that --help answers at once.
        import_module(f"msc_service.cli._{arguments.command}").execute(arguments)
        sys.stdout.flush()
    except MSCError as error:
        hint = " Here, set MSC_API_KEY or pass --api-key." if error.code == "unauthorized" else ""
        return _fail(as_flags(error.detail) + hint, _exit_code(error, arguments.command))
    except KeyboardInterrupt:
        return _fail("Interrupted.", ExitCode.INTERRUPTED)
    except BrokenPipeError:
        # The reader left, as `head` does. Python flushes again on exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.CLOSED_PIPE
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        return _fail(f"{error.strerror or error}{place}", ExitCode.FAILED)
    except MemoryError:
        return _fail("Out of memory. Use a smaller tensor, or a larger machine.", ExitCode.FAILED)
    return ExitCode.OK


def _exit_code(error: MSCError, command: str) -> ExitCode:
    """By its code, so that `run` and `submit` answer the same fault alike."""
    if error.code == InvalidParameterError.code:
        return ExitCode.USAGE
    if error.code in _UNAVAILABLE_CODES or error.code.startswith("dask_"):
        return ExitCode.UNAVAILABLE
    service_at_fault = command == "serve" or (getattr(error, "status", None) or 0) >= 500
    if service_at_fault or error.code.startswith("job_"):
        return ExitCode.FAILED
    return ExitCode.BAD_INPUT


def _fail(message: str, code: ExitCode) -> ExitCode:
    print(f"msc-dbscan: error: {printable(message)}", file=sys.stderr)
    return code

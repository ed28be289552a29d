"""Run the chosen command, and turn its failures into one message and an exit code."""

import os
import sys
from collections.abc import Sequence
from enum import IntEnum
from importlib import import_module

from msc_dbscan import ComputeError, InvalidParameterError, MSCError
from msc_service._text import printable
from msc_service.cli._parser import build_parser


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
        return _fail(error.detail, _exit_code(error))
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


def _exit_code(error: MSCError) -> ExitCode:
    if isinstance(error, InvalidParameterError):
        return ExitCode.USAGE
    if isinstance(error, ComputeError):
        return ExitCode.UNAVAILABLE
    return ExitCode.BAD_INPUT


def _fail(message: str, code: ExitCode) -> ExitCode:
    print(f"msc-dbscan: error: {printable(message)}", file=sys.stderr)
    return code

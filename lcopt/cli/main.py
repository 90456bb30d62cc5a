"""The `lcopt` command: choose a subcommand, and turn errors into messages and exit statuses.

Each subcommand is a module of this folder with `SUMMARY`, `add_arguments(parser)` and
`run(args)`, which returns the exit status.
"""

import argparse
import errno
import io
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

from lcopt import __version__
from lcopt.errors import InputError, LcoptError

COMMANDS = (
    "demo",
    "init",
    "solve",
    "size",
    "check",
    "simulate",
    "export",
    "sweep",
    "figures",
    "inspect",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return 0 if done, 2 for bad input and 1 for a failure."""
    words = list(sys.argv[1:] if argv is None else argv)
    if sys.stdout is None:  # as under pythonw, or after >&-
        sys.stdout = io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A legacy console has no µ or Ω.
    try:
        status = _run(words)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), 2)
    except LcoptError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("Out of memory. Use a longer frame_length or fewer channel states.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC):
            raise
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A reader that has left, as `head` does, needs no message.
        return 1 if error.errno == errno.EPIPE else _fail("The disk is full.", 1)
    return status


def _run(words: list[str]) -> int:
    # A command that is named does not pay for importing the others.
    parser = _parser(words[:1] if words and words[0] in COMMANDS else COMMANDS)
    try:
        args = parser.parse_args(words or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        status: int = args.run(args)
    return status


def _parser(commands: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lcopt",
        description="Provably optimal layered-coding schedules for energy-harvesting radios.",
        epilog="Start with 'lcopt demo'. Exit status: 0 done, 2 bad input, 1 infeasible or failed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lcopt {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in commands:
        module = import_module(f"lcopt.cli.{name}")
        subparser = subparsers.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _fail(message: str, status: int) -> int:
    print(f"lcopt: error: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"lcopt: warning: {message}", file=sys.stderr)

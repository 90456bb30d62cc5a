"""The `lcopt` command: choose a subcommand, and turn errors into messages and exit statuses.

The module of a subcommand NAME has `add_NAME(parser)`, which declares its arguments, and
`run_NAME(args)`, which returns the exit status.
"""

import argparse
import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lcopt import __version__
from lcopt.errors import InputError, LcoptError

#: Each subcommand with its summary.
COMMANDS = {
    "demo": "Solve the paper's 50-frame setting with both strategies, and draw the schedules.",
    "init": "Write a commented scenario that solves as it stands.",
    "solve": "Find the optimal schedule of a scenario, and prove it.",
    "size": "Find the least battery, panel or time that meets a scenario's load and rules.",
    "check": "Check an algorithm against the proven optimum; by default, the paper's algorithms.",
    "simulate": "Compare online policies with the offline optimum on a scenario.",
    "export": "Write a policy for a scenario as a lookup table in one C99 header.",
    "sweep": "Vary a scenario over methods, policies and seeds, into one table and a plot.",
    "figures": "Draw the paper's figures, and write their data as CSV.",
    "inspect": "Show how a harvest file is read, or summarise a saved solution, policy or sweep.",
}
#: The module in this folder of each subcommand that has none of its own name.
_MODULES = {
    "demo": "paper",
    "figures": "paper",
    "init": "solve",
    "simulate": "policies",
    "export": "policies",
}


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
    except LcoptError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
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


def declare(command: str, parser: argparse.ArgumentParser) -> None:
    """Give `parser` the arguments of `command`, and as `run` the function that runs it."""
    module = import_module(f"lcopt.cli.{_MODULES.get(command, command)}")
    getattr(module, f"add_{command}")(parser)
    parser.set_defaults(run=getattr(module, f"run_{command}"))


def _run(words: list[str]) -> int:
    try:
        args = _parser(words).parse_args(words or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        status: int = args.run(args)
    return status


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lcopt",
        description="Provably optimal layered-coding schedules for energy-harvesting radios.",
        epilog="Start with 'lcopt demo'. Exit status: 0 done, 2 bad input, 1 infeasible or failed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lcopt {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        if name in words:  # Only a command that is named is imported.
            declare(name, subparser)
    return parser


def _fail(message: str, status: int) -> int:
    print(f"lcopt: error: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"lcopt: warning: {message}", file=sys.stderr)

"""`lcopt init`: write a scenario to start from."""

import argparse
import shlex
from importlib.resources import files

from lcopt.errors import InputError
from lcopt.write import check_target, replacing

SUMMARY = "Write a commented scenario that solves as it stands."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "path", nargs="?", default="scenario.toml", help="where to write it (default: %(default)s)"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> int:
    """Write the scenario."""
    target = check_target(args.path)
    if target.exists() and not args.force:
        raise InputError(f"{target} exists; give another name, or --force to replace it.")
    with replacing(target) as scratch:
        scratch.write_bytes(files("lcopt.cli").joinpath("scenario.toml").read_bytes())
    print(f"Wrote {target}. Edit it, then run: lcopt solve {shlex.quote(str(target))}")
    return 0

"""`lcopt figures`: the paper's figures, with their data."""

import argparse

from lcopt.cli import picture_flags
from lcopt.cli.output import print_json

SUMMARY = "Draw the paper's figures, and write their data as CSV."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("--out", metavar="FOLDER", default="figures", help="where to write (default: figures)")
    add("--quick", action="store_true", help="take fewer points and traces")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    picture_flags.add_arguments(parser)
    add("--json", action="store_true", help="print only JSON")


def run(args: argparse.Namespace) -> int:
    """Write the figures, and name each file."""
    from lcopt.studies.figures import write_figures

    files = write_figures(
        args.out, quick=args.quick, suffix=args.format, **picture_flags.keywords(args)
    )
    if args.json:
        print_json({"files": list(files)})
    else:
        for path in files:
            print(f"Wrote {path}", flush=True)
    return 0

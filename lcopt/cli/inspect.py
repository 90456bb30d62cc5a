"""`lcopt inspect`: show how a harvest file is read, or what one of lcopt's own files holds."""

import argparse
from typing import Any

from lcopt.cli import harvest_flags, inspect_saved, picture_flags
from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.errors import InputError

SUMMARY = "Show how a harvest file is read, or summarise a saved solution, policy or sweep."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", help="a logger's file, a weather file, or one that lcopt saved")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the trace or the solution into a PNG, PDF or SVG file"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON, in SI units")
    picture_flags.add_arguments(parser)
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the file, and report on it."""
    picture, reading = picture_flags.keywords(args, [args.file]), harvest_flags.keywords(args)
    if (kind := inspect_saved.kind_of(args.file)) is None:
        _report_harvest(args, picture, reading)
    elif reading:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in reading)
        raise InputError(f"{args.file} was saved by lcopt, and is no harvest; leave out {flags}.")
    else:
        _report_saved(args, picture, kind)
    if args.plot and not args.json:
        print(f"Wrote {args.plot}")
    return 0


def _report_saved(args: argparse.Namespace, picture: dict[str, Any], kind: str) -> None:
    from lcopt.files.saved import load

    saved: Any = load(args.file) if kind == "saved" else None
    if saved is None:
        fields, record = inspect_saved.summarise_store(args.file)
    else:
        fields, record = inspect_saved.summarise_saved(saved)
    if args.plot and record["kind"] != "solution":
        raise InputError(f"{args.file} holds a {record['kind']}, which --plot does not draw.")
    if args.plot:
        saved.plot(args.plot, **picture)
    if args.json:
        print_json(record)
    else:
        print_fields(fields)


def _report_harvest(
    args: argparse.Namespace, picture: dict[str, Any], reading: dict[str, Any]
) -> None:
    from lcopt.readers.series import read_harvest
    from lcopt.times.timeline import span

    trace = read_harvest(args.file, **reading)
    if args.plot:
        trace.plot(args.plot, **picture)
    duration, mean, peak = len(trace) * trace.step, trace.power.mean(), trace.power.max()
    if args.json:
        print_json(
            {
                "steps": len(trace),
                "step": trace.step,
                "start": trace.start,
                "duration": duration,
                "energy": trace.energy,
                "mean_power": mean,
                "peak_power": peak,
                "notes": trace.notes,
            }
        )
        return
    from lcopt.plots.sketch import sketch

    print_fields(
        [
            ("Steps", f"{len(trace):,} of {span(trace.step)}, {span(duration)} in all"),
            ("Start", str(trace.start or "not given")),
            ("Energy", f"{with_prefix(trace.energy, 'J', 7)} ({trace.energy / 3600:.7g} Wh)"),
            ("Power", f"mean {with_prefix(mean, 'W')}, peak {with_prefix(peak, 'W')}"),
        ]
    )
    print("", *(f"- {note}" for note in trace.notes), "", sep="\n")
    top, rows = sketch(trace.power)
    print(f"Mean power over time, from 0 to {with_prefix(top, 'W')}:", *rows, sep="\n")

"""`lcopt inspect`: show how a harvest file is read."""

import argparse

from lcopt.cli import harvest_flags
from lcopt.cli.output import print_fields, print_json, with_prefix

SUMMARY = "Show how a harvest file is read: what was decided, the total energy and a plot."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", help="a table, an xlsx workbook or a solar weather file")
    parser.add_argument("--plot", metavar="FILE", help="draw the trace into a PNG, PDF or SVG file")
    parser.add_argument("--json", action="store_true", help="print only JSON, in SI units")
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the file, and report on the trace."""
    from lcopt.files.harvest import read_harvest
    from lcopt.times.timeline import span

    if args.plot:
        from lcopt.plots.style import check_picture

        check_picture(args.plot, [args.file])
    trace = read_harvest(args.file, **harvest_flags.keywords(args))
    if args.plot:
        trace.plot(args.plot)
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
        return 0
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
    if args.plot:
        print(f"Wrote {args.plot}")
    return 0

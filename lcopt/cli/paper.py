"""`lcopt demo` and `lcopt figures`: the paper's setting with both strategies, and its figures."""

import argparse

import numpy as np

from lcopt.cli import flags
from lcopt.cli.output import print_fields, print_json, proof, solution_record, with_prefix
from lcopt.offline import solve
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import STRATEGIES, Link
from lcopt.system.losses import Resistive

_DEMO = """\
50 frames of 1 s, each of which harvests 0, 50 or 100 mW. The circuit needs 10 mW, the battery
holds 30 mJ behind 5 ohm, and the channel is Rayleigh fading in 10 states, at their upper edges."""


def add_demo(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt demo`."""
    flags.add_picture(parser, "where to write the picture (default: %(default)s)", "lcopt-demo.png")
    parser.add_argument("--json", action="store_true", help="print only JSON")


def run_demo(args: argparse.Namespace) -> int:
    """Solve the setting in `_DEMO` with each strategy, print and draw."""
    from lcopt.plots.solution import plot_solutions
    from lcopt.plots.style import Canvas

    canvas = Canvas(**flags.picture_keywords(args))
    channel = Channel.gamma(shape=1, states=10, edge="upper")
    battery = Battery(capacity=0.03, losses=Resistive(resistance=5.0, voltage=1.5))
    harvest = np.random.default_rng(0).choice([0.0, 0.05, 0.1], size=50)
    solutions = {
        strategy: solve(Link(channel, battery, strategy, circuit_power=0.01), harvest)
        for strategy in STRATEGIES
    }
    plot_solutions(list(solutions.values()), args.plot, canvas)
    if args.json:
        print_json({name: solution_record(solution) for name, solution in solutions.items()})
        return 0
    print(_DEMO, end="\n\n")
    print_fields(
        (name.upper(), f"{with_prefix(solution.average_rate, 'bit/s')}, {proof(solution)}")
        for name, solution in solutions.items()
    )
    gain = solutions["lsc"].bits / solutions["ltm"].bits - 1
    print(f"\nSuperposing the layers (LSC) delivers {gain:.1%} more than taking turns (LTM).")
    print(f"Wrote {args.plot}. Next, 'lcopt init' writes a scenario of your own.")
    return 0


def add_figures(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt figures`."""
    add = parser.add_argument
    add("--out", metavar="FOLDER", default="figures", help="where to write (default: figures)")
    add("--quick", action="store_true", help="take fewer points and traces")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    flags.add_picture(parser)
    add("--json", action="store_true", help="print only JSON")


def run_figures(args: argparse.Namespace) -> int:
    """Write the figures, and name each file."""
    from lcopt.studies.figures import write_figures

    files = write_figures(
        args.out, quick=args.quick, suffix=args.format, **flags.picture_keywords(args)
    )
    if args.json:
        print_json({"files": list(files)})
    else:
        for path in files:
            print(f"Wrote {path}", flush=True)
    return 0

"""`lcopt demo`: the paper's setting, solved with both strategies."""

import argparse

from lcopt.cli import picture_flags
from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.cli.summary import proof, solution_record

SUMMARY = "Solve the paper's 50-frame setting with both strategies, and draw the schedules."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "--plot",
        metavar="FILE",
        default="lcopt-demo.png",
        help="where to write the picture (default: %(default)s)",
    )
    picture_flags.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print only JSON")


def run(args: argparse.Namespace) -> int:
    """Solve, print and draw."""
    from lcopt.plots.solution import plot_solutions
    from lcopt.plots.style import Canvas
    from lcopt.studies.demo import DESCRIPTION, solve_demo

    canvas = Canvas(**picture_flags.keywords(args))
    solutions = solve_demo()
    plot_solutions(list(solutions.values()), args.plot, canvas)
    if args.json:
        print_json({name: solution_record(solution) for name, solution in solutions.items()})
        return 0
    print(DESCRIPTION, end="\n\n")
    print_fields(
        (name.upper(), f"{with_prefix(solution.average_rate, 'bit/s')}, {proof(solution)}")
        for name, solution in solutions.items()
    )
    gain = solutions["lsc"].bits / solutions["ltm"].bits - 1
    print(f"\nSuperposing the layers (LSC) delivers {gain:.1%} more than taking turns (LTM).")
    print(f"Wrote {args.plot}. Next, 'lcopt init' writes a scenario of your own.")
    return 0

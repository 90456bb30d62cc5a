"""`lcopt solve`: the optimal schedule of a scenario."""

import argparse

from lcopt import units
from lcopt.cli import harvest_flags, picture_flags
from lcopt.cli.output import print_fields, print_json
from lcopt.cli.summary import solution_fields, solution_record
from lcopt.offline import METHODS
from lcopt.write import check_targets

SUMMARY = "Find the optimal schedule of a scenario, and prove it."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add("--method", choices=METHODS, default="auto", help="how to solve it (default: auto)")
    add("--solver", metavar="NAME", help="use only this cvxpy solver: CLARABEL, ECOS or SCS")
    add("--time-limit", metavar="TIME", help='stop after this long, such as 30 or "5 min"')
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write the schedule as CSV, one row a frame, in SI units")
    add("--plot", metavar="FILE", help="draw the schedule, as .png, .pdf or .svg")
    picture_flags.add_arguments(parser)
    add("--save", metavar="FILE", help="save the solution, for lcopt.load")
    add(
        "--harvest",
        metavar="FILE",
        help="take the harvest from this file; irradiance falls on the scenario's panel",
    )
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Solve the scenario, print and write what was asked for, and return 1 without a proof."""
    from lcopt.files.scenario import ScenarioFile
    from lcopt.write import check_csv, write_csv

    limit = args.time_limit
    if limit is not None:
        limit = units.quantity("--time-limit", limit, "s")
    scenario = ScenarioFile(args.scenario).scenario(args.harvest, harvest_flags.keywords(args))
    outputs = [path for path in (args.save, args.out, args.plot) if path is not None]
    check_targets(outputs, scenario.inputs)
    check_csv(args.out)
    look = picture_flags.keywords(args)

    solution = scenario.solve(args.method, solver=args.solver, time_limit=limit)
    if args.save:
        solution.save(args.save)
    if args.out:
        write_csv(solution.to_frame(), args.out)
    if args.plot:
        solution.plot(args.plot, **look)
    if args.json:
        print_json(solution_record(solution))
    else:
        print_fields([*solution_fields(solution), *(("Wrote", path) for path in outputs)])
    return 0 if solution.certified else 1

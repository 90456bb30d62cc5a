"""`lcopt init` and `lcopt solve`: write a scenario to start from, and find its optimal schedule."""

import argparse
import shlex
from importlib.resources import files

from lcopt import units
from lcopt.cli import flags
from lcopt.cli.output import report, solution_fields, solution_record
from lcopt.errors import InputError
from lcopt.files.scenario import ScenarioFile
from lcopt.offline import METHODS
from lcopt.write import check_target, replacing, write_csv


def add_init(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt init`."""
    parser.add_argument(
        "path", nargs="?", default="scenario.toml", help="where to write it (default: %(default)s)"
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run_init(args: argparse.Namespace) -> int:
    """Write the scenario."""
    target = check_target(args.path)
    if target.exists() and not args.force:
        raise InputError(f"{target} exists; give another name, or --force to replace it.")
    with replacing(target) as scratch:
        scratch.write_bytes(files("lcopt.cli").joinpath("scenario.toml").read_bytes())
    print(f"Wrote {target}. Edit it, then run: lcopt solve {shlex.quote(str(target))}")
    return 0


def add_solve(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt solve`."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add("--method", choices=METHODS, default="auto", help="how to solve it (default: auto)")
    add("--solver", metavar="NAME", help="use only this cvxpy solver: CLARABEL, ECOS or SCS")
    add("--time-limit", metavar="TIME", help='stop after this long, such as 30 or "5 min"')
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write the schedule as CSV, one row a frame, in SI units")
    flags.add_picture(parser, "draw the schedule, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="save the solution, for lcopt.load")
    add(
        "--harvest",
        metavar="FILE",
        help="take the harvest from this file; irradiance falls on the scenario's panel",
    )
    flags.add_harvest(parser)


def run_solve(args: argparse.Namespace) -> int:
    """Solve the scenario, print and write what was asked for, and return 1 without a proof."""
    limit = args.time_limit
    if limit is not None:
        limit = units.quantity("--time-limit", limit, "s")
    scenario = ScenarioFile(args.scenario).scenario(args.harvest, flags.harvest_keywords(args))
    outputs = [args.save, args.out, args.plot]
    picture = flags.check_outputs(args, outputs, args.out, scenario.inputs)

    solution = scenario.solve(args.method, solver=args.solver, time_limit=limit)
    if args.save:
        solution.save(args.save)
    if args.out:
        write_csv(solution.to_frame(), args.out)
    if args.plot:
        solution.plot(args.plot, **picture)
    record = solution_record(solution)
    report(args.json, record, solution_fields(solution, record), outputs)
    return 0 if solution.certified else 1

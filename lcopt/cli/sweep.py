"""`lcopt sweep`: a scenario over a grid of values."""

import argparse

from lcopt.cli import flags
from lcopt.cli.output import print_json
from lcopt.errors import InputError
from lcopt.files.scenario import ScenarioFile
from lcopt.offline import METHODS
from lcopt.online.catalogue import POLICY_NAMES
from lcopt.sweeps.run import plot_sweep, sweep
from lcopt.sweeps.scenario import parse_vary, sweep_arguments
from lcopt.write import write_csv

_MOST_ROWS = 60


def add_sweep(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt sweep`."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add(
        "--vary",
        metavar="KEY=VALUES",
        action="append",
        default=[],
        help="a key of the link, [battery] or [channel], or area or harvest_scale; a list such as "
        "capacity=10mAh,30mAh,inf, or a range FIRST:LAST:COUNT[:log]. Repeat it for a grid.",
    )
    for flag, names, remark in (
        ("--methods", METHODS, " (default: auto)"),
        ("--policies", POLICY_NAMES, ""),
    ):
        add(
            flag,
            metavar="A,B",
            action="extend",
            type=lambda text: [name.strip() for name in text.split(",")],
            help=f"any of {', '.join(names)}{remark}",
        )
    add(
        "--seeds",
        metavar="N",
        type=int,
        help="in place of the harvest, draw N traces from a model that is fitted to it",
    )
    add("--frames", metavar="K", type=int, help="frames in a drawn trace (default: the harvest's)")
    add("--store", metavar="FILE", help="keep results here as they come, and resume from them")
    add("--workers", metavar="N", type=int, help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--json", action="store_true", help="print only JSON, one object for each point")
    add("--out", metavar="FILE", help="write the table as CSV, in SI units")
    flags.add_picture(parser, "draw the average rate, as .png, .pdf or .svg")


def run_sweep(args: argparse.Namespace) -> int:
    """Run the sweep, and return 1 if any point failed or lacks its proof. Infeasible is fine."""
    file, vary = ScenarioFile(args.scenario), parse_vary(args.vary)
    scenario = file.scenario()
    picture = flags.check_outputs(
        args, [args.store, args.out, args.plot], args.out, scenario.inputs
    )
    if args.frames is not None and args.seeds is None:
        raise InputError("--frames is the length of a drawn trace; give --seeds too.")

    table = sweep(
        **sweep_arguments(file, scenario, vary, args.seeds, args.frames),
        methods=args.methods or ["auto"],
        policies=args.policies or [],
        store=args.store,
        workers=args.workers,
        client=args.scheduler,
    )
    if args.out:
        write_csv(table, args.out)
    if args.json:
        print_json(table.astype(object).where(table.notna(), None).to_dict("records"))
    else:
        shown = table.drop(columns=["upper_bound", "error"])
        shown = shown if scenario.objective else shown.drop(columns="objective")
        shown = shown if table["infeasible"].any() else shown.drop(columns="infeasible")
        number = "{:.6g}".format
        print(shown.to_string(index=False, max_rows=_MOST_ROWS, float_format=number, na_rep="-"))
        if len(table) > _MOST_ROWS and not args.out:
            print(f"{len(table):,} rows in all; --out writes every one.")
        if len(reasons := table["error"][table["infeasible"]]):
            first = reasons.iloc[0].removeprefix("InfeasibleError: ")
            print(f"{len(reasons):,} of {len(table):,} points are infeasible. The first: {first}")
    if args.plot:
        plot_sweep(table, args.plot, **picture)
    failed = table["error"].notna() & ~table["infeasible"]
    return int(failed.any() or (table["gap"].notna() & ~table["certified"]).any())

"""`lcopt simulate`: how much of the offline optimum each online policy gets."""

import argparse
import math
import warnings
from typing import Any

from lcopt.cli import harvest_flags, picture_flags, policy_flags
from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.online.catalogue import POLICY_NAMES
from lcopt.write import check_targets

SUMMARY = "Compare online policies with the offline optimum on a scenario."

_ABOVE = "A share is above 100% only because that policy falls short where the optimum may not."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    policy_flags.add_arguments(parser)
    add(
        "--policy",
        action="append",
        default=[],
        metavar="NAME",
        help=f"{', '.join(POLICY_NAMES)}, or your own as file.py:function; may be repeated "
        "(default: those that suit the trace)",
    )
    add("--saved", action="append", default=[], metavar="FILE", help="add a saved policy")
    add("--traces", type=int, metavar="N", help="score on N traces drawn from the statistics")
    add("--seed", type=int, help="the seed of those traces (default: 0)")
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write the table as CSV")
    add("--plot", metavar="FILE", help="draw the comparison")
    picture_flags.add_arguments(parser)
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Simulate the policies, and print a line for each."""
    from lcopt.studies.policy_comparison import compare_policies
    from lcopt.write import check_csv, write_csv

    setting = policy_flags.read_setting(args)
    functions = [name for name in args.policy if ":" in name]
    inputs = [*setting.inputs, *args.saved, *(name.rpartition(":")[0] for name in functions)]
    check_targets([args.out, args.plot], inputs)
    check_csv(args.out)
    look = picture_flags.keywords(args, inputs)
    setting.warn()
    if args.seed is not None and args.traces is None:
        warnings.warn(
            "--seed has no effect, since nothing is drawn at random; add --traces N to score on "
            "draws from the statistics.",
            stacklevel=1,
        )
    own = {name: policy_flags.own_policy(name) for name in functions}
    own |= {path: policy_flags.saved_policy(path) for path in args.saved}
    comparison, law, infeasible = compare_policies(
        setting.scenario.link,
        setting.scenario.harvest,
        [name for name in args.policy if name not in functions],
        own,
        history=setting.history,
        traces=args.traces,
        seed=args.seed or 0,
        constraints=setting.rules,
    )
    table = comparison.to_frame()
    if args.traces is None:
        table = table.drop(columns=["low", "high"])
    elif count := comparison.infeasible_traces:
        infeasible = f"No schedule is feasible on {count:,} draws, which the shares leave out."
    rows = table.to_dict("index")
    if args.out is not None:
        left_out = {"left_out": ", ".join(setting.left_out)} if setting.left_out else {}
        write_csv(table.assign(**left_out), args.out)
    if args.plot is not None:
        from lcopt.plots.comparison import plot_comparison
        from lcopt.plots.style import Canvas

        plot_comparison(comparison, args.plot, Canvas(**look), setting.left_out)
    if args.json:
        record = {"policies": rows, "law": repr(law), "fit": args.fit, "traces": args.traces}
        rules = {"rules": list(setting.rules), "left_out": setting.left_out}
        print_json(record | rules | {"infeasible": infeasible})
        return 0
    above = any(row["share"] > 1 and policy_flags.describe_shortfalls(row) for row in rows.values())
    fitted = args.fit or "the harvest itself"
    drawn = f"{args.traces:,} draws, with 95% intervals" if args.traces else "the harvest"
    print_fields(
        [
            ("Statistics", f"{policy_flags.describe_law(law)}, fitted to {fitted}"),
            ("Scored on", drawn),
            *setting.fields(),
            *((str(name), _score(row)) for name, row in rows.items()),
            *(("Note", note) for note in (infeasible, _ABOVE * above) if note),
            *(("Wrote", path) for path in (args.out, args.plot) if path is not None),
        ]
    )
    return 0


def _score(row: dict[Any, float]) -> str:
    if math.isnan(row["bits"]):
        return "infeasible"
    share = "" if math.isnan(row["share"]) else f"{row['share']:7.2%}  "
    text = f"{share}{with_prefix(row['average_rate'], 'bit/s')}"
    if row.get("high", 0) > row.get("low", 0):
        text += f" +/- {(row['high'] - row['low']) / (2 * row['bits']):.2%}"
    return "; ".join([text, *policy_flags.describe_shortfalls(row)])

"""`lcopt simulate`: how much of the offline optimum each online policy gets."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from lcopt.cli import harvest_flags
from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.errors import InputError
from lcopt.files.atomic import check_targets
from lcopt.online.catalogue import POLICY_NAMES

if TYPE_CHECKING:
    from lcopt.online.simulator import Observation, Policy

SUMMARY = "Compare online policies with the offline optimum on a scenario."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add(
        "--policy",
        action="append",
        default=[],
        metavar="NAME",
        help=f"{', '.join(POLICY_NAMES)}, or your own as file.py:function; may be repeated "
        "(default: those that suit the trace)",
    )
    add("--saved", action="append", default=[], metavar="FILE", help="add a saved policy")
    add("--fit", metavar="FILE", help="fit the statistics to this harvest, not to the one scored")
    add("--traces", type=int, metavar="N", help="score on N traces drawn from the statistics")
    add("--seed", type=int, default=0, help="the seed of those traces (default: 0)")
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write the table as CSV")
    add("--harvest", metavar="FILE", help="score on the harvest in this file")
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Simulate the policies, and print a line for each."""
    from lcopt.files.scenario import ScenarioFile
    from lcopt.files.spreadsheet import check_csv, write_csv
    from lcopt.studies.policy_comparison import compare_policies

    file, reading = ScenarioFile(args.scenario), harvest_flags.keywords(args)
    past = None if args.fit is None else file.scenario(args.fit, reading)
    scenario = file.scenario(args.harvest, reading if args.harvest or past is None else None)
    functions = [name for name in args.policy if ":" in name]
    sources = [name.rpartition(":")[0] for name in functions]
    check_targets([args.out], [*(past or scenario).inputs, *scenario.inputs, *args.saved, *sources])
    check_csv(args.out)
    if scenario.constraints or scenario.objective is not None or scenario.free_start:
        warnings.warn(
            "Policies follow no rules, objective or free_start, so the scenario's are left out, "
            "of the offline optimum too.",
            stacklevel=1,
        )
    table, law = compare_policies(
        scenario.link,
        scenario.harvest,
        [name for name in args.policy if name not in functions],
        _own_policies(functions, args.saved),
        history=None if past is None else past.harvest,
        traces=args.traces,
        seed=args.seed,
    )
    if args.out is not None:
        write_csv(table, args.out)
    rows = table.to_dict("index")
    if args.json:
        print_json({"policies": rows, "law": repr(law), "fit": args.fit, "traces": args.traces})
        return 0
    drawn = f"{args.traces:,} draws, with 95% intervals" if args.traces else "the harvest"
    print_fields(
        [
            ("Statistics", f"{law!r}, fitted to {args.fit or 'the harvest itself'}"),
            ("Scored on", drawn),
            *((str(name), _score(row)) for name, row in rows.items()),
            *([("Wrote", args.out)] if args.out is not None else []),
        ]
    )
    return 0


def _own_policies(functions: list[str], saved: list[str]) -> "dict[str, Policy]":
    from lcopt.files.saved import load

    policies = {name: _guarded(name) for name in functions}
    for path in saved:
        policies[path] = load(path)
        if not callable(policies[path]):
            raise InputError(f"{path} holds a solution; give a file from Stationary.save.")
    return policies


def _guarded(name: str) -> "Policy":
    """Return a user's function, with any crash of it turned into one message."""
    from lcopt.cli.functions import load_function
    from lcopt.studies.trials import describe_error

    function = load_function(name)

    def policy(observation: "Observation") -> Any:
        try:
            return function(observation)
        except Exception as error:
            cause = describe_error(error).rstrip(".")
            raise InputError(f"{name} failed in frame {observation.frame}: {cause}.") from None

    return policy


def _score(row: dict[Any, float]) -> str:
    text = f"{row['share']:7.2%}  {with_prefix(row['average_rate'], 'bit/s')}"
    if row.get("high", 0) > row.get("low", 0):
        text += f" +/- {(row['high'] - row['low']) / (2 * row['bits']):.2%}"
    return text

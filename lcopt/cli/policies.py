"""`lcopt simulate` and `lcopt export`: score online policies, and write one as a C header."""

import argparse
import math
import warnings
from typing import Any

from lcopt.cli import flags
from lcopt.cli.output import report, rule_fields, with_prefix
from lcopt.errors import InputError
from lcopt.files.c_header import checked_name
from lcopt.kernels.instance import Instance
from lcopt.online.catalogue import POLICY_NAMES, build_policy
from lcopt.online.comparison import Score
from lcopt.online.laws import HarvestModel, outline
from lcopt.online.lookup import LookupTable
from lcopt.online.node import stationary_node
from lcopt.online.simulator import simulate
from lcopt.studies.policy_comparison import compare_policies, law_for
from lcopt.system import checks
from lcopt.write import write_csv

_ABOVE = "A share is above 100% only because that policy falls short where the optimum may not."

_POLICIES = ("stationary", "mean-value", "greedy")


def add_simulate(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt simulate`."""
    add = parser.add_argument
    flags.add_setting(parser)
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
    flags.add_picture(parser, "draw the comparison")
    flags.add_harvest(parser)


def run_simulate(args: argparse.Namespace) -> int:
    """Simulate the policies, and print a line for each."""
    setting = flags.read_setting(args)
    functions = [name for name in args.policy if ":" in name]
    inputs = [*setting.inputs, *args.saved, *(name.rpartition(":")[0] for name in functions)]
    picture = flags.check_outputs(args, [args.out, args.plot], args.out, inputs)
    setting.warn()
    if args.seed is not None and args.traces is None:
        warnings.warn(
            "--seed has no effect, since nothing is drawn at random; add --traces N to score on "
            "draws from the statistics.",
            stacklevel=1,
        )
    own = {name: flags.own_policy(name) for name in functions}
    own |= {path: flags.saved_policy(path) for path in args.saved}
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
        from lcopt.plots.policies import plot_comparison
        from lcopt.plots.style import Canvas

        plot_comparison(comparison, args.plot, Canvas(**picture), setting.left_out)
    record = {"policies": rows, "law": repr(law), "fit": args.fit, "traces": args.traces}
    record |= {"rules": list(setting.rules), "left_out": setting.left_out, "infeasible": infeasible}
    above = any(row["share"] > 1 and _describe_shortfalls(row) for row in rows.values())
    fitted = args.fit or "the harvest itself"
    drawn = f"{args.traces:,} draws, with 95% intervals" if args.traces else "the harvest"
    fields = [
        ("Statistics", f"{_describe_law(law)}, fitted to {fitted}"),
        ("Scored on", drawn),
        *rule_fields(setting.rules, setting.left_out),
        *((str(name), _score(row)) for name, row in rows.items()),
        *(("Note", note) for note in (infeasible, _ABOVE * above) if note),
    ]
    report(args.json, record, fields, [args.out, args.plot])
    return 0


def _score(row: dict[Any, float]) -> str:
    if math.isnan(row["bits"]):
        return "infeasible"
    share = "" if math.isnan(row["share"]) else f"{row['share']:7.2%}  "
    text = f"{share}{with_prefix(row['average_rate'], 'bit/s')}"
    if row.get("high", 0) > row.get("low", 0):
        text += f" +/- {(row['high'] - row['low']) / (2 * row['bits']):.2%}"
    return "; ".join([text, *_describe_shortfalls(row)])


def add_export(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt export`."""
    add = parser.add_argument
    flags.add_setting(parser)
    add("--out", required=True, metavar="FILE", help="the header to write, such as policy.h")
    which = parser.add_mutually_exclusive_group().add_argument
    which(
        "--policy",
        default=_POLICIES[0],
        metavar="NAME",
        help=f"{', '.join(_POLICIES)}, or your own as file.py:function (default: {_POLICIES[0]})",
    )
    which("--saved", metavar="FILE", help="export a saved policy, with its own statistics")
    add("--levels", type=int, default=16, metavar="N", help="rows for each slot and harvest (16)")
    add("--name", help="what the C identifiers begin with (default: the file's name)")
    add("--note", action="append", default=[], metavar="TEXT", help="add to the opening comment")
    add("--csv", metavar="FILE", help="write the same rows as CSV too, in SI units")
    add("--json", action="store_true", help="print only JSON")
    flags.add_picture(parser, "draw what the header does on the harvest")
    flags.add_harvest(parser)


def run_export(args: argparse.Namespace) -> int:
    """Write the header, and report its size and what it does on the scenario's harvest."""
    if args.saved is not None and args.fit is not None:
        raise InputError("A saved policy has its own statistics; leave out --fit or --saved.")
    setting = flags.read_setting(args)
    inputs = [*setting.inputs, *filter(None, [args.saved, args.policy.rpartition(":")[0]])]
    picture = flags.check_outputs(args, [args.out, args.csv, args.plot], args.csv, inputs)
    checked_name(args.name, args.out)
    setting.warn()

    table, left_out = _table(args, setting), ", ".join(setting.left_out)
    warning = [f"Left out of this policy: {left_out}."] * bool(left_out)
    header = table.to_c(args.out, name=args.name, notes=[*args.note, *warning])
    replayed = simulate(table.link, header.table, setting.scenario.harvest, setting.rules)
    score = Score.of(replayed)._asdict()
    if args.csv is not None:
        rows = header.table.to_frame()
        write_csv(rows.assign(left_out=left_out) if left_out else rows, args.csv)
    if args.plot is not None:
        from lcopt.plots.policies import plot_run
        from lcopt.plots.style import Canvas

        plot_run(replayed, args.plot, Canvas(**picture), setting.left_out)
    policy = args.saved or args.policy
    names = ("path", "name", "bytes", "rows", "loss", "units", "layers")
    record: dict[str, Any] = {name: getattr(header, name) for name in names}
    record |= {"policy": policy, "law": repr(table.law), "fit": args.fit}
    record |= {"rules": list(table.constraints), "left_out": setting.left_out}
    record |= {"average_rate": replayed.average_rate, **score}
    source = args.saved or args.fit or "the harvest itself"
    harvested = "J" if outline(table.law).packets else "W"
    symbols = {"harvest": harvested, "level": "J", "time": "s", "power": "W"}
    units = (f"{name} {with_prefix(size, symbols[name])}" for name, size in header.units.items())
    short = _describe_shortfalls(score) or ["no shortfall"]
    fields = [
        ("Policy", policy),
        ("Statistics", f"{_describe_law(table.law)}, from {source}"),
        *rule_fields(setting.rules, setting.left_out),
        ("Table", f"{header.rows:,} rows in {header.bytes:,} bytes"),
        ("Units", ", ".join(units)),
        ("Loses", f"{header.loss:.2%} of the policy's bits on the harvest"),
        ("Gets", "; ".join([with_prefix(replayed.average_rate, "bit/s"), *short])),
    ]
    report(args.json, record, fields, [args.out, args.csv, args.plot])
    return 0


def _table(args: argparse.Namespace, setting: flags.Setting) -> LookupTable:
    """Return the table of the policy that the flags name, measured on the scenario's harvest."""
    instance = Instance.of(setting.scenario.link, setting.scenario.harvest)
    link, source, rules = instance.link, instance.source, setting.rules
    policy: Any = None if args.saved is None else flags.saved_policy(args.saved)
    law = law_for(instance, setting.history) if policy is None else policy.law
    stationary_node(link, law, rules, "A lookup table")
    if ":" in args.policy:
        policy = flags.own_policy(args.policy)
    elif policy is None:
        policy = build_policy(
            checks.choice("policy", args.policy, _POLICIES), link, source, law, rules
        )
    return LookupTable(
        policy, levels=args.levels, harvest=source, link=link, law=law, constraints=rules
    )


def _describe_law(law: HarvestModel) -> str:
    """Return a model of the harvest in a few words."""
    slots, outlooks, states = outline(law).transitions.shape
    kind = f"independent frames with {states} value{'s' * (states > 1)}"
    if outlooks > 1 or slots > 1:
        kind = f"a chain of {states} states" + f" in {slots:,} slots" * (slots > 1)
    return f"{kind}, mean {with_prefix(law.mean, 'J' if outline(law).packets else 'W')}"


def _describe_shortfalls(score: Any) -> list[str]:
    """Return what fell short, from a mapping with any of the fields of a `Score`."""

    def frames(name: str) -> str:
        count = score[name]
        return f"{count:,.{0 if count == round(count) else 2}f} frame{'s' * (count != 1)}"

    found = []
    if score.get("unserved_frames"):
        energy = with_prefix(score["unserved_energy"], "J", 3)
        found.append(f"{energy} unserved in {frames('unserved_frames')}")
    if score.get("missed_frames"):
        found.append(f"rate missed in {frames('missed_frames')}")
    if score.get("below_reserve_frames"):
        found.append(f"below the reserve in {frames('below_reserve_frames')}")
    return found

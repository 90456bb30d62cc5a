"""`lcopt export`: turn a policy for a scenario into a C header for a microcontroller."""

import argparse
from typing import TYPE_CHECKING, Any

from lcopt.cli import harvest_flags, picture_flags, policy_flags
from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.errors import InputError
from lcopt.online.laws import outline
from lcopt.write import check_targets

if TYPE_CHECKING:
    from lcopt.online.lookup import LookupTable

SUMMARY = "Write a policy for a scenario as a lookup table in one C99 header."

_POLICIES = ("stationary", "mean-value", "greedy")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    policy_flags.add_arguments(parser)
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
    add("--plot", metavar="FILE", help="draw what the header does on the harvest")
    picture_flags.add_arguments(parser)
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Write the header, and report its size and what it does on the scenario's harvest."""
    from lcopt.files.c_header import checked_name
    from lcopt.online.comparison import Score
    from lcopt.online.simulator import simulate
    from lcopt.write import check_csv, write_csv

    if args.saved is not None and args.fit is not None:
        raise InputError("A saved policy has its own statistics; leave out --fit or --saved.")
    setting = policy_flags.read_setting(args)
    inputs = [*setting.inputs, *filter(None, [args.saved, args.policy.rpartition(":")[0]])]
    check_targets([args.out, args.csv, args.plot], inputs)
    check_csv(args.csv)
    checked_name(args.name, args.out)
    look = picture_flags.keywords(args, inputs)
    setting.warn()

    table, left_out = _table(args, setting), ", ".join(setting.left_out)
    warning = [f"Left out of this policy: {left_out}."] * bool(left_out)
    header = table.to_c(args.out, name=args.name, notes=[*args.note, *warning])
    flashed = simulate(table.link, header.table, setting.scenario.harvest, setting.rules)
    score = Score.of(flashed)._asdict()
    if args.csv is not None:
        rows = header.table.to_frame()
        write_csv(rows.assign(left_out=left_out) if left_out else rows, args.csv)
    if args.plot is not None:
        from lcopt.plots.run import plot_run
        from lcopt.plots.style import Canvas

        plot_run(flashed, args.plot, Canvas(**look), setting.left_out)
    policy = args.saved or args.policy
    if args.json:
        fields = ("path", "name", "bytes", "rows", "loss", "units", "layers")
        record: dict[str, Any] = {name: getattr(header, name) for name in fields}
        record |= {"policy": policy, "law": repr(table.law), "fit": args.fit}
        record |= {"rules": list(table.constraints), "left_out": setting.left_out}
        print_json(record | {"average_rate": flashed.average_rate} | score)
        return 0
    source = args.saved or args.fit or "the harvest itself"
    symbols = {
        "harvest": "J" if outline(table.law).packets else "W",
        "level": "J",
        "time": "s",
        "power": "W",
    }
    units = (f"{name} {with_prefix(size, symbols[name])}" for name, size in header.units.items())
    short = policy_flags.describe_shortfalls(score) or ["no shortfall"]
    print_fields(
        [
            ("Policy", policy),
            ("Statistics", f"{policy_flags.describe_law(table.law)}, from {source}"),
            *setting.fields(),
            ("Table", f"{header.rows:,} rows in {header.bytes:,} bytes"),
            ("Units", ", ".join(units)),
            ("Loses", f"{header.loss:.2%} of the policy's bits on the harvest"),
            ("Gets", "; ".join([with_prefix(flashed.average_rate, "bit/s"), *short])),
            *(("Wrote", path) for path in (args.out, args.csv, args.plot) if path is not None),
        ]
    )
    return 0


def _table(args: argparse.Namespace, setting: policy_flags.Setting) -> "LookupTable":
    """Return the table of the policy that the flags name, measured on the scenario's harvest."""
    from lcopt.online.bellman import stationary_node
    from lcopt.online.catalogue import build_policy
    from lcopt.online.lookup import LookupTable
    from lcopt.studies.policy_comparison import law_for
    from lcopt.system import checks
    from lcopt.system.instance import Instance

    instance = Instance.of(setting.scenario.link, setting.scenario.harvest)
    link, source, rules = instance.link, instance.source, setting.rules
    policy: Any = None if args.saved is None else policy_flags.saved_policy(args.saved)
    law = law_for(instance, setting.history) if policy is None else policy.law
    stationary_node(link, law, rules, "A lookup table")
    if ":" in args.policy:
        policy = policy_flags.own_policy(args.policy)
    elif policy is None:
        policy = build_policy(
            checks.choice("policy", args.policy, _POLICIES), link, source, law, rules
        )
    return LookupTable(
        policy, levels=args.levels, harvest=source, link=link, law=law, constraints=rules
    )

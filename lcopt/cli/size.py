"""`lcopt size`: the least battery, panel or time with which a scenario's demands are met."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from lcopt import units
from lcopt.cli import harvest_flags, picture_flags, policy_flags
from lcopt.errors import InputError
from lcopt.online.catalogue import POLICY_NAMES
from lcopt.write import check_targets

if TYPE_CHECKING:
    from lcopt.files.scenario import Scenario

SUMMARY = "Find the least battery, panel or time that meets a scenario's load and rules."

_QUANTITIES = ("capacity", "area", "harvest_scale", "time", "trade_off")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add(
        "quantity",
        nargs="?",
        default="capacity",
        type=lambda word: word.replace("-", "_"),
        choices=_QUANTITIES,
        help="what to size (default: capacity); trade_off gives the least capacity for each panel",
    )
    add("--bits", help='the bits that must be delivered in all, such as 5e6 or "5 Mbit"')
    add("--tolerance", help="the bracket's relative width (default: 1e-4; for a policy, 1e-2)")
    add(
        "--policy",
        metavar="NAME",
        help=f"size for a policy: {', '.join(POLICY_NAMES)}, or your own as file.py:function",
    )
    add("--missed", metavar="SHARE", help='the frames that the policy may miss, such as "0.2 %%"')
    add("--fit", metavar="FILE", help="fit the policy's statistics to this harvest")
    add(
        "--panels",
        metavar="LIST",
        help='for trade_off: scales or areas, such as 0.5,1,2 or "1 cm^2, 2 cm^2"',
    )
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write the sized node's schedule, or the trade-off, as CSV")
    add(
        "--plot",
        metavar="FILE",
        help="draw the deciding stretch or the trade-off, as .png, .pdf or .svg",
    )
    picture_flags.add_arguments(parser)
    add("--harvest", metavar="FILE", help="take the harvest from this file")
    harvest_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Size the node, print and write the answer, and return 1 if an offline one lacks its proof."""
    from lcopt.cli import size_summary
    from lcopt.files.scenario import ScenarioFile
    from lcopt.files.scenario_battery import read_voltages
    from lcopt.studies.sizing.request import size
    from lcopt.studies.sizing.tradeoff import trade_off
    from lcopt.write import check_csv, write_csv

    _check_flags(args)
    setting = policy_flags.read_setting(args)
    scenario, own = setting.scenario, (args.policy or "").rpartition(":")[0]
    inputs = [*setting.inputs, *([own] if own else [])]
    check_targets([args.out, args.plot], inputs)
    check_csv(args.out)
    look = picture_flags.keywords(args, inputs)
    if args.quantity == "area":
        _area_of(scenario)
    options, left_out = _options(args, setting)
    voltages = read_voltages(ScenarioFile(args.scenario).top.section("battery"))
    about = size_summary.About(scenario.area, voltages, options, args.policy, left_out)

    link, harvest = scenario.link, scenario.harvest
    found: Any
    if args.quantity == "trade_off":
        scales = None if args.panels is None else _scales(args.panels, scenario)
        found = trade_off(link, harvest, scales, area=scenario.area, **options)
        tabled, proven = found, True
    else:
        quantity = "harvest_scale" if args.quantity == "area" else args.quantity
        found = size(link, harvest, quantity, **options)
        tabled, proven = found.solution, found.certified
    if args.out:
        extra = {"left_out": ", ".join(left_out)} if left_out else {}
        write_csv(tabled.to_frame().assign(**extra), args.out)
    if args.plot:
        found.plot(args.plot, **look)
    show = size_summary.print_trade_off if tabled is found else size_summary.print_size
    show(found, about, None if args.json else [path for path in (args.out, args.plot) if path])
    return 0 if proven or args.policy else 1


def _check_flags(args: argparse.Namespace) -> None:
    if args.policy is None and (args.missed is not None or args.fit is not None):
        raise InputError("--missed and --fit describe a policy; add --policy stationary.")
    if args.panels is not None and args.quantity != "trade_off":
        raise InputError("--panels lists the panels of a trade-off; ask for trade_off.")


def _options(args: argparse.Namespace, setting: policy_flags.Setting) -> tuple[Any, list[str]]:
    """Return the keywords of `lcopt.size`, and the names of what they leave out."""
    scenario = setting.scenario
    options: dict[str, Any] = {
        name: units.quantity(f"--{name}", text, unit)
        for name, unit in (("bits", "bit"), ("tolerance", ""), ("missed", ""))
        if (text := getattr(args, name)) is not None
    }
    if args.policy is None:
        if scenario.objective is not None:
            warnings.warn(
                "The objective has no bearing on a size, so it is left out.", stacklevel=1
            )
        options |= {"constraints": scenario.constraints, "free_start": scenario.free_start}
        return options, ["objective"] * (scenario.objective is not None)
    setting.warn()
    options |= {"constraints": setting.rules, "policy": args.policy, "history": setting.history}
    if ":" in args.policy:
        policy = policy_flags.own_policy(args.policy)
        options["policy"] = lambda _link, _law: policy
    return options, setting.left_out


def _scales(text: str, scenario: "Scenario") -> list[float]:
    return [
        units.quantity("--panels", each, "m^2") / _area_of(scenario)
        if units.measures(each, "m^2")
        else units.quantity("--panels", each, "")
        for each in map(str.strip, text.split(","))
    ]


def _area_of(scenario: "Scenario") -> float:
    if not scenario.area:
        raise InputError(
            "The scenario's harvest is not read through a panel with an area. Size harvest_scale "
            "in its place, which multiplies the harvest."
        )
    return scenario.area

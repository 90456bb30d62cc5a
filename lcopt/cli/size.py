"""`lcopt size`: the least battery, panel or time with which a scenario's demands are met."""

import argparse
import itertools
import math
import warnings
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from lcopt import units
from lcopt.cli import flags
from lcopt.cli.output import report, rule_fields, with_prefix
from lcopt.errors import InputError
from lcopt.files.scenario import Scenario, ScenarioFile
from lcopt.files.scenario_battery import read_voltages
from lcopt.kernels.instance import Instance
from lcopt.online.catalogue import POLICY_NAMES
from lcopt.results.size import Size
from lcopt.results.solution import Solution
from lcopt.sizing.size import size
from lcopt.sizing.tradeoff import TradeOff, trade_off
from lcopt.times.timeline import span
from lcopt.write import write_csv

_QUANTITIES = ("capacity", "area", "harvest_scale", "time", "trade_off")

_LABELS = {"capacity": "Least capacity", "harvest_scale": "Least harvest", "time": "Least time"}
_DIGITS = 6


def add_size(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt size`."""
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
    flags.add_picture(parser, "draw the deciding stretch or the trade-off, as .png, .pdf or .svg")
    add("--harvest", metavar="FILE", help="take the harvest from this file")
    flags.add_harvest(parser)


def run_size(args: argparse.Namespace) -> int:
    """Size the node, print and write the answer, and return 1 if an offline one lacks its proof."""
    if args.policy is None and (args.missed is not None or args.fit is not None):
        raise InputError("--missed and --fit describe a policy; add --policy stationary.")
    if args.panels is not None and args.quantity != "trade_off":
        raise InputError("--panels lists the panels of a trade-off; ask for trade_off.")
    setting = flags.read_setting(args)
    scenario, own = setting.scenario, (args.policy or "").rpartition(":")[0]
    inputs = [*setting.inputs, *([own] if own else [])]
    picture = flags.check_outputs(args, [args.out, args.plot], args.out, inputs)
    if args.quantity == "area":
        _area_of(scenario)
    request = _Request(args, setting)

    link, harvest, options = scenario.link, scenario.harvest, request.options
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
        extra = {"left_out": ", ".join(request.left_out)} if request.left_out else {}
        write_csv(tabled.to_frame().assign(**extra), args.out)
    if args.plot:
        found.plot(args.plot, **picture)
    answer = _trade_off_fields if tabled is found else _size_fields
    fields = itertools.chain(request.fields(), answer(found, request))
    report(args.json, _record(found, request) | request.record(), fields, [args.out, args.plot])
    return 0 if proven or args.policy else 1


def _scales(text: str, scenario: Scenario) -> list[float]:
    return [
        units.quantity("--panels", each, "m^2") / _area_of(scenario)
        if units.measures(each, "m^2")
        else units.quantity("--panels", each, "")
        for each in map(str.strip, text.split(","))
    ]


def _area_of(scenario: Scenario) -> float:
    if not scenario.area:
        raise InputError(
            "The scenario's harvest is not read through a panel with an area. Size harvest_scale "
            "in its place, which multiplies the harvest."
        )
    return scenario.area


class _Request:
    """What was asked.

    Attributes:
        area: The scenario's panel, m², if it has one.
        voltages: Those of the scenario's battery.
        options: The keywords of `lcopt.size`.
        policy: The policy's name; None for the offline optimum.
        left_out: What the scenario asks for and the size leaves out.
    """

    def __init__(self, args: argparse.Namespace, setting: flags.Setting) -> None:
        scenario, self.policy = setting.scenario, args.policy
        self.options: dict[str, Any] = {
            name: units.quantity(f"--{name}", text, unit)
            for name, unit in (("bits", "bit"), ("tolerance", ""), ("missed", ""))
            if (text := getattr(args, name)) is not None
        }
        if args.policy is None:
            self.left_out = ["objective"] * (scenario.objective is not None)
            self.options.update(constraints=scenario.constraints, free_start=scenario.free_start)
            if self.left_out:
                message = "The objective has no bearing on a size, so it is left out."
                warnings.warn(message, stacklevel=1)
        else:
            setting.warn()
            self.left_out = setting.left_out
            own = flags.own_policy(args.policy) if ":" in args.policy else None
            policy = args.policy if own is None else lambda _link, _law: own
            self.options.update(constraints=setting.rules, policy=policy, history=setting.history)
        self.area = scenario.area
        self.voltages = read_voltages(ScenarioFile(args.scenario).top.section("battery"))

    def record(self) -> dict[str, Any]:
        """Return it for JSON."""
        asked = {"bits_due": self.options.get("bits"), "missed": self.options.get("missed")}
        rules = {"rules": list(self.options["constraints"]), "left_out": self.left_out}
        return {"policy": self.policy, **asked, **rules}

    def fields(self) -> Iterator[tuple[str, str]]:
        """Yield it as lines of a summary."""
        if self.policy is None:
            yield "Sized for", "the offline optimum, which knows the harvest in advance"
        else:
            missed = self.options.get("missed")
            allowed = f"{100 * missed:g}% of the frames" if missed else "no frame"
            yield "Sized for", f"the policy {self.policy}, which may miss {allowed}"
        yield from rule_fields(self.options["constraints"], self.left_out)
        if bits := self.options.get("bits"):
            yield "Bits due", f"{bits:.8g}"


def _size_fields(found: Size, request: _Request) -> Iterator[tuple[str, str]]:
    """Yield a size as lines of a summary."""
    solution, name = found.solution, found.quantity
    yield _LABELS[name], _size(name, found.value, request, ROUND_CEILING)
    if request.policy and found.too_small > found.lower_bound:
        yield "Too small", _size(name, found.too_small, request, ROUND_FLOOR)
    if found.lower_bound:
        bound = _size(name, found.lower_bound, request, ROUND_FLOOR)
        yield "Proof", f"no schedule manages with less than {bound}"
    if stretch := found.describe_stretch():
        yield "Decided by", stretch
    rate = with_prefix(solution.average_rate, "bit/s", 6)
    yield "At that size", f"{solution.bits:.8g} bits, {rate}"
    if not isinstance(solution, Solution):
        yield "Frames missed", f"{solution.short_frames.size:,} of {len(solution.harvest):,}"
    elif solution.free_start:
        yield "Starting at", with_prefix(solution.link.battery.initial, "J")
    if found.reason:
        yield "Note", found.reason


def _trade_off_fields(found: TradeOff, request: _Request) -> Iterator[tuple[str, str]]:
    """Yield a trade-off as lines of a summary."""
    yield "Panel" if request.area else "Harvest", "Least capacity"
    for scale, value, bound in zip(
        found.harvest_scale, found.capacity, found.lower_bound, strict=True
    ):
        text = "none is enough" if math.isinf(bound) else "none that was tried is enough"
        if math.isfinite(value):
            text = _size("capacity", value, request, ROUND_CEILING)
        panel = f"{request.area * scale * 1e4:.4g} cm^2" if request.area else f"times {scale:g}"
        yield panel, text


def _record(found: Size | TradeOff, request: _Request) -> dict[str, Any]:
    if isinstance(found, TradeOff):
        return {"trade_off": found.to_frame().to_dict("records")}
    solution = found.solution
    names = ("quantity", "value", "lower_bound", "too_small", "tolerance", "certified", "reason")
    record = {name: getattr(found, name) for name in names}
    if found.quantity == "harvest_scale" and request.area:
        record["area"] = request.area * found.value
        record["area_lower_bound"] = request.area * found.lower_bound
    record["stretch"] = None
    if found.stretch:
        instance, (first, last) = Instance(solution.link, solution.harvest), found.stretch
        times = {"start": instance.time_of(first), "end": instance.time_of(last + 1)}
        record["stretch"] = {"first_frame": first, "last_frame": last, **times}
    record |= {"bits": solution.bits, "initial": solution.link.battery.initial}
    if not isinstance(solution, Solution):
        record["short_frames"] = solution.short_frames.size
    return record


def _size(quantity: str, value: float, request: _Request, rounding: str) -> str:
    """Return a size in the units that an engineer orders by, rounded to the side that is true."""

    def shown(number: float, unit: str, digits: int = _DIGITS) -> str:
        rounded = float(Context(digits, rounding).create_decimal(Decimal(f"{number:.15g}")))
        return (
            with_prefix(rounded, unit, digits) if unit in ("J", "F", "Ah") else f"{rounded:g}{unit}"
        )

    if quantity == "time":
        return shown(value, " s") + f" ({span(value)})" * (value >= 60)
    if quantity == "harvest_scale":
        times = shown(value, " times the scenario's")
        return (
            f"a panel of {shown(request.area * value * 1e4, ' cm^2')} ({times})"
            if request.area
            else times
        )
    text, (nominal, full) = shown(value, "J"), (request.voltages.nominal, request.voltages.full)
    if full is not None:
        return f"{text} ({shown(value / request.voltages.capacitor_energy(1.0, full), 'F', 4)})"
    if nominal is not None:
        return f"{text} ({shown(value / nominal / 3600, 'Ah', 4)} at {nominal:g} V)"
    return text

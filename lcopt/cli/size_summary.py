"""A size and a trade-off as `lcopt size` prints them, for a reader and as JSON."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any, NamedTuple

from lcopt.cli.output import print_fields, print_json, with_prefix
from lcopt.files.scenario_battery import Voltages
from lcopt.results.solution import Solution
from lcopt.studies.sizing.result import Size
from lcopt.studies.sizing.tradeoff import TradeOff
from lcopt.system.instance import Instance
from lcopt.times.timeline import span

_LABELS = {"capacity": "Least capacity", "harvest_scale": "Least harvest", "time": "Least time"}
_DIGITS = 6


class About(NamedTuple):
    """What was asked.

    Attributes:
        area: The scenario's panel, m², if it has one.
        voltages: Those of the scenario's battery.
        options: The keywords of `lcopt.size`.
        policy: The policy's name; None for the offline optimum.
        left_out: What the scenario asks for and the size leaves out.
    """

    area: float | None
    voltages: Voltages
    options: Mapping[str, Any]
    policy: str | None
    left_out: list[str]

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
        if rules := self.options["constraints"]:
            yield "Rules kept", ", ".join(rules)
        if self.left_out:
            yield "Left out", ", ".join(self.left_out)
        if bits := self.options.get("bits"):
            yield "Bits due", f"{bits:.8g}"


def print_size(found: Size, about: About, written: Sequence[str] | None) -> None:
    """Print a size with the files that were `written`, or as JSON if that is None."""
    if written is None:
        print_json(_record(found, about))
        return
    solution, name = found.solution, found.quantity
    fields = [*about.fields(), (_LABELS[name], _size(name, found.value, about, ROUND_CEILING))]
    if about.policy and found.too_small > found.lower_bound:
        fields.append(("Too small", _size(name, found.too_small, about, ROUND_FLOOR)))
    if found.lower_bound:
        bound = _size(name, found.lower_bound, about, ROUND_FLOOR)
        fields.append(("Proof", f"no schedule manages with less than {bound}"))
    if stretch := found.describe_stretch():
        fields.append(("Decided by", stretch))
    rate = with_prefix(solution.average_rate, "bit/s", 6)
    fields.append(("At that size", f"{solution.bits:.8g} bits, {rate}"))
    if not isinstance(solution, Solution):
        short = f"{solution.short_frames.size:,} of {len(solution.harvest):,}"
        fields.append(("Frames missed", short))
    elif solution.free_start:
        fields.append(("Starting at", with_prefix(solution.link.battery.initial, "J")))
    fields += [("Note", found.reason)] if found.reason else []
    print_fields([*fields, *(("Wrote", path) for path in written)])


def print_trade_off(found: TradeOff, about: About, written: Sequence[str] | None) -> None:
    """Print a trade-off with the files that were `written`, or as JSON if that is None."""
    if written is None:
        print_json({"trade_off": found.to_frame().to_dict("records"), **about.record()})
        return
    rows = [("Panel" if about.area else "Harvest", "Least capacity")]
    for scale, value, bound in zip(
        found.harvest_scale, found.capacity, found.lower_bound, strict=True
    ):
        text = "none is enough" if math.isinf(bound) else "none that was tried is enough"
        if math.isfinite(value):
            text = _size("capacity", value, about, ROUND_CEILING)
        panel = f"{about.area * scale * 1e4:.4g} cm^2" if about.area else f"times {scale:g}"
        rows.append((panel, text))
    print_fields([*about.fields(), *rows, *(("Wrote", path) for path in written)])


def _record(found: Size, about: About) -> dict[str, Any]:
    solution = found.solution
    names = ("quantity", "value", "lower_bound", "too_small", "tolerance", "certified", "reason")
    record = {name: getattr(found, name) for name in names}
    if found.quantity == "harvest_scale" and about.area:
        record["area"] = about.area * found.value
        record["area_lower_bound"] = about.area * found.lower_bound
    record["stretch"] = None
    if found.stretch:
        instance, (first, last) = Instance(solution.link, solution.harvest), found.stretch
        times = {"start": instance.time_of(first), "end": instance.time_of(last + 1)}
        record["stretch"] = {"first_frame": first, "last_frame": last, **times}
    record |= {"bits": solution.bits, "initial": solution.link.battery.initial}
    if not isinstance(solution, Solution):
        record["short_frames"] = solution.short_frames.size
    return record | about.record()


def _size(quantity: str, value: float, about: About, rounding: str) -> str:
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
            f"a panel of {shown(about.area * value * 1e4, ' cm^2')} ({times})"
            if about.area
            else times
        )
    text, (nominal, full) = shown(value, "J"), (about.voltages.nominal, about.voltages.full)
    if full is not None:
        return f"{text} ({shown(value / about.voltages.capacitor_energy(1.0, full), 'F', 4)})"
    if nominal is not None:
        return f"{text} ({shown(value / nominal / 3600, 'Ah', 4)} at {nominal:g} V)"
    return text

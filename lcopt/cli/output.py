"""What the commands print alike, for a reader and as JSON: values, and a solution in brief."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.results.solution import Solution
from lcopt.results.table import energy_uses
from lcopt.results.wording import (
    describe_dual,
    dual_unit,
    maximises_bits,
    objective_name,
    objective_unit,
)
from lcopt.system.harvest import describe_length
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame
from lcopt.times.timeline import span
from lcopt.units import prefix

_KEYS = (
    "bits",
    "average_rate",
    "objective",
    "upper_bound",
    "gap",
    "certified",
    "tolerance",
    "method",
    "reason",
    "duals",
    "rule_cost",
    "attempts",
)

_USES = {
    "radiated_energy": "radiated",
    "amplifier_loss": "amplifier",
    "circuit_energy": "circuit",
    "sleep_energy": "sleep load",
    "battery_loss": "battery losses",
    "final_level": "left in the battery",
}


def print_json(value: Any) -> None:
    """Print `value` as strict JSON. Arrays become lists, and non-finite numbers null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    """Print (label, text) pairs as two aligned columns."""
    rows = list(fields)
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"{label:<{width}}  {text}")


def report(
    as_json: bool, record: Any, fields: Iterable[tuple[str, str]], written: Iterable[Any] = ()
) -> None:
    """Print `record` as JSON, or else `fields` and the files that were `written`."""
    if as_json:
        print_json(record)
    else:
        print_fields([*fields, *(("Wrote", path) for path in written if path)])


def rule_fields(kept: Iterable[str], left_out: Iterable[str]) -> list[tuple[str, str]]:
    """Return the lines that say which rules are kept and which are not."""
    lines = [("Rules kept", kept), ("Left out", left_out)]
    return [(label, ", ".join(names)) for label, names in lines if names]


def with_prefix(value: float, unit: str, digits: int = 4) -> str:
    """Return an SI value with a prefix, such as "30 mJ" for 0.03 J."""
    value = float(f"{value:.{digits}g}")
    size, letter = prefix(value)
    return f"{value / size:.{digits}g} {letter.replace('µ', 'u')}{unit}"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def solution_record(solution: Solution) -> dict[str, Any]:
    """Return the solution's figures under its own names, and then what was solved."""
    link, harvest, level = solution.link, solution.harvest, solution.schedule.level
    assert level is not None
    instance = Instance(link, harvest)
    snr, uses = instance.mean_snr, energy_uses(instance, solution.schedule)
    energy = {name: float(joules.sum()) for name, joules in uses.items()}
    return {name: getattr(solution, name) for name in _KEYS} | {
        "strategy": link.strategy,
        "timing": link.timing,
        "frames": instance.frames,
        "frame_length": link.frame_length,
        "initial": link.battery.initial,
        "harvested_energy": float(np.sum(instance.source.energy)),
        "mean_snr_db": 10 * math.log10(snr) if snr else -math.inf,
        "notes": [*harvest.notes, *getattr(link.channel, "notes", ())],
        "total_time": instance.total_time,
        "energy": energy | {"final_level": float(level[-1])},
        "dual_units": {name: dual_unit(solution, name) for name in solution.duals},
    }


def solution_fields(solution: Solution, record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the lines of the summary, as (label, text). `record` is the `solution_record`."""
    instance, snr = Instance(solution.link, solution.harvest), record["mean_snr_db"]
    yield from _instance_fields(instance, record["harvested_energy"])
    doubt = " (unusual: check the units)" if math.isfinite(snr) and not -40 < snr < 70 else ""
    yield "Mean SNR", f"{snr:.1f} dB{doubt}"
    yield "Bits", f"{solution.bits:.8g}"
    yield "Average rate", with_prefix(solution.average_rate, "bit/s", 6)
    if not maximises_bits(solution):
        named = f" bits ({objective_name(solution)})" if objective_unit(solution) else ""
        yield "Objective", f"{solution.objective:.8g}{named}"
    yield "Upper bound", f"{solution.upper_bound:.8g}"
    yield "Proof", f"{proof(solution)}, by the {solution.method} method"
    if solution.reason:
        yield "Reason", solution.reason
    if solution.rule_cost is not None:
        free = solution.objective + solution.rule_cost
        share = (
            f" ({solution.rule_cost / free:.2%} of the optimum without them)" if free > 0 else ""
        )
        unit = " bits" if objective_unit(solution) else ""
        yield "Cost of the rules", f"{solution.rule_cost:.6g}{unit}{share}"
    for name in solution.duals:
        yield f"Dual of {name}", describe_dual(solution, name)
    if shares := _energy_shares(record["energy"]):
        yield "Energy", shares
    for note in record["notes"]:
        yield "Note", note


def proof(solution: Solution) -> str:
    """Say whether `solution` is certified, with its gap."""
    return f"{'certified' if solution.certified else 'NOT certified'} with gap {solution.gap:.1e}"


def _instance_fields(instance: Instance, energy: float) -> Iterator[tuple[str, str]]:
    link, battery = instance.link, instance.link.battery
    layers = _count(link.channel.layers, "layer")
    yield "Link", f"{link.strategy.upper()}, {link.timing}, {layers}"
    yield (
        "Packets" if isinstance(instance.source, Packets) else "Harvest",
        f"{_count(instance.frames, 'frame')} of {describe_length(link.frame_length)}, "
        f"{with_prefix(energy / instance.total_time, 'W')} on average, "
        f"{with_prefix(energy, 'J')} in all",
    )
    capacity = "unlimited" if math.isinf(battery.capacity) else with_prefix(battery.capacity, "J")
    yield "Battery", f"{capacity}, starting at {with_prefix(battery.initial, 'J')}"
    if battery.leakage:
        number, _, unit = span(math.log(2) / battery.leakage).partition(" ")
        half_life = f"{float(number):.3g} {unit}"
        yield "Leakage", f"{battery.leakage:.4g} per second, which halves the level in {half_life}"
    if instance.has_load:
        yield "Sleep load", _range(link.sleep_power, lambda watts: with_prefix(watts, "W"))
    if link.amplifier_efficiency != 1:
        yield "Amplifier", f"{100 * link.amplifier_efficiency:.4g}% efficient"
    if "path_gain" in instance.beyond_the_paper:
        yield "Path gain", _path_gain(instance)


def _path_gain(instance: Instance) -> str:
    linked = instance.gain[instance.gain > 0]
    parts = [_range(10 * np.log10(linked), "{:.1f} dB".format)] if linked.size else []
    if dark := instance.frames - linked.size:
        parts.append(f"no link in {_count(dark, 'frame')}")
    return ", ".join(parts)


def _range(values: PerFrame, text: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys(text(float(end(values))) for end in (np.min, np.max)))


def _energy_shares(uses: Mapping[str, float]) -> str:
    """List where the harvest and the initial level went, for shares that round to 0.1% or more."""
    total = sum(uses.values())
    shown = {name: joules for name, joules in uses.items() if joules > 5e-4 * total > 0}
    return ", ".join(f"{_USES.get(name, name)} {x / total:.1%}" for name, x in shown.items())


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

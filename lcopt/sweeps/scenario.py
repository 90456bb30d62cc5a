"""A sweep's values as the command line writes them: a scenario's keys, with units."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.files.scenario import Scenario, ScenarioFile
from lcopt.files.scenario_battery import LOSS_KEYS
from lcopt.online.catalogue import fit_law
from lcopt.sweeps.axes import HARVEST_SCALE
from lcopt.sweeps.setup import MOST_POINTS
from lcopt.system import checks
from lcopt.system.harvest import as_trace
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link

#: What each key takes: numbers in a unit, whole numbers, or one of some words.
_KEYS: dict[str, Any] = {
    "strategy": STRATEGIES,
    "timing": TIMINGS,
    **{each.name: each.unit for each in QUANTITIES if each.part == "link"},
    "snr_gap": "dB",
    HARVEST_SCALE: "",
    "battery.capacity": "J",
    "battery.initial": "J",
    **{
        f"battery.{key}": unit
        for model, keys in LOSS_KEYS.items()
        if model != "piecewise_linear"
        for key, unit in keys.items()
    },
    **dict.fromkeys((f"channel.{k}" for k in ("shape", "m", "k_factor", "mean", "truncation")), ""),
    "channel.states": int,
    "channel.edge": ("lower", "upper"),
    "channel.path_loss": "dB",
}
_DOTTED = {key.rpartition(".")[2]: key for key in _KEYS} | {key: key for key in _KEYS}


def parse_vary(flags: Iterable[str]) -> dict[str, list[Any]]:
    """Return texts such as "capacity=1 kJ,2 kJ" or "shape=1:8:4:log" as values in SI units."""
    vary: dict[str, list[Any]] = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.partition("="))
        if name not in _DOTTED:
            short = [key for key in _DOTTED if "." not in key]
            raise InputError(
                f"--vary names {name!r}.{checks.suggest(name, short)} "
                f"Write KEY=VALUES, with a key from {', '.join(short)}."
            )
        if _DOTTED[name] in map(_DOTTED.get, vary):
            raise InputError(f"--vary names {name} twice; list all of its values in one flag.")
        if not text:
            raise InputError(
                f"--vary {name} has no values; write {name}=A,B,C or {name}=A:B:COUNT."
            )
        vary[name] = _values(f"--vary {name}", text, _KEYS[_DOTTED[name]])
    return vary


def link_builder(file: ScenarioFile, scenario: Scenario) -> Callable[..., Link]:
    """Return the function that builds the scenario's link with some of its keys changed."""
    # A model of the harvest may not know its step, so the link always does.
    step = {"frame_length": scenario.link.frame_length or scenario.harvest.step}
    return lambda **values: file.link(step | {_DOTTED[key]: v for key, v in values.items()})


def harvest_arguments(scenario: Scenario, seeds: int | None, frames: int | None) -> dict[str, Any]:
    """Return `sweep`'s keywords for the scenario's harvest, or for traces drawn like it."""
    if seeds is None:
        return {"harvest": scenario.harvest}
    trace = as_trace(scenario.harvest, scenario.link.frame_length)
    frames = len(trace) if frames is None else frames
    return {"harvest": fit_law(trace), "seeds": seeds, "frames": frames}


def _values(field: str, text: str, kind: Any) -> list[Any]:
    items = [item.strip() for item in text.split(",")]
    if isinstance(kind, tuple):
        return [checks.choice(field, item.lower(), kind) for item in items]
    unit = "" if kind is int else kind
    ends = [end for item in items for end in item.split(":")[:2]]
    written = [units.split(field, end, unit) for end in ends]
    # In "1,2,5 kJ" the first two would be joules, which is never what was meant.
    if unit != "dB" and any(given for _, given in written):
        for number, given in written:
            if not given and 0 < number < np.inf:
                raise InputError(f"{field} is {text!r}; give every value its unit, or none.")
    values = [value for item in items for value in _expand(field, item, unit)]
    if kind is not int:
        return values
    for value in values:
        if not value.is_integer():
            raise InputError(f"{field} is {text!r}, which has {value:g}; give whole numbers.")
    return [int(value) for value in values]


def _expand(field: str, item: str, unit: str) -> list[float]:
    """Return one value, or the values of FIRST:LAST:COUNT, spaced by ratio if it ends in :log."""
    if ":" not in item:
        return [units.quantity(field, item, unit)]
    found = re.fullmatch(r"([^:]+):([^:]+): *([0-9]{1,9}) *(: *log)?", item)
    if not found or not 2 <= int(found[3]) <= MOST_POINTS:
        raise InputError(
            f"{field} is {item!r}; write a range as FIRST:LAST:COUNT or FIRST:LAST:COUNT:log, "
            f"with a count from 2 to {MOST_POINTS:,}."
        )
    first, last = (checks.real(field, units.quantity(field, found[i], unit)) for i in (1, 2))
    if found[4] and min(first, last) <= 0:
        raise InputError(f"{field} is {item!r}; a log range needs both ends above 0.")
    # Equal steps in dBm are equal ratios in W.
    levels = unit != "dB" and all("db" in found[i].lower() for i in (1, 2)) and min(first, last) > 0
    space = np.geomspace if found[4] or levels else np.linspace
    return [float(f"{value:.12g}") for value in space(first, last, int(found[3]))]

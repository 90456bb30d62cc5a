"""Seeded random instances, drawn from stated ranges."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.link import STRATEGIES, TIMINGS, Link
from lcopt.system.losses import Losses, Lossless, Resistive

#: A value is fixed; a tuple (low, high) is drawn log-uniformly, or uniformly if low is 0; a list
#: gives choices of either kind, each as likely as the others. All are in SI units.
DEFAULTS: Mapping[str, Any] = {
    "strategy": list(STRATEGIES),
    "timing": list(TIMINGS),
    "frames": (1, 6),
    "states": (1, 8),
    "gain": (0.01, 100.0),
    "harvest": [0.0, (1e-4, 1e-2), (1e-3, 0.1), (1e-2, 1.0)],
    "circuit_power": [0.0, (1e-4, 1e-2), (1e-3, 0.1)],
    "resistance": [0.0, (0.1, 10.0), (1.0, 100.0)],
    "voltage": 1.5,
    "losses": None,
    "capacity": [math.inf, (1e-4, 1e-2), (1e-2, 1.0)],
    "initial": [0.0, (1e-4, 1.0)],
    "frame_length": (0.1, 10.0),
    "bandwidth": 1e6,
    "noise_density": 1e-9,
}

_POSITIVE = partial(checks.number, positive=True)
_CHECKS: Mapping[str, Callable[[str, Any], Any]] = {
    "strategy": partial(checks.choice, options=STRATEGIES),
    "timing": partial(checks.choice, options=TIMINGS),
    "frames": checks.count,
    "states": checks.count,
    "losses": lambda field, x: x if x is None else checks.instance_of(field, x, Losses),
    "capacity": partial(checks.number, infinite=True),
    **dict.fromkeys(("voltage", "frame_length", "bandwidth", "noise_density"), _POSITIVE),
}
_LINK_FIELDS = ("strategy", "timing", "circuit_power", "frame_length", "bandwidth", "noise_density")


class Ranges:
    """The `DEFAULTS`, with a user's changes.

    Attributes:
        choices: By name, a list of values and (low, high) tuples.
    """

    def __init__(self, changes: Mapping[str, Any] | None = None) -> None:
        if not isinstance(changes, Mapping | None):
            raise InputError(f"ranges is {changes!r}; give a dict, such as {{'frames': (1, 2)}}.")
        for name in changes or {}:
            checks.choice("A name in ranges", name, DEFAULTS)
        given = {**DEFAULTS, **(changes or {})}
        self.choices = {name: _checked(name, choices) for name, choices in given.items()}

    def draw(self, seed: int, index: int) -> tuple[Link, Array]:
        """Return instance number `index` of a seed: a link, and its harvest in W."""
        rng = np.random.default_rng([seed, index])

        def pick(name: str) -> Any:
            choices = self.choices[name]
            choice = choices[rng.integers(len(choices))]
            return _between(rng, *choice) if isinstance(choice, tuple) else choice

        gains = [pick("gain") for _ in range(pick("states"))]
        channel = Channel(gains, rng.dirichlet(np.ones(len(gains))))
        resistance, voltage, capacity = pick("resistance"), pick("voltage"), pick("capacity")
        losses = pick("losses") or (Resistive(resistance, voltage) if resistance else Lossless())
        battery = Battery(capacity, min(pick("initial"), capacity), losses)
        link = Link(channel, battery, **{name: pick(name) for name in _LINK_FIELDS})
        return link, np.array([pick("harvest") for _ in range(pick("frames"))])

    def admit(self, link: Link, harvest: Array) -> bool:
        """Whether an instance lies within the ranges."""
        battery, losses = link.battery, link.battery.losses
        values: dict[str, list[Any]] = {
            "frames": [harvest.size],
            "states": [link.channel.gains.size],
            "gain": link.channel.gains.tolist(),
            "harvest": harvest.tolist(),
            "capacity": [battery.capacity],
            "initial": [battery.initial] if battery.initial < battery.capacity else [],
            **{name: [getattr(link, name)] for name in _LINK_FIELDS},
        }
        if losses not in self.choices["losses"]:
            values["losses"] = [None]
            values["resistance"] = [losses.resistance if isinstance(losses, Resistive) else 0.0]
            values["voltage"] = [losses.voltage] if isinstance(losses, Resistive) else []
        return all(self._allow(name, x) for name, found in values.items() for x in found)

    def _allow(self, name: str, value: Any) -> bool:
        return any(
            choice[0] <= value <= choice[1] if isinstance(choice, tuple) else choice == value
            for choice in self.choices[name]
        )


def _checked(name: str, given: Any) -> list[Any]:
    field, check = f"ranges[{name!r}]", _CHECKS.get(name, checks.number)
    choices = given if isinstance(given, list) else [given]
    if not choices:
        raise InputError(f"{field} is an empty list; give at least one choice.")
    result = []
    for choice in choices:
        if not isinstance(choice, tuple):
            result.append(check(field, choice))
            continue
        ends = tuple(check(field, end) for end in choice)
        numeric = len(ends) == 2 and all(isinstance(end, int | float) for end in ends)
        if not (numeric and ends[0] <= ends[1] < math.inf):
            raise InputError(
                f"{field} has {choice!r}; a tuple is (low, high), finite and in order. "
                "To choose among values, give a list."
            )
        result.append(ends)
    return result


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    if isinstance(low, int):
        return min(int(_between(rng, float(low), high + 1.0)), high)
    share = rng.random()
    return min(low * (high / low) ** share, high) if low else high * share

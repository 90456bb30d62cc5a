"""Seeded random instances, drawn from stated ranges."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link
from lcopt.system.losses import Losses, Lossless, Resistive
from lcopt.system.packets import Packets

#: The fields beyond the paper's model. They are drawn last, so that they move no other draw.
_LATER = [each for each in QUANTITIES if each.version > 1]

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
    **{each.name: each.default for each in _LATER},
    "packets": None,
    "frame_length_by_frame": None,
    "sleep_power_by_frame": None,
}

#: Values for each frame, and what they take the place of. An instance that draws None has none.
_REPLACES = {
    "packets": "harvest",
    "frame_length_by_frame": "frame_length",
    "sleep_power_by_frame": "sleep_power",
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
    "frame_length_by_frame": _POSITIVE,
    "amplifier_efficiency": partial(checks.fraction, positive=True),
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
        for name, replaced in _REPLACES.items():
            if replaced in (changes or {}) and None not in self.choices[name]:
                raise InputError(
                    f"ranges has both {replaced!r} and {name!r}, which takes its place. Leave one "
                    f"out, or add None to the choices of {name!r} to draw some of each."
                )

    def draw(self, seed: int, index: int) -> tuple[Link, Array | Packets]:
        """Return instance number `index` of a seed: a link, and its harvest in W or as packets."""
        rng = np.random.default_rng([seed, index])

        def pick(name: str) -> Any:
            return _pick(rng, self.choices[name])

        gains = [pick("gain") for _ in range(pick("states"))]
        channel = Channel(gains, rng.dirichlet(np.ones(len(gains))))
        resistance, voltage, capacity = pick("resistance"), pick("voltage"), pick("capacity")
        losses = pick("losses") or (Resistive(resistance, voltage) if resistance else Lossless())
        battery = {"capacity": capacity, "initial": min(pick("initial"), capacity)}
        link = {name: pick(name) for name in _LINK_FIELDS}
        harvest = self._draw_harvest(rng, pick("frames"))
        for each in _LATER:
            (battery if each.part == "battery" else link)[each.name] = pick(each.name)
        gain, *others = self.choices["path_gain"]
        if others or isinstance(gain, tuple):
            link["path_gain"] = self._by_frame(rng, "path_gain", len(harvest))
        for name in ("frame_length", "sleep_power"):
            if (values := self._by_frame(rng, f"{name}_by_frame", len(harvest))) is not None:
                link[name] = values
        return Link(channel, Battery(losses=losses, **battery), **link), harvest

    def admit(self, instance: Instance) -> bool:
        """Whether an instance lies within the ranges."""
        link, battery, losses = instance.link, instance.link.battery, instance.link.battery.losses
        values: dict[str, Any] = {
            **{each.name: each.of(link) for each in QUANTITIES},
            "strategy": link.strategy,
            "timing": link.timing,
            "states": link.channel.gains.size,
            "gain": link.channel.gains,
            "initial": battery.initial if battery.initial < battery.capacity else [],
        }
        if losses not in self.choices["losses"]:
            values["losses"] = None
            values["resistance"] = losses.resistance if isinstance(losses, Resistive) else 0.0
            values["voltage"] = losses.voltage if isinstance(losses, Resistive) else []
        return self._admit_harvest(instance) and all(
            (self._allow(name, found) and None in self.choices.get(f"{name}_by_frame", [None]))
            or self._allow(f"{name}_by_frame", found)
            for name, found in values.items()
        )

    def _draw_harvest(self, rng: np.random.Generator, frames: int) -> Array | Packets:
        power = np.array([_pick(rng, self.choices["harvest"]) for _ in range(frames)])
        packets = self._by_frame(rng, "packets", frames)
        return power if packets is None else Packets(packets)

    def _admit_harvest(self, instance: Instance) -> bool:
        packets = isinstance(instance.source, Packets)
        name, values = ("packets", instance.packets) if packets else ("harvest", instance.harvest)
        return self._allow("frames", instance.frames) and self._allow(name, values)

    def _by_frame(self, rng: np.random.Generator, name: str, frames: int) -> Array | None:
        """Draw a value for each frame, unless the instance as a whole draws None."""
        if _pick(rng, self.choices[name]) is None:
            return None
        choices = [choice for choice in self.choices[name] if choice is not None]
        return np.array([_pick(rng, choices) for _ in range(frames)])

    def _allow(self, name: str, values: Any) -> bool:
        return all(
            any(
                choice[0] <= value <= choice[1] if isinstance(choice, tuple) else choice == value
                for choice in self.choices.get(name, [])
            )
            for value in np.ravel(values).tolist()
        )


class HarvestRanges(Ranges):
    """Harvests for the one link that a policy was built for, from its own law if it has one."""

    def __init__(self, changes: Mapping[str, Any] | None, policy: Any) -> None:
        super().__init__(changes)
        given = set(changes or {})
        if others := sorted(given - {"frames", "harvest", "packets"}):
            raise InputError(
                f"ranges changes {', '.join(others)}, but the policy is built for one link. To "
                "draw links too, give a function of `link` that builds the policy, such as "
                "lcopt.policies.Greedy itself."
            )
        self._link: Link = policy.link
        self._law = None if given - {"frames"} else getattr(policy, "law", None)
        sizes = [
            np.size(each.of(self._link)) for each in QUANTITIES if np.ndim(each.of(self._link))
        ]
        frames = sizes[0] if sizes else getattr(policy, "frames", None)
        if "frames" not in given and isinstance(frames, int):
            self.choices["frames"] = [frames]

    def draw(self, seed: int, index: int) -> tuple[Link, Array | Packets]:
        """Return the link, and harvest number `index` of a seed."""
        rng = np.random.default_rng([seed, index])
        frames = _pick(rng, self.choices["frames"])
        if self._law is None:
            return self._link, self._draw_harvest(rng, frames)
        return self._link, self._law.sample(frames, seed=int(rng.integers(2**63)))

    def admit(self, instance: Instance) -> bool:
        """Whether the link is unchanged and the harvest in range. A law's draws never change."""
        length = 1.0 if self._link.frame_length is None else self._link.frame_length
        same = instance.link == dataclasses.replace(self._link, frame_length=length)
        return same and self._law is None and self._admit_harvest(instance)


def _pick(rng: np.random.Generator, choices: list[Any]) -> Any:
    choice = choices[rng.integers(len(choices))]
    return _between(rng, *choice) if isinstance(choice, tuple) else choice


def _checked(name: str, given: Any) -> list[Any]:
    field, check = f"ranges[{name!r}]", _CHECKS.get(name, checks.number)
    choices = given if isinstance(given, list) else [given]
    if not choices:
        raise InputError(f"{field} is an empty list; give at least one choice.")
    result = []
    for choice in choices:
        if not isinstance(choice, tuple):
            result.append(None if choice is None and name in _REPLACES else check(field, choice))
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

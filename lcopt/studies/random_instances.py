"""Seeded random instances, drawn from stated ranges, and the shrinking of one that fails.

Shrinking leaves a failure that can be read: fewer frames, fewer states and round numbers. Each
step is taken only if the algorithm still fails in the same way, and each makes the instance
strictly simpler, so the search ends.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.studies.trials import Trial
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link
from lcopt.system.losses import Losses, Lossless, Resistive
from lcopt.system.packets import Packets
from lcopt.system.quantities import Quantity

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

#: The most times that the algorithm is run.
_MOST_RUNS = 400

#: A shortfall must keep this share of its size, so that it cannot fade into rounding.
_KEPT_LOSS = 0.5

#: The most frames or states whose numbers are rounded one by one.
_READABLE = 12

#: A link, and its harvest in W or its packets in J.
_Case = tuple[Link, Array]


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
        sizes = [np.size(each.of(self._link)) for each in _by_frame(self._link)]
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
        same = instance.link == replace(self._link, frame_length=length)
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


def shrink(
    failure: Trial, run: Callable[[Instance], Trial], admit: Callable[[Instance], bool]
) -> Trial:
    """Return a simpler failure of the same kind, among the instances that `admit` accepts."""
    least_loss, runs = _KEPT_LOSS * (failure.loss or 0.0), 0
    best, settled = failure, None
    while best is not settled:
        settled = best
        for simpler in (_fewer_frames, _fewer_states, _rounder_link, _rounder_lists):
            cases = simpler(*_case_of(best))
            while runs < _MOST_RUNS and (case := next(cases, None)):
                if not admit(instance := _instance_like(failure, *case)):
                    continue
                trial, runs = run(instance), runs + 1
                alike = (trial.outcome, trial.cause) == (failure.outcome, failure.cause)
                if alike and (trial.loss or 0.0) >= least_loss:
                    best, cases = trial, simpler(*_case_of(trial))
    return best


def _case_of(trial: Trial) -> _Case:
    return trial.link, trial.harvest.energy if isinstance(trial.harvest, Packets) else trial.harvest


def _instance_like(trial: Trial, link: Link, values: Array) -> Instance:
    """Return an instance whose harvest is of the trial's kind, and starts when that does."""
    start = trial.source.start if trial.source else None
    if isinstance(trial.harvest, Packets):
        return Instance.of(link, Packets(values, start=start))
    return Instance.of(link, Trace(values, link.frame_length, start))


def _without_blocks(size: int) -> Iterator[NDArray[np.bool_]]:
    """Yield masks that drop a half, then a quarter, and so on down to single entries."""
    block = size // 2
    while block:
        for start in range(0, size, block):
            kept = np.ones(size, dtype=bool)
            kept[start : start + block] = False
            yield kept
        block //= 2


def _fewer_frames(link: Link, harvest: Array) -> Iterator[_Case]:
    for kept in _without_blocks(harvest.size):
        cut = {each.name: each.of(link)[kept] for each in _by_frame(link)}
        yield replace(link, **cut), harvest[kept]


def _fewer_states(link: Link, harvest: Array) -> Iterator[_Case]:
    gains, chances = link.channel.gains, link.channel.probabilities
    for kept in _without_blocks(gains.size):
        # A dropped state joins the next weaker one, so the other layers are decoded as often.
        joined = np.bincount(np.maximum(np.cumsum(kept) - 1, 0), chances)
        yield replace(link, channel=Channel(gains[kept], joined / joined.sum())), harvest


def _rounder_link(link: Link, harvest: Array) -> Iterator[_Case]:
    for each in QUANTITIES:
        value, default = each.of(link), 1.0 if each.default is None else each.default
        if np.ndim(value):
            simpler = [default, float(value.mean()), *_one_rounder(value, default)]
        else:
            simpler = list(_rounder(value, default))
        for changed in simpler:
            if each.name != "initial" or changed <= link.battery.capacity:
                yield _with(link, each, changed), harvest
    losses = link.battery.losses
    models: list[Any] = [] if losses == Lossless() else [Lossless()]
    if isinstance(losses, Resistive):
        models += [Resistive(x, losses.voltage) for x in _rounder(losses.resistance)]
        models += [Resistive(losses.resistance, x) for x in _rounder(losses.voltage, 1.5)]
    for model in models:
        yield replace(link, battery=replace(link.battery, losses=model)), harvest


def _by_frame(link: Link) -> list[Quantity]:
    return [each for each in QUANTITIES if np.ndim(each.of(link))]


def _with(link: Link, field: Quantity, value: Any) -> Link:
    changes = {field.name: value}
    if field.name == "capacity":
        changes["initial"] = min(link.battery.initial, value)
    if field.part == "battery":
        changes = {"battery": replace(link.battery, **changes)}
    return replace(link, **changes)


def _rounder_lists(link: Link, harvest: Array) -> Iterator[_Case]:
    for changed in _one_rounder(harvest, 0.0):
        yield link, changed
    gains, chances = link.channel.gains, link.channel.probabilities
    for changed in _one_rounder(gains, 1.0):
        yield replace(link, channel=Channel(changed, chances)), harvest
    for places in (1, 2, 3):
        if np.array_equal(chances, chances.round(places)):
            break
        rounded = chances.round(places)
        rounded[rounded.argmax()] += 1 - rounded.sum()
        if rounded.min() > 0:
            yield replace(link, channel=Channel(gains, rounded.round(places))), harvest


def _one_rounder(values: Array, default: float) -> Iterator[Array]:
    for index, value in enumerate(values.tolist() if values.size <= _READABLE else []):
        for rounder in _rounder(value, default):
            changed = values.copy()
            changed[index] = rounder
            yield changed


def _rounder(value: float, default: float | None = None) -> Iterator[float]:
    """Yield numbers simpler than `value`: the default, a power of ten, then 1 to 3 digits."""
    if value == default:
        return
    if default is not None:
        yield default
    if not 0 < value < math.inf:
        return
    tenfold = float(f"1e{round(math.log10(value))}")
    for rounder in dict.fromkeys([tenfold, *(float(f"{value:.{n}g}") for n in (1, 2, 3))]):
        if rounder == value:
            return
        yield rounder

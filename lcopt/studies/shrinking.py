"""Shrink a failure to one that can be read: fewer frames, fewer states and round numbers.

Each step is taken only if the algorithm still fails in the same way, and each makes the instance
strictly simpler, so the search ends.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.kernels.instance import Instance
from lcopt.studies.trials import Trial
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import QUANTITIES, Link
from lcopt.system.losses import Lossless, Resistive
from lcopt.system.packets import Packets
from lcopt.system.quantities import Quantity

#: The most times that the algorithm is run.
MOST_RUNS = 400

#: A shortfall must keep this share of its size, so that it cannot fade into rounding.
_KEPT_LOSS = 0.5

#: The most frames or states whose numbers are rounded one by one.
_READABLE = 12

#: A link, and its harvest in W or its packets in J.
_Case = tuple[Link, Array]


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
            while runs < MOST_RUNS and (case := next(cases, None)):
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

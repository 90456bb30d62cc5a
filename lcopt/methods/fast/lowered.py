"""What the fast method's kernels read, and the working answer that they write."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check.limits import Limits
from lcopt.compiler.jit import inline
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import (
    Frames,
    Radio,
    Store,
    lower_frames,
    lower_radio,
    lower_store,
    packed,
    records,
)
from lcopt.kernels.response import phase_count
from lcopt.system.checks import Array
from lcopt.system.per_frame import compact

#: A floor is high from this many times all the energy that comes in.
_HIGH_FLOOR = 100.0


class Cheapest(NamedTuple):
    """How a frame sends its least bits with the least energy, whatever the order of its phases.

    Attributes:
        change: What it adds to the cell, J.
        amplified: What its amplifier takes, J.
        drawn: What it draws from the cell, J.
        bit_price: What one more bit would cost, J/bit.
    """

    change: float
    amplified: float
    drawn: float
    bit_price: float


class Lowered(NamedTuple):
    """An instance and its limits, lowered.

    Attributes:
        radio: Packed.
        frames: The arrays by frame.
        store: The battery. With a free start, `initial` is the highest level that may be chosen.
        repeats: Whether each frame equals the one before it, shape (K,).
        cheapest: `Cheapest` records, filled by the walk that decides feasibility: (K,) if any frame
            owes bits, else (0,).
        trades: Whether the first level is bought, and the last one sold, at `Charges.cyclic`.
    """

    radio: Radio
    frames: Frames
    store: Store
    repeats: NDArray[np.bool_]
    cheapest: Any
    trades: bool


class Charges(NamedTuple):
    """The prices that hold over the whole horizon.

    Attributes:
        objective: What the frames' weights are multiplied by: 1, or 0 to ask only for feasibility.
        power: π, for each joule that the amplifier takes.
        wear: c, for each joule drawn from the cell.
        cyclic: For each joule by which the last level exceeds a free first one.
    """

    objective: float = 1.0
    power: float = 0.0
    wear: float = 0.0
    cyclic: float = 0.0


class Plan(NamedTuple):
    """An answer before it is rounded and proven. Its phases are the solvers': see `Radio.layers`.

    Attributes:
        duration: s, shape (K, phases). Rounding fills in the idle phase's.
        power: X, W, shape (K, phases).
        prices: λ, shape (K, phases).
        rate_prices: What each bit is paid on top of its weight, shape (K,).
        level: J at frame boundaries, shape (K + 1,).
        worth: The size of what each frame earns and pays, shape (K,).
    """

    duration: Array
    power: Array
    prices: Array
    rate_prices: Array
    level: Array
    worth: Array


def level_origin(instance: Instance, limits: Limits) -> float:
    """Return a level safely under all that keep a high floor, J; 0 if there is no such floor.

    Levels are counted from it, so that nanojoules are not lost in the rounding of kilojoules.
    """
    battery = instance.link.battery
    start = battery.capacity if limits.free_start else battery.initial
    last = limits.final_floor(battery.initial)
    endless = math.isinf(start) and not limits.cyclic
    if not last or endless or kept_over_horizon(instance) < 0.5:
        return 0.0
    gathered = float(instance.gathered.sum())
    lowest = min(max(float(limits.reserve.min()), last - 2 * gathered), start)
    margin = max(gathered + instance.energy_scale, 1e-12 * lowest)
    return lowest - margin if lowest > _HIGH_FLOOR * margin else 0.0


def lower(instance: Instance, limits: Limits, origin: float) -> Lowered:
    """Return an instance whose physics is a shipped one, with levels counted from `origin`, J."""
    frames, store = lower_frames(instance, limits), lower_store(instance, limits, origin)
    if has_no_storage(instance):
        nothing = compact(np.zeros(1))
        frames = frames._replace(
            idle_flow=compact(np.minimum(frames.idle_flow, 0.0)),
            attenuation=compact(np.where(frames.surplus > 0, frames.attenuation, np.inf)),
            most_charge=nothing,
            most_discharge=nothing,
        )
        store = store._replace(interleaved=True)
    trades = limits.free_start and limits.cyclic
    if trades:
        # The best cycle touches a floor, so it rises no higher than all the energy that comes in.
        highest = min(store.capacity, 4 * _reach(instance, store) or 1.0)
        store = store._replace(initial=highest, capacity=highest)
    elif limits.free_start and math.isfinite(store.capacity):
        store = store._replace(initial=store.capacity)
    elif limits.free_start:
        # The proof does not rest on this guess: it holds only if the start is worth nothing.
        plenty = 1e12 * (_reach(instance, store) + instance.energy_scale or 1.0)
        store = store._replace(initial=plenty / kept_over_horizon(instance))

    repeats = np.ones(instance.frames, np.bool_)
    repeats[0] = False
    for values in frames:
        if values.size > 1:
            repeats[1:] &= values[1:] == values[:-1]
    cheapest = records(Cheapest, instance.frames if frames.least_bits.any() else 0)
    return Lowered(packed(lower_radio(instance.link)), frames, store, repeats, cheapest, trades)


def has_no_storage(instance: Instance) -> bool:
    """Whether nothing passes from one phase to the next, so that the battery is never used."""
    return instance.link.battery.capacity == 0 and not instance.interleaved


def kept_over_horizon(instance: Instance) -> float:
    """Return the share of the first level that has not leaked by the end, at least 1e-100."""
    return max(math.exp(-instance.link.battery.leakage * instance.total_time), 1e-100)


def _reach(instance: Instance, store: Store) -> float:
    """Return the highest floor plus all the energy that can enter the cell, J."""
    return float(max(store.floor.max(), store.final_floor) + instance.gathered.sum())


def empty_plan(lowered: Lowered) -> Plan:
    """Return a plan that never transmits."""
    count = lowered.repeats.size
    duration, power, prices = (np.zeros((count, phase_count(lowered.radio))) for _ in range(3))
    plan = Plan(duration, power, prices, np.zeros(count), np.zeros(count + 1), np.zeros(count))
    plan.level[0] = lowered.store.initial
    return plan


@inline
def same_frames(lowered: Lowered, one: int, other: int) -> bool:
    """Whether two frames respond alike to every price."""
    same = not (
        lowered.trades and (min(one, other) == 0 or max(one, other) == len(lowered.repeats) - 1)
    )
    for values in lowered.frames:
        same &= len(values) == 1 or values[one] == values[other]
    return same


@inline
def add_time(plan: Plan, k: int, phase: int, time: float, power: float) -> None:
    """Lengthen a transmit phase by `time`, s, at `power`, W. It then runs at its mean power."""
    if time > 0 and phase > 0:
        before = plan.duration[k, phase]
        plan.duration[k, phase] = before + time
        plan.power[k, phase] += (power - plan.power[k, phase]) * (time / (before + time))

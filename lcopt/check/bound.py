"""The upper bound that any prices of energy give on every feasible schedule.

Multiply each step of the level, B' ≤ B + t·(F_c(V) − d), by a price λ ≥ 0 and add it to the
objective. The phases then separate, and each level meets only the two prices beside it:

    Σ_k τ_k·max_m H_km(λ_km)  +  λ_first·min(capacity, ρ·B_0 + D)
      +  Σ between phases  max_B (λ_next − λ)·B
      +  Σ between frames  max_B [λ_next·min(capacity, ρ·B + D) − λ·B]  −  λ_last·(least last level)

B runs from the reserve to the capacity. H is `lcopt.check.phase_bound` for a transmit phase, and
λ times its flow for the idle phase. Under a duty cycle δ, max_m H becomes
H_idle + δ·max(max_m H − H_idle, 0). The other rules have `Multipliers`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.limits import NO_LIMITS, Limits, final_floor
from lcopt.check.phase_bound import Earnings, phase_bound
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.per_frame import compact

_FRAMES_AT_ONCE = 4096


class Multipliers(NamedTuple):
    """The prices of the rules that tie frames or phases together. None may be negative.

    Attributes:
        rate: For each bit above a frame's least, shape (K,) or (1,).
        radiated: For each joule under the budget of radiated energy.
        drawn: For each joule under the budget of drawn energy.
        cyclic: For each joule by which the end lies above a free start.
        objective: The weight of the objective. At 0, a bound below 0 proves that no schedule
            keeps the rules.
    """

    rate: Array = compact(np.zeros(1))
    radiated: float = 0.0
    drawn: float = 0.0
    cyclic: float = 0.0
    objective: float = 1.0


NO_MULTIPLIERS = Multipliers()


def upper_bound(
    instance: Instance,
    prices: Array,
    limits: Limits = NO_LIMITS,
    multipliers: Multipliers = NO_MULTIPLIERS,
    load_prices: Array | None = None,
) -> float:
    """Return the bound on the objective.

    Args:
        instance: The problem.
        prices: From `admissible`, bit/J, shape (K, phases).
        limits: The rules and the objective.
        multipliers: The rules' prices.
        load_prices: A solver's hint for `phase_bound`, shape (K, phases − 1).
    """
    values = frame_values(instance, prices, limits, multipliers, load_prices)
    bound = float((instance.length * values).sum()) + rule_terms(instance, limits, multipliers)
    bound += _level_terms(instance, prices, limits, multipliers.cyclic)
    return math.inf if math.isnan(bound) else bound


def frame_values(
    instance: Instance,
    prices: Array,
    limits: Limits = NO_LIMITS,
    multipliers: Multipliers = NO_MULTIPLIERS,
    load_prices: Array | None = None,
) -> Array:
    """Return max_m H_km(λ_km), the worth of a second in each frame, bit/s, shape (K,)."""
    weight = multipliers.objective * limits.weight + multipliers.rate
    wear = multipliers.objective * limits.wear + multipliers.drawn
    idle = prices[:, 0] * np.minimum(instance.idle_flow, limits.charge_limit)
    if wear:
        idle -= wear * instance.idle_discharge
    best = idle.copy()
    for start in range(0, instance.frames, _FRAMES_AT_ONCE):
        rows = slice(start, start + _FRAMES_AT_ONCE)
        bits, own = (weight if weight.size == 1 else weight[rows])[:, None], prices[rows, 1:]
        hint = None if load_prices is None else load_prices[rows]
        earnings = Earnings(bits, -multipliers.radiated, own, own + wear)
        sending = phase_bound(instance, earnings, rows, limits, hint)[0]
        best[rows] = np.maximum(idle[rows], sending.max(axis=1, initial=-np.inf))
    if limits is NO_LIMITS:
        return best
    share = limits.duty_cycle
    return (1 - share) * idle + share * np.where(share > 0, best, 0.0)


def rule_terms(instance: Instance, limits: Limits, multipliers: Multipliers) -> float:
    """Return what the rules' constants add to the bound."""
    if multipliers is NO_MULTIPLIERS:
        return 0.0
    rate, *others = multipliers
    if not min(float(rate.min()), *others) >= 0:
        return math.inf
    if multipliers.cyclic and not limits.cyclic:
        return math.inf
    owed = rate * limits.least_bits
    total = -float(owed.sum()) * (instance.frames // owed.size)
    if multipliers.radiated:
        total += multipliers.radiated * limits.radiated_budget
    if multipliers.drawn:
        total += multipliers.drawn * limits.drawn_budget
    return total


def highest_level(instance: Instance, limits: Limits) -> float:
    """Return a level that no schedule passes, J.

    Under leakage, rounding makes prices rise by a hair, so the capacity gives way to all the
    energy that could have been stored, if that is less. So does a capacity with no limit.
    """
    battery = instance.link.battery
    if limits.free_start or (math.isfinite(battery.capacity) and not battery.leakage):
        return battery.capacity
    gathered = (
        instance.length * np.maximum(instance.idle_flow, 0.0)
    ).sum() + instance.packets.sum()
    return min(battery.capacity, max(battery.initial + float(gathered), limits.reserve.max()))


def _level_terms(instance: Instance, prices: Array, limits: Limits, cyclic: float) -> float:
    """Return the most that the levels between the prices can earn."""
    battery, highest = instance.link.battery, highest_level(instance, limits)
    reserve = np.broadcast_to(limits.reserve, instance.frames)
    inside = prices[:, 1:] - prices[:, :-1]
    total = float((inside * np.where(inside > 0, highest, reserve[:, None])).sum())

    # Each frame opens on a level that was bought at the price before it, the first at `cyclic`.
    opening, before = prices[:, 0], np.append(cyclic, prices[:-1, -1])
    low, high = np.append(0.0, reserve[:-1]), np.full(instance.frames, highest)
    if not limits.free_start:
        low[0] = high[0] = battery.initial
    rise = opening * instance.retention - before
    room = battery.capacity - instance.packets
    with np.errstate(all="ignore"):
        level = np.where(rise > 0, np.fmax(np.fmin(room / instance.retention, high), low), low)
        spilled = np.fmax(instance.retention * level - room, 0.0)
    total += float((rise * level + opening * (instance.packets - spilled)).sum())

    rise = cyclic - float(prices[-1, -1])
    return total + rise * (highest if rise > 0 else final_floor(instance, limits))


def admissible(instance: Instance, prices: Array) -> Array:
    """Return prices of shape (K, phases) that give a valid bound, from (K, phases) or (K, 1).

    Negative prices become 0. Interleaved phases share their frame's greatest price. With no
    capacity limit and no leakage, prices must not rise, so they take their running maximum from
    the end.
    """
    if instance.interleaved:
        prices = prices.max(axis=1, keepdims=True)
    result = np.maximum(prices, np.zeros((instance.frames, instance.link.phases)), order="C")
    if math.isinf(instance.link.battery.capacity) and not instance.link.battery.leakage:
        backwards = result.reshape(-1)[::-1]
        np.maximum.accumulate(backwards, out=backwards)
    return result


def checked_prices(instance: Instance, given: Any) -> Array:
    """Return a user's prices, bit/J, of shape (K, phases) or (K,), as `admissible` does."""
    flat = np.ndim(given) == 1
    prices = checks.array("prices", given, 1 if flat else 2)
    shape = (instance.frames, instance.link.phases)
    if prices.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InputError(
            f"prices has shape {prices.shape}; give {shape} for a price in each phase, "
            f"or {shape[:1]} for one in each frame."
        )
    if prices.min() < 0:
        raise InputError(f"prices go down to {prices.min():g} bit/J; give values of 0 or more.")
    return admissible(instance, prices[:, None] if flat else prices)

"""The upper bound that any prices of energy give on every feasible schedule.

Multiply each step of the level, B' ≤ B + t·(F_c(V) − d), by a price λ ≥ 0 and add it to the
objective. The phases then separate, and each level meets only the two prices beside it:

    Σ_k τ_k·max_m H_km(λ_km)  +  λ_first·min(capacity, ρ·B_0 + D)
      +  Σ between phases  max_B (λ_next − λ)·B
      +  Σ between frames  max_B [λ_next·min(capacity, ρ·B + D) − λ·B]  −  λ_last·(least last level)

B runs from the reserve to the capacity. H is `phase_bound` for a transmit phase, and
λ times its flow for the idle phase. Under a duty cycle δ, max_m H becomes
H_idle + δ·max(max_m H − H_idle, 0). The other rules have `Multipliers`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.claims import Bound, bound_from_sum
from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.check.physics import Physics
from lcopt.check.problem import Problem
from lcopt.errors import InputError
from lcopt.system import checks, search
from lcopt.system.checks import Array
from lcopt.system.link import losses_of
from lcopt.system.per_frame import compact


class Earnings(NamedTuple):
    """What the transmit phases of n frames are paid, each broadcast to (n, phases − 1).

    Attributes:
        bits: For each expected bit, at least 0, of shape (n, 1). With `by_layer` it is for each
            bit sent, decoded or not, of shape (n, N).
        radiated: For each joule radiated, of either sign.
        stored: For each joule that enters the cell, at least 0.
        drawn: What each joule drawn from the cell costs.
    """

    bits: Any
    radiated: Any
    stored: Array
    drawn: Array
    by_layer: bool = False


def phase_bound(
    physics: Physics,
    earnings: Earnings,
    rows: slice = slice(None),
    limits: Limits = NO_LIMITS,
    load_prices: Array | None = None,
) -> tuple[Array, Array]:
    """Return the bound for each transmit phase, (n, phases − 1), and the layers' powers, W, (n, N).

    It needs no best response. For any price ν ≥ 0 on power at the load, a second earns at most

        ν·(U − L − P_C) + max_P [bits·rate(P) + (radiated − ν/η)·P]
                        + max_V [stored·F_c(V) − ν·V] + max_d [ν·F_d(d) − drawn·d].

    Each maximum is elementary, and the best ν gives equality. A wrong one only loosens the bound.
    The bound is −∞ where the circuit cannot be powered, and +∞ where energy is free and nothing
    limits its use.

    Args:
        physics: The node.
        earnings: For the frames `rows`.
        rows: n frames.
        limits: Those on the radiated power and on the battery's flows are honoured.
        load_prices: ν, shape (n, phases − 1). With None, a search finds the best.
    """
    with np.errstate(all="ignore"):
        phases = _Phases(physics, earnings, rows, limits)
        if load_prices is None:
            lowest = earnings.radiated * physics.link.amplifier_efficiency * (1 + 1e-15)
            lowest = np.maximum(lowest, np.full(earnings.stored.shape, search.SMALLEST))
            if np.isfinite(limits.peak_power).any():
                lowest = np.full(lowest.shape, search.SMALLEST)
            low, high = search.bracket(lambda x: phases.choose(x)[3] >= 0, lowest, search.LARGEST)
            value, power = phases.bound(high)
            value = np.minimum(value, phases.bound(low)[0])
        else:  # A hair less keeps a battery with no peak from drawing without limit.
            value, power = phases.bound(np.maximum(load_prices * (1 - 1e-15), search.SMALLEST))
        return np.where(phases.powered, value, -np.inf), phases.share_out(power)


class _Phases:
    """The three maxima, as functions of ν."""

    def __init__(self, physics: Physics, earnings: Earnings, rows: slice, limits: Limits) -> None:
        def column(values: Array) -> Array:
            return (values if values.size == 1 else values[rows])[:, None]

        link = physics.link
        self.link, self.earnings, self.losses = link, earnings, losses_of(link)
        self.surplus, self.gain = column(physics.surplus), column(physics.horizon.gain)
        self.most_power = np.minimum(column(limits.peak_power), search.LARGEST)
        self.most_charge = column(physics.horizon.harvest)
        if np.isfinite(limits.charge_limit).any():
            limit = np.minimum(column(limits.charge_limit), self.most_charge)
            self.most_charge = np.minimum(self.losses.charge_for(limit), self.most_charge)
        most = min(self.losses.peak_discharge, search.LARGEST)
        self.most_discharge = np.minimum(column(limits.discharge_limit), most)
        self.powered = self.surplus + self.losses.delivered(self.most_discharge) >= 0

        # Powers are counted as they arrive, g·P, so that each layer has one noise.
        self.superposed, self.used = physics.superposed, np.arange(physics.noise.size)
        if self.superposed and not earnings.by_layer:
            self.used, self.floor = physics.envelope
            self.ceiling = np.append(self.floor[1:], np.inf)[: self.floor.size]
        self.noise, self.weight = physics.noise[self.used], link.bandwidth * earnings.bits
        if not earnings.by_layer:
            self.weight = self.weight * physics.decoded[self.used]
        elif self.superposed:
            self.floor, self.ceiling = _envelope(self.noise, self.weight)

    def choose(self, load_price: Array) -> tuple[Array, Array, Array, Array]:
        """Return the best P, F_c(V) and d, and the power left over at the load, W."""
        link, losses, earnings = self.link, self.losses, self.earnings
        price = load_price / link.amplifier_efficiency - earnings.radiated
        worth = self.weight * self.gain
        snr = link.rate_function.best_snr(np.maximum(price, search.SMALLEST) * self.noise / worth)
        power = np.where(worth > 0, self.noise * snr / self.gain, 0.0)
        if self.superposed:
            power = power.max(axis=1, keepdims=True, initial=0.0)
        power = np.where(price < 0, self.most_power, np.minimum(power, self.most_power))

        charge = np.minimum(losses.best_charge(load_price / earnings.stored), self.most_charge)
        charge = np.where(earnings.stored > 0, charge, 0.0)
        discharge = losses.best_discharge(np.maximum(earnings.drawn, 0.0) / load_price)
        discharge = np.minimum(discharge, self.most_discharge)
        spare = self.surplus - charge + losses.delivered(discharge)
        return power, losses.stored(charge), discharge, spare - power / link.amplifier_efficiency

    def bound(self, load_price: Array) -> tuple[Array, Array]:
        """Return the bound at ν, and the P that attains it, W."""
        power, stored, discharge, spare = self.choose(load_price)
        earnings, efficiency = self.earnings, self.link.rate_function.efficiency
        if self.superposed:
            snr = self._filled(power) / (self.noise + self.floor)
            rate = (self.weight * efficiency(snr)).sum(axis=1, keepdims=True)
        else:
            rate = self.weight * efficiency(self.gain * power / self.noise)
        value = rate + earnings.radiated * power + earnings.stored * stored
        # The least ν of a search stands for 0, at which no draw is worth anything.
        free = (load_price <= 2 * search.SMALLEST) & (earnings.drawn >= 0)
        unlimited = (power >= search.LARGEST) | ((discharge >= search.LARGEST) & ~free)
        if self.losses.most_delivered < search.LARGEST**0.5:
            unlimited = (power >= search.LARGEST) | (unlimited & (earnings.drawn != 0))
        value = np.where(free, value, value - earnings.drawn * discharge + load_price * spare)
        return np.where(unlimited | np.isnan(value), np.inf, value), power

    def share_out(self, power: Array) -> Array:
        """Return the layers' powers, W, shape (n, N), from those of the phases."""
        if not self.superposed:
            return power
        layer_power = np.zeros((power.shape[0], self.link.channel.layers))
        layer_power[:, self.used] = np.where(self.gain > 0, self._filled(power) / self.gain, 0.0)
        return layer_power

    def _filled(self, power: Array) -> Array:
        return np.maximum(np.minimum(self.gain * power, self.ceiling) - self.floor, 0.0)


def _envelope(noise: Array, weight: Array) -> tuple[Array, Array]:
    """Return the total powers z between which each layer has the greatest w_i/(s_i + z), W.

    This is `Physics.envelope` for any weights.
    `weight` and both results have shape (n, N). A layer that never leads has an empty range.
    """
    floor, ceiling = np.zeros(weight.shape), np.full(weight.shape, np.inf)
    for weak in range(noise.size - 1):
        # Past the crossing, this layer earns more than each of the stronger ones.
        own, others = weight[:, weak, None], weight[:, weak + 1 :]
        lead = others * noise[weak] - own * noise[weak + 1 :]
        crossing = np.where(own > others, lead / (own - others), np.inf)
        floor[:, weak] = np.maximum(crossing.max(axis=1), 0.0)
        np.minimum(ceiling[:, weak + 1 :], crossing, out=ceiling[:, weak + 1 :])
    return floor, ceiling


_FRAMES_AT_ONCE = 4096

#: The most by which rounding moves a sum, as a share of its terms.
_ROUNDING = 1e-15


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


def bound_on_bits(problem: Problem, prices: Array, load_prices: Array | None = None) -> Bound:
    """Bound the total bits from a fixed start, whatever the rules.

    Args:
        problem: One with no objective of its own and no free start.
        prices: Any, bit/J, shape (K, phases) or (K, 1).
        load_prices: A solver's hint for `phase_bound`, shape (K, phases − 1).
    """
    assert problem.objective is None
    assert not problem.free_start
    physics, used = problem.physics, checks.read_only(admissible(problem.physics, prices))
    if not physics.can_send(problem.fullest_start).any():
        return Bound(problem, 0.0, used)
    return bound_from_sum(problem, used, *upper_bound(physics, used, load_prices=load_prices))


def upper_bound(
    physics: Physics,
    prices: Array,
    limits: Limits = NO_LIMITS,
    multipliers: Multipliers = NO_MULTIPLIERS,
    load_prices: Array | None = None,
) -> tuple[float, float]:
    """Return the bound on the objective, and how far rounding may have moved it.

    Args:
        physics: The node.
        prices: From `admissible`, bit/J, shape (K, phases).
        limits: The rules and the objective.
        multipliers: The rules' prices.
        load_prices: A solver's hint for `phase_bound`, shape (K, phases − 1).
    """
    values = frame_values(physics, prices, limits, multipliers, load_prices)
    levels = _level_terms(physics, prices, limits, multipliers.cyclic)
    parts = [*levels, physics.horizon.length * values, rule_terms(physics, limits, multipliers)]
    with np.errstate(invalid="ignore"):
        total, size = sum(map(np.sum, parts)), sum(np.abs(part).sum() for part in parts)
    return float(total), _ROUNDING * float(size)


def frame_values(
    physics: Physics,
    prices: Array,
    limits: Limits = NO_LIMITS,
    multipliers: Multipliers = NO_MULTIPLIERS,
    load_prices: Array | None = None,
) -> Array:
    """Return max_m H_km(λ_km), the worth of a second in each frame, bit/s, shape (K,)."""
    weight = multipliers.objective * limits.weight + multipliers.rate
    wear = multipliers.objective * limits.wear + multipliers.drawn
    idle = prices[:, 0] * np.minimum(physics.idle_flow, limits.charge_limit)
    if wear:
        idle -= wear * physics.idle_discharge
    best = idle.copy()
    for start in range(0, physics.horizon.frames, _FRAMES_AT_ONCE):
        rows = slice(start, start + _FRAMES_AT_ONCE)
        bits, own = (weight if weight.size == 1 else weight[rows])[:, None], prices[rows, 1:]
        hint = None if load_prices is None else load_prices[rows]
        earnings = Earnings(bits, -multipliers.radiated, own, own + wear)
        sending = phase_bound(physics, earnings, rows, limits, hint)[0]
        best[rows] = np.maximum(idle[rows], sending.max(axis=1, initial=-np.inf))
    if limits is NO_LIMITS:
        return best
    share = limits.duty_cycle
    return (1 - share) * idle + share * np.where(share > 0, best, 0.0)


def rule_terms(physics: Physics, limits: Limits, multipliers: Multipliers) -> float:
    """Return what the rules' constants add to the bound."""
    if multipliers is NO_MULTIPLIERS:
        return 0.0
    rate, *others = multipliers
    if not min(float(rate.min()), *others) >= 0:
        return math.inf
    if multipliers.cyclic and not limits.cyclic:
        return math.inf
    owed = rate * limits.least_bits
    total = -float(owed.sum()) * (physics.horizon.frames // owed.size)
    if multipliers.cyclic:
        total -= multipliers.cyclic * limits.cycle
    if multipliers.radiated:
        total += multipliers.radiated * limits.radiated_budget
    if multipliers.drawn:
        total += multipliers.drawn * limits.drawn_budget
    return total


def level_range(physics: Physics, limits: Limits) -> tuple[float, float]:
    """Return a level that no schedule falls below once it has begun, and how far it can rise, J.

    Levels are counted from the first, so that a high floor costs the bound no digits. Under
    leakage, rounding makes prices rise by a hair, so the capacity gives way to all the energy that
    could have been stored, if that is less. So does a capacity with no limit.
    """
    battery = physics.link.battery
    last, reserve, floor = limits.final_floor(battery.initial), limits.reserve, limits.floor
    if not last and not floor.any() and math.isfinite(battery.capacity) and not battery.leakage:
        return 0.0, battery.capacity
    gathered = float(physics.gathered.sum())
    origin = max(min(max(float(reserve.min()), last - 2 * gathered), battery.capacity), 0.0)
    origin = origin if physics.leaks_little else 0.0
    if limits.free_start:
        return origin, battery.capacity - origin
    reached = max(battery.initial - origin + gathered, max(float(floor.max()), last) - origin)
    return origin, min(battery.capacity - origin, reached)


def level_ends(physics: Physics, limits: Limits) -> tuple[float, float, float, float, float]:
    """Return an origin and, from it, the first level's range, the least last and the highest, J."""
    (origin, highest), start = level_range(physics, limits), physics.link.battery.initial
    first = (start - origin,) * 2
    if limits.free_start:  # It may lie under the origin by what the first frame gathers.
        first = (max(-origin, -float(physics.gathered[0])), highest)
    return origin, *first, limits.final_floor(start, origin), highest


def _level_terms(physics: Physics, prices: Array, limits: Limits, cyclic: float) -> list[Any]:
    """Return the terms of the most that the levels between the prices can earn."""
    horizon, capacity = physics.horizon, physics.link.battery.capacity
    origin, least_first, most_first, least_last, highest = level_ends(physics, limits)
    reserve, floor = (
        horizon.by_frame(np.maximum(x - origin, 0.0)) for x in (limits.reserve, limits.floor)
    )
    inside = prices[:, 1:] - prices[:, :-1]
    terms = [inside * np.where(inside > 0, highest, reserve[:, None])]

    # Each frame opens on a level that was bought at the price before it, the first at `cyclic`.
    opening, before = prices[:, 0], np.append(cyclic, prices[:-1, -1])
    low, high = np.append(least_first, floor[:-1]), np.full(horizon.frames, highest)
    high[0], rise = most_first, opening * physics.retention - before
    arriving = horizon.packets - physics.leaked * origin
    room = (capacity - origin) - arriving
    with np.errstate(all="ignore"):
        level = np.where(rise > 0, np.fmax(np.fmin(room / physics.retention, high), low), low)
        spilled = np.fmax(physics.retention * level - room, 0.0)
    terms += [rise * level, opening * (arriving - spilled)]

    rise = cyclic - float(prices[-1, -1])
    return [*terms, rise * (highest if rise > 0 else least_last)]


def admissible(physics: Physics, prices: Array) -> Array:
    """Return prices of shape (K, phases) that give a valid bound, from (K, phases) or (K, 1).

    Negative prices become 0. Interleaved phases share their frame's greatest price. With no
    capacity limit and no leakage, prices must not rise, so they take their running maximum from
    the end.
    """
    if physics.horizon.interleaved:
        prices = prices.max(axis=1, keepdims=True)
    result = np.maximum(prices, np.zeros((physics.horizon.frames, physics.link.phases)), order="C")
    if math.isinf(physics.link.battery.capacity) and not physics.link.battery.leakage:
        backwards = result.reshape(-1)[::-1]
        np.maximum.accumulate(backwards, out=backwards)
    return result


def checked_prices(problem: Problem, given: Any) -> Array:
    """Return a user's prices, bit/J, as a table. Only a rule can make one negative."""
    physics, flat = problem.physics, np.ndim(given) == 1
    prices = checks.array("prices", given, 1 if flat else 2)
    shape = (physics.horizon.frames, physics.link.phases)
    if prices.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InputError(
            f"prices has shape {prices.shape}; give {shape} for a price in each phase, "
            f"or {shape[:1]} for one in each frame."
        )
    if prices.min() < 0 and not problem.custom:
        raise InputError(f"prices go down to {prices.min():g} bit/J; give values of 0 or more.")
    return prices[:, None] if flat else prices

"""The upper bound that any prices give on a weighted sum of a schedule's fields.

This is `lcopt.check.bound` with a weight on every field, which is what rules leave behind once
their duals are added to the objective. Each step of the level is an equation here, so its price λ
may have either sign. The phases separate as before, and each earns, for every second that it lasts,

    w_time + max  Σ_i w_i·rate_i + w_radiated·P + (λ + w_stored)·S − (λ − w_drawn)·d
             over 0 ≤ S ≤ F_c(V),  0 ≤ V ≤ U,  d ≥ 0,  0 ≤ P/η ≤ U − L − P_C − V + F_d(d),

which `phase_bound` bounds. No range is guessed: a start that is free and has no
capacity must earn nothing, or the bound is infinite.
"""

import math
from typing import NamedTuple

import numpy as np

from lcopt.check.bound import Earnings, phase_bound
from lcopt.check.physics import Physics
from lcopt.check.replay import Fields
from lcopt.system import search
from lcopt.system.checks import Array

#: A sum of this share of its terms, or less, is 0 but for rounding.
ROUNDING = 2e-14


class WeightedBound(NamedTuple):
    """The bound, and what attains it.

    Attributes:
        value: No schedule's Σ weights·fields is greater.
        terms: The sum of the sizes of the value's terms, by which to judge its rounding.
        phase_values: What a second of each phase can earn, shape (K, phases).
        layer_power: The layers' best powers, W, shape (K, N).
    """

    value: float
    terms: float
    phase_values: Array
    layer_power: Array


def weighted_bound(
    physics: Physics,
    weights: Fields[Array],
    prices: Array,
    free_start: bool = False,
    origin: float = 0.0,
) -> WeightedBound:
    """Bound Σ weights·fields over the schedules that never go past the peak of a loss curve.

    Args:
        physics: The node.
        weights: Of either sign, shaped like the fields.
        prices: For each J, shape (K, phases), or (K, 1) when interleaved.
        free_start: Whether the initial level may be anything that the battery holds.
        origin: The level from which the fields' levels are counted, J.
    """
    horizon, link, losses = physics.horizon, physics.link, physics.losses
    start = link.battery.capacity if free_start else link.battery.initial
    highest = physics.highest_levels(start if math.isfinite(start) else 0.0, origin)
    supply = (physics.retention * highest[:-1] + physics.gathered - physics.leaked * origin)[
        :, None
    ]
    parts = [_level_values(physics, weights.level, prices, supply, free_start, origin)]

    gain, cost = np.maximum(prices + weights.stored, 0.0), prices - weights.drawn
    paid = cost[:, 1:]
    if math.isinf(losses.peak_discharge) and math.isfinite(start):
        # A draw that costs nothing would be without limit. So it is charged a little more, and
        # refunded as if the frame drew all that it can.
        slope = link.amplifier_efficiency * losses.most_delivered / search.LARGEST
        least = np.maximum(weights.radiated[:, 1:], 0.0) * slope * (1 + 1e-12) + 1e-120
        paid = np.maximum(paid, least)
        cycled = horizon.length * horizon.load * (horizon.harvest > 0)
        most = np.maximum(origin + supply, 0.0) + cycled[:, None]
        parts.append(most * (paid - cost[:, 1:]).max(axis=1, keepdims=True, initial=0.0))

    bits = np.maximum(weights.sent_bits, 0.0) * physics.can_send(start)[:, None]
    earnings = Earnings(bits, weights.radiated[:, 1:], gain[:, 1:], paid, by_layer=True)
    sending, layer_power = phase_bound(physics, earnings)
    idling = _idle_value(physics, gain[:, 0], cost[:, 0])
    values = weights.duration + np.column_stack([idling, sending])
    best, shortest = values.max(axis=1), (horizon.least or horizon).length
    parts.append(np.where(best > 0, horizon.length, shortest) * best)
    with np.errstate(invalid="ignore"):
        value, terms = (float(sum(f(part).sum() for part in parts)) for f in (np.asarray, abs))
    # The least prices of a search stand for 0, and leave a trace of that size.
    value = 0.0 if abs(value) < 1e-90 else value
    return WeightedBound(math.inf if math.isnan(value) else value, terms, values, layer_power)


def start_shares(physics: Physics) -> Array:
    """Return the share of the initial level that leakage leaves in each level."""
    return np.append(1.0, np.cumprod(physics.by_step(physics.retention, 1.0)))


def _level_values(
    physics: Physics, weights: Array, prices: Array, supply: Array, free_start: bool, origin: float
) -> Array:
    """Return the most of w·B − λ·B + λ_next·min(capacity, ρ·B + D) for each level."""
    horizon, battery = physics.horizon, physics.link.battery
    after, before = np.append(prices, 0.0), np.append(0.0, prices)
    low = np.full(weights.size, -origin)
    high = np.append(-origin, np.minimum(supply, battery.capacity - origin) * np.ones(prices.shape))
    if not free_start:
        low[0] = high[0] = battery.initial - origin
    elif math.isfinite(battery.capacity):
        high[0] = battery.capacity - origin

    def most(retention: Array, leaked: Array, packets: Array, capacity: Array | float) -> Array:
        kept = np.append(physics.by_step(retention, 1.0), 0.0)
        arriving = np.append(physics.by_step(packets - leaked * origin, 0.0), 0.0)
        room = np.append(physics.by_step(horizon.by_frame(capacity - origin), np.inf), np.inf)
        slope = weights + kept * after - before
        if free_start and math.isinf(battery.capacity):
            # Each level is at most its share of the start, plus all that has been gathered.
            share = start_shares(physics)
            if slope[0] + np.maximum(slope[1:], 0.0) @ share[1:] > ROUNDING * (
                abs(weights) @ share
            ):
                return np.full(slope.size, math.inf)
        with np.errstate(all="ignore"):
            levels = np.array([low, high, np.fmax(np.fmin((room - arriving) / kept, high), low)])
        return (slope * levels + after * np.minimum(arriving, room - kept * levels)).max(axis=0)

    richest = most(physics.retention, physics.leaked, horizon.packets, battery.capacity)
    if (least := horizon.least) is None:
        return richest
    # A frame may open anywhere between the two ends of a range, and only a packet can spill.
    decay, spills = least.leakage * horizon.length, np.where(horizon.packets > 0, 0.0, np.inf)
    poorest = most(np.exp(-decay), -np.expm1(-decay), least.packets, least.capacity + spills)
    return np.maximum(richest, poorest)


def _idle_value(physics: Physics, gain: Array, cost: Array) -> Array:
    """Return the most that a second of the idle phase earns, shape (K,)."""
    value = gain * np.maximum(physics.idle_flow, 0.0) - cost * physics.idle_discharge
    if not physics.has_load:
        return value
    # It may also charge with the harvest that the load needs, and draw for the load instead.
    losses = physics.losses
    most_stored = losses.stored(np.minimum(physics.horizon.harvest, losses.peak_charge))
    more_stored = most_stored - np.maximum(physics.idle_flow, 0.0)
    more_drawn = losses.discharge_for(physics.horizon.load) - physics.idle_discharge
    cycled = np.maximum(gain - np.maximum(cost, 0.0), 0.0) * more_stored
    return value + cycled + np.maximum(-cost, 0.0) * more_drawn

"""The upper bound that any prices give on a weighted sum of a schedule's fields.

This is `lcopt.check.bound` with a weight on every field, which is what rules leave behind once
their duals are added to the objective. Each step of the level is an equation here, so its price λ
may have either sign. The phases separate as before, and each earns, for every second that it lasts,

    w_time + max  Σ_i w_i·rate_i + w_radiated·P + (λ + w_stored)·S − (λ − w_drawn)·d
             over 0 ≤ S ≤ F_c(V),  0 ≤ V ≤ U,  d ≥ 0,  0 ≤ P/η ≤ U − L − P_C − V + F_d(d),

which `lcopt.check.phase_bound` bounds. No range is guessed: a start that is free and has no
capacity must earn nothing, or the bound is infinite.
"""

import math
from typing import NamedTuple

import numpy as np

from lcopt.check.fields import Fields, highest_levels, opening_steps
from lcopt.check.phase_bound import Earnings, phase_bound
from lcopt.kernels.instance import Instance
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
    instance: Instance, weights: Fields[Array], prices: Array, free_start: bool = False
) -> WeightedBound:
    """Bound Σ weights·fields over the schedules that never go past the peak of a loss curve.

    Args:
        instance: The problem.
        weights: Of either sign, shaped like the fields.
        prices: For each J, shape (K, phases), or (K, 1) when interleaved.
        free_start: Whether the initial level may be anything that the battery holds.
    """
    link, losses = instance.link, instance.link.battery.losses
    bottomless = free_start and math.isinf(link.battery.capacity)
    start = instance.starting_at(0.0) if bottomless else instance
    highest = highest_levels(start, free_start and not bottomless)
    gathered = instance.length * np.maximum(instance.idle_flow, 0.0) + instance.packets
    supply = (instance.retention * highest[:-1] + gathered)[:, None]
    parts = [_level_values(instance, weights.level, prices, supply, free_start)]

    gain, cost = np.maximum(prices + weights.stored, 0.0), prices - weights.drawn
    paid = cost[:, 1:]
    if math.isinf(losses._peak_discharge) and not bottomless:
        # A draw that costs nothing would be without limit. So it is charged a little more, and
        # refunded as if the frame drew all that it can.
        slope = link.amplifier_efficiency * losses._most_delivered / search.LARGEST
        least = np.maximum(weights.radiated[:, 1:], 0.0) * slope * (1 + 1e-12) + 1e-120
        paid = np.maximum(paid, least)
        most = supply + (instance.length * instance.load)[:, None] * (instance.harvest > 0)[:, None]
        parts.append(most * (paid - cost[:, 1:]).max(axis=1, keepdims=True))

    sends = (instance.starting_at(1.0) if free_start else instance).can_send[:, None]
    bits = np.maximum(weights.sent_bits, 0.0) * sends
    earnings = Earnings(bits, weights.radiated[:, 1:], gain[:, 1:], paid, by_layer=True)
    sending, layer_power = phase_bound(instance, earnings)
    idling = _idle_value(instance, gain[:, 0], cost[:, 0])
    values = weights.duration + np.column_stack([idling, sending])
    parts.append(instance.length * values.max(axis=1))
    with np.errstate(invalid="ignore"):
        value, terms = (float(sum(f(part).sum() for part in parts)) for f in (np.asarray, abs))
    # The least prices of a search stand for 0, and leave a trace of that size.
    value = 0.0 if abs(value) < 1e-90 else value
    return WeightedBound(math.inf if math.isnan(value) else value, terms, values, layer_power)


def level_slopes(instance: Instance, weights: Array, prices: Array) -> Array:
    """Return what each joule of each level earns until a packet spills, in the level's shape."""
    chain = prices.ravel()
    return weights + np.append(opening_steps(instance)[0] * chain, 0.0) - np.append(0.0, chain)


def start_shares(instance: Instance) -> Array:
    """Return the share of the initial level that leakage leaves in each level."""
    return np.append(1.0, np.cumprod(opening_steps(instance)[0]))


def _level_values(
    instance: Instance, weights: Array, prices: Array, supply: Array, free_start: bool
) -> Array:
    """Return the most of w·B − λ·B + λ_next·min(capacity, ρ·B + D) for each level."""
    battery, slope = instance.link.battery, level_slopes(instance, weights, prices)
    low = np.zeros(slope.size)
    high = np.append(0.0, np.minimum(supply, battery.capacity) * np.ones(prices.shape))
    if not free_start:
        low[0] = high[0] = battery.initial
    elif math.isfinite(battery.capacity):
        high[0] = battery.capacity
    else:  # Each level is at most its share of the start, plus all that has been gathered.
        share = start_shares(instance)
        earned = slope[0] + np.maximum(slope[1:], 0.0) @ share[1:]
        if earned > ROUNDING * (abs(weights) @ share):
            return np.array([math.inf])

    kept, packet = (np.append(x, 0.0) for x in opening_steps(instance))
    after, room = np.append(prices, 0.0), battery.capacity - packet
    with np.errstate(all="ignore"):
        levels = np.array([low, high, np.fmax(np.fmin(room / kept, high), low)])
    taken = np.minimum(packet, battery.capacity - kept * levels)
    return (slope * levels + after * taken).max(axis=0)


def _idle_value(instance: Instance, gain: Array, cost: Array) -> Array:
    """Return the most that a second of the idle phase earns, shape (K,)."""
    value = gain * np.maximum(instance.idle_flow, 0.0) - cost * instance.idle_discharge
    if not instance.has_load:
        return value
    # It may also charge with the harvest that the load needs, and draw for the load instead.
    losses = instance.link.battery.losses
    most_stored = losses.stored(np.minimum(instance.harvest, losses._peak_charge))
    more_stored = most_stored - np.maximum(instance.idle_flow, 0.0)
    more_drawn = losses._discharge_for(instance.load) - instance.idle_discharge
    cycled = np.maximum(gain - np.maximum(cost, 0.0), 0.0) * more_stored
    return value + cycled + np.maximum(-cost, 0.0) * more_drawn

"""The upper bound that any prices give on a weighted sum of a schedule's fields.

This is `lcopt.check.bound` with a weight on every field, which is what rules leave behind once
their duals are folded in. Each step of the level is an equation here, so its price λ may have
either sign. The phases separate as before, and each earns, for every second that it lasts,

    w_time + max  Σ_i w_i·rate_i + w_radiated·P + (λ + w_stored)·S − (λ − w_drawn)·d
             over 0 ≤ S ≤ F_c(V),  0 ≤ V ≤ U,  d ≥ 0,  0 ≤ P ≤ U − V + F_d(d) − P_C.

Any price ν ≥ 0 on power at the load bounds that maximum from above, and a search finds the best.
"""

import math

import numpy as np

from lcopt.check.fields import Fields
from lcopt.system import search
from lcopt.system.checks import Array
from lcopt.system.instance import Instance


def weighted_bound(
    instance: Instance, weights: Fields[Array], prices: Array, start: tuple[float, float]
) -> tuple[float, Array]:
    """Return a bound on Σ weights·fields, and the layers' best powers, W, shape (K, N).

    It holds for all feasible schedules that never go past the peak of a loss curve.

    Args:
        instance: The problem.
        weights: Of either sign, shaped like the fields.
        prices: For each J, shape (K, phases), or (K, 1) when interleaved.
        start: The least and the greatest initial level, J.
    """
    losses, length = instance.link.battery.losses, instance.frame_length
    # No level, and no frame's draw, can pass all that there has been to store.
    supply = start[1] + length * np.cumsum(instance.idle_flow)[:, None]
    highest = np.minimum(supply, instance.link.battery.capacity)
    chain = prices.ravel()
    worth = weights.level + np.append(chain, 0.0) - np.append(0.0, chain)
    bound = max(worth[0] * level for level in start)
    bound += (highest * np.maximum(worth[1:], 0.0).reshape(prices.shape)).sum()

    cost, radiated = (prices - weights.drawn)[:, 1:], weights.radiated[:, 1:]
    if math.isinf(losses._peak_discharge):
        # A draw that costs nothing would be without limit. So it is charged a little more, and
        # refunded as if the frame drew all that it can.
        slope = losses._most_delivered / search.LARGEST
        least = np.maximum(radiated, 0.0) * slope * (1 + 1e-12) + 1e-14 * abs(cost).max() + 1e-100
        raised = np.maximum(cost, least)
        most_drawn = np.minimum(supply, highest + length * instance.idle_flow[:, None])
        bound += (most_drawn * (raised - cost).max(axis=1, keepdims=True)).sum()
        cost = raised

    gain = np.maximum(prices + weights.stored, 0.0)
    with np.errstate(all="ignore"):
        bits = np.maximum(weights.sent_bits, 0.0)
        sending, layer_power = _respond(instance, bits, radiated, gain[:, 1:], cost)
    values = weights.duration + np.column_stack([gain[:, 0] * instance.idle_flow, sending])
    bound += length * values.max(axis=1).sum()
    return (math.inf if math.isnan(bound) else float(bound)), layer_power


def _respond(
    instance: Instance, bits: Array, radiated: Array, gain: Array, cost: Array
) -> tuple[Array, Array]:
    """Return the most that each transmit phase earns in a second, and its layers' powers."""
    link, losses = instance.link, instance.link.battery.losses
    layers, harvest = link._layers, instance.harvest[:, None]
    weight = bits * link.bandwidth
    if layers.superposed:
        floor, ceiling = _envelope(layers.noise, weight)

    def choose(load_price: Array) -> tuple[Array, Array, Array, Array]:
        """Return the best P, F_c(V) and d, and the power left over at the load."""
        price = np.maximum(load_price - radiated, search.SMALLEST)
        snr = link.rate_function.best_snr(price * layers.noise / weight)
        power = np.where(weight > 0, np.minimum(layers.noise * snr, search.LARGEST), 0.0)
        power = power.max(axis=1, keepdims=True) if layers.superposed else power
        charge = np.where(gain > 0, np.minimum(losses.best_charge(load_price / gain), harvest), 0.0)
        discharge = losses.best_discharge(np.maximum(cost, 0.0) / load_price)
        discharge = np.minimum(discharge, search.LARGEST)
        spare = harvest - link.circuit_power - charge + losses.delivered(discharge) - power
        return power, losses.stored(charge), discharge, spare

    def earnings(load_price: Array) -> Array:
        power, stored, discharge, spare = choose(load_price)
        if layers.superposed:
            snr = np.maximum(np.minimum(power, ceiling) - floor, 0.0) / (layers.noise + floor)
            rate = (weight * link.rate_function.efficiency(snr)).sum(axis=1, keepdims=True)
        else:
            rate = weight * link.rate_function.efficiency(power / layers.noise)
        value = rate + radiated * power + gain * stored - cost * discharge + load_price * spare
        unlimited = (np.maximum(discharge, power) >= search.LARGEST) | np.isnan(value)
        return np.where(unlimited, np.inf, value)

    lowest = np.maximum(radiated * (1 + 1e-15), search.SMALLEST)
    low, high = search.bracket(lambda price: choose(price)[3] >= 0, lowest, search.LARGEST)
    power = choose(high)[0]
    if layers.superposed:
        power = np.maximum(np.minimum(power, ceiling) - floor, 0.0)
    return np.minimum(earnings(low), earnings(high)), power


def _envelope(noise: Array, weight: Array) -> tuple[Array, Array]:
    """Return the total powers z between which each layer has the greatest w_i/(s_i + z), W.

    Superposed layers earn at most the integral of that greatest value up to their total power.
    `weight` and both results have shape (K, N). A layer that never leads has an empty range.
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

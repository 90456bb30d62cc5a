"""A transmit phase's best response to a price of stored energy.

At a price λ, in bit/J, a transmit phase can earn at most

    H(λ) = max  rate(P) + λ·(F_c(V) − d)
           over 0 ≤ V ≤ U,  d ≥ 0,  0 ≤ P ≤ U − V + F_d(d) − P_C

for each second that it lasts. With a shipped loss model and G(x) = log2(1 + x/Γ), the best V
and d are roots of quadratics. Otherwise a search finds the price of power at the load.
"""

from typing import NamedTuple

import numpy as np

from lcopt.system import search
from lcopt.system.checks import Array
from lcopt.system.curve import Curve
from lcopt.system.link import Link
from lcopt.system.rate import LN2


class Response(NamedTuple):
    """The best response of each transmit phase; every field has shape (K, phases − 1).

    Attributes:
        value: H(λ), bit/s. It is −∞ where the circuit cannot be powered, and +∞ where energy is
            free and the battery has no limit on power.
        power: P, W.
        flow: F_c(V) − d, the rate at which the level changes, W.
    """

    value: Array
    power: Array
    flow: Array


def respond(link: Link, harvest: Array, prices: Array) -> Response:
    """Return the best responses to `prices`, bit/J, (K, phases − 1), at `harvest`, W, (K,)."""
    losses, gap = link.battery.losses, link.rate_function._gap
    surplus = harvest[:, None] - link.circuit_power
    with np.errstate(all="ignore"):
        if losses._curves is None or gap is None:
            value, power, flow = _by_search(link, harvest[:, None], prices)
        else:
            value, power, flow = _by_formula(link, losses._curves, gap, surplus, prices)
    return Response(np.where(surplus + losses._most_delivered < 0, -np.inf, value), power, flow)


def flow_at(link: Link, harvest: Array, power: Array) -> Array:
    """Return the best F_c(V) − d, W, of a phase that radiates `power`, W, from `harvest`, W."""
    losses = link.battery.losses
    spare = harvest - link.circuit_power - power
    charge = np.clip(spare, 0.0, losses._peak_charge)
    return losses.stored(charge) - losses._discharge_for(np.maximum(-spare, 0.0))


def _by_formula(
    link: Link, curves: tuple[Curve, Curve], gap: float, surplus: Array, prices: Array
) -> Response:
    """Equate the marginal rate w/(s + P) with the price of a watt at the load, piece by piece."""
    layers, (stored, delivered) = link._layers, curves
    used = layers.envelope.index if layers.superposed else slice(None)
    weight = layers.decoded[used] * (layers.bandwidth / LN2)
    direct = surplus + gap * layers.noise[used]  # s + P when the battery rests

    # w = λ·F_c'(V)·(direct − V)
    charge = np.zeros(1)
    for start, end, _, slope, bend in stored.pieces:
        pull = 2 * bend * direct
        root = np.sqrt((prices * (slope - pull)) ** 2 + (8 * bend) * weight * prices)
        best = 2 * (prices * slope * direct - weight) / (prices * (slope + pull) + root)
        charge = np.where(best > start, np.minimum(best, end), charge)

    # w·F_d'(d) = λ·(direct + F_d(d))
    discharge = delivered.inverse(-surplus)
    for start, end, offset, slope, bend in delivered.pieces:
        pull, load = (2 * bend) * weight, direct + offset
        root = np.sqrt(prices**2 * (slope**2 + (4 * bend) * load) + pull**2)
        best = 2 * (weight * slope - prices * load) / (prices * slope + pull + root)
        discharge = np.where(best > start, np.maximum(np.minimum(best, end), discharge), discharge)

    if layers.superposed:  # The marginal rate is the greatest of the layers', and so is P.
        charge = charge.min(axis=1, keepdims=True)
        discharge = discharge.max(axis=1, keepdims=True)
    charge = np.minimum(charge, np.maximum(surplus, 0.0))
    power = np.maximum(surplus - charge + delivered(discharge), 0.0)
    flow = stored(charge) - discharge
    value = np.where(np.isinf(discharge), np.inf, layers.phase_rate(power) + prices * flow)
    return Response(value, power, flow)


def _by_search(link: Link, harvest: Array, prices: Array) -> Response:
    """Put a price ν on power at the load. Every ν bounds H from above, and the best meets it."""
    layers, losses = link._layers, link.battery.losses

    def choose(load_price: Array) -> tuple[Array, Array, Array]:
        """Return the best P, F_c(V) − d, and the power left over at the load."""
        charge = np.minimum(losses.best_charge(load_price / prices), harvest)
        charge = np.where(prices > 0, charge, 0.0)
        discharge = np.minimum(losses.best_discharge(prices / load_price), search.LARGEST)
        power = layers.best_power(load_price)
        spare = harvest - link.circuit_power - charge + losses.delivered(discharge) - power
        return power, losses.stored(charge) - discharge, spare

    def earnings(load_price: Array) -> Array:
        power, flow, spare = choose(load_price)
        value = layers.phase_rate(power) + prices * flow + load_price * spare
        # A discharge at the end of the search stands for one without limit.
        unlimited = (flow < -search.LARGEST / 2) & (losses._most_delivered > search.LARGEST**0.5)
        return np.where(unlimited | np.isnan(value), np.inf, value)

    smallest = np.full(prices.shape, search.SMALLEST)
    low, high = search.bracket(lambda price: choose(price)[2] >= 0, smallest, search.LARGEST)
    power = layers.best_power(high)
    value = np.minimum(earnings(low), earnings(high))
    return Response(value, power, flow_at(link, harvest, power))

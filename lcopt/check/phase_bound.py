"""The most that a second of a transmit phase can earn, found without any best response.

For any price ν ≥ 0 on power at the load, what a phase earns is at most

    ν·(U − L − P_C) + max_P [bits·rate(P) + (radiated − ν/η)·P]
                    + max_V [stored·F_c(V) − ν·V] + max_d [ν·F_d(d) − drawn·d].

Each maximum is elementary, and the best ν gives equality. A solver may offer its own ν. A wrong
one can only loosen the bound, so a fault in a solver can cost a proof but never forge one.
"""

from typing import Any, NamedTuple

import numpy as np

from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.kernels.instance import Instance
from lcopt.system import search
from lcopt.system.checks import Array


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
    instance: Instance,
    earnings: Earnings,
    rows: slice = slice(None),
    limits: Limits = NO_LIMITS,
    load_prices: Array | None = None,
) -> tuple[Array, Array]:
    """Return the bound for each transmit phase, (n, phases − 1), and the layers' powers, W, (n, N).

    The bound is −∞ where the circuit cannot be powered, and +∞ where energy is free and nothing
    limits its use.

    Args:
        instance: The problem.
        earnings: For the frames `rows`.
        rows: n frames.
        limits: Those on the radiated power and on the battery's flows are honoured.
        load_prices: ν, shape (n, phases − 1). With None, a search finds the best.
    """
    with np.errstate(all="ignore"):
        phases = _Phases(instance, earnings, rows, limits)
        if load_prices is None:
            lowest = earnings.radiated * instance.link.amplifier_efficiency * (1 + 1e-15)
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

    def __init__(self, instance: Instance, earnings: Earnings, rows: slice, limits: Limits) -> None:
        def column(values: Array) -> Array:
            return (values if values.size == 1 else values[rows])[:, None]

        link = instance.link
        self.link, self.earnings, self.losses = link, earnings, link.battery.losses
        self.surplus, self.gain = column(instance.surplus), column(instance.gain)
        self.most_power = np.minimum(column(limits.peak_power), search.LARGEST)
        self.most_charge = column(instance.harvest)
        if np.isfinite(limits.charge_limit).any():
            limit = np.minimum(column(limits.charge_limit), self.most_charge)
            self.most_charge = np.minimum(self.losses._charge_for(limit), self.most_charge)
        most = min(self.losses._peak_discharge, search.LARGEST)
        self.most_discharge = np.minimum(column(limits.discharge_limit), most)
        self.powered = self.surplus + self.losses.delivered(self.most_discharge) >= 0

        # Powers are counted as they arrive, g·P, so that each layer has one noise.
        layers = link._layers
        used = slice(None) if earnings.by_layer or not layers.superposed else layers.envelope.index
        self.used, self.noise = used, layers.noise[used]
        self.weight = link.bandwidth * earnings.bits
        if not earnings.by_layer:
            self.weight = self.weight * layers.decoded[used]
        if layers.superposed and earnings.by_layer:
            self.floor, self.ceiling = _envelope(self.noise, self.weight)
        elif layers.superposed:
            self.floor, self.ceiling = layers.envelope.floor, layers.envelope.ceiling

    def choose(self, load_price: Array) -> tuple[Array, Array, Array, Array]:
        """Return the best P, F_c(V) and d, and the power left over at the load, W."""
        link, losses, earnings = self.link, self.losses, self.earnings
        price = load_price / link.amplifier_efficiency - earnings.radiated
        worth = self.weight * self.gain
        snr = link.rate_function.best_snr(np.maximum(price, search.SMALLEST) * self.noise / worth)
        power = np.where(worth > 0, self.noise * snr / self.gain, 0.0)
        if link._layers.superposed:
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
        if self.link._layers.superposed:
            snr = self._filled(power) / (self.noise + self.floor)
            rate = (self.weight * efficiency(snr)).sum(axis=1, keepdims=True)
        else:
            rate = self.weight * efficiency(self.gain * power / self.noise)
        value = rate + earnings.radiated * power + earnings.stored * stored
        # The least ν of a search stands for 0, at which no draw is worth anything.
        free = (load_price <= 2 * search.SMALLEST) & (earnings.drawn >= 0)
        unlimited = (power >= search.LARGEST) | ((discharge >= search.LARGEST) & ~free)
        if self.losses._most_delivered < search.LARGEST**0.5:
            unlimited = (power >= search.LARGEST) | (unlimited & (earnings.drawn != 0))
        value = np.where(free, value, value - earnings.drawn * discharge + load_price * spare)
        return np.where(unlimited | np.isnan(value), np.inf, value), power

    def share_out(self, power: Array) -> Array:
        """Return the layers' powers, W, shape (n, N), from those of the phases."""
        if not self.link._layers.superposed:
            return power
        layer_power = np.zeros((power.shape[0], self.link.channel.layers))
        layer_power[:, self.used] = np.where(self.gain > 0, self._filled(power) / self.gain, 0.0)
        return layer_power

    def _filled(self, power: Array) -> Array:
        return np.maximum(np.minimum(self.gain * power, self.ceiling) - self.floor, 0.0)


def _envelope(noise: Array, weight: Array) -> tuple[Array, Array]:
    """Return the total powers z between which each layer has the greatest w_i/(s_i + z), W.

    Superposed layers earn at most the integral of that greatest value up to their total power.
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

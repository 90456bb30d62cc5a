"""What a transmit phase can do in one frame: the rate that it gets for each flow.

The flow f = F_c(V) − d is the rate at which the level changes. It settles the power, and so the
rate R(f), which falls as f rises. Under LSC R is concave. Under LTM it is the greatest of the
layers' concave curves, any two of which cross at most once: the weaker state wins at the higher
power.

Everything here is in plain floats, since numpy costs more than it saves on so few numbers. Powers
and phases are the solvers', as in `lcopt.kernels.lowering`.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from lcopt.kernels.lowering import Radio, lower_radio
from lcopt.kernels.response import (
    Frame,
    Prices,
    flow_for,
    highest_power,
    input_for,
    layer_of,
    marginal_rate,
    output_at,
    phase_count,
    rate_at,
    respond,
)
from lcopt.system.link import Link, losses_of

#: At the peak of F_c a stored joule has no finite cost. This stands in for F_c' there.
_LEAST_SLOPE = 1e-8


class Point(NamedTuple):
    """One way to spend a second.

    Attributes:
        flow: F_c(V) − d, W.
        rate: The expected rate, bit/s.
        phase: The phase that does it, with 0 for idle.
    """

    flow: float
    rate: float
    phase: int


class Conditions(NamedTuple):
    """A radio in one frame whose harvest carries its load. `circuit_power` is P_C, W."""

    radio: Radio
    frame: Frame
    circuit_power: float

    @classmethod
    def of(
        cls, link: Link, idle_surplus: float, gain: float = 1.0, radio: Radio | None = None
    ) -> "Conditions":
        """Lower a frame with U − L = `idle_surplus`, W. `radio` is the link's, if at hand."""
        radio, losses = radio or lower_radio(link), losses_of(link)
        frame = Frame(
            surplus=idle_surplus - link.circuit_power,
            idle_flow=output_at(radio.stored, idle_surplus)[0],
            attenuation=1 / (gain * radio.efficiency) if gain else inf,
            most_power=inf,
            most_charge=losses.peak_charge,
            most_discharge=losses.peak_discharge,
        )
        return cls(radio, frame, link.circuit_power)


class Tradeoff:
    """R(f) in one frame, over the flows that are allowed.

    Attributes:
        surplus: U − L − P_C, the amplifier's input while the battery rests, W.
        saves: Whether the phase may and can charge the battery.
        spends: Whether it may draw from the battery.
        most_flow: The greatest f, W. It is 0 if the phase does not save.
        powered: Whether any bit can be sent at all.
        concave: Whether there is only one phase worth using, so that R is concave.
    """

    def __init__(self, conditions: Conditions, *, saves: bool, spends: bool) -> None:
        radio, frame, self.circuit_power = conditions
        self.radio, self.surplus = radio, frame.surplus
        self.saves, self.spends = saves and frame.surplus > 0, spends
        self.most_flow = flow_for(radio, frame, 0.0) if self.saves else 0.0
        linked = bool(radio.layers) and frame.attenuation < inf
        self.powered = linked and highest_power(radio, frame) > 0
        self._phases = range(1, phase_count(radio))
        self.concave = len(self._phases) == 1
        self.frame = frame if saves else frame._replace(most_charge=0.0)
        self.frame = self.frame if spends else self.frame._replace(most_discharge=0.0)

    def at(self, flow: float) -> tuple[Point, float]:
        """Return the best point with this flow, and its price −dR/df, bit/J."""
        if self.saves and (flow > 0 or not self.spends):
            flow = min(flow, self.most_flow)
            charge, slope = input_for(self.radio.stored, flow)
            rate, marginal, phase = self._best_rate(max(self.surplus - charge, 0.0))
            return Point(flow, rate, phase), marginal / max(slope, _LEAST_SLOPE)
        draw = min(max(-flow, 0.0), self.radio.delivered[-1].end)
        delivered, slope = output_at(self.radio.delivered, draw)
        rate, marginal, phase = self._best_rate(max(self.surplus + delivered, 0.0))
        return Point(-draw, rate, phase), marginal * slope

    def flow_for(self, power: float) -> float:
        """Return the allowed flow that comes nearest to giving the amplifier `power`, W."""
        return flow_for(self.radio, self.frame, power)

    def respond(self, price: float) -> Point:
        """Return the point that maximises R(f) + price·f, for a price above 0 in bit/J."""
        prices, best, most = Prices(price, 1.0, 0.0, 0.0), (0.0, 0.0, 0), -inf
        for phase in reversed(self._phases):
            operation, _, rate = respond(self.radio, self.frame, phase, prices)
            if (value := rate + price * operation.flow) > most:
                best, most = (operation.flow, rate, phase), value
        return Point(*best)

    def _best_rate(self, power: float) -> tuple[float, float, int]:
        """Return the best rate at a power in W, bit/s; its slope, bit/J; and its phase."""
        radio, attenuation, most, best = self.radio, self.frame.attenuation, -1.0, (0, 0)
        for phase in reversed(self._phases):
            layer = layer_of(radio, phase, power, attenuation)
            if (rate := rate_at(radio, layer, power, attenuation)) > most:
                most, best = rate, (layer, phase)
        return most, marginal_rate(radio, best[0], power, attenuation), best[1]


#: The relative gap at which a search stops.
_PRECISION = 1e-12

#: Prices that differ by less than this share are meant to be equal.
_TIE = 1e-12

_MOST_STEPS = 200

#: How long each point is used for, s.
Stints = tuple[tuple[float, Point], ...]


class Split(NamedTuple):
    """The best use of a resource when `amount` of it passes from one use to the other.

    Attributes:
        amount: What is passed, in J or s.
        bits: The bits of both uses. They are concave in the amount.
        gain: What one more unit would bring where it arrives, bits.
        cost: What it would lose where it leaves, bits.
        prices: The prices of energy that prove `bits`, `gain` and `cost`, bit/J.
        stints: What each of the two uses does.
    """

    amount: float
    bits: float
    gain: float
    cost: float
    prices: tuple[float, ...]
    stints: tuple[Stints, Stints]


def best_split(split: Callable[[float], Split], low: Split, most: float) -> Split:
    """Return the best split of an amount from `low.amount` to `most`.

    The tangents at the two ends of a bracket bound the optimum. A secant step on gain against
    cost closes in fast where the bits are smooth, and a step to where the tangents meet does so
    at a kink. The prices of the two ends are then averaged so that gain equals cost. The dual
    bound is convex in the prices, so that average proves the height at which the tangents meet.
    """
    if low.gain <= low.cost or most <= low.amount:
        return low
    high = split(most)
    if high.gain >= high.cost:
        return high
    older, newer, last_gap = low, high, inf
    for _ in range(_MOST_STEPS):
        rise, fall = low.gain - low.cost, high.cost - high.gain
        width, best = high.amount - low.amount, max(low.bits, high.bits)
        step = (high.bits - low.bits + fall * width) / (rise + fall)
        gap = low.bits + rise * step - best
        if gap <= _PRECISION * best:
            break
        amount = _secant(older, newer) if gap < last_gap / 2 else inf
        if not low.amount < amount < high.amount:
            amount = low.amount + step
        if not low.amount < amount < high.amount:
            break
        older, newer, last_gap = newer, split(amount), gap
        if newer.gain == newer.cost:
            return newer
        low, high = (newer, high) if newer.gain > newer.cost else (low, newer)

    rise, fall = low.gain - low.cost, high.cost - high.gain
    near, far = fall / (rise + fall), rise / (rise + fall)
    prices = tuple([near * a + far * b for a, b in zip(low.prices, high.prices, strict=True)])
    worth = near * low.gain + far * high.gain
    chosen = low if low.bits >= high.bits else high
    return Split(chosen.amount, chosen.bits, worth, worth, prices, chosen.stints)


def without_false_rises(prices: list[float]) -> list[float]:
    """Level the rises that are only rounding, which the bound would multiply by the capacity."""
    for index in reversed(range(len(prices) - 1)):
        if prices[index] < prices[index + 1] <= prices[index] * (1 + _TIE):
            prices[index] = prices[index + 1]
    return prices


def _secant(older: Split, newer: Split) -> float:
    """Return where (gain − cost)/(gain + cost) vanishes. Without losses it is a straight line."""
    before = (older.gain - older.cost) / (older.gain + older.cost)
    after = (newer.gain - newer.cost) / (newer.gain + newer.cost)
    if before == after:
        return inf
    return newer.amount + after * (newer.amount - older.amount) / (before - after)

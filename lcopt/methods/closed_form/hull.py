"""The best rate that a frame's transmit phases get for each flow, when they share the time.

The flow f = F_c(V) − d is the rate at which the level changes. It settles the power, and so the
rate R(f), which falls as f rises. Under LSC R is concave. Under LTM it is the greatest of the
layers' concave curves, any two of which cross at most once: the weaker state wins at the higher
power.

Sharing time gives the concave hull of R, which is found only where it is needed. It is made of arcs
of single layers and of chords that touch two. A chord's slope is the price at which both ends are
best responses. Taking the slope between two best responses as the next price is Newton's method on
that equation, so a few steps reach the last bit.

Everything here is in plain floats, since numpy costs more than it saves on so few numbers. Powers
and phases are the solvers', as in `lcopt.kernels.lowering`.
"""

from math import inf, sqrt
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

#: Relative differences below this are rounding.
_NOISE = 1e-14

#: A burst's price is raised by this share, so that rounding cannot make the burst look gainful
#: for a whole frame when there is energy for only a sliver of it.
_MARGIN = 1e-13

#: Prices that differ by less than this share are meant to be equal.
_TIE = 1e-12

_MOST_STEPS = 100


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


#: Silence that stores nothing: the idle phase, with a full battery.
_WAITING = Point(0.0, 0.0, 0)


class Mix(NamedTuple):
    """Two points that share a stretch of time, and the line that supports the hull at them.

    Attributes:
        left: The point with the lower flow.
        right: The other, which may be the same.
        share: The part of the time that `left` takes.
        price: The worth of energy on that line, bit/J.
    """

    left: Point
    right: Point
    share: float
    price: float

    @property
    def rate(self) -> float:
        """The mean rate, bit/s."""
        return self.share * self.left.rate + (1 - self.share) * self.right.rate

    @property
    def time_price(self) -> float:
        """μ, the worth of a second on that line, bit/s."""
        return self.right.rate + self.price * self.right.flow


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


class Hull:
    """The best mean rate at each mean flow in one frame.

    Args:
        conditions: The radio and the frame.
        saves: Whether a phase may charge the battery.
        spends: Whether it may draw from the battery.

    Attributes:
        most_flow: The greatest f, W. It is 0 if no phase saves.
        powered: Whether any bit can be sent at all.
    """

    def __init__(self, conditions: Conditions, *, saves: bool, spends: bool) -> None:
        radio, frame, self._circuit_power = conditions
        self._saves, self._spends = saves and frame.surplus > 0, spends
        self.most_flow = flow_for(radio, frame, 0.0) if self._saves else 0.0
        linked = bool(radio.layers) and frame.attenuation < inf
        self.powered = linked and highest_power(radio, frame) > 0
        self._radio, self._phases = radio, range(1, phase_count(radio))
        frame = frame if saves else frame._replace(most_charge=0.0)
        self._frame = frame if spends else frame._replace(most_discharge=0.0)
        self._bursts: dict[float, Mix] = {}
        self._chords: list[tuple[Point, Point, float]] = []

    def at(self, flow: float) -> Mix:
        """Return the best mix with a mean flow of at least `flow`, W."""
        if not self.powered:
            return Mix(_WAITING, _WAITING, 1.0, 0.0)
        if self._frame.surplus < 0:
            burst = self.burst(0.0)
            if flow >= burst.left.flow:
                return _between(burst.left, _WAITING, burst.price, flow)
        for left, right, price in self._chords:
            if left.flow <= flow <= right.flow:
                return _between(left, right, price, flow)
        point, price = self._point_at(flow)
        if len(self._phases) > 1 and price > 0:  # With one phase, R is concave already.
            rival = self._respond(price)
            if rival.phase != point.phase and _beats(rival, point, price):
                left, right, price = self._chord(min(point, rival), max(point, rival), point.flow)
                self._chords.append((left, right, price))
                return _between(left, right, price, flow)
        return Mix(point, point, 1.0, price)

    def burst(self, idle_flow: float) -> Mix:
        """Return the point that gets the most bits from a joule, if idling stores `idle_flow`, W.

        It maximises R(f)/(idle_flow − f), which is then the price (Dinkelbach's iteration).
        """
        if idle_flow not in self._bursts:
            noise = min(layer.noise for layer in self._radio.layers) * self._frame.attenuation
            # Near the best power of a lossless burst, at low SNR and at high.
            guess = sqrt(2 * noise * self._circuit_power) + self._circuit_power / 4
            flow = flow_for(self._radio, self._frame, guess)
            point, _ = self._point_at(flow if flow < idle_flow else 0.0)
            price = point.rate / (idle_flow - point.flow)
            for _ in range(_MOST_STEPS):
                better = self._respond(price)
                if better.flow >= idle_flow:
                    break
                point, last, price = better, price, better.rate / (idle_flow - better.flow)
                if price <= last * (1 + _NOISE):
                    price = max(price, last)
                    break
            self._bursts[idle_flow] = Mix(point, point, 1.0, price * (1 + _MARGIN))
        return self._bursts[idle_flow]

    def _chord(self, left: Point, right: Point, flow: float) -> tuple[Point, Point, float]:
        """Lift the chord between two points on either side of `flow` until it is on the hull."""
        for _ in range(_MOST_STEPS):
            price = max((left.rate - right.rate) / (right.flow - left.flow), 0.0)
            rival = self._respond(price) if price else left
            if not _beats(rival, right, price):
                break
            if rival.flow < flow or rival.flow == left.flow:
                left = rival
            else:
                right = rival
        return left, right, price

    def _point_at(self, flow: float) -> tuple[Point, float]:
        """Return the best point with this flow, and its price −dR/df, bit/J."""
        if self._saves and (flow > 0 or not self._spends):
            flow = min(flow, self.most_flow)
            charge, slope = input_for(self._radio.stored, flow)
            rate, marginal, phase = self._best_rate(max(self._frame.surplus - charge, 0.0))
            return Point(flow, rate, phase), marginal / max(slope, _LEAST_SLOPE)
        draw = min(max(-flow, 0.0), self._radio.delivered[-1].end)
        delivered, slope = output_at(self._radio.delivered, draw)
        rate, marginal, phase = self._best_rate(max(self._frame.surplus + delivered, 0.0))
        return Point(-draw, rate, phase), marginal * slope

    def _respond(self, price: float) -> Point:
        """Return the point that maximises R(f) + price·f, for a price above 0 in bit/J."""
        prices, best, most = Prices(price, 1.0, 0.0, 0.0), (0.0, 0.0, 0), -inf
        for phase in reversed(self._phases):
            operation, _, rate = respond(self._radio, self._frame, phase, prices)
            if (value := rate + price * operation.flow) > most:
                best, most = (operation.flow, rate, phase), value
        return Point(*best)

    def _best_rate(self, power: float) -> tuple[float, float, int]:
        """Return the best rate at a power in W, bit/s; its slope, bit/J; and its phase."""
        radio, attenuation, most, best = self._radio, self._frame.attenuation, -1.0, (0, 0)
        for phase in reversed(self._phases):
            layer = layer_of(radio, phase, power, attenuation)
            if (rate := rate_at(radio, layer, power, attenuation)) > most:
                most, best = rate, (layer, phase)
        return most, marginal_rate(radio, best[0], power, attenuation), best[1]


def _beats(rival: Point, point: Point, price: float) -> bool:
    gain = rival.rate - point.rate + price * (rival.flow - point.flow)
    return gain > _NOISE * (rival.rate + price * (abs(rival.flow) + abs(point.flow)))


def _between(left: Point, right: Point, price: float, flow: float) -> Mix:
    share = (right.flow - flow) / (right.flow - left.flow)
    return Mix(left, right, min(max(share, 0.0), 1.0), price)


def without_false_rises(prices: list[float]) -> list[float]:
    """Level the rises that are only rounding, which the bound would multiply by the capacity."""
    for index in reversed(range(len(prices) - 1)):
        if prices[index] < prices[index + 1] <= prices[index] * (1 + _TIE):
            prices[index] = prices[index + 1]
    return prices

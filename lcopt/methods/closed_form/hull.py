"""Sharing time between points: the concave hull of a `Tradeoff`, found only where it is needed.

The hull is made of arcs of single layers and of chords that touch two. A chord's slope is the
price at which both ends are best responses. Taking the slope between two best responses as the
next price is Newton's method on that equation, so a few steps reach the last bit.
"""

from math import sqrt
from typing import NamedTuple

from lcopt.methods.closed_form.tradeoff import Point, Tradeoff

#: Relative differences below this are rounding.
_NOISE = 1e-14

#: A burst's price is raised by this share, so that rounding cannot make the burst look gainful
#: for a whole frame when there is energy for only a sliver of it.
_MARGIN = 1e-13

_MOST_STEPS = 100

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


class Hull:
    """The best mean rate at each mean flow, when transmit phases share the time."""

    def __init__(self, tradeoff: Tradeoff) -> None:
        self.tradeoff = tradeoff
        self._bursts: dict[float, Mix] = {}
        self._chords: list[tuple[Point, Point, float]] = []

    def at(self, flow: float) -> Mix:
        """Return the best mix with a mean flow of at least `flow`, W."""
        tradeoff = self.tradeoff
        if not tradeoff.powered:
            return Mix(_WAITING, _WAITING, 1.0, 0.0)
        if tradeoff.surplus < 0:
            burst = self.burst(0.0)
            if flow >= burst.left.flow:
                return _between(burst.left, _WAITING, burst.price, flow)
        for left, right, price in self._chords:
            if left.flow <= flow <= right.flow:
                return _between(left, right, price, flow)
        point, price = tradeoff.at(flow)
        if not tradeoff.concave and price > 0:
            rival = tradeoff.respond(price)
            if rival.phase != point.phase and self._beats(rival, point, price):
                left, right, price = self._chord(min(point, rival), max(point, rival), point.flow)
                self._chords.append((left, right, price))
                return _between(left, right, price, flow)
        return Mix(point, point, 1.0, price)

    def burst(self, idle_flow: float) -> Mix:
        """Return the point that gets the most bits from a joule, if idling stores `idle_flow`, W.

        It maximises R(f)/(idle_flow − f), which is then the price (Dinkelbach's iteration).
        """
        if idle_flow not in self._bursts:
            tradeoff, radio = self.tradeoff, self.tradeoff.radio
            noise = min(layer.noise for layer in radio.layers) * tradeoff.frame.attenuation
            # Near the best power of a lossless burst, at low SNR and at high.
            guess = sqrt(2 * noise * tradeoff.circuit_power) + tradeoff.circuit_power / 4
            flow = tradeoff.flow_for(guess)
            point, _ = tradeoff.at(flow if flow < idle_flow else 0.0)
            price = point.rate / (idle_flow - point.flow)
            for _ in range(_MOST_STEPS):
                better = tradeoff.respond(price)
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
            rival = self.tradeoff.respond(price) if price else left
            if not self._beats(rival, right, price):
                break
            if rival.flow < flow or rival.flow == left.flow:
                left = rival
            else:
                right = rival
        return left, right, price

    def _beats(self, rival: Point, point: Point, price: float) -> bool:
        gain = rival.rate - point.rate + price * (rival.flow - point.flow)
        return gain > _NOISE * (rival.rate + price * (abs(rival.flow) + abs(point.flow)))


def _between(left: Point, right: Point, price: float, flow: float) -> Mix:
    share = (right.flow - flow) / (right.flow - left.flow)
    return Mix(left, right, min(max(share, 0.0), 1.0), price)

"""A frame's choice among its transmit phases, whatever their order."""

import math
from typing import NamedTuple

from lcopt.compiler.jit import called, inline
from lcopt.kernels.curve import input_for, output_at
from lcopt.kernels.lowering import Radio
from lcopt.kernels.rate import layer_of, marginal_rate, phase_count, power_for
from lcopt.kernels.response import Frame, Prices, flow_for, highest_power, respond_near, worth


class Point(NamedTuple):
    """A way to spend a second: the phase (0 is idle), X and F_c(V) − d in W, and the bit/s."""

    phase: int
    power: float
    flow: float
    rate: float


class Mix(NamedTuple):
    """Two points that share the time on the air.

    Attributes:
        slow: The one with the lower rate. It may be idle.
        fast: The one with the higher rate.
        share: The share of the time at `fast`.
        bit_price: The ω at which the mix is a best response; infinite if the rate is out of reach.
    """

    slow: Point
    fast: Point
    share: float
    bit_price: float


@inline
def best_point(
    radio: Radio, frame: Frame, prices: Prices, first: int, last: int, near: float
) -> Point:
    """Return the best response among the transmit phases from `first` to `last`.

    Two layers' rates cross once, so the best phase never comes earlier as energy gets dearer.
    `near` is a guess at the best X, W.
    """
    best, most = Point(last, 0.0, frame.idle_flow, 0.0), -math.inf
    for phase in range(min(first, last), max(first, last) + 1):
        response = respond_near(radio, frame, phase, prices, near)
        power, flow = response.operation.power, response.operation.flow
        if power == math.inf:
            return Point(phase, power, flow, math.inf)
        value = worth(prices, response.rate, power, flow) + prices.energy * flow
        if value > most or (value == most and power == 0):
            best, most = Point(phase, power, flow, response.rate), value
    return best


@inline
def cost_of(frame: Frame, prices: Prices, point: Point) -> float:
    """Return what a second at `point` costs, beyond what an idle second does."""
    drawn = min(frame.idle_flow, 0.0) - min(point.flow, 0.0)
    spent = prices.energy * (frame.idle_flow - point.flow)
    return spent + prices.power * point.power + prices.wear * drawn


@inline
def mean_of(mix: Mix) -> tuple[float, float, float]:
    """Return a mix's mean flow into the cell, X and d, W."""
    slow, fast, share = mix.slow, mix.fast, mix.share
    return (
        (1 - share) * slow.flow + share * fast.flow,
        (1 - share) * slow.power + share * fast.power,
        (1 - share) * max(-slow.flow, 0.0) + share * max(-fast.flow, 0.0),
    )


@called
def cheapest_mix(radio: Radio, frame: Frame, rate: float, prices: Prices) -> Mix:
    """Return the cheapest way to a mean `rate` above 0, bit/s. `prices.bits` is a guess at ω.

    The answer lies on the lower convex hull of cost against rate. It is one phase at just that
    rate, or a chord: each step pays for bits at the chord's slope, and moves one of its ends to
    the best response. With one end idle, this is Dinkelbach's method.
    """
    slow = Point(0, 0.0, frame.idle_flow, 0.0)
    steady = _steady_point(radio, frame, rate)
    if steady.phase == 0:
        return Mix(slow, slow, 0.0, math.inf)
    fast, share, steady_cost = steady, 1.0, cost_of(frame, prices, steady)
    noise = 1e-15 * (prices.energy + prices.wear) * (abs(frame.idle_flow) + abs(steady.flow))
    bit_price = _marginal_cost(radio, frame, prices, steady)
    if bit_price * rate < steady_cost - noise:
        bit_price = prices.bits if prices.bits > 0 else steady_cost / rate

    cost, last = steady_cost, phase_count(radio) - 1
    for _ in range(100):
        paid = Prices(prices.energy, bit_price, prices.power, prices.wear)
        point = best_point(radio, frame, paid, min(1, last), last, fast.power)
        gain = bit_price * point.rate - cost_of(frame, prices, point)
        gap = min(cost, steady_cost) - (bit_price * rate - max(gain, 0.0))
        if not gap > 1e-14 * bit_price * max(point.rate, rate) + noise:
            break
        if point.rate >= rate:
            fast = point
        elif gain > 0:
            slow = point
        low, high = cost_of(frame, prices, slow), cost_of(frame, prices, fast)
        share = (rate - slow.rate) / (fast.rate - slow.rate)
        cost, bit_price = low + share * (high - low), (high - low) / (fast.rate - slow.rate)
    if steady_cost <= cost:
        fast, share = steady, 1.0
    # A hair less keeps the rounding of a long idle time out of the bound on a short burst.
    return Mix(slow, fast, share, max(bit_price, 0.0) * (1 - 1e-13))


@inline
def _steady_point(radio: Radio, frame: Frame, rate: float) -> Point:
    """Return the phase that reaches `rate` with the least power, or idle if none can."""
    best, least = 0, math.inf
    if frame.attenuation < math.inf:
        for phase in range(1, phase_count(radio)):
            power = power_for(radio, phase, rate, frame.attenuation)
            if power < least:
                best, least = phase, power
    highest = highest_power(radio, frame)
    if not least <= min(highest * (1 + 1e-11), 1e100):
        return Point(0, 0.0, frame.idle_flow, 0.0)
    least = min(least, highest)
    return Point(best, least, flow_for(radio, frame, least), rate)


@inline
def _marginal_cost(radio: Radio, frame: Frame, prices: Prices, point: Point) -> float:
    """Return what the last bit of a point costs."""
    spare, watt = frame.surplus - point.power, prices.power
    if spare < 0:
        watt += (prices.energy + prices.wear) / max(input_for(radio.delivered, -spare)[1], 1e-9)
    elif spare < frame.most_charge:
        watt += prices.energy * output_at(radio.stored, spare)[1]
    layer = layer_of(radio, point.phase, point.power, frame.attenuation)
    return watt / marginal_rate(radio, layer, point.power, frame.attenuation)

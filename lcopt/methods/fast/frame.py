"""A frame's best response to a price of energy, whatever the order of its phases."""

import math
from typing import Any, NamedTuple

from lcopt.compiler.jit import called, inline
from lcopt.kernels.level import boundary
from lcopt.kernels.lowering import Radio
from lcopt.kernels.response import (
    Frame,
    Prices,
    at,
    flow_for,
    frame_at,
    highest_power,
    input_for,
    layer_of,
    marginal_rate,
    output_at,
    phase_count,
    power_for,
    respond_near,
    worth,
)
from lcopt.methods.fast.lowered import Charges, Lowered, Plan, add_time

IDLE, SENDS, OWES = range(3)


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


class Choice(NamedTuple):
    """The fields of a record that holds one response.

    Attributes:
        price: λ.
        change: What the frame adds to the cell, J, with what it buys or sells at an end.
        earned: What it earns, apart from λ times that change.
        power: X in `phase`, W.
        phase: The best transmit phase, used or not.
        kind: IDLE; SENDS for as long as it may; or OWES, if it sends just its least bits.
    """

    price: float
    change: float
    earned: float
    power: float
    phase: int
    kind: int


@inline
def choose(lowered: Lowered, charges: Charges, k: int, choice: Any, low: Any, high: Any) -> None:
    """Fill in frame k's response to `choice.price`, given those at a lower and a higher price."""
    frames, frame = lowered.frames, frame_at(lowered.frames, k)
    prices = Prices(
        choice.price, charges.objective * at(frames.weight, k), charges.power, charges.wear
    )
    length, bits = at(frames.length, k), 0.0
    choice.kind, choice.phase = IDLE, low.phase
    flow, earning = frame.idle_flow, worth(prices, 0.0, 0.0, frame.idle_flow)
    if frame.attenuation < math.inf and prices.bits > 0 and len(lowered.radio.layers) > 0:
        near = low.power if high.price == math.inf else high.power
        point = best_point(lowered.radio, frame, prices, low.phase, high.phase, near)
        choice.phase, choice.power = point.phase, point.power
        if point.power == math.inf:
            choice.kind, flow, earning, bits = SENDS, -math.inf, math.inf, math.inf
        elif prices.bits * point.rate > cost_of(frame, prices, point):
            share = at(frames.duty_cycle, k)
            choice.kind, bits = SENDS, share * length * point.rate
            flow = (1 - share) * flow + share * point.flow
            earning += share * (worth(prices, point.rate, point.power, point.flow) - earning)
    choice.change, choice.earned = length * flow, length * earning

    if bits < at(frames.least_bits, k):
        _take_cheapest(lowered, charges, k, choice)
        if charges.power > 0 or charges.wear > 0:
            time = length * at(frames.duty_cycle, k)
            flow, power, drawing = mean_of(_owed_mix(lowered, charges, k, choice.price))
            drawn = time * drawing + (length - time) * max(-frame.idle_flow, 0.0)
            choice.change = time * flow + (length - time) * frame.idle_flow
            choice.earned = prices.bits * at(frames.least_bits, k)
            choice.earned -= charges.power * time * power + charges.wear * drawn
    _trade(lowered, charges, k, choice)


@inline
def choose_to_save(lowered: Lowered, charges: Charges, k: int, choice: Any) -> None:
    """Fill in frame k's response to an infinite price."""
    idle = at(lowered.frames.length, k) * at(lowered.frames.idle_flow, k)
    choice.price, choice.change, choice.earned = math.inf, idle, charges.wear * min(idle, 0.0)
    choice.kind, choice.phase = IDLE, phase_count(lowered.radio) - 1
    if at(lowered.frames.least_bits, k) > 0:
        _take_cheapest(lowered, charges, k, choice)
    _trade(lowered, charges, k, choice)


@inline
def carry_out(
    lowered: Lowered, charges: Charges, plan: Plan, k: int, choice: Any, part: float
) -> float:
    """Add `part` of a response to the plan. Return what it pays for a bit beyond its weight."""
    time = part * at(lowered.frames.length, k) * at(lowered.frames.duty_cycle, k)
    if part > 0:
        plan.worth[k] += part * abs(choice.earned)
        if lowered.trades and k == 0:
            plan.level[0] += part * _bought(lowered, charges, choice.price)
    if choice.kind == SENDS:
        add_time(plan, k, choice.phase, time, choice.power)
    if choice.kind != OWES:
        return 0.0
    bit_price = lowered.cheapest[k].bit_price * choice.price
    charged = (charges.power > 0 or charges.wear > 0) and choice.price < math.inf
    if part > 0 or charged:
        mix = _owed_mix(lowered, charges, k, choice.price)
        add_time(plan, k, mix.slow.phase, time * (1 - mix.share), mix.slow.power)
        add_time(plan, k, mix.fast.phase, time * mix.share, mix.fast.power)
        bit_price = mix.bit_price if charged else bit_price
    return max(bit_price - charges.objective * at(lowered.frames.weight, k), 0.0)


@inline
def _take_cheapest(lowered: Lowered, charges: Charges, k: int, choice: Any) -> None:
    cheapest, frames = lowered.cheapest[k], lowered.frames
    paid = charges.objective * at(frames.weight, k) * at(frames.least_bits, k)
    choice.kind, choice.change = OWES, cheapest.change
    choice.earned = paid - charges.power * cheapest.amplified - charges.wear * cheapest.drawn


@inline
def _owed_mix(lowered: Lowered, charges: Charges, k: int, price: float) -> Mix:
    """Return how frame k sends its least bits. Where only energy costs, its price is immaterial."""
    frames, guess = lowered.frames, lowered.cheapest[k].bit_price
    prices = Prices(1.0, guess, 0.0, 0.0)
    if (charges.power > 0 or charges.wear > 0) and price < math.inf:
        guess *= price + charges.power + charges.wear
        prices = Prices(price, guess, charges.power, charges.wear)
    rate = at(frames.least_bits, k) / (at(frames.length, k) * at(frames.duty_cycle, k))
    return cheapest_mix(lowered.radio, frame_at(frames, k), rate, prices)


@inline
def _trade(lowered: Lowered, charges: Charges, k: int, choice: Any) -> None:
    """Add what the first frame buys and what the last one sells to their responses."""
    if not lowered.trades:
        return
    store = lowered.store
    if k == 0:
        bought = _bought(lowered, charges, choice.price)
        choice.change += at(store.retention, 0) * bought
        choice.earned -= charges.cyclic * bought
    if k == len(lowered.repeats) - 1:
        sold = store.capacity - store.final_floor if choice.price < charges.cyclic else 0.0
        choice.change -= sold
        choice.earned += charges.cyclic * sold


@inline
def _bought(lowered: Lowered, charges: Charges, price: float) -> float:
    start = boundary(lowered.store, 0)
    return start.ceiling if start.retention * price > charges.cyclic else 0.0

"""The compiled one-frame solver: the most bits now, plus a concave worth of the level left.

Put a price μ on time, in bit/s. A phase that earns g bit/s while the level changes at f W then
sells stored energy at max (g − μ)/(−f) over f < 0, and buys it at min (μ − g)/f over f > 0, in
bit/J and in any amount. What is left is to trade through the phases in order with a store of
limited size, which two thresholds for each phase solve exactly. So a battery that fills or
empties inside a frame needs no case of its own.

What is forced comes first: the sleep load, the idle time that a duty cycle demands, and the charge
up to a reserve. In the rest, those trades are the best plan at the price μ. The time that it takes
falls as μ rises. A cutting-plane search brackets the μ at which it fills the frame, and the answer
mixes the two plans at the ends of the bracket. Every μ also bounds the optimum from above, and the
search stops when the bound is within `GAP`.

A least rate is met in the same way, by a search on the weight of this frame's bits. Each frame is
solved from a cold start, so its answer does not depend on the others in the batch.

`offers[plan, phase, side]` is a record array of `Offer`s, and phase 0 is idle.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcopt.compiler.jit import inline, kernel
from lcopt.compiler.plain import records
from lcopt.kernels.response import (
    Frame,
    Prices,
    flow_for,
    input_for,
    layer_of,
    operate,
    output_at,
    rate_at,
    respond,
)
from lcopt.online.conditions import Conditions
from lcopt.online.laws import Indices
from lcopt.online.node import ShortfallPrices
from lcopt.online.worth import Worth
from lcopt.system.checks import Array

if TYPE_CHECKING:
    from lcopt.online.frame import Optimum, Tables

GAP = 1e-11
MOST_STEPS = 200

#: The sides of a trade.
SELL, BUY = 0, 1

#: The plans: one that overruns the frame, one that fits, the one being tried, and the phases at
#: their hardest draw and charge.
OVERRUNS, FITS, TRIAL, EXTREME = 0, 1, 2, 3

#: The answers of the search for a least rate: one that misses it, one that meets it, the newest.
_MISSES, _MEETS, _NEWEST = 0, 1, 2


class Offer(NamedTuple):
    """One way of running a phase, and how much of it a plan takes.

    Attributes:
        flow: The rate at which the level changes, W.
        rate: The expected rate, bit/s.
        price: What the phase pays or asks for a joule, bit/J.
        threshold: The level down to which it sells, or up to which it buys, J.
        change: What it adds to the level in the plan, J.
    """

    flow: float
    rate: float
    price: float
    threshold: float
    change: float


class Span(NamedTuple):
    """The part of a frame that is left to decide, once what is forced has happened.

    Attributes:
        frame: The harvest and the limits of a phase. Its `idle_flow` is never negative.
        drain: The flow with which the battery carries the sleep load, 0 or negative, W. It has
            been taken from `level` for the whole frame, so flows are counted from it.
        length: The time that is left, s.
        level: J. Under interleaved timing it may lie outside the floor and the capacity.
        floor: The least level, J.
        capacity: J.
        interleaved: Whether the level is bounded at the end only.
    """

    frame: Frame
    drain: float
    length: float
    level: float
    floor: float
    capacity: float
    interleaved: bool


class WorthRow(NamedTuple):
    """One row of a `lcopt.online.worth.Worth`."""

    knots: Array
    values: Array
    slopes: Array


class Phase(NamedTuple):
    """How long a phase lasts, s, and what it adds to the level, J."""

    duration: float
    change: float


class Outcome(NamedTuple):
    """A plan's time in s, its bits, the level that it leaves in J, and its value in bits."""

    time: float
    bits: float
    end: float
    value: float


_OFFER, _PHASE = records(Offer, 0).dtype, records(Phase, 0).dtype


@inline
def worth_at(ahead: WorthRow, level: float) -> float:
    """Return the bits to come from `level`, J."""
    low, high = 0, ahead.knots.size
    while high - low > 1:
        middle = (low + high) // 2
        if ahead.knots[middle] <= level:
            low = middle
        else:
            high = middle
    return ahead.values[low] + ahead.slopes[low] * (level - ahead.knots[low])


@inline
def _level_at(ahead: WorthRow, price: float, floor: float) -> float:
    """Return the level up to which a joule left is worth more than `price`, or the floor, J."""
    low, high = 0, ahead.knots.size
    while low < high:
        middle = (low + high) // 2
        if ahead.slopes[middle] > price:
            low = middle + 1
        else:
            high = middle
    return max(ahead.knots[low], floor) if low < ahead.knots.size else math.inf


@inline
def phase_rate(tables: "Tables", frame: Frame, phase: int, power: float) -> float:
    """Return the expected rate of a transmit phase whose amplifier takes `power`, bit/s."""
    radio = tables.radio
    if power <= 0:
        return 0.0
    if tables.pieces == 1:
        low = layer_of(radio, phase, power, frame.attenuation)
    else:
        low, high = (phase - 1) * tables.pieces, phase * tables.pieces
        while high - low > 1:
            middle = (low + high) // 2
            if radio.layers[middle].floor * frame.attenuation <= power:
                low = middle
            else:
                high = middle
    return rate_at(radio, low, power, frame.attenuation)


@inline
def _best_response(tables: "Tables", frame: Frame, phase: int, price: float) -> tuple[float, float]:
    """Return the flow, W, and the rate, bit/s, that maximise rate + price·flow."""
    radio, prices = tables.radio, Prices(price, 1.0, 0.0, 0.0)
    if tables.pieces == 1:
        response = respond(radio, frame, phase, prices)
        return response.operation.flow, response.rate
    # The best power is past a piece's floor exactly if that piece's own best power is.
    low, high = (phase - 1) * tables.pieces, phase * tables.pieces
    while True:
        middle = (low + high) // 2
        operation = operate(radio, frame, middle, prices)
        if middle == low:
            return operation.flow, phase_rate(tables, frame, phase, operation.power)
        if operation.power >= radio.layers[middle].floor * frame.attenuation:
            low = middle
        else:
            high = middle


@inline
def find_prices(tables: "Tables", span: Span, time_price: float, offers: Any) -> None:
    """Set the trial plan's prices, and the flows and rates that earn them, by Dinkelbach's method.

    The search starts from the best of the extreme point and those of the other two plans.
    """
    for phase in range(1, offers.shape[1]):
        for side in range(2):
            price, flow, rate = (0.0 if side == SELL else math.inf), 0.0, 0.0
            for plan in (OVERRUNS, FITS, EXTREME):
                f, g = offers[plan, phase, side].flow, offers[plan, phase, side].rate
                if (f < 0 and g + price * f > time_price) if side == SELL else f > 0:
                    offered = (time_price - g) / f
                    if side == SELL or offered < price:
                        price, flow, rate = offered, f, g
            for _ in range(MOST_STEPS if flow != 0 else 0):
                f, g = _best_response(tables, span.frame, phase, price)
                f -= span.drain
                excess = g + price * f - time_price
                if f == flow or f * flow <= 0 or not excess > 0:
                    break
                # Newton's method: what is left after this step is about excess·(Δf/f)².
                left = excess * min(((f - flow) / f) ** 2, 1.0)
                price, flow, rate = (time_price - g) / f, f, g
                if left <= 0.01 * GAP * (g + time_price):
                    break
            trial = offers[TRIAL, phase, side]
            trial.price, trial.flow, trial.rate = price, flow, rate
    idle = offers[TRIAL, 0, BUY]
    idle.price, idle.flow = time_price / span.frame.idle_flow, span.frame.idle_flow


@inline
def trade(span: Span, ahead: WorthRow, weight: float, offers: Any) -> float:
    """Set each of the trial plan's changes of level; return the end level, J.

    A bit in this frame counts `weight` times as much as one to come.
    """
    trial, phases, level, floor = offers[TRIAL], offers.shape[1], span.level, span.floor
    # This level is out of reach, but it keeps every trade finite.
    ceiling = level + 2 * span.length * span.frame.idle_flow
    if span.interleaved:  # Order is free: buy once where it is cheapest, then sell once.
        buyer, seller = 0, 0
        for m in range(phases):
            trial[m, SELL].change = trial[m, BUY].change = 0.0
            buyer = m if trial[m, BUY].price < trial[buyer, BUY].price else buyer
            seller = m if trial[m, SELL].price > trial[seller, SELL].price else seller
        cost, gain = trial[buyer, BUY].price, trial[seller, SELL].price
        full = min(_level_at(ahead, weight * cost, floor), span.capacity)
        kept = bought = max(ceiling if cost < gain else min(full, ceiling), level)
        if gain > 0:
            kept = min(_level_at(ahead, weight * gain, floor), span.capacity, bought)
        trial[buyer, BUY].change, trial[seller, SELL].change = bought - level, kept - bought
        return min(kept, span.capacity)

    # After phase m a joule is worth the final slope, clipped to [least, most] by later trades.
    least, most, ceiling = 0.0, math.inf, min(ceiling, span.capacity)
    for m in range(phases - 1, -1, -1):
        for side in range(2):
            offer = trial[m, side]
            if offer.price < least or offer.price <= 0:
                offer.threshold = ceiling
            elif offer.price >= most:
                offer.threshold = floor
            else:
                offer.threshold = min(_level_at(ahead, weight * offer.price, floor), ceiling)
        least = min(max(least, trial[m, SELL].price), trial[m, BUY].price)
        most = min(max(most, trial[m, SELL].price), trial[m, BUY].price)
    for m in range(phases):
        bought = max(level, trial[m, BUY].threshold)
        kept = min(bought, trial[m, SELL].threshold)
        trial[m, BUY].change, trial[m, SELL].change = bought - level, kept - bought
        level = kept
    return level


def workspace(phases: int) -> tuple[Any, Any]:
    """Return the `offers` and the `answers` in which `solve_frames` works."""
    return np.zeros((4, phases, 2), _OFFER), np.zeros((3, phases), _PHASE)


@kernel
def solve_frames(
    tables: "Tables",
    now: Conditions,
    power: Array,
    level: Array,
    worth: Worth,
    rows: Indices,
    prices: ShortfallPrices,
    optimum: "Optimum",
    offers: Any,
    answers: Any,
) -> None:
    """Fill in `optimum` for n frames, from their harvest, W, opening level, J, and row of worth."""
    for n in range(level.size):
        ahead = WorthRow(worth.knots, worth.values[rows[n]], worth.slopes[rows[n]])
        span = _free_span(tables, now, power[n], level[n])
        idle_flow = span.frame.idle_flow + span.drain
        bits, end = 0.0, min(level[n] + now.length * idle_flow, now.capacity)
        if end >= span.floor and span.length > 0 and now.attenuation < math.inf:
            bits, end = _meet_rate(tables, span, ahead, now.least_bits, prices, offers, answers)
            # A phase at its peak power stores what it cannot use.
            least_flow = flow_for(tables.radio, span.frame, now.most_power)
            for m in range(1, answers.shape[1]):
                phase = answers[_NEWEST, m]
                if phase.duration > 0:
                    flow = phase.change / phase.duration + span.drain
                    optimum.on[n, m - 1] = phase.duration
                    optimum.flow[n, m - 1] = least_flow if least_flow > flow else flow
        missed, lacking = max(now.least_bits - bits, 0.0), max(span.floor - end, 0.0)
        total = bits + worth_at(ahead, end + lacking)
        optimum.total[n] = total - prices.missed * missed - prices.unserved * lacking
        optimum.bits[n], optimum.end[n] = bits, end


@inline
def _free_span(tables: "Tables", now: Conditions, power: float, level: float) -> Span:
    """Return what is left to decide in a frame with the harvest `power`, W."""
    radio, spare = tables.radio, power - now.load
    rise = drain = 0.0
    if spare >= 0:
        rise = output_at(radio.stored, min(spare, now.most_charge))[0]
    else:
        drain = -min(input_for(radio.delivered, -spare)[0], now.most_discharge)
    # A battery with no peak gets one that no burst would reach.
    noise = tables.noise * now.attenuation
    far = 1e9 * (power + now.load + now.circuit_power + noise + level / now.length)
    most_discharge, surplus = min(now.most_discharge, far), spare - now.circuit_power
    frame = Frame(surplus, rise, now.attenuation, now.most_power, now.most_charge, most_discharge)

    # A level that is under the reserve only by rounding is at the reserve.
    floor = min(level, now.reserve) if level >= now.reserve * (1 - 1e-12) else now.reserve
    idle = now.length * (1 - now.duty_cycle)
    length, level = now.length * now.duty_cycle, level + now.length * drain + idle * rise
    if not now.interleaved:
        if level < floor and rise > 0:
            length, level = length - (floor - level) / rise, floor
        level = min(level, now.capacity)
    return Span(frame, drain, length, level, floor, now.capacity, now.interleaved)


@inline
def _meet_rate(
    tables: "Tables",
    span: Span,
    ahead: WorthRow,
    least: float,
    prices: ShortfallPrices,
    offers: Any,
    answers: Any,
) -> tuple[float, float]:
    """Write the best phases to `answers[_NEWEST]`; return their bits and their end level, J.

    Up to `least`, a bit counts 1 + `prices.missed` times. If the weight 1 gives fewer bits and
    that weight gives more, the best plan has exactly `least`, at a weight between the two.
    """
    weight, misses = 1.0, Outcome(0.0, 0.0, 0.0, 0.0)
    meets = misses
    for step in range(MOST_STEPS):
        bits, end = _fill_span(tables, span, ahead, weight, offers, answers[_NEWEST])
        if (step == 0 and (bits >= least or prices.missed == 0)) or (step == 1 and bits <= least):
            return bits, end
        newest = Outcome(span.length, bits, end, worth_at(ahead, end))
        gained = weight * (bits - misses.bits) + newest.value - misses.value
        if step > 1 and gained <= 10 * GAP * weight * least + 1e-15 * abs(newest.value):
            break
        if bits < least:
            misses, kept = newest, _MISSES
        else:
            meets, kept = newest, _MEETS
        for m in range(answers.shape[1]):
            answers[kept, m] = answers[_NEWEST, m]
        weight = 1 + prices.missed
        if step > 0:
            weight = max(min((misses.value - meets.value) / (meets.bits - misses.bits), weight), 1)

    share = (least - misses.bits) / (meets.bits - misses.bits)
    for m in range(answers.shape[1]):
        low, high, mixed = answers[_MISSES, m], answers[_MEETS, m], answers[_NEWEST, m]
        mixed.duration = low.duration + share * (high.duration - low.duration)
        mixed.change = low.change + share * (high.change - low.change)
    return least, misses.end + share * (meets.end - misses.end)


@inline
def _fill_span(
    tables: "Tables", span: Span, ahead: WorthRow, weight: float, offers: Any, answer: Any
) -> tuple[float, float]:
    """Write the phases with the most weight·bits + worth to `answer`; return bits and end level."""
    length, phases = span.length, offers.shape[1]
    rest, rest_rate, scale = _prepare(tables, span, offers)
    # The price of time is rest_rate + extra, and plans count only their bits above that rate.
    # The first plan that fits idles up to the floor.
    end, idle = max(span.level, span.floor), offers[FITS, 0, BUY]
    idle.flow, idle.change = span.frame.idle_flow, end - span.level
    time = min(idle.change / idle.flow, length) if idle.change > 0 else 0.0
    end = min(end, span.capacity)
    fits = Outcome(time, -time * rest_rate, end, worth_at(ahead, end) / weight - time * rest_rate)
    overruns, overruns_at, fits_at = Outcome(math.inf, 0.0, end, 0.0), 0.0, math.inf
    extra, upper, share = 0.1 * scale, math.inf, 0.0
    for _ in range(MOST_STEPS if scale > 0 else 0):
        find_prices(tables, span, rest_rate + extra, offers)
        end, time, bits = trade(span, ahead, weight, offers), 0.0, 0.0
        for m in range(phases):
            for side in range(2):
                offer = offers[TRIAL, m, side]
                if offer.change != 0:
                    time += offer.change / offer.flow
                    bits += offer.change / offer.flow * (offer.rate - rest_rate)
        trial = Outcome(time, bits, end, bits + worth_at(ahead, end) / weight)
        upper = min(upper, trial.value + extra * (length - time))
        if time > length:
            plan, overruns, overruns_at = OVERRUNS, trial, extra
        else:
            plan, fits, fits_at = FITS, trial, extra
        for m in range(phases):
            for side in range(2):
                offers[plan, m, side] = offers[TRIAL, m, side]

        share = (length - fits.time) / (overruns.time - fits.time)
        value = fits.value + share * (overruns.value - fits.value)
        size = length * (rest_rate + extra + 1e-6 * scale) + (abs(bits) if plan == FITS else 0.0)
        if upper - value <= GAP * size + 4e-16 * abs(value):
            break
        if fits_at == math.inf:
            extra *= 4
        elif overruns_at == 0:
            extra *= min(max((time / length) ** 2, 1e-3), 0.25)
        else:
            extra = (overruns.value - fits.value) / (overruns.time - fits.time)
            if not overruns_at < extra < fits_at:
                extra = math.sqrt(overruns_at * fits_at)

    for m in range(phases):
        answer[m].duration = answer[m].change = 0.0
        for plan, part in ((OVERRUNS, share), (FITS, 1 - share)):
            for side in range(2):
                offer = offers[plan, m, side]
                if offer.change != 0:
                    answer[m].change += part * offer.change
                    answer[m].duration += part * offer.change / offer.flow
    if overruns_at == 0:
        answer[rest].duration += length - fits.time
    bits = length * rest_rate + fits.bits + share * (overruns.bits - fits.bits)
    return bits, fits.end + share * (overruns.end - fits.end)


@inline
def _prepare(tables: "Tables", span: Span, offers: Any) -> tuple[int, float, float]:
    """Clear the plans, and note each phase at its hardest draw and its hardest charge.

    Returns:
        The best phase that leaves the battery alone, which gets any time that is left over; its
        rate, bit/s; and a rate of the size that the frame can reach.
    """
    radio, frame = tables.radio, span.frame
    for plan in range(offers.shape[0]):
        for m in range(offers.shape[1]):
            for side in range(2):
                offer = offers[plan, m, side]
                offer.flow = offer.rate = offer.price = offer.change = 0.0
    resting = min(frame.surplus, frame.most_power)
    drawing = min(
        frame.surplus + output_at(radio.delivered, frame.most_discharge)[0], frame.most_power
    )
    charging = min(frame.surplus - min(max(frame.surplus, 0.0), frame.most_charge), resting)
    spread = max(frame.surplus, frame.idle_flow) + max(span.level - span.floor, 0.0) / span.length
    rest, rest_rate, scale = 0, 0.0, 0.0
    for m in range(1, offers.shape[1]):
        for side, power in ((SELL, drawing), (BUY, charging)):
            if power > 0 or (side == BUY and frame.surplus > 0):
                offers[EXTREME, m, side].flow = flow_for(radio, frame, power) - span.drain
                offers[EXTREME, m, side].rate = phase_rate(tables, frame, m, power)
        rate = phase_rate(tables, frame, m, resting)
        if rate > rest_rate:
            rest, rest_rate = m, rate
        scale = max(scale, phase_rate(tables, frame, m, min(spread, frame.most_power)))
    return rest, rest_rate, scale

"""The parts of the compiled one-frame solver: each phase's prices, and the best trades at them.

Put a price μ on time, in bit/s. A phase that earns g bit/s while the level changes at f W then
sells stored energy at max (g − μ)/(−f) over f < 0, and buys it at min (μ − g)/f over f > 0, in
bit/J and in any amount. What is left is to trade through the phases in order with a store of
limited size, which two thresholds for each phase solve exactly. So a battery that fills or
empties inside a frame needs no case of its own.

`offers[plan, phase, side]` is a record array of `Offer`s, and phase 0 is idle.
"""

import math
from typing import Any, NamedTuple

from lcopt.compiler.jit import inline
from lcopt.kernels.rate import layer_of, rate_at
from lcopt.kernels.response import Frame, Prices, operate, respond
from lcopt.online.pieces import Tables
from lcopt.system.checks import Array

GAP = 1e-11
MOST_STEPS = 200

#: The sides of a trade.
SELL, BUY = 0, 1

#: The plans: one that overruns the frame, one that fits, the one being tried, and the phases at
#: their hardest draw and charge.
OVERRUNS, FITS, TRIAL, EXTREME = 0, 1, 2, 3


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


class Future(NamedTuple):
    """One row of a `lcopt.online.worth.Worth`."""

    knots: Array
    values: Array
    slopes: Array


@inline
def worth_at(future: Future, level: float) -> float:
    """Return the bits to come from `level`, J."""
    low, high = 0, future.knots.size
    while high - low > 1:
        middle = (low + high) // 2
        if future.knots[middle] <= level:
            low = middle
        else:
            high = middle
    return future.values[low] + future.slopes[low] * (level - future.knots[low])


@inline
def _level_at(future: Future, price: float, floor: float) -> float:
    """Return the level up to which a joule left is worth more than `price`, or the floor, J."""
    low, high = 0, future.knots.size
    while low < high:
        middle = (low + high) // 2
        if future.slopes[middle] > price:
            low = middle + 1
        else:
            high = middle
    return max(future.knots[low], floor) if low < future.knots.size else math.inf


@inline
def phase_rate(tables: Tables, frame: Frame, phase: int, power: float) -> float:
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
def _best_response(tables: Tables, frame: Frame, phase: int, price: float) -> tuple[float, float]:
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
def find_prices(tables: Tables, span: Span, time_price: float, offers: Any) -> None:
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
def trade(span: Span, future: Future, weight: float, offers: Any) -> float:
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
        full = min(_level_at(future, weight * cost, floor), span.capacity)
        kept = bought = max(ceiling if cost < gain else min(full, ceiling), level)
        if gain > 0:
            kept = min(_level_at(future, weight * gain, floor), span.capacity, bought)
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
                offer.threshold = min(_level_at(future, weight * offer.price, floor), ceiling)
        least = min(max(least, trial[m, SELL].price), trial[m, BUY].price)
        most = min(max(most, trial[m, SELL].price), trial[m, BUY].price)
    for m in range(phases):
        bought = max(level, trial[m, BUY].threshold)
        kept = min(bought, trial[m, SELL].threshold)
        trial[m, BUY].change, trial[m, SELL].change = bought - level, kept - bought
        level = kept
    return level

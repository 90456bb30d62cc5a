"""The compiled one-frame solver: the most bits now, plus a concave worth of the level left.

What is forced comes first: the sleep load, the idle time that a duty cycle demands, and the
charge up to a reserve. In the rest, `lcopt.online.trading` gives the best plan at a price μ on
time. The time that it takes falls as μ rises. A cutting-plane search brackets the μ at which it
fills the frame, and the answer mixes the two plans at the ends of the bracket. Every μ also bounds
the optimum from above, and the search stops when the bound is within `GAP`.

A least rate is met in the same way, by a search on the weight of this frame's bits. Each frame is
solved from a cold start, so its answer does not depend on the others in the batch.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.curve import input_for, output_at
from lcopt.kernels.lowering import records
from lcopt.kernels.response import Frame, flow_for
from lcopt.online.decisions import Optimum
from lcopt.online.node import Conditions
from lcopt.online.pieces import Tables
from lcopt.online.shortfall import ShortfallPrices
from lcopt.online.trading import (
    BUY,
    EXTREME,
    FITS,
    GAP,
    MOST_STEPS,
    OVERRUNS,
    SELL,
    TRIAL,
    Future,
    Offer,
    Span,
    find_prices,
    phase_rate,
    trade,
    worth_at,
)
from lcopt.online.worth import Worth
from lcopt.system.checks import Array

#: The answers of the search for a least rate: one that misses it, one that meets it, the newest.
_MISSES, _MEETS, _NEWEST = 0, 1, 2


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


def solve_frames(
    tables: Tables,
    now: Conditions,
    power: Array,
    level: Array,
    worth: Worth,
    rows: NDArray[np.intp],
    prices: ShortfallPrices,
) -> Optimum:
    """Solve n frames from their harvest, W, their opening level, J, and their row of `worth`."""
    count, phases = level.size, tables.columns.size + 1
    optimum = Optimum(*np.zeros((2, count, phases - 1)), *np.empty((3, count)))
    offers, answers = np.zeros((4, phases, 2), _OFFER), np.zeros((3, phases), _PHASE)
    _solve(tables, now, power, level, worth, rows, prices, offers, answers, optimum)
    return optimum


_OFFER, _PHASE = records(Offer, 0).dtype, records(Phase, 0).dtype


@kernel
def _solve(
    tables: Tables,
    now: Conditions,
    power: Array,
    level: Array,
    worth: Worth,
    rows: NDArray[np.intp],
    prices: ShortfallPrices,
    offers: Any,
    answers: Any,
    optimum: Optimum,
) -> None:
    for n in range(level.size):
        future = Future(worth.knots, worth.values[rows[n]], worth.slopes[rows[n]])
        span = _free_span(tables, now, power[n], level[n])
        idle_flow = span.frame.idle_flow + span.drain
        bits, end = 0.0, min(level[n] + now.length * idle_flow, now.capacity)
        if end >= span.floor and span.length > 0 and now.attenuation < math.inf:
            bits, end = _meet_rate(tables, span, future, now.least_bits, prices, offers, answers)
            # A phase at its peak power stores what it cannot use.
            least_flow = flow_for(tables.radio, span.frame, now.most_power)
            for m in range(1, answers.shape[1]):
                phase = answers[_NEWEST, m]
                if phase.duration > 0:
                    flow = phase.change / phase.duration + span.drain
                    optimum.on[n, m - 1] = phase.duration
                    optimum.flow[n, m - 1] = least_flow if least_flow > flow else flow
        missed, lacking = max(now.least_bits - bits, 0.0), max(span.floor - end, 0.0)
        total = bits + worth_at(future, end + lacking)
        optimum.total[n] = total - prices.missed * missed - prices.unserved * lacking
        optimum.bits[n], optimum.end[n] = bits, end


@inline
def _free_span(tables: Tables, now: Conditions, power: float, level: float) -> Span:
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
    tables: Tables,
    span: Span,
    future: Future,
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
        bits, end = _fill_span(tables, span, future, weight, offers, answers[_NEWEST])
        if (step == 0 and (bits >= least or prices.missed == 0)) or (step == 1 and bits <= least):
            return bits, end
        newest = Outcome(span.length, bits, end, worth_at(future, end))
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
    tables: Tables, span: Span, future: Future, weight: float, offers: Any, answer: Any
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
    fits = Outcome(time, -time * rest_rate, end, worth_at(future, end) / weight - time * rest_rate)
    overruns, overruns_at, fits_at = Outcome(math.inf, 0.0, end, 0.0), 0.0, math.inf
    extra, upper, share = 0.1 * scale, math.inf, 0.0
    for _ in range(MOST_STEPS if scale > 0 else 0):
        find_prices(tables, span, rest_rate + extra, offers)
        end, time, bits = trade(span, future, weight, offers), 0.0, 0.0
        for m in range(phases):
            for side in range(2):
                offer = offers[TRIAL, m, side]
                if offer.change != 0:
                    time += offer.change / offer.flow
                    bits += offer.change / offer.flow * (offer.rate - rest_rate)
        trial = Outcome(time, bits, end, bits + worth_at(future, end) / weight)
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
def _prepare(tables: Tables, span: Span, offers: Any) -> tuple[int, float, float]:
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

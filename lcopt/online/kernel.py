"""The compiled one-frame solver: the most bits now, plus a concave worth of the level left.

Put a price μ on time, in bit/s. A phase that earns g bit/s while the level changes at f W then
sells stored energy at max (g − μ)/(−f) over f < 0, and buys it at min (μ − g)/f over f > 0, in
bit/J and in any amount. What is left is to trade through the phases in order with a store of
limited size, which two thresholds for each phase solve exactly. The time that the trades take
falls as μ rises. A cutting-plane search brackets the μ at which they fill the frame, and the
answer mixes the two plans at the ends of the bracket. Every μ also bounds the optimum from above,
and the search stops when the bound is within `_GAP`.

So a battery that fills or empties inside a frame needs no case of its own. Each frame is solved
from a cold start, and its answer does not depend on the others in the batch.

Tables, from `lcopt.online.pieces`:
    rate: (pieces, 4) of floor, weight, height, base, where from P = floor upwards the expected
        rate is base + weight·ln(1 + (P − floor)/height).
    curve: (pieces, 5) of start, end, offset, slope, bend, as in `lcopt.system.curve.Piece`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.system.checks import Array

_GAP = 1e-11
_MOST_STEPS = 200
_SELL, _BUY = 0, 1
_LOW, _HIGH, _TRIAL, _EXTREME = 0, 1, 2, 3


@inline
def _piece_at(rates: Array, m: int, power: float) -> int:
    low, high = 0, rates.shape[1]
    while high - low > 1:
        middle = (low + high) // 2
        if rates[m, middle, 0] <= power:
            low = middle
        else:
            high = middle
    return low


@inline
def _rate(rates: Array, m: int, power: float) -> float:
    """Return the expected rate of transmit phase m, bit/s."""
    if power <= 0:
        return 0.0
    k = _piece_at(rates, m, power)
    return rates[m, k, 3] + rates[m, k, 1] * math.log1p((power - rates[m, k, 0]) / rates[m, k, 2])


@inline
def _marginal(rates: Array, m: int, power: float) -> float:
    k = _piece_at(rates, m, power)
    return rates[m, k, 1] / (rates[m, k, 2] + power - rates[m, k, 0])


@inline
def _charging(
    rates: Array, m: int, curve: Array, surplus: float, price: float
) -> tuple[float, float]:
    """Return the F_c(V) and P, W, that maximise rate + price·F_c(V), with V + P = surplus."""
    i, high = 0, curve.shape[0]
    while high - i > 1:
        middle = (i + high) // 2
        left = surplus - curve[middle, 0]
        if left > 0 and price * curve[middle, 3] > _marginal(rates, m, left):
            i = middle
        else:
            high = middle
    start, end, slope, bend = curve[i, 0], curve[i, 1], curve[i, 3], curve[i, 4]
    k, high = 0, rates.shape[1]
    while high - k > 1:
        middle = (k + high) // 2
        charge = surplus - rates[m, middle, 0]
        gain = rates[m, middle, 1] / rates[m, middle, 2]
        if charge >= end or (charge > start and gain > price * (slope - 2 * bend * charge)):
            k = middle
        else:
            high = middle
    weight, direct = rates[m, k, 1], surplus - rates[m, k, 0] + rates[m, k, 2]
    pull = 2 * bend * direct
    root = math.sqrt((price * (slope - pull)) ** 2 + 8 * bend * weight * price)
    charge = 2 * (price * slope * direct - weight) / (price * (slope + pull) + root)
    charge = min(max(charge, start), end, surplus)
    return curve[i, 2] + charge * (slope - bend * charge), surplus - charge


@inline
def _drawing(
    rates: Array, m: int, curve: Array, surplus: float, price: float
) -> tuple[float, float]:
    """Return the −d and P, W, that maximise rate − price·d, with P = surplus + F_d(d)."""
    i, high = 0, curve.shape[0]
    while high - i > 1:
        middle = (i + high) // 2
        power = surplus + curve[middle, 2] + curve[middle, 3] * curve[middle, 0]
        if power < 0 or curve[middle, 3] * _marginal(rates, m, power) > price:
            i = middle
        else:
            high = middle
    start, end, offset = curve[i, 0], curve[i, 1], curve[i, 2]
    slope, bend = curve[i, 3], curve[i, 4]
    k, high = 0, rates.shape[1]
    while high - k > 1:
        middle = (k + high) // 2
        rise = rates[m, middle, 0] - surplus - offset
        gain = rates[m, middle, 1] / rates[m, middle, 2]
        if rise <= slope * start or (
            rise < end * (slope - bend * end if bend else slope)
            and gain * gain * (slope * slope - 4 * bend * rise) > price * price
        ):
            k = middle
        else:
            high = middle
    weight, load = rates[m, k, 1], surplus + offset - rates[m, k, 0] + rates[m, k, 2]
    pull = 2 * bend * weight
    root = math.sqrt(max(price * price * (slope * slope + 4 * bend * load), 0.0) + pull * pull)
    draw = 2 * (weight * slope - price * load) / (price * slope + pull + root)
    draw = min(max(draw, start), end)
    return -draw, surplus + offset + draw * (slope - bend * draw)


@inline
def _quote(
    rates: Array,
    stored: Array,
    delivered: Array,
    surplus: float,
    time_price: float,
    points: Array,
    prices: Array,
) -> None:
    """Find each transmit phase's prices, and the points that earn them, by Dinkelbach's method.

    `points[slot, phase, side]` is a flow and a rate. The start is the best of the extreme point
    and those of the two plans.
    """
    for m in range(1, points.shape[1]):
        for side in range(2):
            price, flow, rate = (0.0 if side == _SELL else math.inf), 0.0, 0.0
            for slot in (_LOW, _HIGH, _EXTREME):
                f, g = points[slot, m, side, 0], points[slot, m, side, 1]
                if g + price * f > time_price if side == _SELL else f > 0:
                    offer = (time_price - g) / f
                    if side == _SELL or offer < price:
                        price, flow, rate = offer, f, g
            for _ in range(_MOST_STEPS if flow != 0 else 0):
                if side == _SELL:
                    f, power = _drawing(rates, m - 1, delivered, surplus, price)
                else:
                    f, power = _charging(rates, m - 1, stored, surplus, price)
                if f == flow or f * flow <= 0:
                    break
                g = _rate(rates, m - 1, power)
                excess = g + price * f - time_price
                if not excess > 0:
                    break
                # Newton's method: what is left after this step is about excess·(Δf/f)².
                left = excess * min(((f - flow) / f) ** 2, 1.0)
                price, flow, rate = (time_price - g) / f, f, g
                if left <= 0.01 * _GAP * (g + time_price):
                    break
            prices[m, side] = price
            points[_TRIAL, m, side, 0], points[_TRIAL, m, side, 1] = flow, rate


@inline
def _level_at(knots: Array, slopes: Array, row: int, price: float) -> float:
    """Return the level up to which a joule left is worth more than `price`, J."""
    low, high = 0, knots.size
    while low < high:
        middle = (low + high) // 2
        if slopes[row, middle] > price:
            low = middle + 1
        else:
            high = middle
    return knots[low] if low < knots.size else math.inf


@inline
def _worth(knots: Array, values: Array, slopes: Array, row: int, level: float) -> float:
    low, high = 0, knots.size
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= level:
            low = middle
        else:
            high = middle
    return values[row, low] + slopes[row, low] * (level - knots[low])


@inline
def _trade(
    prices: Array,
    knots: Array,
    slopes: Array,
    row: int,
    level: float,
    ceiling: float,
    capacity: float,
    interleaved: bool,
    marks: Array,
    change: Array,
) -> float:
    """Write each phase's best change of level, J, to `change[_TRIAL]`; return the end level."""
    phases = prices.shape[0]
    if interleaved:  # Order is free: buy once where it is cheapest, then sell once.
        buyer, seller = 0, 0
        for m in range(phases):
            change[_TRIAL, m, _SELL] = change[_TRIAL, m, _BUY] = 0.0
            buyer = m if prices[m, _BUY] < prices[buyer, _BUY] else buyer
            seller = m if prices[m, _SELL] > prices[seller, _SELL] else seller
        cost, gain = prices[buyer, _BUY], prices[seller, _SELL]
        full = ceiling if cost < gain else min(_level_at(knots, slopes, row, cost), capacity)
        bought = max(min(full, ceiling), level)
        kept = min(_level_at(knots, slopes, row, gain), capacity, bought) if gain > 0 else bought
        change[_TRIAL, buyer, _BUY], change[_TRIAL, seller, _SELL] = bought - level, kept - bought
        return min(kept, capacity)

    # After phase m a joule is worth the final slope, clipped to [least, most] by later trades.
    least, most = 0.0, math.inf
    for m in range(phases - 1, -1, -1):
        for side in range(2):
            price = prices[m, side]
            if price < least or price <= 0:
                marks[m, side] = ceiling
            elif price >= most:
                marks[m, side] = 0.0
            else:
                marks[m, side] = min(_level_at(knots, slopes, row, price), ceiling)
        least = min(max(least, prices[m, _SELL]), prices[m, _BUY])
        most = min(max(most, prices[m, _SELL]), prices[m, _BUY])
    for m in range(phases):
        bought = max(level, marks[m, _BUY])
        kept = min(bought, marks[m, _SELL])
        change[_TRIAL, m, _BUY], change[_TRIAL, m, _SELL] = bought - level, kept - bought
        level = kept
    return level


def solve_frames(
    tables: tuple[Array, Array, Array],
    timing: tuple[float, float, bool],
    frames: Array,
    worth: tuple[Array, Array, Array],
    rows: NDArray[np.intp],
) -> tuple[Array, Array, Array, Array]:
    """Solve n frames, each with its own row of the worth of the end level.

    Args:
        tables: The rate of each transmit phase, F_c and F_d.
        timing: τ, s; the capacity, J; and whether phases are interleaved.
        frames: Shape (n, 7): the level, J; then in W, U − P_C, the idle flow, and the flow and
            the radiated power at the hardest draw and at the hardest charge of a transmit phase.
        worth: The knots, values and slopes of a `lcopt.online.worth.Worth`.
        rows: Shape (n,).

    Returns:
        The duration, s, and the change of level, J, of each phase, (n, phases); the end level,
        J, (n,); and bits plus worth, (n,).
    """
    count, phases = len(frames), len(tables[0]) + 1
    out = np.zeros((count, phases)), np.zeros((count, phases)), np.empty(count), np.empty(count)
    shapes = (4, phases, 2, 2), (3, phases, 2), (phases, 2), (phases, 2)
    _solve(tables, timing, frames, worth, rows, tuple(map(np.empty, shapes)), out)
    return out


@kernel
def _solve(
    tables: tuple[Array, Array, Array],
    timing: tuple[float, float, bool],
    frames: Array,
    worth: tuple[Array, Array, Array],
    rows: NDArray[np.intp],
    scratch: tuple[Array, ...],
    out: tuple[Array, Array, Array, Array],
) -> None:
    rates, stored, delivered = tables
    length, capacity, interleaved = timing
    knots, values, slopes = worth
    points, change, prices, marks = scratch
    durations, changes, ends, totals = out
    count, phases = durations.shape
    for n in range(count):
        level, surplus, idle_flow, row = frames[n, 0], frames[n, 1], frames[n, 2], rows[n]
        points[:] = 0.0
        change[:] = 0.0
        # Time left over goes to the best phase that leaves the battery alone.
        rest, rest_rate, scale = 0, 0.0, 0.0
        for m in range(1, phases):
            for side in range(2):
                points[_EXTREME, m, side, 0] = frames[n, 3 + 2 * side]
                points[_EXTREME, m, side, 1] = _rate(rates, m - 1, frames[n, 4 + 2 * side])
            rate = _rate(rates, m - 1, surplus)
            if rate > rest_rate:
                rest, rest_rate = m, rate
            scale = max(scale, _rate(rates, m - 1, max(surplus, idle_flow) + level / length))
        ceiling = level + 2 * length * idle_flow  # Out of reach, but it keeps every trade finite.
        ceiling = ceiling if interleaved else min(ceiling, capacity)

        # The time price is rest_rate + extra. The low plan overruns the frame; the high one fits.
        low_extra, low_time, low_value, low_end = 0.0, math.inf, 0.0, level
        high_extra, high_time, high_end = math.inf, 0.0, level
        high_value = _worth(knots, values, slopes, row, level)
        extra, upper, share, value = 0.1 * scale, math.inf, 0.0, high_value
        for _ in range(_MOST_STEPS if scale > 0 else 0):
            _quote(rates, stored, delivered, surplus, rest_rate + extra, points, prices)
            prices[0, _SELL], prices[0, _BUY] = 0.0, (rest_rate + extra) / idle_flow
            points[_TRIAL, 0, _BUY, 0] = idle_flow
            end = _trade(
                prices, knots, slopes, row, level, ceiling, capacity, interleaved, marks, change
            )
            time, bits = 0.0, 0.0
            for m in range(phases):
                for side in range(2):
                    if change[_TRIAL, m, side] != 0:
                        span = change[_TRIAL, m, side] / points[_TRIAL, m, side, 0]
                        time += span
                        bits += span * (points[_TRIAL, m, side, 1] - rest_rate)
            trial = bits + _worth(knots, values, slopes, row, end)
            upper = min(upper, trial + extra * (length - time))
            slot = _LOW if time > length else _HIGH
            if slot == _LOW:
                low_extra, low_time, low_value, low_end = extra, time, trial, end
            else:
                high_extra, high_time, high_value, high_end = extra, time, trial, end
            for m in range(phases):
                for side in range(2):
                    change[slot, m, side] = change[_TRIAL, m, side]
                    points[slot, m, side, 0] = points[_TRIAL, m, side, 0]
                    points[slot, m, side, 1] = points[_TRIAL, m, side, 1]

            share = (length - high_time) / (low_time - high_time)
            value = high_value + share * (low_value - high_value)
            size = length * (rest_rate + extra + 1e-6 * scale) + (abs(bits) if slot else 0.0)
            if upper - value <= _GAP * size + 4e-16 * abs(value):
                break
            if high_extra == math.inf:
                extra *= 4
            elif low_extra == 0:
                extra *= min(max((time / length) ** 2, 1e-3), 0.25)
            else:
                extra = (low_value - high_value) / (low_time - high_time)
                if not low_extra < extra < high_extra:
                    extra = math.sqrt(low_extra * high_extra)

        for slot in (_LOW, _HIGH):
            part = share if slot == _LOW else 1 - share
            for m in range(phases):
                for side in range(2):
                    if change[slot, m, side] != 0:
                        changes[n, m] += part * change[slot, m, side]
                        durations[n, m] += part * change[slot, m, side] / points[slot, m, side, 0]
        if low_extra == 0:
            durations[n, rest] += length - high_time
        ends[n] = high_end + share * (low_end - high_end)
        totals[n] = value + length * rest_rate

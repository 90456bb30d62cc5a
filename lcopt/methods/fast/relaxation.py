"""Solve the problem with the level bounded at frame boundaries only, by splitting on prices.

That is the whole problem under interleaved timing, and a relaxation of the sequential one.

At a price λ each frame has a best change of level G_k(λ), which never falls as λ rises. Walk the
level through these changes, holding it between its floor and its ceiling. A frame's optimal price
is above λ if the walk next runs empty, and below λ if it next overflows. So one pass sorts all
frames, and where the side changes, the optimal level is the floor or the ceiling. This cuts the
horizon into spans with known end levels and a narrower bracket on their prices, and each is split
again.

A span is finished when mixing its responses at the two ends of its bracket loses next to
nothing. Such a mix is feasible however wide the bracket is, so the search can stop at any time.

Under leakage a price grows by 1/ρ from each frame to the next. Over a long span that would leave
the range of floats, so each frame keeps its own price, cut to a range outside which responses no
longer change. A trial price is fixed at one frame of the span, and carried to the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.compiler.plain import records
from lcopt.kernels.level import boundary, opening_level
from lcopt.kernels.response import at
from lcopt.methods.fast.frame import IDLE, Choice, carry_out, choose, choose_to_save
from lcopt.methods.fast.lowered import Charges, Lowered, Plan, same_frames
from lcopt.system.checks import Array

_BELOW, _INSIDE, _ABOVE = -1, 0, 1
#: The least price above 0, as a share of the guess.
_LEAST = 1e-30
#: The responses that are remembered: a power of 2.
_REMEMBERED = 512


class Search(NamedTuple):
    """The state of the search. The open spans cover the frames from `cursor[0]` on.

    Attributes:
        low: Each frame's `Choice` at the low end of its bracket. A price of −1 stands for waste.
        high: The same at the high end.
        trial: The same at the price that is being tried.
        known: Recent responses, if the harvest has so few levels that they are asked for again.
        known_frame: The frame that each of them is for, counted from 1; 0 for none.
        side: Whether the walk ran empty after each frame (above), overflowed (below) or neither.
        stop: For the first frame of each open span, the frame after its last. Shape (K,).
        last_loss: For the same frames, the span's loss before a split that left it whole.
        cursor: The first unfinished frame, and the frames walked so far.
        guess: The price to try first.
        top: The greatest price to try.
        steady: Whether the level passes every boundary unchanged, between the same limits.
        saturates: Whether limits make it likely that energy is worthless.
        accuracy: The share of its worth that a span may lose.
    """

    low: Any
    high: Any
    trial: Any
    known: Any
    known_frame: NDArray[np.int64]
    side: NDArray[np.int8]
    stop: NDArray[np.int64]
    last_loss: Array
    cursor: NDArray[np.int64]
    guess: float
    top: float
    steady: bool
    saturates: bool
    accuracy: float


class _Span(NamedTuple):
    """A span at the two ends of its bracket. Prices and energy count as at its last frame.

    Attributes:
        low: The low price.
        high: The high price.
        spare_low: By how much the responses to the low price would end above the last level, J.
        spare_high: The same for the high price.
        bound_low: The bound on the span's worth that the low price gives.
        bound_high: The same for the high price.
        loss_low: The most that a mix of the responses can fall short of `bound_low`.
        loss_high: The same for `bound_high`.
        retention: The share of its first level that reaches its last frame.
    """

    low: float
    high: float
    spare_low: float
    spare_high: float
    bound_low: float
    bound_high: float
    loss_low: float
    loss_high: float
    retention: float


def begin(lowered: Lowered, plan: Plan, guess: float, top: float, accuracy: float) -> Search:
    """Return a search whose one span is the whole horizon."""
    count, frames, store = lowered.repeats.size, lowered.frames, lowered.store
    sample = frames.surplus[:: 1 + count // 64].tolist()
    slots = _REMEMBERED if 4 * len(set(sample)) <= len(sample) else 0
    low, high, trial = records(Choice, 3 * count).reshape(3, count)
    search = Search(
        low=low,
        high=high,
        trial=trial,
        known=records(Choice, slots),
        known_frame=np.zeros(slots, np.int64),
        side=np.empty(count, np.int8),
        stop=np.empty(count, np.int64),
        last_loss=np.empty(count),
        cursor=np.zeros(2, np.int64),
        guess=guess,
        top=top,
        steady=bool(
            store.floor.size == 1 and store.retention.min() == 1 and not store.packets.any()
        ),
        saturates=bool(frames.most_power[0] < math.inf),
        accuracy=accuracy,
    )
    plan.level[0] = 0.0 if lowered.trades else lowered.store.initial
    plan.level[-1] = lowered.store.final_floor
    search.stop[0], search.last_loss[0] = count, math.inf
    return search


@kernel
def advance(lowered: Lowered, charges: Charges, search: Search, plan: Plan, budget: int) -> None:
    """Split spans until `budget` frames have been walked.

    With a budget of 0, finish every span as soon as its low price is above 0, which takes a few
    passes at most. Any sooner, it would have no sensible way to spend its energy.
    """
    count, limit = len(search.low), search.cursor[1] + budget
    if search.cursor[0] == search.cursor[1] == 0:
        for k in range(count):
            waste = search.low[k]
            waste.price, waste.change, waste.earned, waste.phase = -1.0, -math.inf, math.inf, 1
            waste.power = math.inf
            choose_to_save(lowered, charges, k, search.high[k])
    while search.cursor[0] < count and (budget == 0 or search.cursor[1] < limit):
        first = search.cursor[0]
        stop = search.stop[first]
        span = _measure(lowered, search, plan, first, stop)
        anchor, price = _next_price(search, span, first, stop)
        if math.isnan(price) or (budget == 0 and search.low[first].price > _LEAST * search.guess):
            _finish(lowered, charges, search, plan, span, first, stop)
            search.cursor[0] = stop
        else:
            if not search.steady:
                _spread(lowered, search, first, stop, anchor, price)
            _walk(lowered, charges, search, plan, first, stop, price)
            _split(lowered, search, plan, first, stop)
            search.cursor[1] += stop - first


@inline
def _measure(lowered: Lowered, search: Search, plan: Plan, first: int, stop: int) -> _Span:
    spare_low = spare_high = opening_level(lowered.store, first, plan.level[first])
    earned_low, earned_high, retention = 0.0, 0.0, 1.0
    for k in range(first, stop):
        if k > first and not search.steady:
            _, _, kept, packet = boundary(lowered.store, k)
            spare_low, spare_high = kept * spare_low + packet, kept * spare_high + packet
            retention = max(retention * kept, _LEAST)
        spare_low, earned_low = spare_low + search.low[k].change, earned_low + search.low[k].earned
        spare_high += search.high[k].change
        earned_high += search.high[k].earned
    spare_low, spare_high = spare_low - plan.level[stop], spare_high - plan.level[stop]
    low, high = max(search.low[stop - 1].price, 0.0), search.high[stop - 1].price

    # At one price a mix loses only on its share of the other price's responses. That is at most
    # what all of them lose, and at most the energy that they move times the bracket's width.
    bound_low = bound_high = loss_low = loss_high = math.inf
    if spare_low > -math.inf:
        bound_low = earned_low + low * spare_low
        loss_low = bound_low - earned_high - low * max(spare_high, 0.0)
    if high < search.top:
        bound_high, loss_high = earned_high + high * spare_high, (high - low) * spare_high
    if high < search.top and spare_low > -math.inf:
        loss_low = min(loss_low, (low - high) * spare_low)
        loss_high = min(loss_high, bound_high - earned_low - high * spare_low)
    return _Span(
        low, high, spare_low, spare_high, bound_low, bound_high, loss_low, loss_high, retention
    )


@inline
def _next_price(search: Search, span: _Span, first: int, stop: int) -> tuple[int, float]:
    """Return a frame and the price there at which to split a span, or NaN if it is finished."""
    last, least, low, high = stop - 1, _LEAST * search.guess, span.low, span.high
    loss, width = min(span.loss_low, span.loss_high), high - low
    if loss <= search.accuracy * min(abs(span.bound_low), abs(span.bound_high)) < math.inf:
        return last, math.nan
    if high < search.top and (width <= 1e-14 * high or high <= 4 * least):
        return last, math.nan

    if span.retention < 0.5:  # The price tried in the middle will cut the span near there.
        middle = (first + last) // 2
        below, above = search.low[middle].price, min(search.high[middle].price, search.top)
        if above > 3 * below and above > 4 * least:
            return middle, _gallop(search, below, above)
    if min(high, search.top) > 3 * low:
        return last, _gallop(search, search.low[last].price, min(high, search.top))
    if high >= search.top:
        return last, math.nan

    # The tangents at the two ends meet at a kink of the bound, where a frame changes its phase,
    # and midway if it is a parabola, whose least value the secant of its slope finds. A kink can
    # lie midway too, and then the secant hardly lessens the loss.
    rise, fall = span.spare_high, -span.spare_low
    share = (span.bound_low - span.bound_high + rise * width) / ((rise + fall) * width)
    if abs(share - low / (low + high)) < 0.1 and loss < 0.2 * search.last_loss[first]:
        share = fall * low / (rise * high + fall * low)
    elif not 0 < share < 1 or loss > 0.9 * search.last_loss[first]:
        share = min(max(share, 0.25), 0.75) if share == share else 0.5
    search.last_loss[first] = loss
    return last, low + width * min(max(share, 1e-6), 1 - 1e-6)


@inline
def _gallop(search: Search, low: float, high: float) -> float:
    """Return a price in a wide bracket: leave the guess ever faster, then halve the logarithm."""
    guess = search.guess
    if low < 0 and (search.saturates or high <= guess / 8):
        return 0.0
    middle = math.sqrt(max(low, _LEAST * guess) * high)
    if low >= guess:
        return min(middle, low * max(2.0, low / guess))
    if high <= guess:
        return max(middle, high * min(0.5, high / guess))
    return guess


@inline
def _spread(
    lowered: Lowered, search: Search, first: int, stop: int, anchor: int, price: float
) -> None:
    """Carry the trial price from frame `anchor` to the rest of its span."""
    least, retention = _LEAST * search.guess if price > 0 else 0.0, lowered.store.retention
    earlier = later = search.trial[anchor].price = price
    for k in range(anchor, first, -1):
        earlier = search.trial[k - 1].price = max(earlier * at(retention, k), least)
    for k in range(anchor + 1, stop):
        later = search.trial[k].price = min(later / at(retention, k), search.top)


@inline
def _walk(
    lowered: Lowered,
    charges: Charges,
    search: Search,
    plan: Plan,
    first: int,
    stop: int,
    price: float,
) -> None:
    """Record each frame's response to its trial price, and where the level leaves its limits."""
    store, trial = lowered.store, search.trial
    level, limits = opening_level(store, first, plan.level[first]), boundary(store, stop - 1)
    for k in range(first, stop):
        low, high = search.low[k], search.high[k]
        price = price if search.steady else trial[k].price
        if low.change == high.change:
            trial[k] = low
            trial[k].price = price
        elif search.steady and k > first and lowered.repeats[k] and not lowered.trades:
            trial[k] = trial[k - 1]
        else:
            trial[k].price, slot, asked = price, 0, -1
            if len(search.known):
                slot = _slot(search, price, at(lowered.frames.surplus, k))
                asked = search.known_frame[slot] - 1 if search.known[slot].price == price else -1
            if asked >= 0 and same_frames(lowered, asked, k):
                trial[k] = search.known[slot]
            else:
                choose(lowered, charges, k, trial[k], low, high)
                if len(search.known):
                    search.known[slot], search.known_frame[slot] = trial[k], k + 1
        level += trial[k].change
        if k == stop - 1:
            search.side[k] = _ABOVE if level < plan.level[stop] else _BELOW
            break
        limits = limits if search.steady else boundary(store, k + 1)
        if level < limits.floor:
            search.side[k], level = _ABOVE, limits.floor
        elif level > limits.ceiling:
            search.side[k], level = _BELOW, limits.ceiling
        else:
            search.side[k] = _INSIDE
        if not search.steady:
            level = limits.retention * level + limits.packet


@inline
def _slot(search: Search, price: float, surplus: float) -> int:
    """Return where a response is remembered: a multiplicative hash of what it mostly depends on."""
    mixed = np.float64(price).view(np.int64) + 31 * np.float64(surplus).view(np.int64)
    return (mixed * 0x2545F4914F6CDD1D >> 48) & (len(search.known) - 1)  # type: ignore[return-value]


@inline
def _split(lowered: Lowered, search: Search, plan: Plan, first: int, stop: int) -> None:
    """Cut a walked span into runs of frames whose prices are above the trial's, and below it."""
    side, whole = search.side[stop - 1], stop
    for k in range(stop - 1, first - 1, -1):
        if side == _ABOVE:
            search.low[k] = search.trial[k]
        else:
            search.high[k] = search.trial[k]
        if k == first or search.side[k - 1] == -side:
            search.stop[k] = stop
            if k > first or stop < whole:
                search.last_loss[k] = math.inf
            if k > first:
                limits = boundary(lowered.store, k)
                plan.level[k] = limits.ceiling if side == _ABOVE else limits.floor
            stop, side = k, -side


@inline
def _finish(
    lowered: Lowered,
    charges: Charges,
    search: Search,
    plan: Plan,
    span: _Span,
    first: int,
    stop: int,
) -> None:
    """Mix each frame's two responses so that the level stays within limits and ends as it must."""
    spare_low, spare_high, store = span.spare_low, span.spare_high, lowered.store
    by_high = span.loss_high <= span.loss_low and span.high < search.top
    even = spare_high / (spare_high - spare_low) if spare_high > max(spare_low, 0.0) else 0.0

    # The levels after each frame from which the end can be reached. The trial is free to hold them.
    least = most = plan.level[stop]
    for k in range(stop - 1, first - 1, -1):
        search.trial[k].price, search.trial[k].change = least, most
        spend, save = search.low[k].change, search.high[k].change
        floor, ceiling, retention, packet = boundary(store, k)
        opening = most - spend
        # Where there is a choice, leave a burst the room to charge first: that saves a repair.
        if search.high[k].kind == IDLE and -math.inf < spend < 0:
            opening = min(opening, store.capacity - save)
        growth = 1.0 if search.steady else 1 / retention
        least = max((least - save - packet) * growth, floor)
        most = max(min((opening - packet) * growth, ceiling), least)

    level = plan.level[first]
    for k in range(first, stop):
        level = opening_level(store, k, level)
        spend, save = search.low[k].change, search.high[k].change
        share = 0.0  # of the frame that takes the response to the low price
        if -math.inf < spend < save:
            target = level + save + even * (spend - save)
            target = min(max(target, search.trial[k].price), search.trial[k].change)
            share = min(max((level + save - target) / (save - spend), 0.0), 1.0)
        for high in range(2):
            choice, part = (search.high[k], 1 - share) if high else (search.low[k], share)
            if part == 0 and high != by_high:
                continue
            rate_price = carry_out(lowered, charges, plan, k, choice, part)
            level += part * choice.change if part > 0 else 0.0
            if high == by_high:
                for phase in range(plan.prices.shape[1]):
                    plan.prices[k, phase] = max(choice.price, 0.0)
                if rate_price > 0:
                    plan.rate_prices[k] = rate_price
        if k + 1 < stop:
            limits = boundary(store, k + 1)
            level = plan.level[k + 1] = min(max(level, limits.floor), limits.ceiling)
        elif lowered.trades and stop == len(search.low):
            sold = share * (search.low[k].price < charges.cyclic)
            sold += (1 - share) * (search.high[k].price < charges.cyclic)
            plan.level[stop] += sold * (store.capacity - store.final_floor)

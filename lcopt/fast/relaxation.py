"""Solve the problem with the level bounded at frame boundaries only, by splitting on prices.

That is the whole problem under interleaved timing, and a relaxation of the sequential one.

At a price λ each frame has a best change of level G_k(λ), which never falls as λ rises. Walk the
level through these changes, holding it inside [0, capacity]. A frame's optimal price is above λ
if the walk next runs empty, and below λ if it next overflows. So one pass sorts all frames, and
where the verdict changes, the optimal level is 0 or the capacity. This cuts the horizon into
spans with known end levels and a narrower bracket on their prices, and each is split again.

A span is finished when mixing its responses at the two ends of its bracket loses next to
nothing. Such a mix is feasible however wide the bracket is, so the search can stop at any time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.fast.plan import Plan
from lcopt.fast.radio import END, NOISE, WEIGHT, Radio, idle_flow, respond
from lcopt.system.checks import Array
from lcopt.system.dominance import undominated
from lcopt.system.instance import Instance

_LOW, _HIGH, _TRIAL = range(3)
_CHANGE, _VALUE, _PHASE = range(3)
_OVERFLOWS, _INSIDE, _RUNS_EMPTY = -1, 0, 1
_BELOW, _ABOVE = _OVERFLOWS, _RUNS_EMPTY


class Search(NamedTuple):
    """The state of the search. The open spans cover the frames from `cursor[0]` on.

    Attributes:
        candidates: The transmit phases that can be a frame's best.
        responses: By frame and by end of the bracket (low, high, trial): the best change of
            level in J, τ·H in bits, and the phase. Shape (K, 3, 3).
        verdict: By frame, what the walk did there. Shape (K,).
        stop: For the first frame of each open span, the frame after its last. Shape (K,).
        bracket: For the first frame of each open span: its low and high price, and the
            number of splits that led to it. Shape (K, 3).
        cursor: The first unfinished frame, and the responses computed so far.
        guess: The price to try first, bit/J.
        accuracy: The share of its bits that a span may lose.
    """

    candidates: NDArray[np.int64]
    responses: Array
    verdict: NDArray[np.int8]
    stop: NDArray[np.int64]
    bracket: Array
    cursor: NDArray[np.int64]
    guess: float
    accuracy: float


def begin(instance: Instance, radio: Radio, plan: Plan, accuracy: float) -> Search:
    """Return a search whose one span is the whole horizon."""
    harvest, frames = instance.harvest, instance.frames
    weight, noise = radio.layers[:, WEIGHT], radio.layers[:, NOISE]
    candidates = [1] if radio.superposed else 1 + undominated(instance.link._layers)
    power = harvest.mean() + radio.initial / (frames * radio.frame_length)
    search = Search(
        candidates=np.array(candidates, dtype=np.int64),
        responses=np.empty((frames, 3, 3)),
        verdict=np.empty(frames, np.int8),
        stop=np.empty(frames, np.int64),
        bracket=np.empty((frames, 3)),
        cursor=np.zeros(2, np.int64),
        guess=float(np.max(weight / (noise + max(power, radio.circuit_power)))),
        accuracy=accuracy,
    )
    plan.level[0], plan.level[-1] = radio.initial, 0.0
    search.stop[0] = frames
    # No phase radiates at the worth of the first watt. A low price of −1 stands for waste.
    search.bracket[0] = -1.0, 2 * np.max(weight / noise), 0
    _open(radio, harvest, search)
    return search


@kernel
def _open(radio: Radio, harvest: Array, search: Search) -> None:
    """Fill in the responses at the ends of the first bracket: waste all, and store all."""
    for k in range(harvest.size):
        stored = radio.frame_length * idle_flow(radio, harvest[k])
        _record(search, k, _LOW, -math.inf, math.inf, 0)
        _record(search, k, _HIGH, stored, search.bracket[0, _HIGH] * stored, 0)


@kernel
def advance(radio: Radio, harvest: Array, search: Search, plan: Plan, budget: int) -> None:
    """Split spans until `budget` responses are computed.

    With a budget of 0, finish every span as soon as its low price is above 0, which takes a few
    passes at most. Any sooner, it would have no sensible way to spend its energy.
    """
    limit = search.cursor[1] + budget
    while search.cursor[0] < harvest.size and (budget == 0 or search.cursor[1] < limit):
        first = search.cursor[0]
        stop = search.stop[first]
        go_on = budget > 0 or search.bracket[first, _LOW] <= 0
        price = _next_price(radio, search, plan, first, stop) if go_on else math.nan
        if math.isnan(price):
            _finish(radio, search, plan, first, stop)
            search.cursor[0] = stop
        else:
            _walk(radio, harvest, search, plan, first, stop, price)
            _split(radio, search, plan, first, stop, price)
            search.cursor[1] += (stop - first) * search.candidates.size


@inline
def _record(search: Search, k: int, end: int, change: float, value: float, phase: float) -> None:
    search.responses[k, end, _CHANGE] = change
    search.responses[k, end, _VALUE] = value
    search.responses[k, end, _PHASE] = phase


@inline
def _dual(search: Search, plan: Plan, first: int, stop: int, end: int) -> tuple[float, float]:
    """Return a span's bound, bits, at one end of its bracket, and its slope: the spare J."""
    spare = plan.level[first] - plan.level[stop]
    bound = search.bracket[first, end] * spare
    for k in range(first, stop):
        spare += search.responses[k, end, _CHANGE]
        bound += search.responses[k, end, _VALUE]
    return bound, spare


@inline
def _next_price(radio: Radio, search: Search, plan: Plan, first: int, stop: int) -> float:
    """Return the price at which to split a span, or NaN if it is finished."""
    low, high = search.bracket[first, _LOW], search.bracket[first, _HIGH]
    splits = int(search.bracket[first, 2])
    if low < 0 and high == 0:
        return math.nan
    if low < 0 and radio.delivered[-1, END] < math.inf:
        return 0.0  # A battery with a peak may have to waste energy, which is then free.
    bound_low, spare_low = _dual(search, plan, first, stop, _LOW)
    bound_high, spare_high = _dual(search, plan, first, stop, _HIGH)
    low = max(low, 0.0)
    width = high - low
    loss = width * min(spare_high, -spare_low)
    if loss <= search.accuracy * min(bound_high, bound_low) or width <= 1e-14 * high:
        return math.nan
    if high < 1e-100 * search.guess:
        return math.nan

    if high > 3 * low:  # Gallop away from the guess, then halve the logarithm.
        guess, middle = search.guess, math.sqrt(low * high)
        if low >= guess:
            return min(middle, low * max(2.0, low / guess))
        if high <= guess:
            return max(middle, high * min(0.5, high / guess))
        return guess

    # The tangents at the two ends meet at a kink of the bound, where a frame changes its phase,
    # and midway if it is a parabola, whose least value the secant of its slope finds.
    tangent = (bound_low - bound_high + spare_high * width) / ((spare_high - spare_low) * width)
    secant = -spare_low * low / (spare_high * high - spare_low * low)
    smooth = abs(tangent - low / (low + high)) < 0.1
    share = secant if smooth else tangent
    if not 0 < share < 1 or (splits >= 16 and splits % 3 == 0):
        share = 0.5
    return low + width * min(max(share, 1e-3), 1 - 1e-3)


@inline
def _walk(
    radio: Radio, harvest: Array, search: Search, plan: Plan, first: int, stop: int, price: float
) -> None:
    """Record each frame's response to `price`, and where the level would leave its limits."""
    level, change, value, phase = plan.level[first], 0.0, 0.0, 0
    for k in range(first, stop):
        if k == first or harvest[k] != harvest[k - 1]:
            value, flow, _ = respond(radio, 0, harvest[k], price)
            phase = 0
            for candidate in search.candidates:
                worth, its_flow, _ = respond(radio, candidate, harvest[k], price)
                if worth > value:
                    value, flow, phase = worth, its_flow, candidate
            change, value = radio.frame_length * flow, radio.frame_length * value
        _record(search, k, _TRIAL, change, value, phase)
        level += change
        if k == stop - 1:
            search.verdict[k] = _ABOVE if level < plan.level[stop] else _BELOW
        elif level < 0:
            search.verdict[k], level = _RUNS_EMPTY, 0.0
        elif level > radio.capacity:
            search.verdict[k], level = _OVERFLOWS, radio.capacity
        else:
            search.verdict[k] = _INSIDE


@inline
def _split(radio: Radio, search: Search, plan: Plan, first: int, stop: int, price: float) -> None:
    """Cut a walked span into runs of frames whose prices are above `price`, and below it."""
    low, high = search.bracket[first, _LOW], search.bracket[first, _HIGH]
    splits = search.bracket[first, 2] + 1
    side, trial = search.verdict[stop - 1], search.responses[:, _TRIAL]
    for k in range(stop - 1, first - 1, -1):
        end = _LOW if side == _ABOVE else _HIGH
        _record(search, k, end, trial[k, _CHANGE], trial[k, _VALUE], trial[k, _PHASE])
        if k == first or search.verdict[k - 1] == -side:
            search.stop[k] = stop
            search.bracket[k, _LOW], search.bracket[k, _HIGH] = low, high
            search.bracket[k, end], search.bracket[k, 2] = price, splits
            if k > first:
                plan.level[k] = radio.capacity if side == _ABOVE else 0.0
            stop, side = k, -side


@inline
def _finish(radio: Radio, search: Search, plan: Plan, first: int, stop: int) -> None:
    """Mix each frame's two responses so that the level stays within limits and ends as it must."""
    _, spare_low = _dual(search, plan, first, stop, _LOW)
    _, spare_high = _dual(search, plan, first, stop, _HIGH)
    price = search.bracket[first, _HIGH if spare_high <= -spare_low else _LOW]
    even = spare_high / (spare_high - spare_low) if spare_high > spare_low else 0.0

    # The levels after each frame from which the end can be reached; the trial is free to hold them.
    responses, reach = search.responses, search.responses[:, _TRIAL]
    least = most = plan.level[stop]
    for k in range(stop - 1, first - 1, -1):
        reach[k, 0], reach[k, 1] = least, most
        spend, save = responses[k, _LOW, _CHANGE], responses[k, _HIGH, _CHANGE]
        # Where there is a choice, leave a burst the room to charge first: that saves a repair.
        bursts = responses[k, _HIGH, _PHASE] == 0 and -math.inf < spend < 0
        least = max(least - save, 0.0)
        most = max(min(most - spend, radio.capacity - bursts * save), least)

    level = plan.level[first]
    for k in range(first, stop):
        spend, save = responses[k, _LOW, _CHANGE], responses[k, _HIGH, _CHANGE]
        share = 0.0  # of the frame that takes the response to the low price
        if -math.inf < spend < save:
            target = min(max(level + save + even * (spend - save), reach[k, 0]), reach[k, 1])
            share = min(max((level + save - target) / (save - spend), 0.0), 1.0)
        for end, part in ((_LOW, share), (_HIGH, 1 - share)):
            if part > 0:
                phase = int(responses[k, end, _PHASE])
                plan.duration[k, phase] += part * radio.frame_length
                plan.change[k, phase] += part * responses[k, end, _CHANGE]
                level += part * responses[k, end, _CHANGE]
                earned = search.bracket[first, end] * responses[k, end, _CHANGE]
                plan.bits[k] += part * (responses[k, end, _VALUE] - earned)
        level = min(max(level, 0.0), radio.capacity)
        if k + 1 < stop:
            plan.level[k + 1] = level
        for phase in range(plan.prices.shape[1]):
            plan.prices[k, phase] = price

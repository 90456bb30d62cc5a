"""One frame or two, with any shipped losses.

Two LTM layers of which the earlier has the lower power can be merged into the better of them,
at no loss. So a frame idles, then spends, then saves, and its level needs bounding at only two
places: the peak after the idle phase, and the trough between spending and saving. Three prices
of energy therefore prove a frame: one for idling, one for spending and one for saving. The
second passes the first only if the peak is full, and the third only if the trough is empty.

The bits of two frames are concave in the level between them, and each frame's best use gives the
slope. One scalar search finds the best level.
"""

from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.kernels.level import Boundary, boundary, opening_level
from lcopt.kernels.lowering import Radio, lower_store
from lcopt.kernels.response import Prices, layer_of, load_price, marginal_rate, phase_count, respond
from lcopt.methods.closed_form.hull import Conditions, Hull, Mix, Point, without_false_rises
from lcopt.system.checks import Array

#: A part of a frame or of a flow that is lost in rounding.
_ROUNDING = 1e-14
#: Stands in for a price of 0, by which plain Python will not divide.
_LEAST_PRICE = 1e-100
#: The relative gap at which a search stops.
_PRECISION = 1e-12
_MOST_STEPS = 200

#: How long each point is used for, s.
Stints = tuple[tuple[float, Point], ...]


class Use(NamedTuple):
    """The best use of a stretch of time.

    Attributes:
        bits: The expected bits.
        prices: The worth of energy while idling, spending and saving, bit/J. The first is also
            the gain from a higher start, and the last the cost of a higher end.
        time_price: μ, the worth of a second, bit/s.
        stints: How long each point is used for. The rest of the time is idle.
    """

    bits: float
    prices: tuple[float, float, float]
    time_price: float
    stints: Stints


class Split(NamedTuple):
    """The best use of a resource when `amount` of it passes from one use to the other.

    Attributes:
        amount: What is passed, in J or s.
        bits: The bits of both uses. They are concave in the amount.
        gain: What one more unit would bring where it arrives, bits.
        cost: What it would lose where it leaves, bits.
        prices: The prices of energy that prove `bits`, `gain` and `cost`, bit/J.
        stints: What each of the two uses does.
    """

    amount: float
    bits: float
    gain: float
    cost: float
    prices: tuple[float, ...]
    stints: tuple[Stints, Stints]


class OneFrame:
    """One frame's problem, for any levels at its start and end.

    Attributes:
        idle_flow: F_c(V_a*), the fastest that the level can rise, W.
    """

    def __init__(
        self, conditions: Conditions, length: float, capacity: float, interleaved: bool
    ) -> None:
        self._conditions, self.length, self.capacity = conditions, length, capacity
        self._interleaved = interleaved
        self._highest_peak = inf if interleaved else capacity
        self._hull = Hull(conditions, saves=True, spends=True)
        self.idle_flow = conditions.frame.idle_flow

    def best_use(self, start: float, end: float) -> Use:
        """Return the best way from the level `start` to at least `end`, J, which is in reach."""
        free = self._use(self._hull, start, end, self.length)
        if self._interleaved or len(free.stints) < 2:
            return free
        (_, spending), (saving_time, saving) = free.stints
        if spending.flow >= 0 or saving_time * saving.flow <= end:
            return free
        return self._through_empty(start, end, Mix(saving, saving, 1.0, free.prices[2]))

    def phase_prices(self, idling: float, spending: float, saving: float) -> list[float]:
        """Spread a frame's three prices over its phases, used or not, bit/J.

        A layer earns least at its resting price, the marginal rate at X = U − L − P_C. If a later
        layer's resting price is higher, that layer is the better one at all lower powers, so
        the earlier one is harmless at that price too. The running maximum from the end thus
        falls from phase to phase, and lets no layer earn more than the frame's price of time.
        """
        radio, frame, _ = self._conditions
        prices, highest = [], saving
        for phase in range(phase_count(radio) - 1, 0, -1):
            if saving < spending and frame.surplus > 0:
                layer = layer_of(radio, phase, frame.surplus, frame.attenuation)
                resting = marginal_rate(radio, layer, frame.surplus, frame.attenuation)
                highest = max(highest, resting)
            prices.append(min(highest, spending) if frame.surplus > 0 else spending)
        return [idling, *prices[::-1]]

    def load_prices(self, prices: list[float]) -> list[float]:
        """Return the ν of each phase at its price, bit/J. The idle phase needs none."""
        radio, frame, _ = self._conditions
        if not self._hull.powered:
            return prices
        loads = [0.0]
        for phase, price in enumerate(prices[1:], start=1):
            paid = Prices(max(price, _LEAST_PRICE), 1.0, 0.0, 0.0)
            loads.append(load_price(radio, frame, paid, respond(radio, frame, phase, paid)))
        return loads

    def _use(self, hull: Hull, start: float, end: float, time: float) -> Use:
        """Use `time` seconds, with no bound on the trough."""
        idle_flow, flow = self.idle_flow, (end - start) / time
        if not hull.powered:
            return Use(0.0, (0.0, 0.0, 0.0), 0.0, ())
        if idle_flow * (1 - _ROUNDING) <= hull.most_flow:  # Idling stores no faster.
            return _held(hull.at(flow), time)
        burst = hull.burst(idle_flow)
        if flow < burst.left.flow:
            return _held(hull.at(flow), time)

        on = max(time * idle_flow + start - end, 0.0) / (idle_flow - burst.left.flow)
        once_full = time - (self._highest_peak - start) / idle_flow
        if once_full <= on or (end - self._highest_peak) / once_full <= burst.left.flow:
            return _held(burst, on)
        # The battery is full before the burst is due, so a longer and weaker one starts then.
        mix = hull.at((end - self._highest_peak) / once_full)
        idling = min(max(mix.time_price, 0.0) / idle_flow, mix.price)
        bits, _, time_price, stints = _held(mix, once_full)
        return Use(bits, (idling, mix.price, mix.price), time_price, stints)

    def _through_empty(self, start: float, end: float, fastest: Mix) -> Use:
        """Use a frame that spends all it has, and then saves `end`, no faster than `fastest`."""
        length = self.length
        if end == 0:
            bits, (idling, spending, _), worth, stints = self._use(self._spend, start, 0.0, length)
            saving = min(self._save.at(0.0).price, spending)
            return Use(bits, (idling, spending, saving), worth, stints)

        def split(time: float, mix: Mix | None = None) -> Split:
            first = self._use(self._spend, start, 0.0, length - time)
            second = _held(mix or self._save.at(end / time), time)
            prices = (*first.prices[:2], second.prices[2])
            bits, stints = first.bits + second.bits, (first.stints, second.stints)
            return Split(time, bits, second.time_price, first.time_price, prices, stints)

        longest = length * (1 - _ROUNDING)
        best = _best_split(split, split(min(end / fastest.left.flow, longest), fastest), longest)
        idling, spending, saving = best.prices
        worth = max(best.gain, best.cost)
        return Use(best.bits, (idling, spending, saving), worth, best.stints[0] + best.stints[1])

    @cached_property
    def _spend(self) -> Hull:
        return Hull(self._conditions, saves=False, spends=True)

    @cached_property
    def _save(self) -> Hull:
        return Hull(self._conditions, saves=True, spends=False)


def _held(mix: Mix, time: float) -> Use:
    """Return the use that holds `mix` for `time` seconds."""
    left, right, share, price = mix
    first = time * share
    stints = ((time, left),) if share == 1 else ((first, left), (time - first, right))
    return Use(time * mix.rate, (price, price, price), mix.time_price, stints)


def solve(instance: Instance, radio: Radio) -> tuple[Array, Array, Array, Array]:
    """Return each phase's duration, s, change of level, J, and λ and ν, bit/J.

    All have shape (K, the solvers' phases).
    """
    link, store = instance.link, lower_store(instance)
    given = (instance.idle_surplus.tolist(), instance.gain.tolist(), instance.length.tolist())
    frames = [
        OneFrame(Conditions.of(link, spare, gain, radio), length, store.capacity, store.interleaved)
        for spare, gain, length in zip(*given, strict=True)
    ]
    start = float(opening_level(store, 0, store.initial))
    stints: tuple[Stints, ...]
    if len(frames) == 1:
        use = frames[0].best_use(start, 0.0)
        stints, prices = (use.stints,), list(use.prices)
    else:
        between = Boundary(*map(float, boundary(store, 1)))
        best = _best_carry(frames[0], frames[1], start, between)
        stints, prices = best.stints, without_false_rises(list(best.prices))

    duration, change = np.zeros((2, len(frames), phase_count(radio)))
    for index, used in enumerate(stints):
        for time, (flow, _, phase) in used:
            duration[index, phase] += time
            change[index, phase] += time * flow
    spread = [frame.phase_prices(*prices[3 * k : 3 * k + 3]) for k, frame in enumerate(frames)]
    loads = [frame.load_prices(own) for frame, own in zip(frames, spread, strict=True)]
    return duration, change, np.array(spread), np.array(loads)


def _best_carry(first: OneFrame, second: OneFrame, start: float, between: Boundary) -> Split:
    """Find the best level between the frames, of which the first opens at `start`, J."""
    reach = start + first.length * first.idle_flow

    def split(carry: float) -> Split:
        before = first.best_use(start, carry)
        opening = min(between.retention * carry + between.packet, second.capacity)
        after = second.best_use(opening, 0.0)
        gain, prices = between.retention * after.prices[0], before.prices
        if carry == reach < between.ceiling and gain > prices[2]:
            prices = (gain, gain, gain)  # No price can make the first frame save more.
        bits, stints = before.bits + after.bits, (before.stints, after.stints)
        return Split(carry, bits, gain, prices[2], prices + after.prices, stints)

    return _best_split(split, split(0.0), min(reach, between.ceiling))


def _best_split(split: Callable[[float], Split], low: Split, most: float) -> Split:
    """Return the best split of an amount from `low.amount` to `most`.

    The tangents at the two ends of a bracket bound the optimum. A secant step on gain against
    cost closes in fast where the bits are smooth, and a step to where the tangents meet does so
    at a kink. The prices of the two ends are then averaged so that gain equals cost. The dual
    bound is convex in the prices, so that average proves the height at which the tangents meet.
    """
    if low.gain <= low.cost or most <= low.amount:
        return low
    high = split(most)
    if high.gain >= high.cost:
        return high
    older, newer, last_gap = low, high, inf
    for _ in range(_MOST_STEPS):
        rise, fall = low.gain - low.cost, high.cost - high.gain
        width, best = high.amount - low.amount, max(low.bits, high.bits)
        step = (high.bits - low.bits + fall * width) / (rise + fall)
        gap = low.bits + rise * step - best
        if gap <= _PRECISION * best:
            break
        amount = _secant(older, newer) if gap < last_gap / 2 else inf
        if not low.amount < amount < high.amount:
            amount = low.amount + step
        if not low.amount < amount < high.amount:
            break
        older, newer, last_gap = newer, split(amount), gap
        if newer.gain == newer.cost:
            return newer
        low, high = (newer, high) if newer.gain > newer.cost else (low, newer)

    rise, fall = low.gain - low.cost, high.cost - high.gain
    near, far = fall / (rise + fall), rise / (rise + fall)
    prices = tuple([near * a + far * b for a, b in zip(low.prices, high.prices, strict=True)])
    worth = near * low.gain + far * high.gain
    chosen = low if low.bits >= high.bits else high
    return Split(chosen.amount, chosen.bits, worth, worth, prices, chosen.stints)


def _secant(older: Split, newer: Split) -> float:
    """Return where (gain − cost)/(gain + cost) vanishes. Without losses it is a straight line."""
    before = (older.gain - older.cost) / (older.gain + older.cost)
    after = (newer.gain - newer.cost) / (newer.gain + newer.cost)
    if before == after:
        return inf
    return newer.amount + after * (newer.amount - older.amount) / (before - after)

"""Make the relaxation's plan optimal under sequential timing.

The plan keeps the level within limits at frame boundaries. Where it also does so between
phases, it is optimal as it stands. The other frames, the misfits, are solved again by the
interior-point method, in windows that reach to a jump in price on each side.

A window is first solved *trading* energy at its neighbours' prices, which gives the best prices
for the bound. If it trades nothing, its schedule fits its neighbours too. Otherwise it is solved
again with its end levels *held*, for a schedule that does. By convexity, what that adds to the
gap is at most the energy traded times the shift in price at each end. If this is too much the
window grows at that end, at worst to the whole horizon, where there are no neighbours. An end that
has a neighbour is a *join*.
"""

import contextlib
import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.level import floor_after, opening_level
from lcopt.kernels.response import (
    Prices,
    at,
    flow_for,
    frame_at,
    layer_of,
    marginal_rate,
    output_at,
    phase_count,
    rate_at,
    worth,
)
from lcopt.methods.fast import interior
from lcopt.methods.fast.frame import best_point
from lcopt.methods.fast.lowered import Charges, Lowered, Plan
from lcopt.methods.fast.watch import Watch, fits
from lcopt.methods.fast.window import (
    State,
    Window,
    bytes_needed,
    continues_night,
    empty_window,
    ends_of,
    lay_out,
    write_back,
)
from lcopt.system.checks import Array

#: The frames in the longest run of misfits that is solved at once.
_RUN = 256
#: The phases to step through between two looks at the clock.
_SLICE = 200_000
#: How many times the relaxation's accuracy a window may lose.
_WINDOWS = 10
#: How many times that accuracy its joins may add to the gap, and how many times more once a margin
#: is so wide that growing it is costly.
_JOINS, _WIDE_JOINS, _WIDE = 30, 15, 16
#: A jump in price by this share is likely to outlast a repair next to it.
_LASTING_JUMP = 1e-3
#: How many margins further a window goes to end at such a jump.
_REACH = 128

#: Something about the start of a window, and the same about its end.
_Pair = tuple[bool, bool]


class _StopError(Exception):
    """Time or memory has run out."""


@dataclass
class Repair:
    """The repair of one plan, in place.

    Attributes:
        guess: A typical price.
        accuracy: The share of its worth that a window may lose.
        count: The misfits.
        iterations: The most that any window has taken.
    """

    lowered: Lowered
    charges: Charges
    plan: Plan
    guess: float
    accuracy: float
    watch: Watch
    iterations: int = 0

    def __post_init__(self) -> None:
        plan, frames, store = self.plan, self.lowered.frames, self.lowered.store
        self._frames = len(plan.worth)
        loss = np.empty(self._frames)
        measure_misfit(self.lowered, plan, self.guess, loss)
        # Misfits may not keep their worth, so only the other frames count as sure.
        self._sure_worth = max(plan.worth.sum(where=loss == 0), 1e-9 * plan.worth.sum())
        if not self.charges.objective:  # Then nothing is earned, and the costs set the scale.
            self._sure_worth = (plan.worth + plan.rate_prices * frames.least_bits).sum()
        negligible = self.accuracy * self._sure_worth / self._frames
        if frames.least_bits.any() or store.floor.any():  # Rounding could not mend these.
            negligible = 0.0
        misfit = loss > negligible
        self.count = int(np.count_nonzero(misfit))
        if self.count:
            fill_and_drain(self.lowered, self.charges, plan, misfit)
            self._night = continues_night(self.lowered)
        self.misfits: list[int] = np.flatnonzero(misfit).tolist()

    def run(self) -> None:
        """Repair every misfit. If the watch says to stop, the rest stay as they were."""
        done = 0
        with contextlib.suppress(_StopError):
            while (upcoming := bisect_left(self.misfits, done)) < len(self.misfits):
                done = self._repair_run(upcoming)

    def _repair_run(self, upcoming: int) -> int:
        """Repair a run of misfits from `upcoming` on, and return where its window ends."""
        misfits, margins, last = self.misfits, [1, 1], upcoming
        first = self._edge(misfits[upcoming], -1, 1)
        stop = self._edge(misfits[upcoming] + 1, 1, 1)
        while True:
            longest = misfits[upcoming] + _RUN * margins[1]
            while (further := bisect_right(misfits, min(stop, longest)) - 1) > last:
                last, stop = further, max(stop, self._edge(misfits[further] + 1, 1, 1))
            # A run that is too long ends at a misfit. The next window's margin covers that join.
            continued = last + 1 < len(misfits) and misfits[last + 1] <= stop
            end = misfits[last + 1] if continued else stop
            share = self._sure_worth * (last + 1 - upcoming) / len(misfits)
            share *= _WIDE_JOINS if max(margins) >= _WIDE else 1
            joins = (first > 0, end < self._frames and not continued)
            widen = self._repair_window(first, end, joins, share)
            if not any(widen):
                return end
            if widen[0]:
                margins[0] *= 4
                first = self._edge(first, -1, margins[0])
            if widen[1]:
                margins[1] *= 4
                stop = self._edge(stop, 1, margins[1])

    def _repair_window(self, first: int, stop: int, joins: _Pair, share: float) -> _Pair:
        """Solve a window into the plan, unless its `joins` cost too much: then return which do."""
        plan, fixed_start = self.plan, not self.lowered.trades
        trading = decided = self._solve(first, stop, held=(first == 0 and fixed_start, False))
        if trading is None or decided is None:
            return first > 0, False
        state, ends = State._make(trading.state.item(0)), ends_of(trading)
        if joins[0] and 2 * ends.levels[0] > state.highest < self.lowered.store.capacity:
            return True, False  # It would buy more than the stand-in for the capacity lets it.
        planned, neighbours = (plan.level[first], plan.level[stop]), state[:2]
        traded = [joins[i] * abs(ends.levels[i] - planned[i]) for i in range(2)]
        allowed = _JOINS * self.accuracy * max(state.worth, share)
        worth = sum(traded[i] * max(ends.prices[i], neighbours[i]) for i in range(2))
        # A price tells only what a slight trade is worth, and rounding must be able to mend it.
        slight = max(traded) <= (1e-11 if len(self.lowered.cheapest) else 1e-4) * ends.moved
        if any(joins) and not (slight and worth <= allowed):
            decided = self._solve(first, stop, held=(first > 0 or fixed_start, joins[1]))
            if decided is None:
                return joins
            prices = ends_of(decided).prices
            costs = [traded[i] * abs(prices[i] - neighbours[i]) for i in range(2)]
            if not sum(costs) <= allowed:
                costly = [joins[i] and not costs[i] <= allowed / 2 for i in range(2)]
                return costly[0], costly[1]
        write_back(trading, decided, plan)
        return False, False

    def _edge(self, start: int, direction: int, margin: int) -> int:
        return next_edge(self.lowered.store.retention, self.plan.prices, start, direction, margin)

    def _solve(self, first: int, stop: int, held: _Pair) -> Window | None:
        """Solve a window, with each end's level held or traded. Return None if it is infeasible."""
        lowered, plan, cyclic = self.lowered, self.plan, self.charges.cyclic
        if not fits(bytes_needed(stop - first, plan.prices.shape[1])):
            self.watch.stopped = "out of memory"
            raise _StopError
        start = lowered.store.initial if first == 0 else plan.level[first]
        typical = plan.prices[first:stop, -1].sum() / (stop - first)
        guess = typical if typical > 1e-6 * self.guess else self.guess
        after = cyclic
        if stop < self._frames:
            after = at(lowered.store.retention, stop) * plan.prices[stop, 0]
        state = State(
            price_before=plan.prices[first - 1, -1] if first else cyclic,
            price_after=after,
            level_before=start if held[0] else math.nan,
            level_after=plan.level[stop] if held[1] else math.nan,
            expected_start=start,
            guess=guess,
            accuracy=_WINDOWS * self.accuracy,
            least_worth=self._sure_worth * (stop - first) / self._frames,
        )
        is_edge = ~self._night[first : stop + 1]
        is_edge[0] = is_edge[-1] = True
        window = empty_window(lowered, first + is_edge.nonzero()[0], state)
        lay_out(lowered, self.charges, window)
        while self.watch.proceed("ordering phases", first):
            if status := interior.advance(lowered.radio, window, 1 + _SLICE // len(window.phase)):
                self.iterations = max(self.iterations, int(window.state["iterations"][0]))
                return window if status == interior.SOLVED else None
        raise _StopError


@inline
def run_in_order(
    lowered: Lowered, plan: Plan, k: int, level: float
) -> tuple[float, float, float, float]:
    """Run frame k's phases in order from the opening `level`.

    Return what they add to the cell in all, the last level, the lowest, and the energy moved, J.
    """
    frame, idle = frame_at(lowered.frames, k), at(lowered.frames.length, k)
    for m in range(1, plan.duration.shape[1]):
        idle -= plan.duration[k, m]
    total = max(idle, 0.0) * frame.idle_flow
    lowest = level = min(level + total, lowered.store.capacity)
    moved = abs(total)
    for m in range(1, plan.duration.shape[1]):
        if plan.duration[k, m] > 0:
            change = plan.duration[k, m] * flow_for(lowered.radio, frame, plan.power[k, m])
            level = min(level + change, lowered.store.capacity)
            total, lowest, moved = total + change, min(lowest, level), moved + abs(change)
    return total, level, lowest, moved


@kernel
def measure_misfit(lowered: Lowered, plan: Plan, guess: float, loss: Array) -> None:
    """Price what each frame's phases, run in order, overdraw or spill.

    Where energy is worthless, a spill that later frames can bear only lowers the plan's level.
    """
    store, count = lowered.store, len(loss)
    need = plan.level[count]
    for k in range(count - 1, -1, -1):  # `loss` first holds the least level after each frame.
        loss[k], need = need, plan.level[k]
        if k > 0 and plan.prices[k, 0] == plan.prices[k - 1, 0] == 0:
            gained = run_in_order(lowered, plan, k, 0.0)[0] + at(store.packets, k)
            least = max((loss[k] - gained) / at(store.retention, k), at(store.floor, k - 1))
            need = min(least, need)
    for k in range(count):
        start = opening_level(store, k, plan.level[k])
        stored = at(lowered.frames.length, k) * max(at(lowered.frames.idle_flow, k), 0.0)
        # A lone transmit phase fits if the frame opens above its floor and cannot fill up.
        roomy = at(store.phase_floor, k) <= start <= store.capacity - stored
        if roomy and plan.duration.shape[1] == 2 and plan.prices[k, 0] > 0:
            loss[k] = 0.0
            continue
        total, level, lowest, moved = run_in_order(lowered, plan, k, start)
        if loss[k] <= level < plan.level[k + 1]:
            plan.level[k + 1] = level
        spilled = min(start + total, plan.level[k + 1]) - level
        excess = max(spilled, min(start + total, at(store.phase_floor, k)) - lowest)
        loss[k] = excess * max(plan.prices[k, 0], guess) if excess > 1e-12 * moved else 0.0


@kernel
def next_edge(retention: Array, prices: Array, start: int, direction: int, margin: int) -> int:
    """Return the frame boundary at which a window should end, `margin` or more from `start`.

    Where the price jumps, the battery is full or empty, and a repair seldom reaches further.
    """
    count = len(prices)
    best, largest = start + direction * margin, 0.0
    for k in range(best, best + direction * _REACH * margin, direction):
        if not 0 < k < count:
            return min(max(k, 0), count)
        before, after = prices[k - 1, prices.shape[1] - 1], prices[k, 0] * at(retention, k)
        jump = abs(after - before) / max(before, after)
        if jump > _LASTING_JUMP:
            return k
        if jump > 2 * largest:
            best, largest = k, jump
    return best


@kernel
def fill_and_drain(
    lowered: Lowered, charges: Charges, plan: Plan, misfit: NDArray[np.bool_]
) -> None:
    """Settle runs of misfits in which a small battery goes from its floor to full and back.

    Such a frame is optimal by itself if its last price is at least the next frame's first. The
    frames at each end of a run stay misfits, so that a window joins them to their neighbours.
    """
    count, store, settled = len(misfit), lowered.store, False
    for k in range(1, count - 1):
        after_one, settled = settled, misfit[k] and _fill_and_drain(lowered, charges, plan, k)
        joined = plan.prices[k - 1, 1] >= plan.prices[k, 0] * at(store.retention, k)
        if settled and after_one and joined:
            misfit[k] = False
        elif settled or after_one:
            misfit[k - 1] = misfit[k] = True
    misfit[count - 1] |= settled


@inline
def _fill_and_drain(lowered: Lowered, charges: Charges, plan: Plan, k: int) -> bool:
    """Let frame k idle from the floor until the battery is full, and then drain it in one phase.

    Return whether prices prove that best for those end levels. If not, the plan is left alone.
    """
    radio, frames, store = lowered.radio, lowered.frames, lowered.store
    frame = frame_at(frames, k)
    before, floor = at(store.floor, k - 1), floor_after(store, k, len(lowered.repeats))
    filling = (store.capacity - opening_level(store, k, before)) / frame.idle_flow
    time, weight = at(frames.length, k) - filling, charges.objective * at(frames.weight, k)
    limited = at(frames.least_bits, k) > 0 or at(frames.duty_cycle, k) < 1
    if limited or not (filling > 0 and time > 0 and weight > 0 and frame.attenuation < math.inf):
        return False
    drawn, last = store.capacity - floor, phase_count(radio) - 1
    draw = drawn / time
    delivered, slope = output_at(radio.delivered, draw)
    power, phase, rate, marginal = frame.surplus + delivered, last, 0.0, 0.0
    for m in range(1, last + 1):
        layer = layer_of(radio, m, power, frame.attenuation)
        its = rate_at(radio, layer, max(power, 0.0), frame.attenuation)
        if its > rate:
            phase, rate, marginal = m, its, marginal_rate(radio, layer, power, frame.attenuation)
    price = (weight * marginal - charges.power) * slope - charges.wear
    prices = Prices(price, weight, charges.power, charges.wear)
    value = worth(prices, rate, power, -draw) - price * draw
    if power <= 0 or value < 0:
        # A shorter burst earns more, and the battery waits full. Dinkelbach's method finds it.
        price, better, value = 1e-3 * plan.prices[k, 0], 0.0, 0.0
        for _ in range(40):
            prices = Prices(price, weight, charges.power, charges.wear)
            phase, power, flow, rate = best_point(radio, frame, prices, min(1, last), last, power)
            draw, better = -flow, worth(prices, rate, power, flow) / -flow
            if not (draw > 0 and abs(better - price) > 1e-12 * price):
                break
            price = better
        if not (draw * time > drawn and abs(better - price) <= 1e-12 * price):
            return False
        time, price = drawn / draw, price * (1 + 2e-12)
    else:
        best = best_point(radio, frame, prices, min(1, last), last, power)
        if best.phase != phase or not abs(best.power - power) <= 1e-9 * power:
            return False
    if not value <= price * frame.idle_flow < math.inf:
        return False
    plan.level[k], plan.level[k + 1], plan.prices[k, 0] = before, floor, value / frame.idle_flow
    for m in range(1, last + 1):
        plan.duration[k, m], plan.power[k, m], plan.prices[k, m] = time * (m == phase), power, price
    return True

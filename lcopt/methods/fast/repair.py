"""Make the relaxation's plan optimal under sequential timing.

The plan keeps the level within limits at frame boundaries. Where it also does so between
phases, it is optimal as it stands. The other frames, the misfits, are solved again by the
interior-point method, in windows that reach to a jump in price on each side.

A window is first solved *trading* energy at its neighbours' prices, which gives the best prices
for the bound. If it trades nothing, its schedule fits its neighbours too. Otherwise it is solved
again with its end levels *held*, for a schedule that does. By convexity, what that adds to the
gap is at most the energy traded times the shift in price at each end. If this is too much the
window grows at that end, at worst to the whole horizon, where there are no neighbours.
"""

import contextlib
import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from lcopt.kernels.response import at
from lcopt.methods.fast import interior, memory
from lcopt.methods.fast.misfits import fill_and_drain, measure_misfit, next_seam
from lcopt.methods.fast.problem import Charges, Plan, Problem
from lcopt.methods.fast.watch import Watch
from lcopt.methods.fast.window import (
    State,
    Window,
    bytes_needed,
    empty_window,
    ends_of,
    joins_night,
    lay_out,
    write_back,
)

#: The frames in the longest run of misfits that is solved at once.
_RUN = 256
#: The phases to step through between two looks at the clock.
_SLICE = 200_000
#: How many times the relaxation's accuracy a window may lose.
_WINDOWS = 10
#: How many times that accuracy its seams may add to the gap, and how many times more once a margin
#: is so wide that growing it is costly.
_SEAMS, _WIDE_SEAMS, _WIDE = 30, 15, 16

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

    problem: Problem
    charges: Charges
    plan: Plan
    guess: float
    accuracy: float
    watch: Watch
    iterations: int = 0

    def __post_init__(self) -> None:
        plan, frames, store = self.plan, self.problem.frames, self.problem.store
        self._frames = len(plan.worth)
        loss = np.empty(self._frames)
        measure_misfit(self.problem, plan, self.guess, loss)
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
            fill_and_drain(self.problem, self.charges, plan, misfit)
            self._joins = joins_night(self.problem)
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
        first = self._seam(misfits[upcoming], -1, 1)
        stop = self._seam(misfits[upcoming] + 1, 1, 1)
        while True:
            longest = misfits[upcoming] + _RUN * margins[1]
            while (further := bisect_right(misfits, min(stop, longest)) - 1) > last:
                last, stop = further, max(stop, self._seam(misfits[further] + 1, 1, 1))
            # A run that is too long ends at a misfit. The next window's margin covers that seam.
            continued = last + 1 < len(misfits) and misfits[last + 1] <= stop
            end = misfits[last + 1] if continued else stop
            share = self._sure_worth * (last + 1 - upcoming) / len(misfits)
            share *= _WIDE_SEAMS if max(margins) >= _WIDE else 1
            seams = (first > 0, end < self._frames and not continued)
            widen = self._repair_window(first, end, seams, share)
            if not any(widen):
                return end
            margins = [
                margin * (4 if wider else 1) for margin, wider in zip(margins, widen, strict=True)
            ]
            first = self._seam(first, -1, margins[0]) if widen[0] else first
            stop = self._seam(stop, 1, margins[1]) if widen[1] else stop

    def _repair_window(self, first: int, stop: int, seams: _Pair, share: float) -> _Pair:
        """Solve a window into the plan, unless its `seams` cost too much: then return which do."""
        plan, fixed_start = self.plan, not self.problem.trades
        trading = decided = self._solve(first, stop, held=(first == 0 and fixed_start, False))
        if trading is None or decided is None:
            return first > 0, False
        state, ends = State._make(trading.state.item(0)), ends_of(trading)
        if seams[0] and 2 * ends.levels[0] > state.highest < self.problem.store.capacity:
            return True, False  # It would buy more than the stand-in for the capacity lets it.
        planned, neighbours = (plan.level[first], plan.level[stop]), state[:2]
        traded = [seams[i] * abs(ends.levels[i] - planned[i]) for i in range(2)]
        allowed = _SEAMS * self.accuracy * max(state.worth, share)
        worth = sum(traded[i] * max(ends.prices[i], neighbours[i]) for i in range(2))
        # A price tells only what a slight trade is worth, and rounding must be able to mend it.
        slight = max(traded) <= (1e-11 if len(self.problem.thrift) else 1e-4) * ends.moved
        if any(seams) and not (slight and worth <= allowed):
            decided = self._solve(first, stop, held=(first > 0 or fixed_start, seams[1]))
            if decided is None:
                return seams
            prices = ends_of(decided).prices
            costs = [traded[i] * abs(prices[i] - neighbours[i]) for i in range(2)]
            if not sum(costs) <= allowed:
                return seams[0] and not costs[0] <= allowed / 2, seams[1] and not costs[
                    1
                ] <= allowed / 2
        write_back(trading, decided, plan)
        return False, False

    def _seam(self, start: int, direction: int, margin: int) -> int:
        return next_seam(self.problem.store.retention, self.plan.prices, start, direction, margin)

    def _solve(self, first: int, stop: int, held: _Pair) -> Window | None:
        """Solve a window, with each end's level held or traded. Return None if it is infeasible."""
        problem, plan, cyclic = self.problem, self.plan, self.charges.cyclic
        if not memory.fits(bytes_needed(stop - first, plan.prices.shape[1])):
            self.watch.stopped = "out of memory"
            raise _StopError
        start = problem.store.initial if first == 0 else plan.level[first]
        typical = plan.prices[first:stop, -1].sum() / (stop - first)
        guess = typical if typical > 1e-6 * self.guess else self.guess
        after = (
            at(problem.store.retention, stop) * plan.prices[stop, 0]
            if stop < self._frames
            else cyclic
        )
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
        joins = self._joins[first : stop + 1].copy()
        joins[0] = joins[-1] = False
        window = empty_window(problem, first + (~joins).nonzero()[0], state)
        lay_out(problem, self.charges, window)
        while self.watch.proceed("ordering phases", first):
            if status := interior.advance(problem.radio, window, 1 + _SLICE // len(window.phase)):
                self.iterations = max(self.iterations, int(window.state["iterations"][0]))
                return window if status == interior.SOLVED else None
        raise _StopError

"""Make the relaxation's plan optimal under sequential timing.

The plan keeps the level within limits at frame boundaries. Where it also does so between
phases, it is optimal as it stands. The other frames, the misfits, are solved again by the
interior-point method, in windows with a margin of frames on each side.

A window is first solved *trading* energy at its neighbours' prices, which gives the best prices
for the bound. If it trades nothing, its schedule fits its neighbours too. Otherwise it is solved
again with its end levels *held*, for a schedule that does. By convexity, what that adds to the
gap is at most the energy traded times the shift in price at each end. If this is too much the
margin grows, at worst to the whole horizon, where there are no neighbours.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from lcopt.compiler.jit import inline, kernel
from lcopt.fast import interior, memory
from lcopt.fast.problem import Charges, Plan, Problem
from lcopt.fast.watch import Watch
from lcopt.fast.window import (
    Window,
    bytes_needed,
    empty_window,
    end_levels,
    lay_out,
    write_decisions,
    write_prices,
)
from lcopt.kernels.level import opening_level
from lcopt.kernels.response import at, flow_for, frame_at
from lcopt.system.checks import Array

#: The frames in the first margin, and in the longest run of misfits that is solved at once.
_MARGIN, _RUN = 4, 256
#: The phases to step through between two looks at the clock.
_SLICE = 200_000
#: How many times the solver's own accuracy the seams may add to the gap, and how many times
#: more once a margin is so wide that growing it is costly.
_SEAMS, _WIDE_SEAMS, _WIDE = 30, 15, 64


class _StopError(Exception):
    """Time or memory has run out."""


@dataclass
class Repair:
    """The repair of one plan, in place.

    Attributes:
        guess: A typical price.
        accuracy: The share of its worth that a window may lose.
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
        self._count = len(plan.worth)
        loss = np.empty(self._count)
        _measure_misfit(self.problem, plan, self.guess, loss)
        worth = plan.worth if self.charges.objective else plan.rate_prices * frames.least_bits
        # Misfits may not keep their worth, so only the other frames count as sure.
        self._sure_worth = max(worth.sum(where=loss == 0), 1e-9 * worth.sum())
        negligible = self.accuracy * self._sure_worth / self._count
        if frames.least_bits.any() or store.floor.any():  # Rounding could not mend these.
            negligible = 0.0
        self.misfits: list[int] = np.flatnonzero(loss > negligible).tolist()

    def run(self) -> None:
        """Repair every misfit. If the watch says to stop, the rest stay as they were."""
        done, margin = 0, _MARGIN
        try:
            while (upcoming := bisect_left(self.misfits, done)) < len(self.misfits):
                margin = max(margin // 4, _MARGIN)
                while not (done := self._repair_run(upcoming, margin)):
                    margin *= 4
        except _StopError:
            return

    def _repair_run(self, upcoming: int, margin: int) -> int:
        """Repair a run of misfits from `upcoming` on. Return where it ends, or 0 if it failed."""
        misfits, plan, count = self.misfits, self.plan, self._count
        first, last = max(misfits[upcoming] - margin, 0), upcoming
        longest = first + max(_RUN, 4 * margin)
        while last + 1 < len(misfits) and misfits[last + 1] <= misfits[last] + margin + 1:
            last += 1
            if misfits[last] >= longest:
                break
        # A run that is too long ends at a misfit. The next window's margin covers that seam.
        continued = misfits[last] >= longest
        stop = misfits[last] if continued else min(misfits[last] + margin + 1, count)
        seams = np.array([first > 0, stop < count and not continued])
        fixed_start = not self.problem.trades

        trading, highest = self._solve(first, stop, held=(first == 0 and fixed_start, False))
        if trading is None:
            return 0 if first else stop
        kept, state, ends = trading, trading.state[0], plan.level[[first, stop]]
        traded = seams * abs(end_levels(trading) - ends)
        share = self._sure_worth * (last + 1 - upcoming) / len(misfits)
        share *= _WIDE_SEAMS if margin >= _WIDE else 1
        allowed = _SEAMS * self.accuracy * max(state["worth"], share)
        stand_in = highest < self.problem.store.capacity
        if seams[0] and stand_in and end_levels(trading)[0] > highest / 2:
            return 0  # It would buy more than the stand-in for the capacity lets it.
        neighbours = [state["price_before"], state["price_after"]]
        worth = traded @ np.maximum(_end_prices(trading), neighbours)
        # A price tells only what a slight trade is worth, and rounding must be able to mend it.
        moved = np.abs(trading.phase["duration"] * trading.phase["flow"]).max()
        slight = traded.max() <= (1e-11 if len(self.problem.thrift) else 1e-4) * moved
        if seams.any() and not (slight and worth <= allowed):
            held, _ = self._solve(first, stop, held=(first > 0 or fixed_start, bool(seams[1])))
            if held is None or not traded @ abs(_end_prices(held) - neighbours) <= allowed:
                return 0
            kept = held
        write_prices(trading, plan, first)
        write_decisions(kept, plan, first)
        return stop

    def _solve(self, first: int, stop: int, held: tuple[bool, bool]) -> tuple[Window | None, float]:
        """Solve a window, with the level at its start and at its end held or traded.

        Return it, or None if it is infeasible, and the highest level that it allowed, J.
        """
        problem, plan, cyclic = self.problem, self.plan, self.charges.cyclic
        if not memory.fits(bytes_needed(stop - first, plan.prices.shape[1])):
            self.watch.stopped = "out of memory"
            raise _StopError
        window = empty_window(problem, stop - first)
        state, retention = window.state[0], at(problem.store.retention, stop)
        state["price_before"] = plan.prices[first - 1, -1] if first else cyclic
        state["price_after"] = retention * plan.prices[stop, 0] if stop < self._count else cyclic
        state["guess"] = guess = self._typical_price(first, stop)
        state["accuracy"], state["least_bound"] = self.accuracy, math.nan
        state["least_worth"] = self._sure_worth * (stop - first) / self._count
        start = float(problem.store.initial if first == 0 else plan.level[first])
        ends = (start if held[0] else math.nan, float(plan.level[stop]) if held[1] else math.nan)
        highest = lay_out(problem, self.charges, window, first, ends, start)
        state["least_worth"] = state["least_worth"] or 1e-9 * guess * highest
        while self.watch.proceed("ordering phases", first):
            if status := interior.advance(problem.radio, window, 1 + _SLICE // len(window.phase)):
                self.iterations = max(self.iterations, int(state["iterations"]))
                return (window if status == interior.SOLVED else None), highest
        raise _StopError

    def _typical_price(self, first: int, stop: int) -> float:
        price = float(self.plan.prices[first:stop, -1].mean())
        return price if price > 1e-6 * self.guess else self.guess


def _end_prices(window: Window) -> Array:
    """Return what a window pays for a joule of its first level, and asks for one of its last."""
    prices = window.phase["price"]
    return np.array([window.level[0]["retention"] * prices[0], prices[-1]])


@inline
def run_in_order(
    problem: Problem, plan: Plan, k: int, level: float
) -> tuple[float, float, float, float]:
    """Run frame k's phases in order from the opening `level`.

    Return what they add to the cell in all, the last level, the lowest, and the energy moved, J.
    """
    frame, idle = frame_at(problem.frames, k), at(problem.frames.length, k)
    for m in range(1, plan.duration.shape[1]):
        idle -= plan.duration[k, m]
    total = max(idle, 0.0) * frame.idle_flow
    lowest = level = min(level + total, problem.store.capacity)
    moved = abs(total)
    for m in range(1, plan.duration.shape[1]):
        if plan.duration[k, m] > 0:
            change = plan.duration[k, m] * flow_for(problem.radio, frame, plan.power[k, m])
            level = min(level + change, problem.store.capacity)
            total, lowest, moved = total + change, min(lowest, level), moved + abs(change)
    return total, level, lowest, moved


@kernel
def _measure_misfit(problem: Problem, plan: Plan, guess: float, loss: Array) -> None:
    """Price what each frame's phases, run in order, overdraw or spill.

    Where energy is worthless, a spill that later frames can bear only lowers the plan's level.
    """
    store, count = problem.store, len(loss)
    need = plan.level[count]
    for k in range(count - 1, -1, -1):  # `loss` first holds the least level after each frame.
        loss[k], need = need, plan.level[k]
        if k > 0 and plan.prices[k, 0] == plan.prices[k - 1, 0] == 0:
            gained = run_in_order(problem, plan, k, 0.0)[0] + at(store.packets, k)
            need = min(
                max((loss[k] - gained) / at(store.retention, k), at(store.floor, k - 1)), need
            )
    for k in range(count):
        start = opening_level(store, k, plan.level[k])
        total, level, lowest, moved = run_in_order(problem, plan, k, start)
        if loss[k] <= level < plan.level[k + 1]:
            plan.level[k + 1] = level
        spilled = min(start + total, plan.level[k + 1]) - level
        excess = max(spilled, min(start + total, at(store.floor, k)) - lowest)
        loss[k] = excess * max(plan.prices[k, 0], guess) if excess > 1e-12 * moved else 0.0

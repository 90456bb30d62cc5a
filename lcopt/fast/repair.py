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

from lcopt.compiler.jit import kernel
from lcopt.fast import interior, memory
from lcopt.fast.interior import BITS, ITERATIONS, LEVEL, PRICE, Window
from lcopt.fast.plan import Plan
from lcopt.fast.radio import Radio
from lcopt.fast.watch import Watch
from lcopt.system.checks import Array
from lcopt.system.instance import Instance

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
        guess: A typical price, bit/J.
        accuracy: The share of its bits that a window may lose.
        iterations: The most that any window has taken.
    """

    instance: Instance
    radio: Radio
    plan: Plan
    guess: float
    accuracy: float
    watch: Watch
    iterations: int = 0

    def __post_init__(self) -> None:
        plan, frames = self.plan, self.instance.frames
        loss = np.empty(frames)
        _measure_misfit(self.radio, plan, self.guess, loss)
        # Misfits may not keep their bits, so only the other frames count as sure.
        self._sure_bits = max(plan.bits.sum(where=loss == 0), 1e-9 * plan.bits.sum())
        negligible = self.accuracy * self._sure_bits / frames
        self.misfits: list[int] = np.flatnonzero(loss > negligible).tolist()

    def run(self) -> None:
        """Repair every misfit. If the watch says to stop, the rest stay as they were."""
        done, margin = 0, _MARGIN
        try:
            while (upcoming := bisect_left(self.misfits, done)) < len(self.misfits):
                margin = max(margin // 4, _MARGIN)
                while not (done := self._mend(upcoming, margin)):
                    margin *= 4
        except _StopError:
            return

    def _mend(self, upcoming: int, margin: int) -> int:
        """Repair a run of misfits from `upcoming` on. Return where it ends, or 0 if it failed."""
        misfits, plan, frames = self.misfits, self.plan, self.instance.frames
        first, last = max(misfits[upcoming] - margin, 0), upcoming
        longest = first + max(_RUN, 4 * margin)
        while last + 1 < len(misfits) and misfits[last + 1] <= misfits[last] + margin + 1:
            last += 1
            if misfits[last] >= longest:
                break
        # A run that is too long ends at a misfit. The next window's margin covers that seam.
        continued = misfits[last] >= longest
        stop = misfits[last] if continued else min(misfits[last] + margin + 1, frames)
        seams = np.array([first > 0, stop < frames and not continued])

        trading = kept = self._solve(first, stop, held=(first == 0, False))
        ends, neighbours = plan.level[[first, stop]], [trading.price_before, trading.price_after]
        traded = seams * abs(trading.level[[0, -1], LEVEL] - ends)
        share = self._sure_bits * (last + 1 - upcoming) / len(misfits)
        share *= _WIDE_SEAMS if margin >= _WIDE else 1
        allowed = _SEAMS * self.accuracy * max(trading.state[BITS], share)
        stand_in = trading.capacity < self.radio.capacity
        if seams[0] and stand_in and trading.level[0, LEVEL] > trading.capacity / 2:
            return 0  # It would buy more than the stand-in for the capacity lets it.
        worth = traded @ np.maximum(trading.phase[[0, -1], PRICE], neighbours)
        # A price tells only what a slight trade is worth.
        slight = traded.max() <= 1e-4 * np.abs(trading.phase[:, interior.CHANGE]).max()
        if seams.any() and not (slight and worth <= allowed):
            if seams[1] and ends[1] > self._most(first, stop) * (1 + 1e-12):
                return 0
            kept = self._solve(first, stop, held=(True, bool(seams[1])))
            if not traded @ abs(kept.phase[[0, -1], PRICE] - neighbours) <= allowed:
                return 0

        phases = self.instance.link.phases
        plan.prices[first:stop] = trading.phase[:, PRICE].reshape(-1, phases)
        plan.duration[first:stop] = kept.phase[:, interior.DURATION].reshape(-1, phases)
        plan.change[first:stop] = kept.phase[:, interior.CHANGE].reshape(-1, phases)
        plan.level[first + 1 : stop] = kept.level[phases:-1:phases, LEVEL]
        return stop

    def _most(self, first: int, stop: int) -> float:
        """The highest level that the frames could reach if the battery had no limit, J."""
        stored = self.instance.idle_flow[first:stop].sum() * self.radio.frame_length
        return float(self.plan.level[first] + stored)

    def _solve(self, first: int, stop: int, held: tuple[bool, bool]) -> Window:
        """Solve a window, with the level at its start and at its end held or traded."""
        instance, plan = self.instance, self.plan
        if not memory.fits(interior.bytes_needed(stop - first, instance.link.phases)):
            self.watch.stopped = "out of memory"
            raise _StopError
        window = interior.open_window(
            instance.harvest[first:stop],
            instance.link.phases,
            # A stand-in above twice the highest level keeps the prices from rising.
            capacity=min(self.radio.capacity, 4 * self._most(first, stop)),
            level_before=float(plan.level[first]) if held[0] else math.nan,
            level_after=float(plan.level[stop]) if held[1] else math.nan,
            price_before=float(plan.prices[first - 1, -1]) if first else 0.0,
            price_after=float(plan.prices[stop, 0]) if stop < instance.frames else 0.0,
            guess=float(plan.prices[first:stop, -1].mean()) or self.guess,
            accuracy=self.accuracy,
            least_bits=float(self._sure_bits * (stop - first) / instance.frames),
        )
        while self.watch.proceed("ordering phases", first):
            if interior.advance(self.radio, window, 1 + _SLICE // len(window.phase)):
                self.iterations = max(self.iterations, int(window.state[ITERATIONS]))
                return window
        raise _StopError


@kernel
def _measure_misfit(radio: Radio, plan: Plan, guess: float, loss: Array) -> None:
    """Price what each frame's phases, run in order, overdraw or spill, bits."""
    for k in range(loss.size):
        level = ordered = plan.level[k]
        lowest, moved = 0.0, 0.0
        for change in plan.change[k]:
            level, moved = level + change, moved + abs(change)
            ordered = min(ordered + change, radio.capacity)
            lowest = min(lowest, ordered)
        excess = max(min(level, radio.capacity) - ordered, min(level, 0.0) - lowest)
        loss[k] = excess * max(plan.prices[k, 0], guess) if excess > 1e-12 * moved else 0.0

"""The search for the most bits when there are no rules."""

import contextlib

import cvxpy as cp
import numpy as np

from lcopt.check.bound import Earnings, bound_on_bits, phase_bound
from lcopt.check.claims import Bound, Replayed, gap_of, proven_gap
from lcopt.check.problem import Problem
from lcopt.check.replay import replayed
from lcopt.errors import SolverError
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import round_schedule
from lcopt.methods.convex.prices import balanced, between_limits, with_omitted_phases
from lcopt.methods.convex.program import Point, Program
from lcopt.methods.convex.scale import (
    NOISE,
    Scale,
    expected_powers,
    first_guess,
    rescaled,
    useful_layers,
)
from lcopt.methods.convex.schedules import without_noise
from lcopt.methods.convex.solvers import Step
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule


class PlainSearch:
    """The best schedule and the best prices so far, which may come from different attempts."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self.tolerance = problem, tolerance
        self.instance = Instance.on(problem.horizon)
        self._guess = self._scale = first_guess(self.instance)
        self.best: Replayed | None = None
        self.bound: Bound | None = None

    @property
    def gap(self) -> float:
        """The gap proven so far."""
        return gap_of(self.best, self.bound, self.tolerance)

    @property
    def done(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.gap <= self.tolerance

    def build(self, scale: Scale | None) -> cp.Problem:
        """Return the program at `scale`."""
        self._scale = scale or self._guess
        used = self._scale.only(self.instance, useful_layers(self.instance))
        self._program = Program(self.instance, used)
        return self._program.problem()

    def take(self, solved: bool) -> Step:
        """Round the solved program's point and try its prices. Return a scale there."""
        instance, last = self.instance, self._program.scale
        point = self._program.point() if solved else None
        if point is None:
            return Step(self._scale)
        prices, schedule = self._take_prices(point), self._take_schedule(point)
        if self.done:
            return Step(self._scale)
        price = prices[:, 1:]
        wanted = phase_bound(self._problem.physics, Earnings(np.ones((1, 1)), 0.0, price, price))[1]
        power = expected_powers(instance, last, point.fields.duration, schedule.layer_power, wanted)
        margin = self.tolerance / 50
        scale = rescaled(instance, self._guess, last, point.fields, power, margin=margin)
        return Step(scale, not scale.local)

    def _take_prices(self, point: Point) -> Array:
        instance, scale = self.instance, self._program.scale
        nothing = np.zeros(point.fields.level.shape)
        given = with_omitted_phases(instance, scale, point, nothing)
        inside = between_limits(instance, scale, point.fields.level)
        claimed = float(self._program.frame_bits.value.sum())
        for each in (balanced(instance, given, nothing, inside), given):
            bound = bound_on_bits(self._problem, each)
            self.bound = min(self.bound or bound, bound, key=lambda each: each.value)
            if proven_gap(claimed, bound.value) <= self.tolerance / 10:
                break
        return bound.prices

    def _take_schedule(self, point: Point) -> Schedule:
        instance, scale = self.instance, self._program.scale
        for fields in (without_noise(instance, point.fields, scale, NOISE), point.fields):
            on, change = fields.duration[:, 1:], (fields.stored - fields.drawn)[:, 1:]
            schedule = round_schedule(instance, on, change)
            with contextlib.suppress(SolverError):
                found = replayed(self._problem, schedule)
                self.best = max(self.best or found, found, key=lambda each: each.bits)
            if self.done:
                break
        return schedule

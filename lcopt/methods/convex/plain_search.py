"""The search for the most bits when there are no rules."""

import math

import cvxpy as cp
import numpy as np

from lcopt.check.bound import admissible, upper_bound
from lcopt.check.claims import proven_gap
from lcopt.check.phase_bound import Earnings, phase_bound
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import round_schedule
from lcopt.methods.convex.attempts import Step
from lcopt.methods.convex.layers import useful_layers
from lcopt.methods.convex.prices import balanced, between_limits, with_omitted_phases
from lcopt.methods.convex.program import Point, Program
from lcopt.methods.convex.scale import NOISE, Scale, expected_powers, first_guess, rescaled
from lcopt.methods.convex.schedules import without_noise
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule


class PlainSearch:
    """The best schedule and the best prices so far, which may come from different attempts."""

    def __init__(self, instance: Instance, tolerance: float) -> None:
        self.instance, self._tolerance = instance, tolerance
        self._guess = self._scale = first_guess(instance)
        self.schedule: Schedule | None = None
        self.prices: Array = np.zeros((instance.frames, 1))
        self.bits, self._upper = -math.inf, math.inf

    @property
    def gap(self) -> float:
        """The gap proven so far."""
        return proven_gap(self.bits, self._upper)

    @property
    def done(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.gap <= self._tolerance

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
        wanted = phase_bound(instance, Earnings(np.ones((1, 1)), 0.0, price, price))[1]
        power = expected_powers(instance, last, point.fields.duration, schedule.layer_power, wanted)
        margin = self._tolerance / 50
        scale = rescaled(instance, self._guess, last, point.fields, power, margin=margin)
        return Step(scale, not scale.local)

    def _take_prices(self, point: Point) -> Array:
        instance, scale = self.instance, self._program.scale
        nothing = np.zeros(point.fields.level.shape)
        given = with_omitted_phases(instance, scale, point, nothing)
        inside = between_limits(instance, scale, point.fields.level)
        claimed = float(self._program.frame_bits.value.sum())
        for each in (balanced(instance, given, nothing, inside), given):
            prices = admissible(instance, each)
            if (upper := upper_bound(instance, prices)) < self._upper:
                self._upper, self.prices = upper, prices
            if proven_gap(claimed, upper) <= self._tolerance / 10:
                break
        return prices

    def _take_schedule(self, point: Point) -> Schedule:
        instance, units = self.instance, self._program.scale.units
        for fields in (without_noise(instance, point.fields, units, NOISE), point.fields):
            on, change = fields.duration[:, 1:], (fields.stored - fields.drawn)[:, 1:]
            schedule = round_schedule(instance, on, change)
            played = replay(instance, schedule)
            if played.bits > self.bits and not played.violations:
                self.bits, self.schedule = played.bits, schedule
            if self.done:
                break
        return schedule

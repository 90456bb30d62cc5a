"""The search for the most bits when there are no rules."""

import math

import cvxpy as cp
import numpy as np

from lcopt.check.bound import admissible, upper_bound
from lcopt.check.certificate import proven_gap
from lcopt.check.replay import replay
from lcopt.convex.centre import Centre, first_guess, recentre
from lcopt.convex.program import Program
from lcopt.convex.schedules import without_noise
from lcopt.kernels.rounding import round_schedule
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.response import respond
from lcopt.system.schedule import Schedule


class PlainSearch:
    """The best schedule and the best prices so far, which may come from different attempts."""

    def __init__(self, instance: Instance, tolerance: float) -> None:
        self.instance, self._tolerance = instance, tolerance
        self.guess = first_guess(instance)
        self.schedule: Schedule | None = None
        self.prices: Array = np.zeros((instance.frames, 1))
        self.bits, self._upper = -math.inf, math.inf

    @property
    def gap(self) -> float:
        """The gap proven so far."""
        return proven_gap(self.bits, self._upper)

    def build(self, centre: Centre | None) -> cp.Problem:
        """Return the program around `centre`."""
        self._program = Program(self.instance, centre or self.guess)
        return self._program.problem()

    def absorb(self) -> Centre | None:
        """Round the solved program's point and try its prices. Return a centre there."""
        instance, link, point = self.instance, self.instance.link, self._program.point()
        if point is None:
            return None
        prices = admissible(instance, point.prices)
        upper = upper_bound(instance, prices)
        if upper < self._upper:
            self._upper, self.prices = upper, prices

        for fields in (without_noise(instance, point.fields), point.fields):
            on, change = fields.duration[:, 1:], (fields.stored - fields.drawn)[:, 1:]
            schedule = round_schedule(instance, on, change)
            played = replay(instance, schedule)
            if played.bits > self.bits and not played.violations:
                self.bits, self.schedule = played.bits, schedule
            if self.gap <= self._tolerance:
                return None
        wanted = link._layers.split(
            np.minimum(respond(link, instance.harvest, prices[:, 1:]).power, 1e100)
        )
        return recentre(instance, self._program.centre, on, schedule.layer_power, wanted)

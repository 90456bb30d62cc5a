"""The best causal policy over a known number of frames, by dynamic programming.

With W_k(b) the expected bits after frame k when it leaves the level b, and W_K = 0,

    W_{k−1}(b) = E max over the decision of [bits of frame k + W_k(level left)].

Each W_k is concave, and is tabulated at levels chosen to bound the error of its chords. The
decision is not on a grid: it is the exact maximum for the table. Since chords lie below W_k, the
policy earns at least the tabulated value, and no causal policy earns more than that plus the sum
of the tables' errors.
"""

import math
from functools import partial

import numpy as np

from lcopt.errors import InputError
from lcopt.online.bellman import expected_totals, most_rise, settled, slot_of
from lcopt.online.frame import Decisions, FrameSolver
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.simulator import BatchPolicy, Moment
from lcopt.online.worth import Worth, refine, starting_knots
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

_LEAST_TOLERANCE = 1e-8
_MOST_BYTES = 2e9

#: Coarse knots, as multiples of the highest level that the law can reach. A harvest above the law
#: lands there, and would all be hoarded if the last chord's slope held without end.
_BEYOND = np.geomspace(1.5, 1e4, 16)


class Optimal(BatchPolicy):
    """The policy with the most expected bits over a known number of frames.

    Args:
        link: The radio. Its battery may be unlimited.
        law: The harvest's statistics. A harvest that it does not list is still handled.
        frames: K, the horizon.
        tolerance: The `grid_error` to stay within. A tenth of it takes three times as long.

    Attributes:
        expected_bits: The policy earns at least this under `law`, over all the frames.
        upper_bound: No causal policy earns more in expectation. It leaves out the cost of
            sampling a loss model or rate function of your own, a few parts in 10 million.
        grid_error: (upper_bound − expected_bits)/upper_bound.
    """

    def __init__(
        self, link: Link, law: HarvestModel, frames: int, *, tolerance: float = 1e-5
    ) -> None:
        self.law = checked_law(law)
        self.link = settled(link, law)
        self.frames = checks.count("frames", frames)
        if checks.fraction("tolerance", tolerance) < _LEAST_TOLERANCE:
            raise InputError(f"tolerance is {tolerance:g}; give {_LEAST_TOLERANCE:g} or more.")
        self._solver = FrameSolver(self.link)
        # A pass on the starting knots alone finds a floor under the bits, to scale the tolerance.
        _, floor, _ = self._recurse(math.inf)
        self._worths, self.expected_bits, error = self._recurse(tolerance * floor / self.frames)
        self.upper_bound = self.expected_bits + error
        self.grid_error = error / self.upper_bound if error else 0.0

    def _recurse(self, allowed: float) -> tuple[list[Worth], float, float]:
        """Return each frame's W, the expected bits and their error, for `allowed` bits a table."""
        law, battery = self.law, self.link.battery
        rise = most_rise(self.link, law)
        worths, error = [Worth.nothing(law._onward.shape[1])], 0.0
        for frame in range(self.frames - 1, 0, -1):
            totals = partial(expected_totals, self._solver, law, frame % law._slots, worths[-1])
            knots = starting_knots(min(battery.capacity, battery.initial + frame * rise), rise)
            if allowed < math.inf:
                knots, values, left = refine(totals, knots, absolute=allowed)
                error += left
                if 0 < knots[-1] < battery.capacity:
                    beyond = np.unique(np.minimum(_BEYOND * knots[-1], battery.capacity))
                    knots, values = np.append(knots, beyond), np.hstack([values, totals(beyond)])
            else:
                values = totals(knots)
            worths.append(Worth.through(knots, values))
            if 2 * values.nbytes * self.frames > _MOST_BYTES:
                raise InputError(
                    f"frames is {self.frames:,}, for which the tables would pass "
                    f"{_MOST_BYTES / 1e9:g} GB; give a larger tolerance, or use Stationary."
                )
        powers = law._powers[0]
        level = np.full(powers.size, battery.initial)
        first = self._solver.optimum(powers, level, worths[-1], law._outlook(0, powers))
        return worths[::-1], float(law._shares[0] @ first.total), error

    def _decide(self, moment: Moment, harvest: Array, level: Array) -> Decisions:
        if moment.frame >= self.frames:
            raise InputError(
                f"frames is {self.frames}, but the harvest is longer; build Optimal with as many "
                "frames as the harvest has, or use Stationary."
            )
        slot = slot_of(self.link, self.law, moment)
        if slot != moment.frame % self.law._slots:
            raise InputError(
                "The harvest starts at another time of day than the law that Optimal planned "
                "with; fit the law to a trace that starts at the same time, or use Stationary."
            )
        rows = self.law._outlook(slot, harvest)
        return self._solver.decide(harvest, level, self._worths[moment.frame], rows)

    def __repr__(self) -> str:
        return (
            f"Optimal({self.frames:,} frames, {self.expected_bits:.8g} bits expected, "
            f"grid error {self.grid_error:.1e})"
        )

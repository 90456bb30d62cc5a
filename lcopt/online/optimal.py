"""The best causal policy over a known number of frames, by dynamic programming.

With W_k(b) the expected value after frame k when it leaves the level b, and W_K = 0,

    W_{k−1}(b) = E max over the decision of [value of frame k + W_k(level left)].

A frame's value is its bits, less the price of any shortfall. Each W_k is concave, and is tabulated
at levels chosen to bound the error of its chords. The decision is not on a grid: it is the exact
maximum for the table. Since chords lie below W_k, the policy earns at least the tabulated value,
and no causal policy earns more than that plus the sum of the tables' errors.
"""

import math
from functools import cached_property, partial

import numpy as np

from lcopt.errors import InputError
from lcopt.online import expectation
from lcopt.online.bellman import (
    expected_totals,
    most_rise,
    optimum_from,
    outlook_of,
    settled,
    slot_of,
)
from lcopt.online.decisions import Decisions
from lcopt.online.frame import FrameSolver
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Constraints, Node
from lcopt.online.policy import BatchPolicy, Moment
from lcopt.online.shortfall import MISSED_PRICE, shortfall_prices
from lcopt.online.worth import Worth, knots_between, refine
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
        link: The radio. Its battery may be unlimited, and its fields may change by frame.
        law: The harvest's statistics. A harvest that it does not list is still handled.
        frames: K, the horizon.
        tolerance: The `grid_error` to stay within. A tenth of it takes three times as long.
        constraints: The rules to keep, as in `lcopt.simulate`.
        unserved_price: As for `Stationary`.
        missed_price: As for `Stationary`.

    Attributes:
        expected_value: The policy earns at least this under `law`, over all the frames: its bits,
            less the price of its shortfalls.
        upper_bound: No causal policy has a higher expected value. It leaves out the cost of
            sampling a loss model or rate function of your own, a few parts in 10 million.
        grid_error: (upper_bound − expected_value)/|upper_bound|.

    Examples:
        >>> import lcopt
        >>> link, law = lcopt.Link(lcopt.Channel([1], [1])), lcopt.HarvestDistribution([0, 0.003])
        >>> round(lcopt.policies.Optimal(link, law, frames=2).expected_bits, -3)
        2123000.0
    """

    def __init__(
        self,
        link: Link,
        law: HarvestModel,
        frames: int,
        *,
        tolerance: float = 1e-5,
        constraints: Constraints = None,
        unserved_price: float | None = None,
        missed_price: float = MISSED_PRICE,
    ) -> None:
        self.law, self.frames = law, checks.count("frames", frames)
        self._node = settled(link, law, constraints, self.frames)
        self._series = set(Node(link).unsettled) - {"frame_length"}
        if checks.fraction("tolerance", tolerance) < _LEAST_TOLERANCE:
            raise InputError(f"tolerance is {tolerance:g}; give {_LEAST_TOLERANCE:g} or more.")
        prices = shortfall_prices(self._node, unserved_price, missed_price)
        self.unserved_price, self.missed_price = prices
        self._solver = FrameSolver(self.link, prices)
        # A pass on the starting knots alone, with no prices, finds the scale of the tolerance.
        _, scale, _ = self._recurse(FrameSolver(self.link), math.inf)
        if scale == 0 and self._node.can_fall_short:
            scale = abs(self._recurse(self._solver, math.inf)[1])
        for _ in range(3):  # Shortfalls can make the value smaller than that scale.
            allowed = tolerance * scale / self.frames
            self._worths, self.expected_value, error = self._recurse(self._solver, allowed)
            self.upper_bound = self.expected_value + error
            self.grid_error = error / (abs(self.upper_bound) or error) if error else 0.0
            if self.grid_error <= tolerance or abs(self.upper_bound) >= scale:
                break
            scale = max(0.9 * abs(self.upper_bound), 0.01 * scale)

    @cached_property
    def expected_bits(self) -> float:
        """The bits that the policy delivers in expectation under `law`, over all the frames.

        With no load, reserve or least rate this is `expected_value`. Otherwise it is what
        `lcopt.expected_bits` finds.
        """
        if not self._node.can_fall_short:
            return self.expected_value
        return expectation.expected_bits(self.link, self, self.law, self.frames)

    def _recurse(self, solver: FrameSolver, allowed: float) -> tuple[list[Worth], float, float]:
        """Return each frame's W, the expected value and its error, for `allowed` bits a table."""
        law, node, battery = self.law, self._node, self.link.battery
        rises = [most_rise(self.link, node.at(k), law) for k in range(self._distinct_frames)]
        rise = max(rises)
        worths, error = [Worth.nothing(law._onward.shape[1])], 0.0
        for frame in range(self.frames - 1, 0, -1):
            slot, floor = frame % law._slots, node.at(frame - 1).reserve
            totals = partial(expected_totals, solver, node.at(frame), law, slot, worths[-1])
            top = min(battery.capacity, max(battery.initial, floor) + frame * rise)
            knots = knots_between(floor, top, rise)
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
        arrival = law._powers[0]
        level, rows = np.full(arrival.size, battery.initial), law._outlook(0, arrival)
        first = optimum_from(solver, node.at(0), law._packets, arrival, level, worths[-1], rows)
        return worths[::-1], float(law._shares[0] @ first.total), error

    @property
    def _distinct_frames(self) -> int:
        return self.frames if self._node.varying else 1

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        if moment.frame >= self.frames:
            raise InputError(
                f"frames is {self.frames}, but the harvest is longer; build Optimal with as many "
                "frames as the harvest has, or use Stationary."
            )
        now = self._node.at(moment.frame)
        slot = slot_of(now, self.law, moment)
        if slot != moment.frame % self.law._slots:
            raise InputError(
                "The harvest starts at another time of day than the law that Optimal planned "
                "with; fit the law to a trace that starts at the same time, or use Stationary."
            )
        for name in self._series if moment.frame == 0 else ():
            planned, found = getattr(self.link, name), getattr(moment.node.link, name)
            if np.shape(found) == planned.shape and not np.allclose(found, planned, 1e-9, 0):
                raise InputError(
                    f"Optimal planned from the start of the series {name}, but the harvest starts "
                    f"at another time; cut {name} to begin with the harvest."
                )
        rows = outlook_of(now, self.law, slot, moment, arrival)
        worth = self._worths[moment.frame]
        return self._solver.decide(now, moment.power(arrival), level, worth, rows)

    def __repr__(self) -> str:
        return (
            f"Optimal({self.frames:,} frames, {self.expected_bits:.8g} bits expected, "
            f"grid error {self.grid_error:.1e})"
        )

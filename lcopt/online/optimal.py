"""The best causal policies, by dynamic programming: over K frames, and for an endless horizon.

With W_k(b) the expected value after frame k when it leaves the level b, and W_K = 0,

    W_{k−1}(b) = E max over the decision of [value of frame k + W_k(level left)].

A frame's value is its bits, less the price of any shortfall. Each W_k is concave, and is tabulated
at levels chosen to bound the error of its chords. The decision is not on a grid: it is the exact
maximum for the table. Since chords lie below W_k, the policy earns at least the tabulated value,
and no causal policy earns more than that plus the sum of the tables' errors.

An endless horizon takes policy iteration. The recursion is run backwards through one cycle of the
harvest. That gives the decisions, and the linear map M from the worth at the cycle's end to the
worth at its start. Solving W = value + γ·M·W values those decisions for ever, and its concave hull
starts the next round. The discount γ is so near 1 that it only keeps the system regular.
"""

import math
import os
import warnings
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lcopt.errors import InputError, UncertifiedWarning
from lcopt.online.conditions import Conditions, Decisions
from lcopt.online.frame import FrameSolver, Optimum
from lcopt.online.laws import Chain, HarvestModel, Indices
from lcopt.online.lookup import LookupTable
from lcopt.online.node import (
    MISSED_PRICE,
    Constraints,
    Node,
    ShortfallPrices,
    node_for,
    shortfall_prices,
    stationary_node,
)
from lcopt.online.policy import BatchPolicy, Moment
from lcopt.online.simulator import expected_bits
from lcopt.online.worth import Worth, highest_level, knots_between, level_scale, neighbours, refine
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

_LEAST_TOLERANCE = 1e-8
_MOST_BYTES = 2e9

#: Coarse knots, as multiples of the highest level that the law can reach. A harvest above the law
#: lands there, and would all be saved if the last chord's slope held without end.
_BEYOND = np.geomspace(1.5, 1e4, 16)

#: 1 − γ, for each cycle.
_DISCOUNT = 1e-6
_TOLERANCE = 1e-7
_MOST_ROUNDS = 100

#: The most unknowns of the dense linear system, and the most frames solved in a round.
_MOST_UNKNOWNS, _MOST_CASES = 6000, 5_000_000


class Arrivals(NamedTuple):
    """What may arrive in a slot.

    Attributes:
        values: The n distinct harvests, W, or packets, J.
        outlooks: The outlook after each, shape (n,).
        chances: The probability of each from each outlook of the frame before, (outlooks, n).
        packets: Whether the values are packets.
    """

    values: Array
    outlooks: Indices
    chances: Array
    packets: bool

    def backup(self, solver: FrameSolver, now: Conditions, worth: Worth, levels: Array) -> Optimum:
        """Solve a frame for each arrival in turn, at each of L levels before it opens."""
        arrival, rows = self.values.repeat(levels.size), self.outlooks.repeat(levels.size)
        level = np.tile(levels, self.values.size)
        return solver.optimum_from(now, self.packets, arrival, level, worth, rows)

    def totals(self, solver: FrameSolver, now: Conditions, worth: Worth, levels: Array) -> Array:
        """Return the expected value from such a frame onwards, shape (outlooks, L)."""
        return self.chances @ self.backup(solver, now, worth, levels).total.reshape(-1, levels.size)


def _arrivals_in(chain: Chain, slot: int, cautious: bool = False) -> Arrivals:
    """Return what may arrive in a slot.

    A fitted state is the mean of many measurements, which hides the dim ones that cause a
    shortfall. So if `cautious`, the lowest state is split in two with the same mean, of which one
    is the least harvest that was measured.
    """
    values, state = np.unique(chain.values[slot], return_inverse=True)
    chances = chain.transitions[slot - 1] @ (state[:, None] == np.arange(values.size))
    outlooks = chain.outlook(slot, values)
    if cautious and chain.least is not None and (least := chain.least[slot]) < values[0]:
        values = np.append([least, 2 * values[0] - least], values[1:])
        outlooks, half = np.append(outlooks[0], outlooks), chances[:, :1] / 2
        chances = np.hstack([half, half, chances[:, 1:]])
    return Arrivals(values, outlooks, chances, chain.packets)


def _outlooks(now: Conditions, chain: Chain, slot: int, moment: Moment, seen: Array) -> Indices:
    """Return the outlooks after n arrivals. A packet and a power of the same energy are alike."""
    if moment.packets != chain.packets:
        seen = seen / now.length if moment.packets else seen * now.length
    return chain.outlook(slot, seen)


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

    _finite_horizon = True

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
        self._node = node_for(link, law, constraints, self.frames)
        self._series = Node(link).series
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
        return expected_bits(self.link, self, self.law, self.frames)

    def _recurse(self, solver: FrameSolver, allowed: float) -> tuple[list[Worth], float, float]:
        """Return each frame's W, the expected value and its error, for `allowed` bits a table."""
        chain, node, battery = self.law._chain, self._node, self.link.battery
        distinct = self.frames if node.varying else 1
        rise = max(node.at(k).most_rise(chain) for k in range(distinct))
        worths, error = [Worth.nothing(chain.transitions.shape[1])], 0.0
        for frame in range(self.frames - 1, 0, -1):
            arrivals, floor = _arrivals_in(chain, frame % chain.slots), node.at(frame - 1).reserve
            totals = partial(arrivals.totals, solver, node.at(frame), worths[-1])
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
        arrival = chain.values[0]
        level, rows = np.full(arrival.size, battery.initial), chain.outlook(0, arrival)
        first = solver.optimum_from(node.at(0), chain.packets, arrival, level, worths[-1], rows)
        return worths[::-1], float(chain.shares[0] @ first.total), error

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        if moment.frame >= self.frames:
            raise InputError(
                f"frames is {self.frames}, but the harvest is longer; build Optimal with as many "
                "frames as the harvest has, or use Stationary."
            )
        now, chain = self._node.at(moment.frame), self.law._chain
        slot = moment.slot(chain, now.length)
        if slot != moment.frame % chain.slots:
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
        rows = _outlooks(now, chain, slot, moment, arrival)
        worth = self._worths[moment.frame]
        return self._solver.decide(now, moment.power(arrival), level, worth, rows)

    def __repr__(self) -> str:
        return (
            f"Optimal({self.frames:,} frames, {self.expected_bits:.8g} bits expected, "
            f"grid error {self.grid_error:.1e})"
        )


class Stationary(BatchPolicy):
    """The policy with the highest long-run rate. It depends on the time of day, not the frame.

    Args:
        link: The radio. Its battery may be unlimited, but nothing may change by frame.
        law: The harvest's statistics. A harvest that it does not list is still handled.
            If a shortfall is possible and the law was fitted, the policy also allows for the
            least harvest that the fit saw in each slot.
        levels: The levels at which the worth of energy is tabulated. Decisions are continuous.
        constraints: The rules to keep, as in `lcopt.simulate`.
        unserved_price: The bits that the policy gives up to avoid lacking one joule for its sleep
            load or its reserve, bit/J. By default, 10,000 times the most that a joule can earn.
        missed_price: The bits that it gives up to avoid missing one bit of a `min_rate`.

    Attributes:
        average_rate: The long-run rate under `law`, bit/s. The table errs on the low side.
        unserved_price: The price that it planned with, bit/J.
        missed_price: The same for a missed bit.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]), lcopt.Battery(capacity=0.01))
        >>> limits = {"peak": lcopt.rules.peak_power(0.001)}
        >>> law = lcopt.HarvestDistribution([0.002, 0.004])
        >>> policy = lcopt.policies.Stationary(link, law, constraints=limits)
        >>> round(policy.average_rate, -3)
        1000000.0
    """

    def __init__(
        self,
        link: Link,
        law: HarvestModel,
        *,
        levels: int = 201,
        constraints: Constraints = None,
        unserved_price: float | None = None,
        missed_price: float = MISSED_PRICE,
    ) -> None:
        node, chain = stationary_node(link, law, constraints, "Stationary"), law._chain
        slots, outlooks, states = chain.transitions.shape
        levels = checks.count("levels", levels, least=2)
        if outlooks * levels > _MOST_UNKNOWNS or slots * states * levels > _MOST_CASES:
            raise InputError(
                f"levels is {levels:,}, and the law has {slots:,} slots of {states:,} states, "
                "which is too large a table. Use fewer levels or states, or longer frames with "
                "timing='interleaved'."
            )
        now, prices = node.at(0), shortfall_prices(node, unserved_price, missed_price)
        rise, top = now.most_rise(chain), highest_level(now, chain)
        knots = knots_between(min(now.reserve, top), top, level_scale(now, rise), levels)
        cycle = [_arrivals_in(chain, slot, node.can_fall_short) for slot in range(slots)]
        solver = FrameSolver(link, prices)
        values, gain = _iterate(solver, now._replace(capacity=top), chain, cycle, knots)
        self._adopt(node, law, prices, knots, values, gain / (slots * now.length))

    def _adopt(
        self,
        node: Node,
        law: HarvestModel,
        prices: ShortfallPrices,
        knots: Array,
        values: Array,
        average_rate: float,
    ) -> None:
        """Take the worth after each slot, `values`, shape (slots, outlooks, levels), as given."""
        self._node, self.law, self.average_rate = node, law, average_rate
        self.unserved_price, self.missed_price = prices
        self._knots, self._values = knots, values
        self._solver = FrameSolver(node.link, prices)
        self._worths = [Worth.through(knots, table) for table in values]

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        now, chain = self._node.at(0), self.law._chain
        slot = moment.slot(chain, now.length)
        rows = _outlooks(now, chain, slot, moment, arrival)
        return self._solver.decide(now, moment.power(arrival), level, self._worths[slot], rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy with its link, law and rules, for `lcopt.load`."""
        from lcopt.files.saved import save_policy

        save_policy(self, path)

    def __repr__(self) -> str:
        return f"Stationary({self.law!r}, {self.average_rate:.6g} bit/s in the long run)"

    def lookup_table(
        self, *, levels: int = 16, harvest: Any = None, constraints: Constraints = None
    ) -> LookupTable:
        """Tabulate the decisions for a microcontroller. `LookupTable` describes the arguments."""
        return LookupTable(self, levels=levels, harvest=harvest, constraints=constraints)


def worth_table(policy: Stationary) -> tuple[Array, Array]:
    """Return a policy's L levels, J, and their worth after each slot, (slots, outlooks, L)."""
    return policy._knots, policy._values


def restored(
    node: Node, law: HarvestModel, prices: ShortfallPrices, knots: Array, values: Array, rate: float
) -> Stationary:
    """Return the policy with this `worth_table` and long-run `rate`, bit/s, without planning.

    Raises:
        ValueError: The table does not fit the node or the law.
    """
    now = node.at(0)
    if values.shape != (*law._chain.transitions.shape[:2], knots.size):
        raise ValueError("its table does not fit its law")
    if knots[0] > now.reserve or knots[-1] > now.capacity or (np.diff(knots) <= 0).any():
        raise ValueError("its levels do not rise from 0, or the reserve, within the capacity")
    policy = object.__new__(Stationary)
    policy._adopt(node, law, prices, knots, values, rate)
    return policy


def _iterate(
    solver: FrameSolver, now: Conditions, chain: Chain, cycle: list[Arrivals], knots: Array
) -> tuple[Array, float]:
    """Return the worth after each slot, (slots, outlooks, L), and the bits of a cycle."""
    # From a policy that spends all, each round would learn to save for only one more dark frame.
    slope = solver.prices.unserved if now.load or now.reserve or now.least_bits else 0.0
    start = np.tile(slope * (knots - knots[0]), (chain.transitions.shape[1], 1))
    outlooks = chain.outlook(-1, chain.values[-1])
    for _ in range(_MOST_ROUNDS):
        values, improved, bits, onward = _cycle(solver, now, cycle, knots, (1 - _DISCOUNT) * start)
        gained = (improved - start).ravel()
        onward *= _DISCOUNT - 1
        onward.flat[:: gained.size + 1] += 1
        sums = np.linalg.solve(onward, np.column_stack([gained - gained[0], bits.ravel()]))
        added, all_bits = sums.T.reshape(2, *start.shape)
        gain = _DISCOUNT * float(chain.shares[-1] @ all_bits[outlooks, 0])
        allowed = _TOLERANCE * max(gain, -gained.mean()) + 1e-12 * abs(improved).max()
        forever, before = start + added, start
        start = Worth.through(knots, forever - forever[0, 0]).values
        # Where nothing may be sent just under a reserve, only the concave hull can settle.
        if min(np.ptp(gained), np.ptp(start - before)) <= allowed:
            break
    else:
        warnings.warn(
            f"Policy iteration had not settled after {_MOST_ROUNDS} rounds. The policy is "
            "feasible, but it may not be the best; try other levels.",
            UncertifiedWarning,
            stacklevel=3,
        )
    return values, max(gain, 0.0)


def _cycle(
    solver: FrameSolver, now: Conditions, cycle: list[Arrivals], knots: Array, last: Array
) -> tuple[Array, Array, Array, Array]:
    """Recurse through a cycle from the worth after its last slot, shape (outlooks, L).

    Returns:
        The worth after each slot; that before the first; the bits of the cycle alone from there;
        and the map from `last` to that worth.
    """
    from scipy import sparse

    values, worth, onward = np.empty((len(cycle), *last.shape)), last, np.eye(last.size)
    bits = np.zeros(last.shape)
    for slot in reversed(range(len(cycle))):
        values[slot], chances = worth, cycle[slot].chances
        optimum = cycle[slot].backup(solver, now, Worth.through(knots, worth), knots)
        worth = chances @ optimum.total.reshape(-1, knots.size)

        below, above, share = neighbours(knots, optimum.end)
        row = knots.size * np.repeat(cycle[slot].outlooks, knots.size)
        places = np.tile(np.arange(share.size), 2), np.concatenate([row + below, row + above])
        weights = np.concatenate([1 - share, share])
        lands = sparse.csr_array((weights, places), shape=(share.size, last.size))
        bits = chances @ (optimum.bits + lands @ bits.ravel()).reshape(-1, knots.size)
        onward = (sparse.kron(chances, sparse.eye_array(knots.size), "csr") @ lands) @ onward
    return values, worth, bits, onward

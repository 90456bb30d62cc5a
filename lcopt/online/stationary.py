"""The best causal policy for an endless horizon, by policy iteration.

Bellman's recursion is run backwards through one cycle of the harvest. That gives the decisions,
and the linear map M from the worth at the cycle's end to the worth at its start. Solving
W = value + γ·M·W values those decisions for ever, and its concave hull starts the next round. The
discount γ is so near 1 that it only keeps the system regular.
"""

import os
import warnings
from typing import Any

import numpy as np

from lcopt.errors import InputError, UncertifiedWarning
from lcopt.online.bellman import (
    Arrivals,
    arrivals_in,
    backup,
    highest_level,
    level_scale,
    most_rise,
    outlook_of,
    slot_of,
    unchanging,
)
from lcopt.online.decisions import Decisions
from lcopt.online.frame import FrameSolver
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.lookup import LookupTable
from lcopt.online.node import Conditions, Constraints, Node
from lcopt.online.policy import BatchPolicy, Moment
from lcopt.online.shortfall import MISSED_PRICE, ShortfallPrices, shortfall_prices
from lcopt.online.worth import Worth, knots_between, neighbours
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

#: 1 − γ, for each cycle.
_DISCOUNT = 1e-6
_TOLERANCE = 1e-7
_MOST_ROUNDS = 100

#: The most unknowns of the dense linear system, and the most frames solved in a round.
_MOST_UNKNOWNS, _MOST_CASES = 6000, 5_000_000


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
        node = unchanging(link, law, constraints, "Stationary")
        slots, outlooks, states = law._onward.shape
        levels = checks.count("levels", levels, least=2)
        if outlooks * levels > _MOST_UNKNOWNS or slots * states * levels > _MOST_CASES:
            raise InputError(
                f"levels is {levels:,}, and the law has {slots:,} slots of {states:,} states, "
                "which is too large a table. Use fewer levels or states, or longer frames with "
                "timing='interleaved'."
            )
        now, prices = node.at(0), shortfall_prices(node, unserved_price, missed_price)
        rise, top = most_rise(link, now, law), highest_level(link, now, law)
        knots = knots_between(min(now.reserve, top), top, level_scale(now, rise), levels)
        cycle = [arrivals_in(law, slot, node.can_fall_short) for slot in range(slots)]
        values, gain = _iterate(
            FrameSolver(link, prices), now._replace(capacity=top), law, cycle, knots
        )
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
        now = self._node.at(0)
        slot = slot_of(now, self.law, moment)
        rows = outlook_of(now, self.law, slot, moment, arrival)
        return self._solver.decide(now, moment.power(arrival), level, self._worths[slot], rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy with its link, law and rules, for `lcopt.load`."""
        from lcopt.files.policy import save_policy

        save_policy(self, path)

    def __repr__(self) -> str:
        return f"Stationary({self.law!r}, {self.average_rate:.6g} bit/s in the long run)"

    def lookup_table(
        self, *, levels: int = 16, harvest: Any = None, constraints: Constraints = None
    ) -> LookupTable:
        """Tabulate the decisions for a microcontroller. `LookupTable` describes the arguments."""
        return LookupTable(self, levels=levels, harvest=harvest, constraints=constraints)


def _iterate(
    solver: FrameSolver, now: Conditions, law: HarvestModel, cycle: list[Arrivals], knots: Array
) -> tuple[Array, float]:
    """Return the worth after each slot, (slots, outlooks, L), and the bits of a cycle."""
    # From a policy that spends all, each round would learn to save for only one more dark frame.
    slope = solver.prices.unserved if now.load or now.reserve or now.least_bits else 0.0
    start = np.tile(slope * (knots - knots[0]), (law._onward.shape[1], 1))
    outlooks = law._outlook(-1, law._powers[-1])
    for _ in range(_MOST_ROUNDS):
        values, improved, bits, onward = _cycle(
            solver, now, law._packets, cycle, knots, (1 - _DISCOUNT) * start
        )
        gained = (improved - start).ravel()
        onward *= _DISCOUNT - 1
        onward.flat[:: gained.size + 1] += 1
        sums = np.linalg.solve(onward, np.column_stack([gained - gained[0], bits.ravel()]))
        added, all_bits = sums.T.reshape(2, *start.shape)
        gain = _DISCOUNT * float(law._shares[-1] @ all_bits[outlooks, 0])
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
    solver: FrameSolver,
    now: Conditions,
    packets: bool,
    cycle: list[Arrivals],
    knots: Array,
    last: Array,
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
        optimum = backup(solver, now, packets, cycle[slot], Worth.through(knots, worth), knots)
        worth = chances @ optimum.total.reshape(-1, knots.size)

        below, above, share = neighbours(knots, optimum.end)
        row = knots.size * np.repeat(cycle[slot].outlooks, knots.size)
        places = np.tile(np.arange(share.size), 2), np.concatenate([row + below, row + above])
        weights = np.concatenate([1 - share, share])
        lands = sparse.csr_array((weights, places), shape=(share.size, last.size))
        bits = chances @ (optimum.bits + lands @ bits.ravel()).reshape(-1, knots.size)
        onward = (sparse.kron(chances, sparse.eye_array(knots.size), "csr") @ lands) @ onward
    return values, worth, bits, onward

"""The best causal policy for an endless horizon, by policy iteration.

Bellman's recursion is run backwards through one cycle of the harvest. That gives the decisions,
and the linear map M from the worth at the cycle's end to the worth at its start. Solving
W = bits + γ·M·W values those decisions for ever, and its concave hull starts the next round. The
discount γ is so near 1 that it only keeps the system regular.
"""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from lcopt.errors import InputError, UncertifiedWarning
from lcopt.online.bellman import backup, most_rise, settled, slot_of
from lcopt.online.frame import Decisions, FrameSolver, length_of
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.lookup import LookupTable
from lcopt.online.simulator import BatchPolicy, Moment
from lcopt.online.worth import Worth, neighbours, starting_knots
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

#: 1 − γ, for each cycle.
_DISCOUNT = 1e-6
_TOLERANCE = 1e-7
_MOST_ROUNDS = 100

#: A larger battery is planned as if it held this many cycles of the best harvest.
_MOST_CYCLES = 1000

#: The most unknowns of the dense linear system, and the most frames solved in a round.
_MOST_UNKNOWNS, _MOST_CASES = 6000, 5_000_000


class Stationary(BatchPolicy):
    """The policy with the highest long-run rate. It depends on the time of day, not the frame.

    Args:
        link: The radio. Its battery may be unlimited.
        law: The harvest's statistics. A harvest that it does not list is still handled.
        levels: The levels at which the worth of energy is tabulated. Decisions are continuous.

    Attributes:
        average_rate: The long-run rate under `law`, bit/s. The table errs on the low side.
    """

    def __init__(self, link: Link, law: HarvestModel, *, levels: int = 201) -> None:
        link = settled(link, checked_law(law))
        slots, outlooks, states = law._onward.shape
        levels = checks.count("levels", levels, least=2)
        if outlooks * levels > _MOST_UNKNOWNS or slots * states * levels > _MOST_CASES:
            raise InputError(
                f"levels is {levels:,}, and the law has {slots:,} slots of {states:,} states, "
                "which is too large a table. Use fewer levels or states, or longer frames with "
                "timing='interleaved'."
            )
        battery, length = link.battery, length_of(link)
        rise = most_rise(link, law)
        top = min(battery.capacity, battery.initial + _MOST_CYCLES * slots * rise)
        planned = dataclasses.replace(link, battery=dataclasses.replace(battery, capacity=top))
        knots = starting_knots(top, rise, levels)
        values, gain = _iterate(FrameSolver(planned), law, knots)
        self._adopt(link, law, knots, values, gain / (slots * length))

    def _adopt(
        self, link: Link, law: HarvestModel, knots: Array, values: Array, average_rate: float
    ) -> None:
        """Take the worth after each slot, `values`, shape (slots, outlooks, levels), as given."""
        self.link, self.law, self.average_rate = link, law, average_rate
        self._knots, self._values = knots, values
        self._solver = FrameSolver(link)
        self._worths = [Worth.through(knots, table) for table in values]

    def _decide(self, moment: Moment, harvest: Array, level: Array) -> Decisions:
        return self._in_slot(slot_of(self.link, self.law, moment), harvest, level)

    def _in_slot(self, slot: int, harvest: Array, level: Array) -> Decisions:
        rows = self.law._outlook(slot, harvest)
        return self._solver.decide(harvest, level, self._worths[slot], rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy with its link and law, for `lcopt.load`."""
        from lcopt.files.policy import save_policy

        save_policy(self, path)

    def lookup_table(self, *, levels: int = 16, harvest: Any = None) -> LookupTable:
        """Tabulate the decisions for a microcontroller, and measure what the coarse grid loses.

        Args:
            levels: The rows for each slot and harvest.
            harvest: A trace on which to measure the loss. By default, seeded draws from the law.
        """
        return LookupTable(self, levels=levels, harvest=harvest)

    def __repr__(self) -> str:
        return f"Stationary({self.law!r}, {self.average_rate:.6g} bit/s in the long run)"


def _iterate(solver: FrameSolver, law: HarvestModel, knots: Array) -> tuple[Array, float]:
    """Return the worth after each slot, (slots, outlooks, L), and the bits of a cycle."""
    start = np.zeros((law._onward.shape[1], knots.size))
    outlooks = law._outlook(-1, law._powers[-1])
    for _ in range(_MOST_ROUNDS):
        values, improved, onward = _cycle(solver, law, knots, (1 - _DISCOUNT) * start)
        gained = (improved - start).ravel()
        onward *= _DISCOUNT - 1
        onward.flat[:: gained.size + 1] += 1
        forever = start + np.linalg.solve(onward, gained).reshape(start.shape)
        gain = _DISCOUNT * float(law._shares[-1] @ forever[outlooks, 0])
        if np.ptp(gained) <= _TOLERANCE * gain + 1e-12 * abs(improved).max():
            break
        start = Worth.through(knots, forever - forever[0, 0]).values
    else:
        warnings.warn(
            f"Policy iteration had not settled after {_MOST_ROUNDS} rounds. The policy is "
            "feasible, but it may not be the best; try other levels.",
            UncertifiedWarning,
            stacklevel=3,
        )
    return values, max(gain, 0.0)


def _cycle(
    solver: FrameSolver, law: HarvestModel, knots: Array, last: Array
) -> tuple[Array, Array, Array]:
    """Recurse through a cycle from the worth after its last slot, shape (outlooks, L).

    Returns:
        The worth after each slot; that before the first; and the map from `last` to it.
    """
    from scipy import sparse

    values, now, onward = np.empty((law._slots, *last.shape)), last, np.eye(last.size)
    for slot in reversed(range(law._slots)):
        values[slot] = now
        optimum, chances = backup(solver, law, slot, knots, Worth.through(knots, now))
        now = chances @ optimum.total.reshape(-1, knots.size)

        below, above, share = neighbours(knots, optimum.end)
        row = knots.size * np.repeat(law._outlook(slot, np.unique(law._powers[slot])), knots.size)
        places = np.tile(np.arange(share.size), 2), np.concatenate([row + below, row + above])
        weights = np.concatenate([1 - share, share])
        lands = sparse.csr_array((weights, places), shape=(share.size, last.size))
        onward = (sparse.kron(chances, sparse.eye_array(knots.size), "csr") @ lands) @ onward
    return values, now, onward

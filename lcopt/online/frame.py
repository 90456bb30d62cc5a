"""The best decision in one frame, for many harvests and levels at once."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lcopt.online.decisions import Decisions, Optimum, from_flows
from lcopt.online.node import Conditions, Node
from lcopt.online.pieces import tables_for
from lcopt.online.shortfall import ShortfallPrices, shortfall_prices
from lcopt.online.worth import Worth
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

Rows = NDArray[np.intp]

_FREE = ShortfallPrices()


class FrameSolver:
    """Maximises a frame's bits plus the worth of the level that it leaves.

    Args:
        link: The radio. What changes by frame is read from the `Conditions` of each call.
        prices: What a shortfall costs.
    """

    def __init__(self, link: Link, prices: ShortfallPrices = _FREE) -> None:
        self.link, self.prices = link, prices
        self._tables = tables_for(link)

    def optimum(
        self, now: Conditions, power: Array, level: Array, worth: Worth, rows: Rows | None = None
    ) -> Optimum:
        """Solve n frames from their harvest, W, opening level, J, and row of `worth`."""
        from lcopt.online.kernel import solve_frames

        level = np.minimum(level, now.capacity)  # The real battery may be a larger one.
        rows = np.zeros(level.size, np.intp) if rows is None else rows
        return solve_frames(self._tables, now, np.array(power), level, worth, rows, self.prices)

    def decide(
        self, now: Conditions, power: Array, level: Array, worth: Worth, rows: Rows | None = None
    ) -> Decisions:
        """Return the decisions of `optimum`."""
        best, columns = self.optimum(now, power, level, worth, rows), self._tables.columns
        on, flow = np.zeros((2, level.size, self.link.phases - 1))
        on[:, columns], flow[:, columns] = best.on, best.flow
        return from_flows(self.link, now, power, on, flow)


class Settler:
    """Completes a policy's node from the link of each run, and keeps a solver for it."""

    def __init__(self, node: Node, unserved_price: float | None, missed_price: float) -> None:
        self._node, self._prices = node, (unserved_price, missed_price)
        self._last: tuple[Link, Node, FrameSolver] | None = None
        checks.number("missed_price", missed_price)
        if not set(node.unsettled) - {"frame_length"}:
            shortfall_prices(node, *self._prices)

    def settle(self, link: Link) -> tuple[Node, FrameSolver]:
        """Return the node and its solver for a run of `link`."""
        last = self._last
        if last is None or (last[0] is not link and self._node.unsettled):
            node = self._node.settled_by(link)
            if last is not None and node.link == last[1].link:
                last = link, *last[1:]
            else:
                last = link, node, FrameSolver(node.link, shortfall_prices(node, *self._prices))
            self._last = last
        return last[1:]


@lru_cache(maxsize=16)
def solver_for(node: Node) -> FrameSolver:
    """Return a solver that puts no price on a shortfall, and keep it for the next frame."""
    return FrameSolver(node.link)

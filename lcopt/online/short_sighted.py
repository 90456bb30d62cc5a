"""The paper's two simple policies, which look no frame and one frame ahead."""

from typing import Any

import numpy as np

from lcopt.online.bellman import optimum_from
from lcopt.online.decisions import Decisions
from lcopt.online.frame import FrameSolver, Settler
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.node import Conditions, Constraints, Node
from lcopt.online.policy import BatchPolicy, Moment
from lcopt.online.shortfall import MISSED_PRICE
from lcopt.online.worth import Worth, knots_between, refine
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

#: The share of the two frames' optimum that tabulating the second may cost.
_TOLERANCE = 1e-7

#: Where both frames pay alike for a joule, this has the first spend it, and not rounding decide.
_IMPATIENCE = 1 - 1e-8


class Greedy(BatchPolicy):
    """Sends the most bits in each frame, with no thought for the next.

    It solves the one-frame problem exactly, so it idles to charge and then bursts where that pays.
    It saves nothing for a sleep load, unless a `reserve` makes it.

    Args:
        link: The radio. Its fields may change by frame.
        constraints: The rules to keep, as in `lcopt.simulate`.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]))
        >>> lcopt.simulate(link, lcopt.policies.Greedy(link), [0.003, 0.0]).frame_bits.round()
        array([2000000.,       0.])
    """

    def __init__(self, link: Link, constraints: Constraints = None) -> None:
        self._node = Node(link, constraints)
        self._settler = Settler(self._node, None, 0.0)

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        node, solver = self._settler.settle(moment.node.link)
        return solver.decide(node.at(moment.frame), moment.power(arrival), level, Worth.nothing())

    def __repr__(self) -> str:
        return "Greedy()"


class MeanValue(BatchPolicy):
    """Solves this frame together with an imagined next one, and carries out the first.

    The two frames together are within 1e-7 of their optimum.

    Args:
        link: The radio. Its fields may change by frame.
        law: The harvest's statistics, of which only the mean is used.
        fraction: The imagined frame's harvest, as a multiple of the mean. The paper takes half.
        constraints: The rules to keep, as in `lcopt.simulate`.
        unserved_price: As for `Stationary`.
        missed_price: As for `Stationary`.

    Examples:
        >>> import lcopt
        >>> link, law = lcopt.Link(lcopt.Channel([1], [1])), lcopt.HarvestDistribution([0, 0.004])
        >>> run = lcopt.simulate(link, lcopt.policies.MeanValue(link, law), [0.005])
        >>> run.schedule.level.round(4).tolist()  # It saves 2 mJ, to send at 3 mW in both frames.
        [0.0, 0.002]
    """

    def __init__(
        self,
        link: Link,
        law: HarvestModel,
        fraction: float = 0.5,
        constraints: Constraints = None,
        *,
        unserved_price: float | None = None,
        missed_price: float = MISSED_PRICE,
    ) -> None:
        self._node, self.law = Node(link, constraints), checked_law(law)
        self.fraction = checks.number("fraction", fraction)
        self._settler = Settler(self._node, unserved_price, missed_price)
        self._last: tuple[Any, Worth] = None, Worth.nothing()

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        node, solver = self._settler.settle(moment.node.link)
        now, later = node.at(moment.frame), node.at(int(min(moment.frame + 1, node.frames - 1)))
        key, worth = self._last
        if key != (wanted := (solver.prices, now.reserve, later)):
            worth = self._worth(solver, now.reserve, later)
            self._last = wanted, worth
        return solver.decide(now, moment.power(arrival), level, worth)

    def _worth(self, solver: FrameSolver, floor: float, later: Conditions) -> Worth:
        """Return the value of the imagined frame, from each level that this one may leave."""
        law, battery = self.law, self.link.battery

        def value(level: Array) -> Array:
            imagined = np.full(level.size, self.fraction * law.mean)
            best = optimum_from(solver, later, law._packets, imagined, level, Worth.nothing())
            return best.total[None]

        energy = float(law._powers.max()) * (1.0 if law._packets else later.length)
        scale = max(energy, later.length * later.circuit_power) or battery.initial or 1.0
        top = min(battery.capacity, battery.initial + floor + 1e6 * scale)
        knots, values, _ = refine(
            value, knots_between(floor, top, 1e-3 * scale), relative=_TOLERANCE
        )
        return Worth.through(knots, _IMPATIENCE * values)

    def __repr__(self) -> str:
        unit = "J" if self.law._packets else "W"
        return f"MeanValue(imagining {self.fraction * self.law.mean:.6g} {unit})"

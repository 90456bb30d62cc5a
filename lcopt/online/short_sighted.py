"""The paper's two simple policies, which look no frame and one frame ahead."""

import dataclasses
from abc import abstractmethod

import numpy as np

from lcopt.online.frame import Decisions, FrameSolver, length_of
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.simulator import BatchPolicy, Moment
from lcopt.online.worth import Worth, refine, starting_knots
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

#: The share of the two frames' optimum that tabulating the second may cost.
_TOLERANCE = 1e-7

#: Where both frames pay alike for a joule, this has the first spend it, and not rounding decide.
_IMPATIENCE = 1 - 1e-8


class _FixedWorth(BatchPolicy):
    """Values the energy left in the same way in every frame."""

    def __init__(self, link: Link) -> None:
        self.link: Link = checks.instance_of("link", link, Link)
        length_of(link)
        self._ready: dict[float, tuple[FrameSolver, Worth]] = {}

    @abstractmethod
    def _worth(self, solver: FrameSolver) -> Worth:
        """Return the worth of the energy left."""

    def _decide(self, moment: Moment, harvest: Array, level: Array) -> Decisions:
        length = self.link.frame_length or length_of(moment.link)
        if length not in self._ready:
            solver = FrameSolver(dataclasses.replace(self.link, frame_length=length))
            self._ready[length] = solver, self._worth(solver)
        solver, worth = self._ready[length]
        return solver.decide(harvest, level, worth, np.zeros(level.size, np.intp))


class Greedy(_FixedWorth):
    """Sends the most bits in each frame, with no thought for the next.

    It solves the one-frame problem exactly, so it idles to charge and then bursts where that pays.

    Args:
        link: The radio.
    """

    def _worth(self, solver: FrameSolver) -> Worth:
        return Worth.nothing()

    def __repr__(self) -> str:
        return "Greedy()"


class MeanValue(_FixedWorth):
    """Solves this frame together with an imagined next one, and carries out the first.

    The two frames together are within 1e-7 of their optimum.

    Args:
        link: The radio.
        law: The harvest's statistics, of which only the mean is used.
        fraction: The imagined frame's harvest, as a multiple of the mean. The paper takes half.
    """

    def __init__(self, link: Link, law: HarvestModel, fraction: float = 0.5) -> None:
        super().__init__(link)
        self.law = checked_law(law)
        self.fraction = checks.number("fraction", fraction)

    def _worth(self, solver: FrameSolver) -> Worth:
        link, imagined = solver.link, self.fraction * self.law.mean

        def bits(level: Array) -> Array:
            harvest, rows = np.full(level.size, imagined), np.zeros(level.size, np.intp)
            return solver.optimum(harvest, level, Worth.nothing(), rows).total[None]

        power = max(float(self.law._powers.max()), link.circuit_power)
        scale = length_of(link) * power or link.battery.initial or 1.0
        top = min(link.battery.capacity, link.battery.initial + 1e6 * scale)
        knots, values, _ = refine(bits, starting_knots(top, 1e-3 * scale), relative=_TOLERANCE)
        return Worth.through(knots, _IMPATIENCE * values)

    def __repr__(self) -> str:
        return f"MeanValue(imagining {self.fraction * self.law.mean:.6g} W)"

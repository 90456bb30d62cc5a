"""The one kind of answer that every method returns."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.check.claims import TOLERANCE, Bound, Replayed, gap_of, is_certified, upper_of
from lcopt.check.problem import Problem
from lcopt.errors import UncertifiedWarning
from lcopt.system.checks import Array, read_only
from lcopt.system.harvest import Trace, describe_length
from lcopt.system.horizon import Horizon
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.schedule import Schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One try at a proof.

    Attributes:
        name: What was tried, such as "CLARABEL" or "fast".
        status: How it ended, in the solver's or the method's words.
        gap: The best gap proven once it had ended; infinite if there was none.
        seconds: How long it took, s.
        iterations: The solver's count, if it gives one.
    """

    name: str
    status: str
    gap: float
    seconds: float
    iterations: int | None = None


class _OnDemand:
    """A number that may be given as a function, which is called when the number is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, holder: object, owner: type | None = None) -> float | None:
        stored = {} if holder is None else vars(holder)
        if callable(stored.get(self._name)):
            stored[self._name] = stored[self._name]()
        return stored.get(self._name)

    def __set__(self, holder: object, value: float | Callable[[], float | None] | None) -> None:
        vars(holder)[self._name] = value


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A feasible schedule, its replayed worth and its proven distance from the optimum.

    Attributes:
        link: The link that was solved, with its frame length and initial level settled.
        harvest: The harvest, with one step or one packet for each frame.
        schedule: The decisions, and the replayed level.
        prices: The prices of stored energy behind the bound, bit/J, shape (K, phases). Under
            another objective they are in its units for each J.
        bits: The expected bits, replayed.
        objective: The replayed objective; it equals `bits` unless another was given.
        upper_bound: No feasible schedule has a greater objective. Infinite if none is proven.
        gap: (upper_bound − objective)/|upper_bound|.
        tolerance: The gap that was asked for.
        method: The method that found the schedule: "cvxpy", "closed-form" or "fast".
        attempts: Every try at a proof, in order.
        duals: By rule, the objective gained for each unit of relaxation, shaped like the rule.
        rule_cost: The objective given up to the rules; None if there are none, or if it is not
            proven. It takes a second solve, which is made when this is first read.
        reason: Why there are no bits, no proof, waste, or another method than was asked for.
        constraints: The rules under which it was solved, by name.
        objective_function: What was maximised; None for the total bits.
        free_start: Whether the initial level was chosen too.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> solution = lcopt.solve(link, [6.0, 0.0])
        >>> solution.schedule.level.round(2).tolist(), solution.gap <= solution.tolerance
        ([0.0, 3.0, 0.0], True)
    """

    link: Link
    harvest: Trace | Packets
    schedule: Schedule
    prices: Array
    bits: float
    objective: float
    upper_bound: float
    gap: float
    tolerance: float = TOLERANCE
    method: str
    attempts: tuple[Attempt, ...] = ()
    duals: Mapping[str, Any] = field(default_factory=dict)
    rule_cost: _OnDemand = _OnDemand()
    reason: str | None = None
    constraints: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    objective_function: Callable[..., Any] | None = None
    free_start: bool = False

    @property
    def certified(self) -> bool:
        """Whether the gap is proven and within the tolerance."""
        return is_certified(self.gap, self.tolerance)

    @property
    def average_rate(self) -> float:
        """The expected bits over the whole time, bit/s."""
        return self.bits / Horizon(self.link, self.harvest).total_time

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with one row for each frame, in SI units."""
        from lcopt.results.table import to_frame

        return to_frame(self)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        panels: str | Sequence[str] | None = None,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the schedule on one time axis, and return the matplotlib figure.

        Args:
            path: Where to save the picture, if anywhere. A PDF embeds TrueType fonts.
            panels: Which of "harvest", "gain", "load", "level", "power" and "price" to draw. By
                default all are drawn, but for a gain or a load that never changes.
            width: For print: "column" (3.5 inches), "page" (7.16) or a number of inches.
            axes: Your own matplotlib axes to draw into, one for each panel.
            footnote: False leaves off the small print under the picture.
        """
        from lcopt.plots.solution import plot_solutions
        from lcopt.plots.style import Canvas

        return plot_solutions([self], path, Canvas(width, axes, footnote), panels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution with its link and harvest, for `lcopt.load`."""
        from lcopt.files.saved import save_solution

        save_solution(self, path)

    def __repr__(self) -> str:
        link, verdict = self.link, "certified" if self.certified else "NOT certified"
        lines = [
            f"Solution({link.strategy.upper()}, {link.timing}, {len(self.harvest):,} frames of "
            f"{describe_length(link.frame_length)}, by {self.method})",
            f"  {self.bits:.8g} bits, {self.average_rate:.6g} bit/s",
            f"  {verdict}: gap {self.gap:.1e} to the upper bound {self.upper_bound:.8g}",
        ]
        if self.objective != self.bits:
            lines.insert(2, f"  objective {self.objective:.8g}")
        if self.rule_cost is not None:
            lines.append(f"  the rules ({', '.join(self.duals)}) cost {self.rule_cost:.6g}")
        if self.reason:
            lines.append(f"  {self.reason}")
        return "\n".join(lines)


def solution_of(
    problem: Problem, found: Replayed, bound: Bound | None, tolerance: float, **remarks: Any
) -> Solution:
    """Return the solution that the checker's evidence supports. No other place makes a new one.

    `remarks` are the fields that claim nothing, such as `method` and `attempts`, and `rule_cost`.
    """
    assert found.problem is problem
    assert found.schedule.level is not None
    horizon, shape = problem.horizon, found.schedule.duration.shape
    if problem.free_start:
        horizon = horizon.starting_at(float(found.schedule.level[0]))
    prices = np.zeros(shape) if bound is None else bound.prices
    return Solution(
        link=horizon.link,
        harvest=horizon.source,
        schedule=found.schedule,
        prices=read_only(prices if prices.shape == shape else prices + np.zeros(shape)),
        bits=found.bits,
        objective=found.objective,
        upper_bound=upper_of(problem, bound, found.objective),
        gap=gap_of(found, bound, tolerance),
        tolerance=tolerance,
        constraints=dict(problem.rules),
        objective_function=problem.objective,
        free_start=problem.free_start,
        **remarks,
    )


def warn_if_uncertified(solution: Solution) -> Solution:
    """Return `solution`, with a warning to the caller's caller if it is not certified."""
    if not solution.certified:
        message = (
            f"The schedule is feasible, but its proven gap of {solution.gap:.2g} is above the "
            f"tolerance of {solution.tolerance:g}. {solution.reason or ''}"
        )
        warnings.warn(message.strip(), UncertifiedWarning, stacklevel=3)
    return solution


def cost_of_rules(
    objective: float, free: Problem, found: Replayed, bound: Bound | None, tolerance: float
) -> float | None:
    """Return how far `objective` lies under the optimum of `free`, if that has been proven."""
    if found.problem is not free or not is_certified(gap_of(found, bound, tolerance), tolerance):
        return None
    return max(found.objective - objective, 0.0) if objective > -math.inf else math.inf

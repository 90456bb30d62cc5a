"""The answer to a question of size."""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lcopt.check.sizes import QUANTITIES, Bracket
from lcopt.errors import InfeasibleError, SolverError
from lcopt.results.solution import Solution
from lcopt.system.horizon import Horizon
from lcopt.times.timeline import later, span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lcopt.online.simulator import Run


@dataclass(frozen=True, eq=False, kw_only=True)
class Size:
    """A bracket on the least size that is enough, from `lcopt.size`.

    Attributes:
        quantity: "capacity" (J), "harvest_scale" or "time" (s).
        value: This size is enough: `solution` was replayed at it.
        lower_bound: It is proven that no smaller size is enough. For a policy it is the offline
            bound if no frame may be missed, and otherwise 0.
        solution: The schedule with the most bits at `value`, or the policy's `Run`. Its link and
            its harvest are the sized ones.
        stretch: The first and the last frame, counted from 0, of the stretch that decides the size;
            None if no stretch does. In a cycle it may run through the end of the horizon, and its
            first frame is then the later one.
        tolerance: The width of the bracket that was asked for, as a share of `value`.
        too_small: The greatest size under `value` that was tried and not found to be enough.
        reason: Why the value is 0, or why the bracket is wider than the tolerance; else None.
    """

    quantity: str
    value: float
    lower_bound: float
    solution: "Solution | Run"
    stretch: tuple[int, int] | None
    tolerance: float
    too_small: float
    reason: str | None = None

    @property
    def certified(self) -> bool:
        """Whether the proven bracket is within the tolerance."""
        return self.value - self.lower_bound <= self.tolerance * self.value

    def describe_stretch(self) -> str | None:
        """Return the stretch that decides the size in words, with its dates if there are any."""
        horizon = Horizon(self.solution.link, self.solution.harvest)
        return self.stretch and describe_stretch(horizon, self.stretch)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the harvest and the level in two panels, around the stretch that decides the size.

        The arguments are those of `Solution.plot`.
        """
        from lcopt.plots.size import plot_size
        from lcopt.plots.style import Canvas

        return plot_size(self, path, Canvas(width, axes, footnote))

    def __repr__(self) -> str:
        name, unit = QUANTITIES[self.quantity].noun, QUANTITIES[self.quantity].unit
        lines = [
            f"Size({name}: {self.value:.6g}{unit} is enough, and nothing under "
            f"{self.lower_bound:.6g}{unit} is)"
        ]
        if stretch := self.describe_stretch():
            lines.append(f"  decided by {stretch}")
        return "\n".join([*lines, f"  {self.reason}"] if self.reason else lines)


def size_of(bracket: Bracket, solution: Solution, **remarks: Any) -> Size:
    """Return the size that a bracket proves, with the best schedule at its upper end."""
    assert bracket.at_high is not None
    assert solution.harvest is bracket.at_high.problem.horizon.source
    assert solution.link.battery.capacity == bracket.at_high.problem.horizon.link.battery.capacity
    assert solution.bits >= bracket.bits
    return Size(
        quantity=bracket.quantity.name,
        value=bracket.high,
        lower_bound=min(bracket.low, bracket.high),
        solution=solution,
        tolerance=bracket.tolerance,
        too_small=bracket.too_small,
        **remarks,
    )


def no_size_error(
    bracket: Bracket, why: str, conflict: InfeasibleError | None = None
) -> InfeasibleError | SolverError:
    """Return the error for a bracket with no upper end, with the `conflict` at the greatest."""
    low, quantity = bracket.low, bracket.quantity
    if low < quantity.most:
        return SolverError(
            f"No {quantity.noun} that was tried is enough, but that is proven only up to "
            f"{low:.6g}{quantity.unit}. {why}"
        )
    up_to = f" up to {low:.6g}{quantity.unit}" * math.isfinite(low)
    claim = f"No {quantity.noun}{up_to} is enough. {why}".strip()
    return InfeasibleError(claim, *((conflict.conflict, conflict.frame) if conflict else ()))


def describe_stretch(horizon: Horizon, stretch: tuple[int, int]) -> str:
    """Return the frames of a stretch, how long it lasts, and when if the harvest has a clock."""
    (first, last), edges, start = stretch, horizon.edges, horizon.source.start
    seconds = float(edges[last + 1] - edges[first]) + (horizon.total_time if first > last else 0)
    frames = f"frame {first}" if first == last else f"frames {first} to {last}"
    if first > last:
        frames += ", through the end of the cycle"
    elif math.isclose(seconds, horizon.total_time) and first < last:
        frames = f"all {horizon.frames:,} frames"
    if start is None:
        return f"{frames} ({span(seconds)})"
    form = "%Y-%m-%d %H:%M" + ":%S" * bool(horizon.length.min() < 60)
    begin, end = (later(start, edges[k]).strftime(form) for k in (first, last + 1))
    return f"{frames} ({span(seconds)}, from {begin} to {end})"

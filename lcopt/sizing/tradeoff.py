"""The trade-off of panel against battery: the least capacity at each scale of the harvest."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.check.sizes import Capacity, HarvestScale, scaled
from lcopt.errors import InfeasibleError, InputError, SolverError
from lcopt.progress import Line
from lcopt.sizing.search import close_bracket, left_out_of_the_proof, none_is_enough
from lcopt.sizing.size import Request
from lcopt.system import checks
from lcopt.system.checks import Array, read_only
from lcopt.system.link import Link

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: The default scales, as multiples of the least that an unlimited battery allows.
_MULTIPLES = (0.98, 1.02, 1.1, 1.25, 1.5, 2.0, 2.5, 3.2, 4.0, 5.0, 7.0, 10.0, 15.0, 25.0)
_POLICY_MULTIPLES = (0.98, 1.25, 2.0, 3.2, 5.0, 10.0, 25.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class TradeOff:
    """The least capacity at each scale of the harvest, from `lcopt.trade_off`.

    Attributes:
        harvest_scale: The scales, ascending, shape (n,).
        capacity: A capacity that is enough at each, J; infinite where none was found.
        lower_bound: No smaller capacity is enough, J; infinite where it is proven that none is.
        given_capacity: The capacity of the link as it was given, J.
        area: The panel's area at a scale of 1, m²; None if it was not given.
        policy: Whom the sizes are for, in words; None for the offline optimum.
    """

    harvest_scale: Array
    capacity: Array
    lower_bound: Array
    given_capacity: float
    area: float | None = None
    policy: str | None = None

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with one row for each scale, in SI units."""
        import pandas as pd

        area = {} if self.area is None else {"area": self.area * self.harvest_scale}
        sizes = {"capacity": self.capacity, "lower_bound": self.lower_bound}
        infeasible = {"infeasible": np.isinf(self.lower_bound)}
        return pd.DataFrame({"harvest_scale": self.harvest_scale, **area, **sizes, **infeasible})

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the least capacity against the panel, and shade the side that is not enough.

        The arguments are those of `Solution.plot`.
        """
        from lcopt.plots.size import plot_trade_off
        from lcopt.plots.style import Canvas

        return plot_trade_off(self, path, Canvas(width, axes, footnote))

    def __repr__(self) -> str:
        rows = zip(self.harvest_scale, self.capacity, strict=True)
        lines = (f"  scale {x:.4g}: " + (f"{y:.6g} J" if y < math.inf else "none") for x, y in rows)
        return "\n".join([f"TradeOff(least capacity for {self.policy or 'the optimum'})", *lines])


def trade_off(
    link: Link,
    harvest: Any,
    scales: ArrayLike | None = None,
    *,
    area: float | None = None,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    bits: float | None = None,
    free_start: bool = False,
    tolerance: float | None = None,
    policy: str | Callable[..., Any] | None = None,
    missed: float = 0.0,
    history: Any = None,
    progress: bool | None = None,
) -> TradeOff:
    """Find the least capacity at each of several scales of the harvest.

    Args:
        link: The radio.
        harvest: As for `solve`.
        scales: The factors on the harvest. By default they run from just under the least that an
            unlimited battery allows to 25 times that.
        area: The area of the panel that gave `harvest`, m², for the table and the picture.
        constraints: As for `size`.
        bits: As for `size`.
        free_start: As for `size`.
        tolerance: As for `size`.
        policy: As for `size`.
        missed: As for `size`.
        history: As for `size`. It is scaled with the harvest.
        progress: As for `size`.

    Raises:
        InfeasibleError: No `scales` are given, and none is enough with any battery.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), sleep_power=1.0)
        >>> lcopt.trade_off(link, [4.0, 0.5], [0.25, 1.0, 1.5]).capacity.round(3).tolist()
        [inf, 0.5, 0.25]
    """
    request = Request.of(
        link, harvest, constraints, bits, free_start, tolerance, policy, missed, history
    )
    area = None if area is None else checks.number("area", area, "m^2", positive=True)
    with Line(progress) as line:
        chosen = (
            _default_scales(request, line) if scales is None else checks.vector("scales", scales)
        )
        if not chosen.all():
            raise InputError("scales has a 0, which is no harvest at all; give scales above 0.")
        chosen = np.unique(chosen)
        sizes = [_least_capacity(request, x, line) for x in chosen.tolist()]
    capacity, lower_bound = np.array(sizes).T
    whom = None
    if request.online is not None:
        whom = f"the {policy} policy" if isinstance(policy, str) else "the policy"
        whom += f", missing at most {100 * missed:g}% of frames" if missed else ", missing no frame"
    return TradeOff(
        harvest_scale=read_only(chosen),
        capacity=read_only(capacity),
        lower_bound=read_only(lower_bound),
        given_capacity=link.battery.capacity,
        area=area,
        policy=whom,
    )


def _default_scales(request: Request, line: Line) -> Array:
    """Return scales from the least that an unlimited battery allows."""
    case, least = Capacity(request.case).at(math.inf), 0.0
    quantity = HarvestScale(case.only(HarvestScale(case).ready))
    if not case.free_start or any(x.statement.scope == "cycle" for x in quantity.ready.values()):
        bracket = close_bracket(quantity, request.goal._replace(tolerance=1e-3), line)
        if math.isinf(least := bracket.high) and not (request.online and request.online.missed):
            error = none_is_enough(bracket)
            error.args = (f"The battery was given no limit. {error}",)
            raise error
    multiples = np.array(_MULTIPLES if request.online is None else _POLICY_MULTIPLES)
    scales = multiples * (least if 0 < least < math.inf else 0.2)
    return np.array([float(f"{scale:.3g}") for scale in scales])


def _least_capacity(request: Request, scale: float, line: Line) -> tuple[float, float]:
    """Return a capacity that is enough at one scale, and the lower bound, J."""
    case, online = HarvestScale(request.case).at(scale), request.online
    if online is None:
        bracket = close_bracket(Capacity(case), request.goal, line)
        if left_out := bracket.quantity.left_out:
            warnings.warn(left_out_of_the_proof(left_out), stacklevel=4)
        return bracket.high, bracket.low
    if (history := online.history) is not None:
        request = request._replace(online=online._replace(history=scaled(history, scale)))
    try:
        found = request.least("capacity", case, line)
    except InfeasibleError as error:
        if isinstance(error, InputError):  # The policy broke a rule.
            raise
        return math.inf, math.inf
    except SolverError:
        return math.inf, 0.0
    return found.value, found.lower_bound

"""`solve` chooses a method for a known harvest, and `verify` judges anybody's schedule."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from lcopt import dispatch
from lcopt.check.bound import checked_prices, upper_bound
from lcopt.check.certificate import TOLERANCE, signed_gap
from lcopt.check.replay import replay
from lcopt.errors import UncertifiedWarning
from lcopt.results.options import Options
from lcopt.results.report import Report
from lcopt.results.solution import Solution
from lcopt.system import checks
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.schedule import Schedule, with_level

METHODS = ("auto", *dispatch.MODULES)


def solve(
    link: Link,
    harvest: Any,
    method: str = "auto",
    *,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    objective: Callable[..., Any] | None = None,
    free_start: bool = False,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the schedule that delivers the most bits, and prove how near the optimum it is.

    Args:
        link: The radio.
        harvest: The harvested power: plain numbers in W, one for each frame; a `Trace`; or a
            pandas Series with a time index. The last two are resampled to the frame length.
        method: "cvxpy", "closed-form" or "fast". "auto" takes the quickest that is exact for
            the instance, and goes on to another if the proof fails.
        solver: The one cvxpy solver to use, such as "ECOS". By default several are tried.
        solver_options: Settings for that solver.
        constraints: Rules by name. Each is a function from a `View` to cvxpy constraints.
        objective: A function from a `View` to what is maximised, in place of the total bits.
        free_start: Whether the initial level is a variable. The solution's link has its value.
        tolerance: The relative gap at which a solution is certified.
        time_limit: When to stop searching and return the best schedule so far, s.
        progress: Whether the fast method shows a bar; by default, in a long solve on a terminal.

    Raises:
        InputError: Bad input, or an instance that the method cannot take.
        InfeasibleError: No schedule satisfies the rules.
        SolverError: No feasible schedule was found.

    Warns:
        UncertifiedWarning: The schedule is feasible, but its gap is above the tolerance.
    """
    instance = Instance.of(link, harvest)
    limit = math.inf if time_limit is None else checks.number("time_limit", time_limit, "s")
    options = Options(
        tolerance=checks.fraction("tolerance", tolerance, positive=True),
        deadline=time.monotonic() + limit,
        progress=progress,
        solver=solver,
        solver_options={} if solver_options is None else solver_options,
        constraints={} if constraints is None else constraints,
        objective=objective,
        free_start=checks.flag("free_start", free_start),
    )
    solution = dispatch.solve(instance, checks.choice("method", method, METHODS), options)
    if method not in ("auto", solution.method):
        warnings.warn(f"method={method!r} was not used. {solution.reason}", stacklevel=2)
    if not solution.certified:
        message = (
            f"The schedule is feasible, but its proven gap of {solution.gap:.2g} is above the "
            f"tolerance of {solution.tolerance:g}. {solution.reason or ''}"
        )
        warnings.warn(message.strip(), UncertifiedWarning, stacklevel=2)
    return solution


def verify(link: Link, harvest: Any, schedule: Schedule, prices: ArrayLike | None = None) -> Report:
    """Replay anybody's schedule, and bound its distance from the optimum.

    Args:
        link: The radio.
        harvest: As for `solve`.
        schedule: The decisions to judge. Their level is derived, not trusted.
        prices: Prices of stored energy, bit/J, shape (K, phases) or (K,). Any give a valid
            bound. With None, the instance is solved for the best.
    """
    instance = Instance.of(link, harvest)
    played = replay(instance, checks.instance_of("schedule", schedule, Schedule))
    if prices is None:
        prices = solve(instance.link, instance.source).prices
    used = checks.read_only(checked_prices(instance, prices))
    upper = 0.0 if instance.silence else upper_bound(instance, used)
    return Report(
        violations=played.violations,
        bits=played.bits,
        upper_bound=upper,
        gap=signed_gap(played.bits, upper),
        schedule=with_level(schedule, played.level),
        prices=used,
    )

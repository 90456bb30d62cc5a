"""`solve` chooses a method for a known harvest, and `verify` judges anybody's schedule."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import UncertifiedWarning, UnsupportedError
from lcopt.results.bound import checked_prices, relative_gap, upper_bound
from lcopt.results.options import Options
from lcopt.results.replay import replay
from lcopt.results.report import Report
from lcopt.results.rounding import idle_schedule
from lcopt.results.schedule import Schedule, with_level
from lcopt.results.solution import TOLERANCE, Solution, certify
from lcopt.system import checks
from lcopt.system.instance import Instance
from lcopt.system.link import Link

#: Each module has `solve(instance, options)`, which raises `UnsupportedError` to refuse.
_MODULES = {
    "closed-form": "lcopt.closed_form.method",
    "fast": "lcopt.fast.method",
    "cvxpy": "lcopt.convex.method",
}
METHODS = ("auto", *_MODULES)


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
    """Find the schedule that delivers the most bits, and prove how near the optimum it is."""
    instance = Instance.of(link, harvest)
    checks.choice("method", method, METHODS)
    limit = math.inf if time_limit is None else checks.number("time_limit", time_limit, "s")
    options = Options(
        tolerance=checks.fraction("tolerance", tolerance, positive=True),
        deadline=time.monotonic() + limit,
        progress=progress,
        solver=solver,
        solver_options=solver_options or {},
        constraints=constraints or {},
        objective=objective,
        free_start=free_start,
    )
    method = "cvxpy" if method == "auto" else method
    if method != "cvxpy" and options.custom:
        raise UnsupportedError(f"The {method} method cannot honour rules; use method='cvxpy'.")
    if instance.silence and not options.custom:
        prices = np.zeros((instance.frames, 1))
        idle = idle_schedule(instance)
        return certify(instance, idle, prices, method=method, tolerance=options.tolerance)
    solution: Solution = import_module(_MODULES[method]).solve(instance, options)
    if not solution.certified:
        message = f"The schedule is feasible, but its proven gap is {solution.gap:.2g}."
        warnings.warn(f"{message} {solution.reason or ''}", UncertifiedWarning, stacklevel=2)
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
        prices = solve(instance.link, instance.trace).prices
    used = checks.read_only(checked_prices(instance, prices))
    upper = 0.0 if instance.silence else upper_bound(instance, used)
    return Report(
        violations=played.violations,
        bits=played.bits,
        upper_bound=upper,
        gap=relative_gap(played.bits, upper),
        schedule=with_level(schedule, played.level),
        prices=used,
    )

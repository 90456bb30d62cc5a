"""`solve` chooses a method for a known harvest, and `verify` judges anybody's schedule."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from lcopt import dispatch
from lcopt.check.bound import bound_on_bits, checked_prices
from lcopt.check.claims import TOLERANCE, Bound
from lcopt.check.problem import Problem
from lcopt.check.replay import check_shape
from lcopt.errors import InfeasibleError, SolverError, UncertifiedWarning
from lcopt.methods.interface import Options
from lcopt.results.report import Report, report_of, start_of
from lcopt.results.solution import Solution, warn_if_uncertified
from lcopt.system import checks
from lcopt.system.link import Link
from lcopt.system.schedule import Schedule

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
            Or `Packets` of energy, J.
        method: "cvxpy", "closed-form" or "fast". "auto" takes the quickest that is exact for
            the instance, and goes on to another if the proof fails.
        solver: The one cvxpy solver to use, such as "ECOS". By default several are tried.
        solver_options: Settings for that solver.
        constraints: Rules by name. Each is a function from a `View` to cvxpy constraints.
        objective: A function from a `View` to what is maximised, in place of the total bits.
        free_start: Whether the initial level is a variable. The solution's link has its value.
        tolerance: The relative gap at which a solution is certified.
        time_limit: When to stop searching and return the best schedule so far, s.
        progress: Whether to show the fast method's bar, or cvxpy's attempt and time. By default
            they are shown in a long solve on a terminal.

    Raises:
        InputError: Bad input, or an instance that the method cannot take.
        InfeasibleError: No schedule satisfies the rules, or the node cannot carry its sleep load.
        SolverError: No feasible schedule was found.

    Warns:
        UncertifiedWarning: The schedule is feasible, but its gap is above the tolerance.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> solution = lcopt.solve(link, [6.0, 0.0])
        >>> round(solution.bits, 4), solution.certified
        (4.0, True)
    """
    problem = Problem.of(link, harvest, constraints, objective, free_start)
    options = Options.of(tolerance, time_limit, progress, solver, solver_options)
    solution = dispatch.solve(problem, checks.choice("method", method, METHODS), options)
    if method not in ("auto", solution.method):
        warnings.warn(f"method={method!r} was not used. {solution.reason}", stacklevel=2)
    return warn_if_uncertified(solution)


def verify(
    link: Link,
    harvest: Any,
    schedule: Schedule,
    prices: ArrayLike | None = None,
    *,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    objective: Callable[..., Any] | None = None,
    free_start: bool = False,
) -> Report:
    """Replay anybody's schedule, judge it by the rules, and bound its distance from the optimum.

    Args:
        link: The radio.
        harvest: As for `solve`.
        schedule: The decisions to judge. Their level is derived, not trusted.
        prices: Prices of stored energy, bit/J, shape (K, phases) or (K,). Any give a valid
            bound. With None, the instance is solved for the best. Prices bound only the total
            bits from a fixed start, so under rules, another objective or a free start the instance
            is solved in any case, and the least bound counts.
        constraints: Rules by name, as for `solve`. Each broken entry is a violation that bears
            the rule's name. A rule's own variables take the values that suit the schedule best.
        objective: What is maximised, as for `solve`.
        free_start: Whether the optimum may choose its initial level. The schedule then starts
            from the first entry of its `level`, if it has one.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> steady = lcopt.Schedule([[0, 1]], [[0, 0]], [[0, 0]], layer_power=[[3.0]])
        >>> lcopt.verify(link, [3.0], steady).certified
        True
        >>> lcopt.verify(link, [3.0], steady, constraints={"peak": lcopt.rules.peak_power(1.0)})
        Report(NOT feasible)
          frame 0, phase 1: rule 'peak' is broken by 2 J
    """
    problem = Problem.of(link, harvest, constraints, objective, free_start)
    check_shape(problem.horizon, checks.instance_of("schedule", schedule, Schedule))
    bounds: list[Bound | None] = []
    if prices is not None:
        given = checked_prices(problem, prices)
        if problem.objective is None and not problem.free_start:
            bounds.append(bound_on_bits(problem, given))
    if not problem.custom:
        return report_of(
            problem, schedule, bounds or [dispatch.find(problem, "auto", Options())[1]]
        )

    from lcopt.methods.convex.method import values_for

    choices, conflict = values_for(problem, schedule, start_of(problem, schedule)), None
    try:
        options = Options(tolerance=TOLERANCE / 4, set_variables=False)
        bounds.append(dispatch.find(problem, "auto", options).bound)
    except InfeasibleError as error:
        conflict = error
    except SolverError as error:
        warnings.warn(f"The optimum was not found. {error}", UncertifiedWarning, stacklevel=2)
    return report_of(problem, schedule, bounds, choices, conflict)

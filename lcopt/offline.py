"""`solve` chooses a method for a known harvest, and `verify` judges anybody's schedule."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt import dispatch
from lcopt.check.bound import checked_prices, upper_bound
from lcopt.check.claims import TOLERANCE, is_zero_optimum, proven_gap, signed_gap
from lcopt.check.fields import replayed_fields
from lcopt.check.replay import replay
from lcopt.errors import InfeasibleError, SolverError, UncertifiedWarning
from lcopt.kernels.instance import Instance
from lcopt.methods.interface import Options
from lcopt.results.report import Report
from lcopt.results.solution import Solution
from lcopt.system import checks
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
        progress: Whether to show the fast method's bar, or cvxpy's attempt. By default they are
            shown in a long solve on a terminal.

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
    instance = Instance.of(link, harvest)
    checks.instance_of("schedule", schedule, Schedule)
    options = Options(
        constraints={} if constraints is None else constraints,
        objective=objective,
        free_start=checks.flag("free_start", free_start),
    )
    if options.custom or not isinstance(options.constraints, Mapping):
        return _verify_under_rules(instance, schedule, prices, options)
    played = replay(instance, schedule)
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


def _verify_under_rules(
    instance: Instance, schedule: Schedule, prices: ArrayLike | None, options: Options
) -> Report:
    from lcopt.check.rule_set import RuleSet
    from lcopt.methods.convex.known_schedule import judge_schedule, keeping_values

    if options.free_start and schedule.level is not None:
        instance = instance.starting_at(float(schedule.level[0]))
    played = replay(instance, schedule)
    rules = RuleSet.of(instance, options.constraints, options.objective, options.free_start)
    objective, terms, broken = judge_schedule(rules, replayed_fields(instance, schedule, played))
    objective = played.bits if options.objective is None else objective

    upper, used = math.inf, np.zeros(schedule.duration.shape)
    if prices is not None:  # Under a rule a price may be negative, but not in the plain bound.
        given = checks.array("prices", prices, 1 if np.ndim(prices) == 1 else 2)
        used = checked_prices(instance, np.maximum(given, 0.0))
        if options.objective is None and not options.free_start:
            upper = upper_bound(instance, used)
    try:
        with keeping_values(rules):
            best = dispatch.solve(instance, "auto", replace(options, tolerance=TOLERANCE / 4))
        if best.upper_bound < upper:
            upper, used = best.upper_bound, best.prices
    except InfeasibleError:
        upper = -math.inf
    except SolverError as error:
        warnings.warn(f"The optimum was not found. {error}", UncertifiedWarning, stacklevel=3)
    near_zero = is_zero_optimum(objective, upper, terms, TOLERANCE)
    return Report(
        violations=tuple(sorted((*played.violations, *broken), key=lambda each: each.frame)),
        bits=played.bits,
        upper_bound=upper,
        gap=proven_gap(objective, upper, terms) if near_zero else signed_gap(objective, upper),
        schedule=with_level(schedule, played.level),
        prices=checks.read_only(used),
        objective=objective,
    )

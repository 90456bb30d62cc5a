"""Turn a finished search under rules into a `Solution`, or into the error that fits."""

import dataclasses
import math

import cvxpy as cp
import numpy as np

from lcopt.check.bound import admissible, upper_bound
from lcopt.check.certificate import proven_gap
from lcopt.convex.attempts import pursue, shortfall
from lcopt.convex.conflict import find_conflict
from lcopt.convex.plain import PlainSearch
from lcopt.convex.ruled import RULE_SLACK, RuledSearch, starting_at
from lcopt.convex.terms import MOST_BREACH
from lcopt.errors import InputError, LcoptError, SolverError
from lcopt.results.options import Options
from lcopt.results.solution import Attempt, Solution
from lcopt.system.checks import read_only

_WASTE = (
    "only by dumping energy from the battery, or by radiating energy that sends no bits, and "
    "lcopt's schedules do neither."
)


def conclude(search: RuledSearch, attempts: tuple[Attempt, ...], options: Options) -> Solution:
    """Return the search's best schedule, without its `rule_cost`.

    Raises:
        InfeasibleError: The rules are proven to conflict.
        InputError: The objective is unbounded.
        SolverError: No schedule that keeps the rules was found, though one may exist.
    """
    best = search.best
    if best is None or best.breach.share > MOST_BREACH or _unbounded(search, attempts):
        raise _failure(search, attempts, options)
    gap, reason = search.gap_of(best.objective), search.silence
    mute = np.flatnonzero(search.first.program.mute)
    if reason is None and mute.size and best.objective == 0:
        reason = f"The objective is 0, and frame {mute[0]} has no energy with which to send."
    if best.breach.share > RULE_SLACK:
        if conflict := find_conflict(search, options):
            raise conflict
        gap = math.inf
        reason = f"Rule {best.breach.name!r} holds only to within {best.breach.amount:.2g}."
    if not gap <= options.tolerance:
        cause = search.unproven or shortfall(attempts, options)
        if _reached_by_waste(search, gap):
            cause = f"The solver reached the bound {_WASTE} The objective may reward that."
        reason = " ".join(filter(None, [reason, cause]))

    for variable, value in zip(search.terms.own_variables, best.own_values, strict=True):
        variable.save_value(value)
    prices = np.zeros(best.schedule.duration.shape)
    return Solution(
        link=best.instance.link,
        harvest=best.instance.source,
        schedule=best.schedule,
        prices=read_only(prices if search.prices is None else prices + search.prices),
        bits=best.bits,
        objective=best.bits if search.terms.goal is None else best.objective,
        upper_bound=search.bound,
        gap=gap,
        tolerance=options.tolerance,
        method="cvxpy",
        attempts=attempts,
        duals=search.duals,
        reason=reason,
    )


def _reached_by_waste(search: RuledSearch, gap: float) -> bool:
    """Whether a solver's point met the bound, and its replay fell short by more than noise."""
    met = (math.isclose(x, search.bound, rel_tol=1e-6) for x in search.claimed)
    return 1e-3 < gap < math.inf and any(met)


def _unbounded(search: RuledSearch, attempts: tuple[Attempt, ...]) -> bool:
    """Whether the objective grows without end. Only a variable that has no limit lets it."""
    terms = search.terms
    bottomless = search.free_start and math.isinf(terms.instance.link.battery.capacity)
    if search.gap <= search.tolerance or not (bottomless or terms.own_variables):
        return False
    if bottomless and search.best is not None:
        # A logarithm grows too slowly for a solver to call it unbounded; the start runs away.
        usual = terms.instance.frames * search.first.program.typical.level[0]
        if search.best.instance.link.battery.initial > 1e4 * usual:
            return True
    return any(attempt.status.startswith(cp.UNBOUNDED) for attempt in attempts)


def _failure(search: RuledSearch, attempts: tuple[Attempt, ...], options: Options) -> LcoptError:
    if conflict := find_conflict(search, options) if options.seconds_left else None:
        return conflict
    if _unbounded(search, attempts):
        remedy = "bound the variables that it brings with a rule"
        if not search.terms.own_variables:
            remedy = "with free_start, add lcopt.rules.cyclic() or give the battery a capacity"
        return InputError(f"The objective is unbounded; {remedy}.")
    if search.best is None:
        return SolverError(f"No solver gave a schedule. {shortfall(attempts, options)}")
    broken = ", ".join(
        f"rule {breach.name!r} by {breach.amount:.3g}"
        for breach in search.best.breaches
        if breach.share > MOST_BREACH
    )
    cause = shortfall(attempts, options)
    if any(attempt.status == cp.OPTIMAL for attempt in attempts):
        cause = (
            f"The solver kept the rules {_WASTE} Loosen the ceiling on the level, or the floor on "
            "the energy."
        )
    return SolverError(f"When replayed, the best schedule breaks {broken}. {cause}")


def free_optimum(search: RuledSearch, options: Options) -> float | None:
    """Return the best objective without the rules; None if it was not proven in time."""
    terms, instance = search.terms, search.terms.instance
    battery = instance.link.battery
    # With no rules, a free start is a full battery, or more than any schedule could use.
    usable = instance.frames * instance.frame_length * battery.losses._peak_discharge
    fullest = min(battery.capacity, usable)
    if terms.goal is None and (math.isfinite(fullest) or not search.free_start):
        instance = starting_at(instance, fullest) if search.free_start else instance
        if instance.silence:
            return 0.0
        if search.best is not None and search.prices is not None:
            upper = upper_bound(instance, admissible(instance, search.prices))
            if proven_gap(search.best.bits, upper) <= options.tolerance:
                return search.best.bits
        plain = PlainSearch(instance, options.tolerance)
        if options.seconds_left:
            pursue(plain, options)
        return plain.bits if plain.gap <= options.tolerance else None
    shipped = battery.losses._curves and instance.link.rate_function._gap
    if terms.goal is None and shipped:
        return math.inf
    if not options.seconds_left:
        return None

    own = [(variable, variable.value) for variable in terms.own_variables]
    free = RuledSearch(terms.replace(rules={}), options.tolerance, search.free_start)
    attempts = pursue(free, options)
    for variable, value in own:
        variable.save_value(value)
    if _unbounded(free, attempts):
        return math.inf
    return free.best.objective if free.best and free.gap <= options.tolerance else None


def with_cost(solution: Solution, optimum: float | None) -> Solution:
    """Return `solution` with what it gives up against `optimum`, the best without rules."""
    if optimum is None:
        return solution
    return dataclasses.replace(solution, rule_cost=max(optimum - solution.objective, 0.0))

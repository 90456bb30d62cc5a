"""Run a search under rules, and end it in a `Solution` or in the error that fits."""

import dataclasses
import math

import cvxpy as cp
import numpy as np

from lcopt.check.bound import admissible, upper_bound
from lcopt.check.claims import is_certified, proven_gap, zero_optimum_reason
from lcopt.check.expressions import set_value
from lcopt.check.rule_set import RuleSet
from lcopt.errors import InputError, SolverError
from lcopt.kernels.lowering import has_formulas
from lcopt.methods.convex.attempts import attempts_at, shortfall
from lcopt.methods.convex.candidates import Candidate, silent_candidate
from lcopt.methods.convex.conflict import find_conflict
from lcopt.methods.convex.plain_search import PlainSearch
from lcopt.methods.convex.rule_search import RuleSearch
from lcopt.methods.convex.unbounded import is_unbounded
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution
from lcopt.system.checks import read_only

_WASTE = (
    "only by dumping energy from the battery, or by radiating energy that sends no bits, and "
    "lcopt's schedules do neither."
)


class UnboundedError(InputError):
    """The objective is proven to grow without end."""


def run(search: RuleSearch, options: Options) -> tuple[Attempt, ...]:
    """Search until the gap is proven or nothing more can be tried.

    A solver's word that there is no optimum is checked at once, since it is usually right.

    Raises:
        InfeasibleError: The rules are proven to conflict.
        InputError: The objective is proven to be unbounded.
    """
    attempts, checks = [], {cp.INFEASIBLE: _check_feasible, cp.UNBOUNDED: _check_bounded}
    for attempt in attempts_at(search, options):
        attempts.append(attempt)
        claim = attempt.status.removesuffix("_inaccurate")
        runs_away = search.rules.bottomless and math.isinf(search.upper) and len(attempts) == 2
        if not search.done and (check := checks.pop(cp.UNBOUNDED if runs_away else claim, None)):
            check(search, options)
    if search.claimed and search.best is None and (silent := silent_candidate(search.rules)):
        search.offer(silent)
    if cp.INFEASIBLE in checks and not search.done:
        _check_feasible(search, options)
    if math.isinf(search.upper):
        _check_bounded(search, options)
    return tuple(attempts)


def _check_feasible(search: RuleSearch, options: Options) -> None:
    in_doubt = search.best is None and options.seconds_left
    if in_doubt and (conflict := find_conflict(search.rules, options)):
        raise conflict


def _check_bounded(search: RuleSearch, options: Options) -> None:
    rules = search.rules
    if not (rules.bottomless or rules.own_variables) or not options.seconds_left:
        return
    feasible = search.best or _any_schedule(rules, options)
    if feasible is not None and is_unbounded(rules, feasible):
        remedy = "bound the variables that it brings with a rule"
        if not rules.own_variables:
            remedy = "with free_start, add lcopt.rules.cyclic() or give the battery a capacity"
        raise UnboundedError(f"The objective is unbounded; {remedy}.")


def _any_schedule(rules: RuleSet, options: Options) -> Candidate | None:
    """Return a schedule that keeps the rules, whatever its objective; None if none is found."""
    silent = silent_candidate(rules)
    if silent is None or not silent.judgement.breaches:
        return silent
    search = RuleSearch(rules.replace(goal=cp.Constant(0.0)), options.tolerance)
    for _ in attempts_at(search, options):
        if found := search.best:
            return found._replace(own={**silent.own, **found.own})
    return None


def conclude(search: RuleSearch, attempts: tuple[Attempt, ...], options: Options) -> Solution:
    """Return the search's best schedule, without its `rule_cost`.

    Raises:
        SolverError: No schedule that keeps the rules was found, though one may exist.
    """
    rules, best, proof = search.rules, search.best, search.proof
    if best is None:
        raise _no_schedule(search, attempts, options)
    objective, terms = best.objective, best.judgement.terms
    reasons = [rules.fullest.silence]
    mute = np.flatnonzero(~rules.sends)
    if not reasons[0] and mute.size and objective in (0, -math.inf) and rules.goal is not None:
        lacks = "link" if rules.instance.gain[mute[0]] == 0 else "energy with which to send"
        reasons.append(f"The objective is {objective + 0.0:g}, and frame {mute[0]} has no {lacks}.")
    reasons.append(zero_optimum_reason(objective, search.upper, terms, options.tolerance))
    if not is_certified(search.gap, options.tolerance):
        reasons.append(proof.failure or shortfall(attempts, options))
        if _reached_by_waste(search):
            reasons[-1] = f"The solver reached the bound {_WASTE} The objective may reward that."

    for variable in rules.own_variables:
        set_value(variable, best.own[variable.id])
    prices = np.zeros(best.schedule.duration.shape)
    return Solution(
        link=best.instance.link,
        harvest=best.instance.source,
        schedule=best.schedule,
        prices=read_only(prices if proof.prices is None else prices + proof.prices),
        bits=best.bits,
        objective=best.bits if rules.goal is None else objective,
        upper_bound=search.upper,
        gap=search.gap,
        tolerance=options.tolerance,
        method="cvxpy",
        attempts=attempts,
        duals=proof.duals or {},
        reason=" ".join(filter(None, reasons)) or None,
    )


def _reached_by_waste(search: RuleSearch) -> bool:
    """Whether a solver's point met the bound, and its replay fell short by more than noise."""
    met = (math.isclose(x, search.upper, rel_tol=1e-6) for x in search.claimed)
    return 1e-3 < search.gap < math.inf and any(met)


def _no_schedule(
    search: RuleSearch, attempts: tuple[Attempt, ...], options: Options
) -> SolverError:
    cause = shortfall(attempts, options)
    if search.nearest is None or not search.claimed:
        return SolverError(f"No solver gave a schedule. {cause}")
    amounts: dict[str, float] = {}
    for name, _, excess, _ in search.nearest.judgement.breaches:
        amounts[name] = max(amounts.get(name, 0.0), float(excess.max()))
    broken = ", ".join(f"rule {name!r} by {amount:.3g}" for name, amount in amounts.items())
    by_far = search.nearest.worst_breach > 1e-4
    if by_far and any(attempt.status == cp.OPTIMAL for attempt in attempts):
        cause = (
            f"The solver may have kept the rules {_WASTE} Loosen the ceiling on the level, or the "
            "floor on the energy."
        )
    return SolverError(f"When replayed, the best schedule breaks {broken}. {cause}")


def free_optimum(search: RuleSearch, options: Options) -> float | None:
    """Return the best objective without the rules; None if it was not proven in time."""
    rules, instance = search.rules, search.rules.instance
    if (quick := options.without_rules()) is not None and quick.certified:
        return quick.objective
    battery = instance.link.battery
    # With no rules, a free start is a full battery, or more than any schedule could use.
    usable = instance.total_time * battery.losses._peak_discharge
    fullest = min(
        battery.capacity, usable * math.exp(min(battery.leakage * instance.total_time, 60))
    )
    if rules.goal is None and (math.isfinite(fullest) or not rules.free_start):
        instance = instance.starting_at(fullest) if rules.free_start else instance
        if instance.silence:
            return 0.0
        if (best := search.best) is not None and search.proof.prices is not None:
            upper = upper_bound(instance, admissible(instance, search.proof.prices))
            if proven_gap(best.bits, upper) <= options.tolerance:
                return best.bits
        plain = PlainSearch(instance, options.tolerance)
        if options.seconds_left:
            list(attempts_at(plain, options))
        return plain.bits if plain.done else None
    if rules.goal is None and has_formulas(instance.link):
        return 0.0 if rules.fullest.silence else math.inf
    if not options.seconds_left:
        return None
    free = RuleSearch(rules.replace(rules={}), options.tolerance)
    try:
        run(free, options)
    except UnboundedError:
        return math.inf
    return free.best.objective if free.best and free.gap <= options.tolerance else None


def with_cost(solution: Solution, optimum: float | None) -> Solution:
    """Return `solution` with what it gives up against `optimum`, the best without rules."""
    if optimum is None:
        return solution
    return dataclasses.replace(solution, rule_cost=max(optimum - solution.objective, 0.0))

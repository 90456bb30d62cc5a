"""The cvxpy method: solve the conic program until the checker's replay and its bound agree."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import cvxpy as cp
import numpy as np

from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.expressions import lowered, with_values
from lcopt.check.problem import Problem
from lcopt.check.rule_input import TOO_DEEP
from lcopt.check.rule_set import Judged, RuleSet, Values
from lcopt.check.survival import refute_by_load
from lcopt.errors import InputError, LcoptError, SolverError
from lcopt.methods.convex.candidates import silent_candidate, waste_of
from lcopt.methods.convex.conflict import find_conflict, least_slack, may_spill, replayed_under
from lcopt.methods.convex.known_schedule import choices_of_values
from lcopt.methods.convex.plain_search import PlainSearch
from lcopt.methods.convex.program import check_size
from lcopt.methods.convex.rule_search import RuleSearch, worst_breach, worth
from lcopt.methods.convex.solvers import attempts_at, shortfall
from lcopt.methods.convex.unbounded import has_endless_start, is_unbounded
from lcopt.methods.interface import TOLERANCES_TO_DECIDE, Finding, Options, UnboundedError, Verdict
from lcopt.results.solution import Attempt
from lcopt.system.schedule import Schedule

#: To waste no more than is called for, all that is drawn is charged this share of the objective.
_PRICE_OF_WASTE = 1e-4


def solve(problem: Problem, options: Options) -> Finding:
    """Solve any problem.

    Raises:
        UnsupportedError: The instance is past the size limit.
        InfeasibleError: The rules conflict.
        SolverError: No attempt gave a feasible schedule.
    """
    check_size(problem.horizon)
    if problem.custom:
        with naming_the_rule(rules := RuleSet.of(problem)):
            search = RuleSearch(rules, options.tolerance, without_rules=options.without_rules)
            return conclude(search, run(search, options), options)
    plain = PlainSearch(problem, options.tolerance)
    attempts = tuple(attempts_at(plain, options))
    if plain.best is None:
        raise SolverError(f"No solver gave a schedule. {shortfall(attempts, options)}")
    reason = None if plain.done else shortfall(attempts, options)
    return Finding(plain.best, plain.bound, "cvxpy", attempts, reason=reason)


def decide(problem: Problem, options: Options, bits: float = 0.0) -> Verdict:
    """Return whether the rules can hold while `bits` are delivered, and not why."""
    check_size(problem.horizon)
    with naming_the_rule(rules := RuleSet.of(problem)):
        refutation, best = refute_by_load(problem), None
        if refutation is None:
            _, refutation, best, _ = least_slack(rules, options)
        if refutation or (not bits and problem.horizon.least is not None):
            return Verdict(refutation)
        if (found := replayed_under(problem, best)) and found.bits >= bits:
            return Verdict(found)
        search = RuleSearch(rules, min(TOLERANCES_TO_DECIDE))
        for _ in attempts_at(search, options):
            if search.upper < bits:
                return Verdict(search.proof.bound, (0, problem.horizon.frames - 1))
            if (best := search.best) and best.played.bits >= bits:
                return Verdict(best.replayed)
            # No one schedule need have the physics that a range of sizes allows.
            if problem.horizon.least is not None and min(search.claimed[-1:] or [0]) > bits * (
                1 + 1e-7
            ):
                break
    return Verdict()


def values_for(problem: Problem, schedule: Schedule, start: float) -> list[Values]:
    """Return values of the user's variables among which to judge a schedule from `start`, J."""
    with naming_the_rule(rules := RuleSet.of(problem)):
        own = {x.id: np.zeros(x.shape) if x.value is None else x.value for x in rules.own_variables}
        if all(hasattr(x, "stands_for") for x in rules.own_variables):  # Nothing is to be chosen.
            return [own]
        return list(choices_of_values(rules, rules.judge_schedule(schedule, start, own)))


def as_it_stands(problem: Problem) -> Problem:
    """Return a problem with no rules whose objective no longer follows its parameters."""
    rules = RuleSet.of(problem)
    if not any(part.parameters() for _, part in rules.parts()):
        return problem
    inner = [x.excess == 0 if x.equation else x.excess <= 0 for _, x in rules.sides()]
    goal = with_values(
        rules.objective - cp.transforms.indicator(inner) if inner else rules.objective
    )
    return problem.with_rules({}, lambda _: goal)


def run(search: RuleSearch, options: Options) -> tuple[Attempt, ...]:
    """Search until the gap is proven or nothing more can be tried.

    A solver's word that there is no optimum is checked at once, since it is usually right.

    Raises:
        InfeasibleError: The rules are proven to conflict.
        UnboundedError: The objective is shown to be unbounded.
    """
    attempts, checks = [], {cp.INFEASIBLE: _check_feasible, cp.UNBOUNDED: _check_bounded}
    for attempt in attempts_at(search, options):
        attempts.append(attempt)
        claim = attempt.status.removesuffix("_inaccurate")
        if has_endless_start(search.rules) and math.isinf(search.upper) and len(attempts) == 2:
            claim = cp.UNBOUNDED
        if not search.done and (check := checks.pop(claim, None)):
            check(search, options)
    if search.claimed and search.best is None and (silent := silent_candidate(search.rules)):
        search.offer(silent)
    if cp.INFEASIBLE in checks and not search.done:
        _check_feasible(search, options)
    if math.isinf(search.upper):
        _check_bounded(search, options)
    if search.best and search.gap <= search.tolerance and waste_of(search.instance, search.best)[0]:
        _waste_less(search, search.best, options)
    return tuple(attempts)


def _check_feasible(search: RuleSearch, options: Options) -> None:
    in_doubt = search.best is None and options.seconds_left
    if in_doubt and (conflict := find_conflict(search.rules.problem, options)):
        raise conflict


def _check_bounded(search: RuleSearch, options: Options) -> None:
    rules = search.rules
    if not (has_endless_start(rules) or rules.own_variables) or not options.seconds_left:
        return
    feasible = search.best or _any_schedule(rules, options)
    if feasible is not None and is_unbounded(rules, feasible):
        remedy = "bound the variables that it brings with a rule"
        if not rules.own_variables:
            remedy = "with free_start, add lcopt.rules.cyclic() or give the battery a capacity"
        raise UnboundedError(f"The objective is unbounded; {remedy}.")


def _any_schedule(rules: RuleSet, options: Options) -> Judged | None:
    """Return a schedule that keeps the rules, whatever its objective; None if none is found."""
    silent = silent_candidate(rules)
    if silent is None or not silent.judgement.breaches:
        return silent
    search = RuleSearch(rules.variant(goal=cp.Constant(0.0)), options.tolerance)
    for _ in attempts_at(search, options):
        if found := search.best:
            return found._replace(own={**silent.own, **found.own})
    return None


def _waste_less(search: RuleSearch, best: Judged, options: Options) -> None:
    """Where energy is worthless a solver wastes any amount, so look for the least that does."""
    rules, size = search.rules, worth(best.judgement) or best.judgement.terms or 1.0
    price = _PRICE_OF_WASTE * size / best.played.fields.drawn.sum()
    goal = rules.objective - price * cp.sum(rules.fields.drawn)
    frugal = RuleSearch(rules.variant(goal=goal), search.tolerance / 100)
    if options.seconds_left and list(islice(attempts_at(frugal, options), 4)) and frugal.best:
        start = float(frugal.best.played.level[0])
        found = rules.judge_schedule(frugal.best.schedule, start, frugal.best.own)
        if waste_of(search.instance, found)[0] < waste_of(search.instance, best)[0]:
            search.prefer(found)


def conclude(search: RuleSearch, attempts: tuple[Attempt, ...], options: Options) -> Finding:
    """Return the search's best schedule and bound.

    Raises:
        SolverError: No schedule that keeps the rules was found, though one may exist.
    """
    rules, best, proof = search.rules, search.best, search.proof
    if best is None or best.replayed is None:
        raise _no_schedule(search, attempts, options)
    reasons, objective, mute = [], best.judgement.objective, np.flatnonzero(~rules.sends)
    if 0 < mute.size < rules.sends.size and objective in (0, -math.inf) and rules.goal is not None:
        lacks = "link" if rules.horizon.gain[mute[0]] == 0 else "energy with which to send"
        reasons.append(f"The objective is {objective + 0.0:g}, and frame {mute[0]} has no {lacks}.")
    if rules.problem.has_own_functions:
        reasons.append(_waste_in_words(*waste_of(search.instance, best)))
    if search.gap > options.tolerance:
        met = any(math.isclose(x, search.upper, rel_tol=1e-6) for x in search.claimed)
        reached = f"The solver reached the bound only {_not_convex(search)}"
        far = met and 1e-3 < search.gap < math.inf
        reasons.append(reached if far else proof.failure or shortfall(attempts, options))
    for variable in rules.own_variables if options.set_variables else ():
        variable.save_value(best.own[variable.id])
    reason = " ".join(filter(None, reasons)) or None
    duals = rules.duals_as_written(proof.duals or {})
    return Finding(best.replayed, proof.bound, "cvxpy", attempts, duals, reason)


def _waste_in_words(drawn: float, declined: float) -> str:
    parts = [f"{drawn:.4g} J are drawn and not used"] * bool(drawn)
    parts += [f"{declined:.4g} J of harvest are not stored though there is room"] * bool(declined)
    return f"The schedule has waste: {', and '.join(parts)}." if parts else ""


def _not_convex(search: RuleSearch) -> str:
    """Say what a convex program allows and the physics does not."""
    if may_spill(search.instance):
        return (
            "by spilling a packet from a battery that is not full. A ceiling on the level while "
            "packets spill is not convex, so it cannot be proven."
        )
    return (
        "by radiating energy that sends no bits, which no schedule does. A floor on the radiated "
        "energy together with a ceiling on the bits is not convex, so it cannot be proven."
    )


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
    if worst_breach(search.nearest) > 1e-4 and any(x.status == cp.OPTIMAL for x in attempts):
        cause = f"The solver may have kept the rules only {_not_convex(search)} Loosen that rule."
    return SolverError(f"When replayed, the best schedule breaks {broken}. {cause}")


@contextmanager
def naming_the_rule(rules: RuleSet) -> Iterator[None]:
    """Turn whatever cvxpy raises on a user's expression into an error that names its rule."""
    try:
        yield
    except (LcoptError, MemoryError, Warning):
        raise
    except Exception as error:
        what = f"{type(error).__name__}: {str(error).strip().rstrip('.')}"
        for label, expression in rules.parts():
            try:
                sign = 1 if expression.is_convex() else -1
                lowered(cp.Problem(cp.Minimize(0), [sign * expression <= 0]))
                ones = {x.id: np.ones(x.shape) for x in expression.variables()}
                Evaluator({key: Sized(x, x) for key, x in ones.items()}, 0.0)(expression)
            except RecursionError:
                raise InputError(f"{label} {TOO_DEEP}") from None
            except Exception:
                raise InputError(
                    f"{label} cannot be used; cvxpy raised {what}. Write it with other functions."
                ) from error
        labels = ", ".join(dict.fromkeys(label for label, _ in rules.parts()))
        raise SolverError(f"The program with {labels} could not be solved: {what}.") from error

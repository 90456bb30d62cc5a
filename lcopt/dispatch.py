"""Choose the methods for a problem, and try them until the checker accepts a proof."""

import contextlib
import dataclasses
import functools
import math
import time
from importlib import import_module
from typing import Any

import numpy as np

from lcopt.check.bound import bound_on_bits
from lcopt.check.claims import Replayed, upper_of, zero_optimum_reason
from lcopt.check.limits import holds_objective
from lcopt.check.problem import Problem
from lcopt.check.replay import replayed
from lcopt.check.survival import check_alive
from lcopt.compiler import cache
from lcopt.errors import LcoptError, SolverError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import idle_schedule
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.interface import Finding, Options, UnboundedError, Verdict
from lcopt.results.solution import Attempt, Solution, cost_of_rules, solution_of
from lcopt.system.ready_made import ReadyMade, Rule
from lcopt.system.schedule import Schedule

#: The methods, whose entry points `lcopt.methods.interface` describes.
MODULES = {
    "closed-form": "lcopt.methods.closed_form.method",
    "fast": "lcopt.methods.fast.method",
    "cvxpy": "lcopt.methods.convex.method",
}

#: Up to these frames × `conic_work`, cvxpy takes a few seconds at most, so it is not worth the wait
#: for the compiler. Above it, one wait spares every later run.
_WORTH_COMPILING = 5_000
#: Up to these frames, a closed form is done sooner than compiled kernels are loaded.
_WORTH_LOADING = 5_000


def solve(problem: Problem, method: str, options: Options) -> Solution:
    """Solve by `method`; for "auto", by the quickest method that gives a proof."""
    return solution_from(problem, find(problem, method, options), options)


def find(problem: Problem, method: str, options: Options) -> Finding:
    """Return the evidence of `solve`."""
    instance = Instance.on(problem.horizon)
    order, note = _choose(problem, instance, method, options)
    if order[0] != "fast" or instance.silence:  # The fast method's own walk is quicker.
        check_alive(problem.horizon, free_start=problem.free_start)
    if problem.rules and "cvxpy" in order:
        without_rules = functools.partial(_best_without_rules, problem, instance, options)
        options = dataclasses.replace(options, without_rules=functools.cache(without_rules))
    if instance.silence and not problem.custom:
        bound = bound_on_bits(problem, np.zeros((instance.frames, 1)))
        best = Finding(replayed(problem, idle_schedule(instance)), bound, order[0])
    else:
        best = _try_in_turn(problem, order, options)
    return best._replace(reason=f"{note} {best.reason or ''}".strip()) if note else best


def decide(problem: Problem, bits: float = 0.0) -> Verdict:
    """Return whether the rules can hold while `bits` are delivered."""
    method, options = quickest_for(problem), Options(progress=False)
    if method == "auto" and _worth_compiling(problem):
        with contextlib.suppress(UnsupportedError):
            if (verdict := _module("fast").decide(problem, options, bits)).evidence:
                return verdict
    return _module("fast" if method == "fast" else "cvxpy").decide(problem, options, bits)


def quickest_for(problem: Problem) -> str:
    """Return the method that is quickest when many problems like this one are to be solved."""
    if problem.horizon.least is not None or _module("fast").refusal(problem.horizon.link):
        return "cvxpy"
    return "auto" if problem.limits is None else "fast"


def solution_from(problem: Problem, finding: Finding, options: Options) -> Solution:
    """Return a finding as a solution, with its reasons and what its rules cost."""
    found, bound, method, attempts, duals, reason = finding
    upper, silence = upper_of(problem, bound, found.objective), None
    if not found.bits:
        silence = Instance.on(problem.horizon).starting_at(min(problem.fullest_start, 1e30)).silence
    near_zero = zero_optimum_reason(found.objective, upper, found.terms, options.tolerance)
    stopped = not options.seconds_left or any(each.status == "interrupted" for each in attempts)
    return solution_of(
        problem,
        found,
        bound,
        options.tolerance,
        method=method,
        attempts=attempts,
        duals=duals,
        reason=" ".join(filter(None, (silence, near_zero, _lost_data(found), reason))) or None,
        rule_cost=_rule_cost(problem, finding, options) if problem.rules and not stopped else None,
    )


def _lost_data(found: Replayed) -> str | None:
    """Say so if a queue is served by bits that are sent, and most of those are not decoded."""
    rules = found.problem.rules.items()
    queues = [name for name, x in rules if isinstance(x, Rule) and x.statement.field == "sent_bits"]
    if not queues:
        return None
    sending, powers = found.schedule.duration[:, 1:], found.schedule.layer_power
    sent = float((sending * found.problem.physics.sent_rate(powers)).sum())
    if found.bits >= sent / 2:
        return None
    return (
        f"Only {100 * found.bits / sent:.2g}% of the bits that serve the queue {queues[0]!r} are "
        "expected to be decoded. To serve it with those alone, give it count='expected'."
    )


@dataclasses.dataclass
class _WithoutRules:
    """A problem with its rules left out, which is solved once, when a cost is first asked for."""

    problem: Problem
    method: str
    tolerance: float

    @functools.cached_property
    def _best(self) -> Finding | LcoptError:
        options = Options(tolerance=self.tolerance, progress=False, set_variables=False)
        try:
            return find(self.problem, self.method, options)
        except LcoptError as error:
            return error

    def cost(self, objective: float) -> float | None:
        if isinstance(best := self._best, LcoptError):
            return math.inf if isinstance(best, UnboundedError) else None
        return cost_of_rules(objective, self.problem, best.replayed, best.bound, self.tolerance)


def _rule_cost(problem: Problem, finding: Finding, options: Options) -> Any:
    """Return a function that finds what the rules cost, at the parameters' present values."""
    free = Problem(problem.horizon, {}, problem.objective, problem.free_start)
    if free.has_own_functions:
        free = _module("cvxpy").as_it_stands(problem.with_rules({}, problem.objective))
    other = _WithoutRules(free, "fast" if finding.method == "fast" else "auto", options.tolerance)
    if free.objective is problem.objective:
        other = problem.stated.setdefault((id(free.objective), options.tolerance), other)
    return functools.partial(other.cost, finding.replayed.objective)


def _choose(
    problem: Problem, instance: Instance, method: str, options: Options
) -> tuple[list[str], str | None]:
    """Return the methods to try, and why the first is not the one that a user would expect."""
    refused = _only_for_cvxpy(problem, options, method)
    if refused and method not in ("auto", "cvxpy"):
        fast = problem.limits is not None and not _only_for_cvxpy(problem, options, "fast")
        others = "'fast', 'cvxpy'" if fast else "'cvxpy'"
        raise UnsupportedError(
            f"The {method} method cannot honour {refused}; use method={others} or 'auto'."
        )
    if problem.custom and problem.limits is not None and not instance.link.channel.layers:
        return ["fast"], "A conic program needs a layer." if method == "cvxpy" else None
    if refused or method in ("cvxpy", "closed-form"):
        return ["cvxpy" if refused else method], None

    if refusal := _module("fast").refusal(instance.link):  # Own physics has no closed form either.
        if problem.limits is None and method == "fast":
            raise UnsupportedError(f"{refusal} Use method='cvxpy' or 'auto'.")
        return ["cvxpy"], None if problem.limits is None else f"{refusal} cvxpy ran."
    if method == "fast":
        return ["fast"], None
    exact = not problem.custom and _module("closed-form").refusal(instance) is None
    if exact and instance.frames <= _WORTH_LOADING:
        return ["closed-form", "cvxpy", "fast"], None
    if exact and not cache.is_warm():
        return ["closed-form", "fast", "cvxpy"], None
    if _worth_compiling(problem):
        return ["fast", "cvxpy"], None
    return ["cvxpy"] if problem.limits is None else ["cvxpy", "fast"], None


def _worth_compiling(problem: Problem) -> bool:
    """Whether the kernels are compiled, or cvxpy would take so long that they should be."""
    if cache.is_warm():
        return True
    work = problem.horizon.frames * strategy_of(problem.horizon.link).conic_work
    return work * (3 if problem.custom else 1) > _WORTH_COMPILING


def _best_without_rules(problem: Problem, instance: Instance, options: Options) -> Schedule | None:
    """Solve with the same objective and start but no rules, if that needs no conic solver."""
    free = problem.with_rules({}, problem.objective)
    quiet = Options(tolerance=options.tolerance, deadline=options.deadline, progress=False)
    first = _choose(free, instance, "auto", quiet)[0][0]
    try:
        return None if first == "cvxpy" else find(free, first, quiet).replayed.schedule
    except (UnsupportedError, SolverError):
        return None


def _only_for_cvxpy(problem: Problem, options: Options, method: str) -> str:
    """Name what the closed-form method refuses, or for any other what the fast one surely does."""
    objective, plain = problem.objective, method == "closed-form"
    asked = [f"the rule {name!r}" for name in problem.rules if plain]
    if isinstance(objective, ReadyMade):
        asked += [f"the objective {objective!r}"] * (plain or not holds_objective(objective))
    elif plain and objective is not None:
        asked.append("another objective")
    asked += ["free_start"] * (plain and problem.free_start)
    asked += [f"solver={options.solver!r}"] * (options.solver is not None)
    asked += ["solver_options"] * bool(options.solver_options)
    return ", ".join(asked)


def _try_in_turn(problem: Problem, order: list[str], options: Options) -> Finding:
    """Return the first finding that is certified, or else the one with the least gap."""
    best: Finding | None = None
    gap, attempts, failures = math.inf, list[Attempt](), list[Exception]()
    for method in order:
        started = time.perf_counter()
        try:
            found: Finding = _module(method).solve(problem, options)
        except (UnsupportedError, SolverError) as error:
            failures.append(error)
            if problem.limits is None and method == "fast":  # It only looked for limits.
                continue
            seconds = time.perf_counter() - started
            attempts.append(Attempt(name=method, status=str(error), gap=gap, seconds=seconds))
            continue
        attempts += found.attempts
        if best is None or found.gap(options.tolerance) < gap:
            best, gap = found, found.gap(options.tolerance)
        interrupted = any(attempt.status == "interrupted" for attempt in found.attempts)
        if gap <= options.tolerance or interrupted or not options.seconds_left:
            break
    if best is None:
        raise failures[-1 if problem.limits is None else 0]
    return best._replace(attempts=tuple(attempts))


def _module(method: str) -> Any:
    return import_module(MODULES[method])

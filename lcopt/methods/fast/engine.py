"""Run the fast method's searches, and gather what the checker makes of them."""

import math
import time

from lcopt.check.claims import Replayed
from lcopt.check.problem import Problem
from lcopt.check.survival import check_alive
from lcopt.errors import SolverError, UnsupportedError
from lcopt.methods.fast import conflict
from lcopt.methods.fast.budgets import best_plan, feasible_plan
from lcopt.methods.fast.duals import duals_of
from lcopt.methods.fast.fairness import fairest_plan
from lcopt.methods.fast.lowered import Plan, kept_over_horizon
from lcopt.methods.fast.stages import NoScheduleError, Stages
from lcopt.methods.fast.watch import Watch
from lcopt.methods.interface import Finding, Options, UnboundedError, Verdict
from lcopt.results.solution import Attempt
from lcopt.system.link import losses_of

#: The share of the objective that a stage may lose, where only a budget or a cycle needs prices.
_ACCURACY_TO_DECIDE = 1e-9

_STOPPED = {
    "time limit": "The solve was cut short by its time limit.",
    "interrupted": "The solve was cut short by Ctrl-C.",
    "out of memory": "The solve was cut short for lack of memory; timing='interleaved' needs less.",
}


class _EndlessStartError(UnboundedError, UnsupportedError):
    """A free start earns without end, so that there is no best schedule for this method to find."""


def run(problem: Problem, options: Options) -> Finding:
    """Solve a problem whose physics is a shipped one."""
    # Aiming well inside the tolerance costs little, since the stages converge superlinearly.
    tolerance, accuracy = options.tolerance, min(max(options.tolerance / 1000, 1e-13), 1e-6)
    with Watch(options, problem.horizon.frames) as watch:
        stages = Stages(problem, accuracy, watch)
        if not problem.rules and _is_unbounded(stages):
            raise _EndlessStartError(_endless_start("so the objective is unbounded"))
        best = _attempt(stages, tolerance)
        if best.gap(tolerance) > tolerance and not watch.stopped:
            # The repair shares out its allowance by an estimated worth, which can be too high.
            first, second = best, _attempt(Stages(problem, accuracy / 30, watch), tolerance)
            best = min(second, first, key=lambda each: each.gap(tolerance))
            best = best._replace(attempts=first.attempts + second.attempts, reason=second.reason)
    if _has_endless_start(stages) and best.gap(tolerance) > tolerance and not watch.stopped:
        finding = "the fast method finds no level above which energy is worthless"
        raise UnsupportedError(_endless_start(finding))
    return best


def decide(problem: Problem, options: Options) -> Verdict:
    """Return whether any schedule keeps the rules of such a problem."""
    watch = Watch(options, problem.horizon.frames)
    return conflict.decide(Stages(problem, _ACCURACY_TO_DECIDE, watch, loose=True))


def _endless_start(finding: str) -> str:
    return (
        f"The start is free and the battery has no capacity limit, and {finding}. Give the "
        "battery a capacity, or add rules.cyclic() or rules.peak_power()."
    )


def _has_endless_start(stages: Stages) -> bool:
    problem = stages.problem
    return math.isinf(problem.fullest_start) and not stages.limits.cyclic


def _is_unbounded(stages: Stages) -> bool:
    """Whether a free start can earn without end, under no rules."""
    if not _has_endless_start(stages):
        return False
    instance, limits = stages.instance, stages.limits
    earns = instance.gain * limits.weight * instance.link.channel.mean_gain > 0
    endless = math.isinf(losses_of(instance.link).peak_discharge) and not limits.wear
    return endless and bool(earns.all() if limits.max_min else earns.any())


def _attempt(stages: Stages, tolerance: float) -> Finding:
    """Make one attempt, in which each stage may lose about `stages.accuracy` of the objective."""
    started, problem, watch, own = time.perf_counter(), stages.problem, stages.watch, stages.own
    try:
        plan, proof = fairest_plan(stages) if stages.limits.max_min else best_plan(stages)
        found = _checked(stages, plan) or _checked(stages, feasible_plan(stages))
    except NoScheduleError as failure:
        check_alive(problem.horizon, free_start=problem.free_start)
        if error := conflict.explain(stages, failure):
            raise error from None
        if own and failure.refutation:
            raise own.refusal() from None
        found = None
    if found is None:
        cause = _STOPPED.get(watch.stopped or "", "The rules may be just on the edge of holding.")
        raise SolverError(f"The fast method found no schedule that keeps the rules. {cause}")

    duals = duals_of(stages, found.schedule, proof) if problem.rules else {}
    finding = Finding(found, proof.bound, "fast", duals=duals)
    if own:
        if (kept := own.carried(found)) is None:
            raise own.refusal(found)
        finding = Finding(kept, own.carried(proof.bound), "fast", duals=own.duals(duals))
    gap, seconds = finding.gap(tolerance), time.perf_counter() - started
    status = watch.stopped or f"finished; {stages.repaired:,} frames repaired"
    attempt = Attempt(
        name="fast", status=status, gap=gap, seconds=seconds, iterations=stages.iterations
    )
    reason = _STOPPED[watch.stopped] if watch.stopped and gap > tolerance else None
    return finding._replace(attempts=(attempt,), reason=reason)


def _checked(stages: Stages, plan: Plan) -> Replayed | None:
    """Return a plan's replay, or None if it breaks the physics or a rule."""
    played, store = stages.play(plan), stages.lowered.store
    if stages.lowered.trades and not played.replayed:
        played = stages.play(plan, close_cycle=True)
    if _has_endless_start(stages):  # Start with no more than is needed.
        needed = played.totals.drawn + max(float(store.floor.max()), store.final_floor)
        plan.level[0] = min(2 * needed / kept_over_horizon(stages.instance), plan.level[0])
        played = stages.play(plan)
    return played.replayed

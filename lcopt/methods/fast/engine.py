"""Run the fast method's searches, and make a `Solution` of what the checker says."""

import dataclasses
import functools
import math
import time
from typing import Any

from lcopt.check.claims import proven_gap, zero_optimum_reason
from lcopt.check.compiled_replay import keeps_totals
from lcopt.check.limits import Limits, lower_rules
from lcopt.check.survival import check_alive
from lcopt.errors import LcoptError, SolverError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.methods.fast import conflict
from lcopt.methods.fast.budgets import best_plan, feasible_plan
from lcopt.methods.fast.duals import duals_of
from lcopt.methods.fast.fairness import fairest_plan
from lcopt.methods.fast.problem import Plan, kept_over_horizon
from lcopt.methods.fast.stages import NoScheduleError, Played, Stages
from lcopt.methods.fast.watch import Watch
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution, amended

_STOPPED = {
    "time limit": "The solve was cut short by its time limit.",
    "interrupted": "The solve was cut short by Ctrl-C.",
    "out of memory": "The solve was cut short for lack of memory; timing='interleaved' needs less.",
}


def run(instance: Instance, options: Options) -> Solution:
    """Solve an instance whose physics is a shipped one, under rules that can be lowered."""
    limits = lower_rules(instance, options.constraints, options.objective, options.free_start)
    if options.free_start:
        instance = instance.starting_at(0.0)
    if not options.constraints and _is_unbounded(instance, limits):
        raise _endless_start("so the objective is unbounded")
    with Watch(options, instance.frames) as watch:
        solution = _solve(instance, limits, options, watch)
    if not options.constraints or watch.stopped:
        return solution
    asked = {name: getattr(options, name) for name in ("tolerance", "objective", "free_start")}
    cost = functools.partial(_rule_cost, instance, asked, solution.objective)
    return amended(solution, rule_cost=cost)


def _rule_cost(instance: Instance, asked: dict[str, Any], objective: float) -> float | None:
    """Return the optimum with no rules less `objective`, if that optimum is proven."""
    free = Options(progress=False, **asked)
    if _is_unbounded(instance, lower_rules(instance, {}, free.objective, free.free_start)):
        return math.inf
    try:
        solution = run(instance, free)
    except LcoptError:
        return None
    return max(solution.objective - objective, 0.0) if solution.certified else None


def _endless_start(finding: str) -> UnsupportedError:
    return UnsupportedError(
        f"The start is free and the battery has no capacity limit, and {finding}. Give the "
        "battery a capacity, or add rules.cyclic() or rules.peak_power()."
    )


def _is_unbounded(instance: Instance, limits: Limits) -> bool:
    """Whether a free start can earn without end, under no rules."""
    if not _has_endless_start(instance, limits):
        return False
    earns = instance.gain * limits.weight * instance.link.channel.mean_gain > 0
    endless = math.isinf(instance.link.battery.losses._peak_discharge) and not limits.wear
    return endless and bool(earns.all() if limits.max_min else earns.any())


def _solve(instance: Instance, limits: Limits, options: Options, watch: Watch) -> Solution:
    # Aiming well inside the tolerance costs little, since the stages converge superlinearly.
    accuracy = min(max(options.tolerance / 1000, 1e-13), 1e-6)
    best = _attempt(Stages(instance, limits, accuracy, watch), options)
    if not (best.certified or watch.stopped):
        # The repair shares out its allowance by an estimate of the worth, which can be too high.
        first, second = best, _attempt(Stages(instance, limits, accuracy / 30, watch), options)
        best = first if first.gap < second.gap else second
        best = dataclasses.replace(
            best, attempts=first.attempts + second.attempts, reason=second.reason
        )
    if _has_endless_start(instance, limits) and not (best.certified or watch.stopped):
        raise _endless_start("the fast method finds no level above which energy is worthless")
    return best


def _has_endless_start(instance: Instance, limits: Limits) -> bool:
    return limits.free_start and not limits.cyclic and math.isinf(instance.link.battery.capacity)


def _attempt(stages: Stages, options: Options) -> Solution:
    """Make one attempt, in which each stage may lose about `stages.accuracy` of the objective."""
    started, instance, limits, watch = (
        time.perf_counter(),
        stages.instance,
        stages.limits,
        stages.watch,
    )
    try:
        plan, proof = fairest_plan(stages) if limits.max_min else best_plan(stages)
        played = _checked(stages, plan) or _checked(stages, feasible_plan(stages))
    except NoScheduleError as failure:
        check_alive(instance, free_start=limits.free_start)
        if failure.proven and options.constraints:
            raise conflict.explain(stages, options.constraints, failure) from None
        played = None
    if played is None:
        cause = _STOPPED.get(watch.stopped or "", "The rules may be just on the edge of holding.")
        raise SolverError(f"The fast method found no schedule that keeps the rules. {cause}")

    schedule, totals, objective = played
    assert schedule.level is not None
    terms = totals.weighted + limits.wear * totals.drawn if limits.wear else 0.0
    upper = 0.0 if objective == 0 and abs(proof.bound) <= proof.rounding < math.inf else proof.bound
    gap = proven_gap(objective, upper, terms, options.tolerance)
    reason = zero_optimum_reason(objective, upper, terms, options.tolerance)
    if watch.stopped and gap > options.tolerance:
        reason = _STOPPED[watch.stopped]
    if limits.free_start:
        instance = instance.starting_at(float(schedule.level[0]))
    duals = duals_of(stages, options.constraints, schedule, proof) if options.constraints else {}
    status = watch.stopped or f"finished; {stages.repaired:,} frames repaired"
    seconds = time.perf_counter() - started
    return Solution(
        link=instance.link,
        harvest=instance.source,
        schedule=schedule,
        prices=proof.prices,
        bits=totals.bits,
        objective=objective,
        upper_bound=upper,
        gap=gap,
        tolerance=options.tolerance,
        method="fast",
        attempts=(
            Attempt(
                name="fast", status=status, gap=gap, seconds=seconds, iterations=stages.iterations
            ),
        ),
        duals=duals,
        reason=reason or (None if totals.bits else instance.silence),
    )


def _checked(stages: Stages, plan: Plan) -> Played | None:
    """Return a plan's replay, or None if it breaks the physics or a rule."""
    played, store = stages.play(plan), stages.problem.store
    if stages.problem.trades and not _keeps_rules(stages, played):
        played = stages.play(plan, close_cycle=True)
    if _has_endless_start(stages.instance, stages.limits):  # Start with no more than is needed.
        needed = played.totals.drawn + max(float(store.floor.max()), store.final_floor)
        plan.level[0] = min(2 * needed / kept_over_horizon(stages.instance), plan.level[0])
        played = stages.play(plan)
    return played if _keeps_rules(stages, played) else None


def _keeps_rules(stages: Stages, played: Played) -> bool:
    level, totals = played.schedule.level, played.totals
    return level is not None and totals.broken < 0 and keeps_totals(stages.limits, level, totals)

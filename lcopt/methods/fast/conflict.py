"""Decide whether rules can hold. If not, say which, where, and how far each must give."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lcopt.check.claims import RULE_SLACK, Refutation, Replayed
from lcopt.errors import InfeasibleError
from lcopt.methods.fast.budgets import feasible_plan
from lcopt.methods.fast.stages import NoScheduleError, Stages
from lcopt.methods.interface import Verdict
from lcopt.results.infeasible import ENDLESS, conflict_error
from lcopt.system.ready_made import Rule

#: The share by which an amount may exceed the least that is enough.
_PRECISION = 1e-7


def decide(stages: Stages) -> Verdict:
    """Return whether any schedule keeps the rules, without looking for the best one."""
    try:
        plan = feasible_plan(stages)
    except NoScheduleError as failure:
        refutation = stages.carried(failure.refutation)
        return Verdict(refutation, refutation and _stretch(failure))
    schedule, totals, _, found = stages.play(plan)
    assert schedule.level is not None
    # The replay's own slack grows with the harvest, and a size should not rest on it.
    carried = schedule.level.min() >= -RULE_SLACK * totals.drawn
    return Verdict(stages.carried(found) if carried else None)


def explain(stages: Stages, failure: NoScheduleError) -> InfeasibleError | None:
    """Return the error for rules that fail on a node that can stay alive, if that is proven."""
    asked, refutation, frame = stages.asked, failure.refutation, failure.frame
    if stages.own and refutation:
        # A rule that says more than its limits might fail sooner, or need no other to fail.
        refutation = (
            None if stages.own.left_out else _refutation(stages.under(asked.only(asked.rules)))
        )
    if refutation is None or not asked.rules:
        return None
    for name in asked.rules:
        others = refutation.problem.only(key for key in refutation.problem.rules if key != name)
        if others.rules:
            refutation = _refutation(stages.under(others)) or refutation
    few = stages.under(refutation.problem)
    for name in few.asked.rules if few.own else ():
        if (eased := few.under(few.asked.eased(name, 1.0)).own) and eased.left_out:
            return None  # A limit on a power that gives way by some joules is no longer one.
    trials = [trial for name in few.asked.rules for trial in _eased_just_enough(few, name)]
    if stages.lowered.trades:
        frame = _first_frame_of_a_cycle(stages, few)
    fullest = stages.instance.starting_at(stages.origin + stages.lowered.store.initial)
    return conflict_error(asked, refutation, trials, frame, fullest.why_silent(frame))


def _failure(stages: Stages) -> NoScheduleError | None:
    try:
        feasible_plan(stages)
    except NoScheduleError as failure:
        return failure
    return None


def _refutation(stages: Stages) -> Refutation | None:
    failure = _failure(stages)
    return None if failure is None else stages.carried(failure.refutation)


def _first_frame_of_a_cycle(stages: Stages, few: Stages) -> int | None:
    """Before the last frame, a cycle demands nothing."""
    rules = stages.problem.rules
    try:
        names = (name for name, rule in rules.items() if rule.statement.scope != "cycle")
        stages.under(stages.problem.only(names)).walk()
    except NoScheduleError as earlier:
        return earlier.frame
    budgeted = any(rule.statement.scope == "total" for rule in few.problem.rules.values())
    return None if budgeted else stages.instance.frames - 1


def _eased_just_enough(stages: Stages, name: str) -> Iterator[Replayed | Refutation | None]:
    """Yield the evidence on both sides of the least shift of one rule with which all can hold."""
    problem, rule = stages.asked, stages.asked.rules[name]
    guess = 1.0
    if isinstance(rule, Rule):
        guess = float(np.max(rule.limit)) or stages.instance.mean_power or 1.0
        if rule.statement.scope == "cycle":
            guess = stages.origin + stages.lowered.store.initial or guess
    low, high = _least(lambda shift: not _failure(stages.under(problem.eased(name, shift))), guess)
    for shift in (high, high * (1 + 10 * _PRECISION), low) if math.isfinite(high) else (low,):
        evidence = decide(stages.under(problem.eased(name, shift))).evidence
        if isinstance(evidence, Replayed | Refutation):
            yield evidence
        if isinstance(evidence, Replayed):
            return


def _least(holds: Callable[[float], bool], guess: float) -> tuple[float, float]:
    """Bracket the least x > 0 for which `holds`, to `_PRECISION`; it is infinite if none does."""
    low, high = 0.0, guess
    while not holds(high):
        if high >= ENDLESS:
            return high, math.inf
        low, high = high, high * max(4.0, high / guess)
    middle = high * (1 - _PRECISION)  # A floor often has to go altogether.
    while high - low > 1.01 * _PRECISION * high and high > 1e-30 * guess:
        low, high = (low, middle) if holds(middle) else (middle, high)
        middle = math.sqrt(low * high) if low else high / 16
    return low, high


def _stretch(failure: NoScheduleError) -> tuple[int, int] | None:
    """Return the shortest run of frames that holds all those with a price."""
    witness, frame = failure.witness, failure.frame
    if witness is None:
        return None if frame is None else (frame, frame)
    priced = np.flatnonzero((witness.prices > 0).any(axis=1) | (witness.bit_prices > 0))
    if not priced.size:
        return None if frame is None else (frame, frame)
    gaps = np.diff(priced, append=priced[0] + len(witness.prices))
    widest = int(gaps.argmax()) if witness.multipliers.cyclic and gaps.max() > gaps[-1] else -1
    return int(priced[(widest + 1) % priced.size]), int(priced[widest])

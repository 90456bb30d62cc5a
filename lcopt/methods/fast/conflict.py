"""Say which rules cannot hold together, where they first fail, and how far each must give."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lcopt import rules as ready_made
from lcopt.check.limits import FLOORS, lower_rules
from lcopt.errors import InfeasibleError
from lcopt.methods.fast.budgets import feasible_plan
from lcopt.methods.fast.stages import NoScheduleError, Stages
from lcopt.results.infeasible import conflict_error

Rules = Mapping[str, Any]

#: The share by which an amount may exceed the least that is enough.
_PRECISION = 1e-7


def explain(stages: Stages, rules: Rules, failure: NoScheduleError) -> InfeasibleError:
    """Return the error for rules that are proven infeasible, on a node that can stay alive."""
    kept = dict(rules)
    for name in rules:
        others = {key: rule for key, rule in kept.items() if key != name}
        if others and not _can_hold(stages, others):
            kept = others
    conflict = {name: _least_shift(stages, kept, name) for name in kept}
    instance = stages.instance.starting_at(stages.problem.store.initial)
    return conflict_error(instance, rules, conflict, _first_frame(stages, kept, failure))


def _first_frame(stages: Stages, conflict: Rules, failure: NoScheduleError) -> int | None:
    if not stages.problem.trades:
        return failure.frame
    try:  # Before the last frame, a cycle demands nothing.
        stages.under(stages.limits._replace(cyclic=False)).walk()
    except NoScheduleError as earlier:
        return earlier.frame
    budgeted = any(rule.kind in ("mean_power", "battery_throughput") for rule in conflict.values())
    return None if budgeted else stages.instance.frames - 1


def _can_hold(stages: Stages, rules: Rules, cycle_slack: float = 0.0) -> bool:
    limits = lower_rules(stages.instance, rules, None, stages.limits.free_start)
    try:
        feasible_plan(stages.under(limits), cycle_slack)
    except NoScheduleError:
        return False
    return True


def _least_shift(stages: Stages, rules: Rules, name: str) -> float:
    """Return the least shift of one rule's argument with which `rules` can hold."""
    rule, start = rules[name], stages.problem.store.initial
    if rule.kind == "cyclic" and stages.limits.free_start:
        return _least(lambda shift: _can_hold(stages, rules, shift), start)
    if rule.kind == "cyclic":
        rule = ready_made.final_reserve(start)
    argument, value = next(iter(rule.arguments.items()))

    def holds(shift: float) -> bool:
        moved = np.maximum(value - shift, 0.0) if rule.kind in FLOORS else value + shift
        moved = np.minimum(moved, 1.0) if rule.kind == "duty_cycle" else moved
        arguments = {**rule.arguments, argument: moved if np.ndim(moved) else float(moved)}
        return _can_hold(stages, {**rules, name: dataclasses.replace(rule, arguments=arguments)})

    return _least(holds, float(np.max(value)) or stages.instance.mean_power or 1.0)


def _least(holds: Callable[[float], bool], guess: float) -> float:
    """Return the least x > 0 for which `holds`, to `_PRECISION`; infinite if there is none."""
    low, high = 0.0, guess
    while not holds(high):
        if high > 1e60 * guess:
            return math.inf
        low, high = high, high * max(4.0, high / guess)
    middle = high * (1 - _PRECISION)  # A floor often has to go altogether.
    while high - low > 1.01 * _PRECISION * high and high > 1e-30 * guess:
        low, high = (low, middle) if holds(middle) else (middle, high)
        middle = math.sqrt(low * high) if low else high / 16
    return high

"""Hold each of lcopt's answers to a truth from the plain model.

Each function returns the false claim in words, or None. They read only public attributes.
"""

import functools
import math
import re

import numpy as np

from tests.claims import plain
from tests.claims.plain import FAILS, HOLDS

#: How far the plain model's optimum may be from the true one, for an optimum of about 1.
NOISE = 2e-7
#: The default tolerance of a proof.
TOLERANCE = 1e-6


def _noise(value):
    return NOISE * (1 + abs(value)) if math.isfinite(value) else 0.0


def false_bound(answer, objective, least, most):
    """Judge a bound and a certificate. The optimum is known to lie from `least` to `most`."""
    if answer.upper_bound < least - _noise(least):
        return f"an upper bound of {answer.upper_bound:.9g} under the optimum of {least:.9g}"
    room = TOLERANCE * abs(objective) + _noise(objective)
    if answer.certified and not least - room <= objective <= most + room:
        return f"a certified {objective:.9g} where the optimum is {least:.9g}"
    return None


def _false_figures(answer, played):
    for name in ("bits", "objective"):
        said, true = getattr(answer, name), getattr(played, name)
        if not abs(said - true) <= _noise(true):
            return f"{name} of {said:.9g} for a schedule that gives {true:.9g}"
    return None


def false_schedule(problem, solution):
    """Judge the schedule of a `Solution`, and what is said to come of it."""
    if problem.free_start:
        problem = problem.but(initial=solution.link.battery.initial)
    if (shape := solution.schedule.layer_power.shape) != (len(problem.harvest), len(problem.gains)):
        return f"a schedule for {shape[0]} frames and {shape[1]} layers"
    played = plain.replay(problem, solution.schedule)
    for what, excess in (("the physics", played.physics), ("a rule", played.rules)):
        if not excess <= FAILS:
            return f"a schedule that breaks {what} by {excess:.3g}"
    if not np.allclose(solution.schedule.level, played.view.level, rtol=0, atol=FAILS):
        return f"the levels {solution.schedule.level} for a schedule that has {played.view.level}"
    return _false_figures(solution, played)


def false_solution(problem, solution, optimum):
    return false_schedule(problem, solution) or false_bound(
        solution, solution.objective, optimum, optimum
    )


@functools.cache
def _shortfall(problem, names, relaxed=None, amount=0.0):
    rules = {name: problem.rules[name] for name in names}
    if relaxed:
        rules[relaxed] = rules[relaxed].relaxed(amount)
    return plain.shortfall(problem.but(rules=rules))


def false_conflict(problem, error, optimum):
    """Judge an `InfeasibleError` of `solve`, the rules that it blames, and its amounts."""
    if optimum > -math.inf:
        return f"infeasible, where the optimum is {optimum:.9g}"
    names = tuple(sorted(error.conflict))
    if names and _shortfall(problem, names) < HOLDS:
        return f"a conflict of {names}, which can hold"
    for name, amount in error.conflict.items():
        modest = "at least" in str(error) and not re.search(rf"'{name}' by \d", str(error))
        if math.isfinite(amount) and not modest:
            missed = _shortfall(problem, names, name, round(amount, 7))
            if missed > FAILS:
                return f"relaxing {name!r} by {amount:.6g}, which leaves {missed:.3g} missing"
    return None


def false_report(report, played, optimum):
    """Judge a `Report` on a schedule that the plain model has played."""
    if report.feasible and played.broken > FAILS:
        return f"feasible, for a schedule that is out by {played.broken:.3g}"
    if not report.feasible and played.broken < HOLDS / 10:
        return f"not feasible, for a sound schedule: {report.violations[0]}"
    claim = _false_figures(report, played) if played.physics < HOLDS else None
    return claim or false_bound(report, played.objective, optimum, optimum)


def false_size(problem, sized, least):
    """Judge a `Size`. The `problem` has a rule for the bits that are due."""
    if not sized.lower_bound <= least * (1 + FAILS) or not sized.value >= least * (1 - FAILS):
        return f"a size in [{sized.lower_bound:.7g}, {sized.value:.7g}], where it is {least:.7g}"
    if sized.certified and sized.value > least * (1 + FAILS) / (1 - sized.tolerance):
        return f"a certified size of {sized.value:.7g}, where it is {least:.7g}"
    return false_schedule(problem.sized(sized.quantity, sized.value), sized.solution)

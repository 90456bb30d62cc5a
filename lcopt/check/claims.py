"""What the checker has shown about a problem, and what `certified` means.

A method offers witnesses: a schedule, prices and multipliers. Only this package turns them into a
`Replayed`, a `Bound` or a `Refutation`, each of which names its problem, and every claim that
reaches a user is made of those.

- The objective lies within the tolerance of its bound, on either side, relative to |bound|.
- An entry of a rule holds if moving each field and variable by `RULE_SLACK` of its size would make
  it hold. A level's size is the energy that has moved until then, plus the lesser of the level and
  one frame's energy. Any other field's size is its value.
- An optimum of 0 has no relative gap. It is certified if the objective and the bound are both
  within the tolerance of 0, measured against the objective's terms: how far it moves when its
  fields and variables move by their sizes.
"""

import math
from typing import NamedTuple

from lcopt.check.problem import Problem
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule

#: The gap that is asked for by default.
TOLERANCE = 1e-6

#: The share of its size by which a field or a variable may move to make a rule hold.
RULE_SLACK = 1e-8

#: The share of a number that one operation may round away.
EPSILON = 2.0**-52

#: Up to this share of its bound, an objective above the bound is the rounding of two sums.
_ROUNDING = 1e-12

#: A bound that is 0 but for its rounding counts as 0 only if that rounding is under this share of
#: what the objective could be. Otherwise huge prices that cancel would prove any optimum to be 0.
NEGLIGIBLE = 1e-10


class Replayed(NamedTuple):
    """A schedule that keeps the physics and every rule of `problem`.

    Attributes:
        schedule: With its replayed level, whose first entry is the start.
        bits: The expected bits.
        objective: Its value.
        terms: The objective's terms; 0 for one in which nothing can cancel.
    """

    problem: Problem
    schedule: Schedule
    bits: float
    objective: float
    terms: float = 0.0


class Bound(NamedTuple):
    """No schedule of `problem` has an objective above `value`.

    Attributes:
        prices: The prices of energy behind it, shape (K, phases) or (K, 1).
        rounding: If the value is 0 but for a negligible rounding, that rounding; else 0.
    """

    problem: Problem
    value: float
    prices: Array
    rounding: float = 0.0


class Refutation(NamedTuple):
    """No schedule keeps the rules of `problem`."""

    problem: Problem


def bound_from_sum(
    problem: Problem, prices: Array, total: float, rounding: float, weight: float = 1.0
) -> Bound:
    """Return the bound of a sum with that `rounding`, on bits of at most `weight` each."""
    if not math.isfinite(total + rounding):
        return Bound(problem, math.inf, prices)
    if abs(total) <= rounding <= NEGLIGIBLE * weight * problem.physics.bits_in_play:
        return Bound(problem, total, prices, rounding)
    return Bound(problem, total + rounding * (rounding > _ROUNDING * abs(total)), prices)


def upper_of(problem: Problem, bound: Bound | None, objective: float = math.nan) -> float:
    """Return what `bound` proves about `problem`, which has a schedule with that `objective`."""
    if bound is None or bound.problem is not problem:
        return math.inf
    return 0.0 if objective == 0 and bound.rounding else bound.value + bound.rounding


def gap_of(found: Replayed | None, bound: Bound | None, tolerance: float) -> float:
    """Return the gap that is proven; infinite without a schedule, or without a bound."""
    if found is None:
        return math.inf
    upper = upper_of(found.problem, bound, found.objective)
    return proven_gap(found.objective, upper, found.terms, tolerance)


def signed_gap(objective: float, upper: float) -> float:
    """Return (upper − objective)/|upper|, which is negative if the objective passes the bound.

    Examples:
        >>> signed_gap(3.0, 4.0), signed_gap(0.0, 0.0), signed_gap(3.0, math.inf)
        (0.25, 0.0, inf)
    """
    if not (math.isfinite(upper) and math.isfinite(objective)):
        return math.inf
    if upper == objective:
        return 0.0
    return (upper - objective) / abs(upper) if upper else math.copysign(math.inf, -objective)


def proven_gap(
    objective: float, upper: float, terms: float = 0.0, tolerance: float = TOLERANCE
) -> float:
    """Return the gap to report for a feasible schedule that keeps every rule.

    Args:
        objective: The replayed objective.
        upper: Its bound. One that the objective passes by more than `TOLERANCE` proves nothing.
        terms: The objective's terms on that schedule. They matter only near an optimum of 0.
        tolerance: The gap that was asked for.

    Examples:
        >>> proven_gap(3.0, 4.0), proven_gap(5.0, 4.0), proven_gap(-1e-9, 0.0, terms=1.0)
        (0.25, inf, 1e-09)
    """
    if is_zero_optimum(objective, upper, terms, tolerance):
        return max(abs(objective), abs(upper)) / terms
    gap = signed_gap(objective, upper)
    if gap < -TOLERANCE:
        return math.inf
    return 0.0 if -_ROUNDING <= gap <= 0 else abs(gap)


def is_zero_optimum(objective: float, upper: float, terms: float, tolerance: float) -> bool:
    """Whether the gap is measured against `terms`, because the optimum is 0 as far as they tell."""
    near_zero = abs(objective) <= tolerance * terms and abs(upper) <= tolerance * terms
    relative = abs(signed_gap(objective, upper)) <= min(tolerance, TOLERANCE)
    return near_zero and not relative and math.isfinite(terms)


def zero_optimum_reason(
    objective: float, upper: float, terms: float, tolerance: float
) -> str | None:
    """Return the sentence that gives the absolute distance, if `is_zero_optimum` holds."""
    if not is_zero_optimum(objective, upper, terms, tolerance):
        return None
    return (
        f"The optimum is 0 as far as the objective's terms of {terms:.3g} can tell, so the gap is "
        f"measured against them. The objective is within {abs(upper - objective):.2g} of its bound."
    )


def is_certified(gap: float, tolerance: float) -> bool:
    """Whether a gap from `proven_gap` earns the certificate."""
    return bool(gap <= tolerance)

"""What `certified` means. Every method and `lcopt.verify` judge by these functions.

- The objective lies within the tolerance of its bound, on either side, relative to |bound|.
- Each entry of a rule holds to `RULE_SLACK` of its terms: the constants, fields and variables
  that it reads, at their values on the schedule. A level counts as the energy that has entered
  and left the cell, and not as what it holds.
- An optimum of 0 has no relative gap. It is certified if the objective and the bound are both
  within the tolerance of 0, measured against the objective's terms.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from lcopt.system.checks import Array

#: The gap that is asked for by default.
TOLERANCE = 1e-6

#: An entry of a rule holds if it is broken by at most this share of its terms.
RULE_SLACK = 1e-8

#: Up to this share of its bound, an objective above the bound is the rounding of two sums.
_ROUNDING = 1e-12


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
        terms: The sum of the sizes of the objective's terms on that schedule. It matters only
            where terms of both signs can cancel to an optimum of 0.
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


def broken_share(excess: ArrayLike, terms: ArrayLike) -> Array:
    """Return each entry's excess as a share of its terms. It holds up to `RULE_SLACK`."""
    excess = np.nan_to_num(np.asarray(excess, dtype=float), nan=np.inf, posinf=np.inf)
    with np.errstate(all="ignore"):
        return np.where(excess > 0, np.nan_to_num(excess / terms, nan=np.inf, posinf=np.inf), 0.0)

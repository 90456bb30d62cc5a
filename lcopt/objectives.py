"""Ready-made objectives, for `lcopt.solve(link, harvest, objective=...)`, which maximises them.

Each is a function of the view, as your own would be, and is measured in bits.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
from numpy.typing import ArrayLike

from lcopt.convex.arguments import PerFrame, per_frame, spread
from lcopt.convex.view import View
from lcopt.system import checks

__all__ = ["bits_less_wear", "max_min_fairness", "proportional_fairness", "weighted_bits"]

_Objective = Callable[[View], cp.Expression]


def max_min_fairness() -> _Objective:
    """The expected bits of the worst frame."""
    return _max_min_fairness


def _max_min_fairness(v: View) -> cp.Expression:
    return cp.min(v.frame_bits)


def proportional_fairness() -> _Objective:
    """The geometric mean of the frames' expected bits, which peaks where their Σ log does."""
    return _proportional_fairness


def _proportional_fairness(v: View) -> cp.Expression:
    return cp.geo_mean(v.frame_bits, approx=False)


def weighted_bits(weights: ArrayLike) -> _Objective:
    """The sum of each frame's expected bits times its weight; give one weight for each frame."""
    return partial(_weighted_bits, weights=per_frame("weights", weights))


def _weighted_bits(v: View, weights: PerFrame) -> cp.Expression:
    return spread("weights", weights, v.frames) @ v.frame_bits


def bits_less_wear(cost: float) -> _Objective:
    """The expected bits, less `cost`, bit/J, for the energy drawn from the cell."""
    return partial(_bits_less_wear, cost=checks.number("cost", cost, "bit/J"))


def _bits_less_wear(v: View, cost: float) -> cp.Expression:
    return cp.sum(v.frame_bits) - cost * cp.sum(v.drawn)

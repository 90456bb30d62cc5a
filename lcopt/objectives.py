"""Ready-made objectives, for `lcopt.solve(link, harvest, objective=...)`, which maximises them.

Each is a value that can be compared and saved, and a function of the view, as your own would be.
All are measured in bits.
"""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from lcopt.system import checks
from lcopt.system.per_frame import PerFrame, per_frame, spread
from lcopt.system.ready_made import ReadyMade

if TYPE_CHECKING:
    from lcopt.check.view import View

__all__ = ["bits_less_wear", "max_min_fairness", "proportional_fairness", "weighted_bits"]


def max_min_fairness() -> ReadyMade:
    """The expected bits of the worst frame.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.max_min_fairness()
        >>> round(lcopt.solve(link, [1.0, 15.0], objective=goal).objective, 3)
        1.0
    """
    return ReadyMade("max_min_fairness", {}, _max_min_fairness)


def _max_min_fairness(v: "View") -> Any:
    return v.frame_bits.min()


def proportional_fairness() -> ReadyMade:
    """The geometric mean of the frames' expected bits, which peaks where their Σ log does.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.proportional_fairness()
        >>> round(lcopt.solve(link, [1.0, 15.0], objective=goal).objective, 3)  # √(1·4)
        2.0
    """
    return ReadyMade("proportional_fairness", {}, _proportional_fairness)


def _proportional_fairness(v: "View") -> Any:
    import cvxpy as cp

    return cp.geo_mean(v.frame_bits, approx=False)


def weighted_bits(weights: ArrayLike) -> ReadyMade:
    """The sum of each frame's expected bits times its weight; give one weight for each frame.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.weighted_bits([4.0, 1.0])
        >>> round(lcopt.solve(link, [8.0, 0.0], objective=goal).objective, 3)  # 4·3 + 1·1
        13.0
    """
    return ReadyMade("weighted_bits", {"weights": per_frame("weights", weights)}, _weighted_bits)


def _weighted_bits(v: "View", weights: PerFrame) -> Any:
    return spread("weights", weights, v.frames) @ v.frame_bits


def bits_less_wear(cost: float) -> ReadyMade:
    """The expected bits, less `cost`, bit/J, for the energy drawn from the cell.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.bits_less_wear(2.0)
        >>> round(lcopt.solve(link, [7.0, 0.0], objective=goal).objective, 3)  # nothing is stored
        3.0
    """
    return ReadyMade(
        "bits_less_wear", {"cost": checks.number("cost", cost, "bit/J")}, _bits_less_wear
    )


def _bits_less_wear(v: "View", cost: float) -> Any:
    return v.frame_bits.sum() - cost * v.drawn.sum()

"""Ready-made objectives, for `lcopt.solve(link, harvest, objective=...)`, which maximises them.

Each is a value that can be compared and saved, and a function of the view, as your own would be.
All are measured in bits.
"""

from numpy.typing import ArrayLike

from lcopt.system import checks
from lcopt.system.per_frame import limit_by_frame
from lcopt.system.ready_made import Objective

__all__ = ["bits_less_wear", "max_min_fairness", "proportional_fairness", "weighted_bits"]


def max_min_fairness() -> Objective:
    """The expected bits of the worst frame.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.max_min_fairness()
        >>> round(lcopt.solve(link, [1.0, 15.0], objective=goal).objective, 3)
        1.0
    """
    return Objective("max_min_fairness", {}, "min", "worst frame")


def proportional_fairness() -> Objective:
    """The geometric mean of the frames' expected bits, which peaks where their Σ log does.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.proportional_fairness()
        >>> round(lcopt.solve(link, [1.0, 15.0], objective=goal).objective, 3)  # √(1·4)
        2.0
    """
    return Objective("proportional_fairness", {}, "geometric mean", "geometric mean of the frames")


def weighted_bits(weights: ArrayLike) -> Objective:
    """The sum of each frame's expected bits times its weight; give one weight for each frame.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.weighted_bits([4.0, 1.0])
        >>> round(lcopt.solve(link, [8.0, 0.0], objective=goal).objective, 3)  # 4·3 + 1·1
        13.0
    """
    arguments = {"weights": limit_by_frame("weights", weights)}
    return Objective("weighted_bits", arguments, "sum", "weighted sum")


def bits_less_wear(cost: float) -> Objective:
    """The expected bits, less `cost`, bit/J, for the energy drawn from the cell.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> goal = lcopt.objectives.bits_less_wear(2.0)
        >>> round(lcopt.solve(link, [7.0, 0.0], objective=goal).objective, 3)  # nothing is stored
        3.0
    """
    arguments = {"cost": checks.number("cost", cost, "bit/J")}
    return Objective("bits_less_wear", arguments, "sum", "total less wear")

"""Bisection to the last bit, for curves that have no closed-form inverse."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lcopt.system.checks import Array

#: Bounds of a search, far enough inside the range of a float that their squares are too.
SMALLEST, LARGEST = 1e-150, 1e150


def bracket(
    reached: Callable[[Array], NDArray[np.bool_]], low: ArrayLike, high: ArrayLike
) -> tuple[Array, Array]:
    """Return the neighbouring floats between which `reached` turns from False to True.

    Floats that are not negative sort as their bit patterns do, so 63 halvings of the pattern
    find the place at any scale. `low` and `high` are broadcast, and searched element by element.
    """
    below, above = (
        np.array(end, dtype=np.float64).view(np.int64) for end in np.broadcast_arrays(low, high)
    )
    with np.errstate(all="ignore"):
        for _ in range(63):
            middle = np.asarray(below + (above - below) // 2)
            done = reached(middle.view(np.float64))
            below, above = np.where(done, below, middle), np.where(done, middle, above)
    return below.view(np.float64), above.view(np.float64)

"""The worth of the energy left after a frame: concave, rising and piecewise linear.

Chords lie below a concave function, so a table never overstates what it samples. The chords on
both sides of an interval, extended, lie above the function, which bounds the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcopt.online.conditions import Conditions
from lcopt.online.laws import Chain, Indices
from lcopt.system.checks import Array

#: A larger battery is planned as if it held this many cycles of the best harvest.
_MOST_CYCLES = 1000

_MOST_KNOTS = 50_000
_MOST_PASSES = 30


class Worth(NamedTuple):
    """Bits to come as a function of the level, with one row for each outlook on the harvest.

    Attributes:
        knots: Levels, J, ascending from 0 or from the reserve, shape (L,).
        values: Bits at the knots, shape (rows, L).
        slopes: bit/J to the right of each knot, shape (rows, L). The last holds without end.
    """

    knots: Array
    values: Array
    slopes: Array

    @classmethod
    def nothing(cls, rows: int = 1) -> "Worth":
        """Energy left is of no use."""
        return cls(np.zeros(1), np.zeros((rows, 1)), np.zeros((rows, 1)))

    @classmethod
    def through(cls, knots: Array, values: Array) -> "Worth":
        """The least concave, rising functions at or above `values`, shape (rows, L)."""
        from scipy.optimize import isotonic_regression

        slopes, heights = np.zeros(values.shape), np.array(values, order="C")
        if knots.size > 1:
            widths = np.diff(knots)
            for row, chords in zip(slopes, np.diff(values) / widths, strict=True):
                row[:-1] = isotonic_regression(chords, weights=widths, increasing=False).x
            slopes[:, -1] = slopes[:, -2]
            np.maximum(slopes, 0.0, out=slopes)
            heights[:, 1:] = values[:, :1] + np.cumsum(slopes[:, :-1] * widths, axis=1)
        return cls(np.array(knots), heights, slopes)


def chord_errors(knots: Array, values: Array) -> Array:
    """Bound how far rising concave functions, (rows, L), lie above each chord; (rows, L − 1)."""
    widths = np.diff(knots)
    slopes = np.diff(values) / widths
    after = np.maximum(-np.diff(slopes, append=0.0), 0.0)
    before = np.full(slopes.shape, np.inf)
    before[:, 1:] = after[:, :-1]
    with np.errstate(divide="ignore", over="ignore"):
        return widths / (1 / before + 1 / after)


def neighbours(knots: Array, level: Array) -> tuple[Indices, Indices, Array]:
    """Return the knots below and above each level, and the weight of the one above."""
    place = np.interp(level, knots, np.arange(knots.size))
    below = place.astype(np.intp)
    return below, np.minimum(below + 1, knots.size - 1), place - below


def highest_level(now: Conditions, chain: Chain) -> float:
    """Return the highest level that a policy for an endless horizon plans for, J."""
    reach = _MOST_CYCLES * chain.slots * now.most_rise(chain)
    return min(now.capacity, now.link.battery.initial + now.reserve + reach)


def level_scale(now: Conditions, rise: float) -> float:
    """Return the level, J, above which a table's knots may thin out.

    Near the floor they must tell apart what a few frames of the sleep load take.
    """
    return min(rise or math.inf, 30 * now.length * now.load) if now.load else rise


def knots_between(floor: float, top: float, scale: float, count: int = 17) -> Array:
    """Return knots from `floor` to `top`: even for about `scale`, and geometric above that.

    If the floor is not under the top, it is the only knot.
    """
    if top <= floor:
        return np.full(1, float(floor))
    span = top - floor
    scale = scale if scale > 0 else span
    above = scale * np.expm1(np.linspace(0.0, np.log1p(span / scale), count))
    above[-1] = span
    return np.unique(np.minimum(floor + above, top))


def refine(
    sample: Callable[[Array], Array], knots: Array, *, absolute: float = 0.0, relative: float = 0.0
) -> tuple[Array, Array, float]:
    """Add knots until no chord of rising concave functions errs by more than is allowed.

    Args:
        sample: From n points to the functions' values, shape (rows, n).
        knots: Where to start, ascending.
        absolute: The error allowed everywhere.
        relative: The error allowed besides, as a share of the value.

    Returns:
        The knots, (L,); the values, (rows, L); and a bound on the error that is left.
    """
    values = sample(knots)
    if knots.size == 1:
        return knots, values, 0.0
    for _ in range(_MOST_PASSES):
        allowed = absolute + max(relative, 1e-13) * abs(values[:, 1:]) + np.finfo(float).tiny
        excess = np.minimum(chord_errors(knots, values), 64 * allowed) / allowed
        added = np.maximum(np.ceil(np.sqrt(excess.max(axis=0))).astype(np.intp) - 1, 0)
        added[np.diff(knots) < 1e-9 * knots[1:]] = 0
        if not added.any() or knots.size > _MOST_KNOTS:
            break
        interval = np.repeat(np.arange(added.size), added)
        step = np.arange(interval.size) - (np.cumsum(added) - added)[interval] + 1
        new = knots[interval] + np.diff(knots)[interval] * step / (added[interval] + 1)
        values = np.insert(values, interval + 1, sample(new), axis=1)
        knots = np.insert(knots, interval + 1, new)
    return knots, values, float(chord_errors(knots, values).max())

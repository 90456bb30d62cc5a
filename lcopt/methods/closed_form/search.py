"""Split one resource between two uses, and keep the prices that prove the split is best."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from lcopt.methods.closed_form.tradeoff import Point

#: The relative gap at which a search stops.
_PRECISION = 1e-12

#: Prices that differ by less than this share are meant to be equal.
_TIE = 1e-12

_MOST_STEPS = 200

#: How long each point is used for, s.
Stints = tuple[tuple[float, Point], ...]


class Split(NamedTuple):
    """The best use of a resource when `amount` of it passes from one use to the other.

    Attributes:
        amount: What is passed, in J or s.
        bits: The bits of both uses. They are concave in the amount.
        gain: What one more unit would bring where it arrives, bits.
        cost: What it would lose where it leaves, bits.
        prices: The prices of energy that prove `bits`, `gain` and `cost`, bit/J.
        stints: What each of the two uses does.
    """

    amount: float
    bits: float
    gain: float
    cost: float
    prices: tuple[float, ...]
    stints: tuple[Stints, Stints]


def best_split(split: Callable[[float], Split], low: Split, most: float) -> Split:
    """Return the best split of an amount from `low.amount` to `most`.

    The tangents at the two ends of a bracket bound the optimum. A secant step on gain against
    cost closes in fast where the bits are smooth, and a step to where the tangents meet does so
    at a kink. The prices of the two ends are then averaged so that gain equals cost. The dual
    bound is convex in the prices, so that average proves the height at which the tangents meet.
    """
    if low.gain <= low.cost or most <= low.amount:
        return low
    high = split(most)
    if high.gain >= high.cost:
        return high
    older, newer, last_gap = low, high, inf
    for _ in range(_MOST_STEPS):
        rise, fall = low.gain - low.cost, high.cost - high.gain
        width, best = high.amount - low.amount, max(low.bits, high.bits)
        step = (high.bits - low.bits + fall * width) / (rise + fall)
        gap = low.bits + rise * step - best
        if gap <= _PRECISION * best:
            break
        amount = _secant(older, newer) if gap < last_gap / 2 else inf
        if not low.amount < amount < high.amount:
            amount = low.amount + step
        if not low.amount < amount < high.amount:
            break
        older, newer, last_gap = newer, split(amount), gap
        if newer.gain == newer.cost:
            return newer
        low, high = (newer, high) if newer.gain > newer.cost else (low, newer)

    rise, fall = low.gain - low.cost, high.cost - high.gain
    near, far = fall / (rise + fall), rise / (rise + fall)
    prices = tuple([near * a + far * b for a, b in zip(low.prices, high.prices, strict=True)])
    worth = near * low.gain + far * high.gain
    chosen = low if low.bits >= high.bits else high
    return Split(chosen.amount, chosen.bits, worth, worth, prices, chosen.stints)


def without_false_rises(prices: list[float]) -> list[float]:
    """Level the rises that are only rounding, which the bound would multiply by the capacity."""
    for index in reversed(range(len(prices) - 1)):
        if prices[index] < prices[index + 1] <= prices[index] * (1 + _TIE):
            prices[index] = prices[index + 1]
    return prices


def _secant(older: Split, newer: Split) -> float:
    """Return where (gain − cost)/(gain + cost) vanishes. Without losses it is a straight line."""
    before = (older.gain - older.cost) / (older.gain + older.cost)
    after = (newer.gain - newer.cost) / (newer.gain + newer.cost)
    if before == after:
        return inf
    return newer.amount + after * (newer.amount - older.amount) / (before - after)

"""The best mixture of a few plans: a linear program with at most four rows, solved exactly.

    maximise Σ θ_j·value_j   subject to   Σ θ_j·excess_j ≤ 0,   Σ θ_j = 1,   θ ≥ 0

Its columns can differ in size by 1e12 and more, which no floating-point solver's tolerances allow
for. So this is the revised simplex method, in fractions.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

#: What the stand-in column that makes the program feasible costs.
_PENALTY = Fraction(2**3000)
#: Taken from every excess, so that a plan that just keeps a row drives the stand-in out. It is too
#: small for a float, and so are the weights that it allows.
_HAIR = Fraction(1, 2**2200)


class _Column(NamedTuple):
    value: Fraction
    entries: list[Fraction]


class Mixture:
    """The program. Plans are added one by one, under keys of 0 or more."""

    def __init__(self, scales: Sequence[float]) -> None:
        """Start with no plan. `scales` are typical sizes of the rows' excesses, above 0."""
        size, zero, one = len(scales) + 1, Fraction(0), Fraction(1)
        units = [[one if i == j else zero for j in range(size)] for i in range(size)]
        self._columns = {-2 - i: _Column(zero, units[i]) for i in range(size - 1)}  # The slacks.
        self._columns[-1] = _Column(-_PENALTY, [*(-Fraction(x) for x in scales), one])
        self._basis = list(self._columns)
        self._inverse = [
            [*row[:-1], Fraction(x)] for row, x in zip(units, [*scales, 1], strict=True)
        ]

    def add(self, key: int, value: float, excess: Sequence[float]) -> bool:
        """Add a plan, and return whether the best mixture has changed."""
        self._columns[key] = _Column(
            Fraction(value), [*(Fraction(x) - _HAIR for x in excess), Fraction(1)]
        )
        changed = False
        while (entering := self._entering()) is not None:
            self._pivot(entering)
            changed = True
        return changed

    def drop(self, key: int) -> bool:
        """Forget a plan unless the best mixture rests on it. Return whether it was forgotten."""
        return key not in self._basis and bool(self._columns.pop(key))

    @property
    def feasible(self) -> bool:
        """Whether the plans so far can be mixed to keep every row."""
        return -1 not in self._basis

    @property
    def weights(self) -> dict[int, float]:
        """θ, by key, where it is above 0."""
        pairs = zip(self._basis, self._inverse, strict=True)
        return {key: float(row[-1]) for key, row in pairs if key >= 0 and float(row[-1])}

    @property
    def value(self) -> float:
        """The value of the best mixture, once that is feasible."""
        return sum(float(self._columns[key].value) * weight for key, weight in self.weights.items())

    @property
    def multipliers(self) -> tuple[float, list[float]]:
        """The weight of the value, and the rows' prices, at which to look for another plan.

        The weight is 0 for as long as the stand-in column sets the prices.
        """
        prices = self._prices()[:-1]
        if not self.feasible:
            return 0.0, [float(price / _PENALTY) for price in prices]
        return 1.0, [float(price) for price in prices]

    def _prices(self) -> list[Fraction]:
        values = [self._columns[key].value for key in self._basis]
        return [_dot(values, column) for column in zip(*self._inverse, strict=True)]

    def _entering(self) -> int | None:
        """Return the first column that improves the mixture: Bland's rule, which cannot cycle."""
        prices = self._prices()
        gaining = (key for key, it in self._columns.items() if it.value > _dot(prices, it.entries))
        return next(gaining, None)

    def _pivot(self, entering: int) -> None:
        inverse, order = self._inverse, list(self._columns)
        moves = [_dot(row, self._columns[entering].entries) for row in inverse]
        rows = (i for i, move in enumerate(moves) if move > 0)
        leaving = min(rows, key=lambda i: (inverse[i][-1] / moves[i], order.index(self._basis[i])))
        pivot = [x / moves[leaving] for x in inverse[leaving]]
        for i, move in enumerate(moves):
            inverse[i] = [x - move * y for x, y in zip(inverse[i], pivot, strict=True)]
        inverse[leaving], self._basis[leaving] = pivot, entering


def _dot(one: Sequence[Fraction], other: Sequence[Fraction]) -> Fraction:
    return sum((x * y for x, y in zip(one, other, strict=True)), Fraction(0))

"""Affine arrays in SI units that know their own size, so that equations need no scaling by hand.

A solver is accurate only on numbers near 1. So each variable is measured in a unit of its expected
size, and each row of a constraint is divided by the size of its terms. An entry whose unit is 0
has no variable, and a row with no variable is left out.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lcopt.check.expressions import inner_variable
from lcopt.system.checks import Array


class _Term(NamedTuple):
    """Σ factor·variable[column], summed along the last axis of both arrays."""

    variable: cp.Variable
    column: NDArray[np.intp]
    factor: Array


class Affine:
    """An array of affine functions of the solver's variables. It broadcasts as numpy does.

    Attributes:
        offset: The value where every variable is 0.
        spread: How far each entry moves when every variable moves by its unit.
    """

    __array_ufunc__ = None  # So that array * Affine comes here.

    def __init__(self, offset: Any, spread: Any = 0.0, terms: Sequence[_Term] = ()) -> None:
        self.offset, self.spread = np.broadcast_arrays(np.asarray(offset, dtype=float), spread)
        self._terms = [
            _Term(x, self._broadcast(column), self._broadcast(factor))
            for x, column, factor in terms
        ]

    def _broadcast(self, table: NDArray[Any]) -> NDArray[Any]:
        shape = (*self.shape, table.shape[-1])
        return table if table.shape == shape else np.broadcast_to(table, shape)

    @classmethod
    def variable(cls, name: str, unit: Array, around: Any = 0.0) -> "Affine":
        """Return around + unit·x for a new variable x."""
        present = unit > 0
        if not present.any():
            return cls(around, np.zeros(unit.shape))
        column = np.maximum(np.cumsum(present).reshape(unit.shape) - 1, 0)
        x = inner_variable(int(present.sum()), name)
        return cls(around, unit, [_Term(x, column[..., None], unit[..., None])])

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.offset.shape

    @property
    def size(self) -> Array:
        """The expected size of each entry."""
        return self.spread + abs(self.offset)

    @property
    def value(self) -> Array:
        """The entries at the last solve; NaN if it gave none."""
        total = np.zeros(self.shape)
        for x, column, factor in self._terms:
            total += np.nan if x.value is None else (factor * x.value[column]).sum(axis=-1)
        return total + self.offset

    def sized(self, spread: Array) -> "Affine":
        """Return the same entries with another `spread`, where terms are known to cancel."""
        return Affine(self.offset, spread, self._terms)

    def __add__(self, other: Any) -> "Affine":
        other = other if isinstance(other, Affine) else Affine(other)
        terms = self._terms + other._terms
        return Affine(self.offset + other.offset, self.spread + other.spread, terms)

    def __mul__(self, other: Any) -> "Affine":
        by = np.asarray(other, dtype=float)
        terms = [term._replace(factor=term.factor * by[..., None]) for term in self._terms]
        return Affine(self.offset * by, self.spread * abs(by), terms)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Affine":
        return self * -1.0 + other

    def __truediv__(self, other: Any) -> "Affine":
        """Divide, except by 0, which leaves an entry as it is."""
        return self * (1 / np.where(other, other, 1.0))

    def __getitem__(self, index: Any) -> "Affine":
        return self._rearranged(lambda array: array[index])

    def reshape(self, *shape: int) -> "Affine":
        """Return the entries in another shape, row by row."""
        return self._rearranged(lambda a: a.reshape(*shape, *a.shape[len(self.shape) :]))

    def sum(self) -> "Affine":
        """Return the sums along the last axis, which is kept with a length of 1."""
        shape = (*self.shape[:-1], 1, -1)
        terms = [_Term(x, c.reshape(shape), f.reshape(shape)) for x, c, f in self._terms]
        offset, spread = (a.sum(axis=-1, keepdims=True) for a in (self.offset, self.spread))
        return Affine(offset, spread, terms)

    def spread_over(self, columns: Any, width: int) -> "Affine":
        """Return a table of `width` columns, with these at `columns` and 0 elsewhere."""
        source = np.full(width, -1)
        source[columns] = np.arange(self.shape[1])
        return self[:, source] * (source >= 0)

    def flat(self) -> cp.Expression:
        """Return the entries as a cvxpy vector, row by row."""
        return _stacked([self])

    def expression(self) -> cp.Expression:
        """Return the entries as a cvxpy expression of the same shape."""
        return cp.reshape(self.flat(), self.shape, order="C") if self.shape[1:] else self.flat()

    def _rearranged(self, move: Callable[[Any], Any]) -> "Affine":
        terms = [_Term(x, move(column), move(factor)) for x, column, factor in self._terms]
        return Affine(move(self.offset), move(self.spread), terms)


def side_by_side(left: Affine, right: Affine) -> Affine:
    """Return the columns of `left`, and then those of `right`."""
    split, width = left.shape[1], left.shape[1] + right.shape[1]
    return left.spread_over(slice(split), width) + right.spread_over(slice(split, None), width)


def _stacked(arrays: Sequence[Affine]) -> cp.Expression:
    """Return the entries of all `arrays` as one cvxpy vector, those of each row by row."""
    variables, entries, count = {}, defaultdict[int, list[Any]](list), 0
    for array in arrays:
        for x, column, factor in array._terms:
            if (kept := np.flatnonzero(factor)).size:
                variables[x.id], rows = x, count + kept // factor.shape[-1]
                entries[x.id].append((factor.flat[kept], rows, column.flat[kept]))
        count += array.offset.size
    parts = []
    for key, x in variables.items():
        factors, *places = map(np.concatenate, zip(*entries[key], strict=True))
        parts.append(sparse.csc_array((factors, places), (count, x.size)) @ x)
    offset = np.concatenate([array.offset.ravel() for array in arrays])
    if offset.any() or not parts:
        parts.append(cp.Constant(offset))
    return sum(parts[1:], parts[0])


class Constraints:
    """Collects a program's constraints. cvxpy's time goes by their number, so rows are stacked.

    Attributes:
        cones: The constraints that are no plain rows.
    """

    def __init__(self) -> None:
        self.cones: list[cp.Constraint] = []
        self._rows: dict[bool, list[Affine]] = {False: [], True: []}
        self._stacks: dict[bool, cp.Constraint] = {}

    def at_most(
        self, left: Any, right: Any, *, where: Any = True, exactly: bool = False
    ) -> Callable[[], Array]:
        """Require left ≤ right, or left = right. Return a function that reads the duals."""
        excess: Affine = left - right
        kept = (excess.spread > 0) & where
        rows, first = excess[kept], sum(x.offset.size for x in self._rows[exactly])
        if kept.any():
            self._rows[exactly].append(rows / rows.size)

        def duals() -> Array:
            values = np.zeros(kept.shape)
            if kept.any() and (found := self._stacks[exactly].dual_value) is not None:
                values[kept] = np.nan_to_num(np.ravel(found)[first:][: kept.sum()]) / rows.size
            return values

        return duals

    def positive(self, name: str, unit: Array) -> Affine:
        """Return a new variable that is at least 0."""
        variable = Affine.variable(name, unit)
        self.at_most(0.0, variable)
        return variable

    def stated(self) -> list[cp.Constraint]:
        """Return the cvxpy constraints, once all have been required."""
        sides = {exactly: _stacked(rows) for exactly, rows in self._rows.items() if rows}
        self._stacks = {exactly: x == 0 if exactly else x <= 0 for exactly, x in sides.items()}
        self._rows.clear()
        return [*self._stacks.values(), *self.cones]

"""Evaluate a user's expression on a schedule, and find how far its variables can move it.

Each field and variable moves by a share of its size, and that range is carried from the leaves to
the root. Constants and the values of atoms widen it only by their rounding. Outside its domain a
convex atom is +∞ and a concave one −∞, and a weight of exactly 0 takes nothing from either.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.claims import EPSILON, RULE_SLACK, TOLERANCE
from lcopt.check.expressions import (
    PRODUCTS,
    apply,
    coefficients,
    dense,
    domain_floors,
    fold_tree,
    is_affine,
    is_elementwise,
    is_linear,
    kind,
    matrix_domain,
    rebuilt,
    slopes,
    varies,
)
from lcopt.system.checks import Array

#: How far an objective can fall is found at this share of the sizes, and scaled up to the whole.
_STEP = 0.01


class Sized(NamedTuple):
    """A variable's entries, which are `origin` + `value`, and the size of each."""

    value: Any
    size: Any
    origin: float = 0.0


class Range(NamedTuple):
    """An expression's entries, and the least and the greatest that they can be moved to."""

    value: Array
    low: Array
    high: Array

    @property
    def movement(self) -> Array:
        """How far each entry can move, to the side on which that is further and finite."""
        with np.errstate(invalid="ignore"):
            sides = np.array([self.value - self.low, self.high - self.value])
        return np.where(np.isfinite(sides), sides, 0.0).max(axis=0)


class _Parts(NamedTuple):
    """A `Range` that is counted from `base`, in which large constants cancel before the rest."""

    base: Any
    value: Any
    low: Any
    high: Any


class Evaluator:
    """Evaluates expressions at given values of their variables.

    Args:
        variables: By `id`.
        step: The share of its size by which each moves. With 0, a range is the rounding alone.
    """

    def __init__(self, variables: Mapping[int, Sized], step: float) -> None:
        self._variables, self._step = variables, step
        self._done: dict[int, Any] = {}

    def __call__(self, node: cp.Expression) -> Range:
        """Return the range of `node`, in its shape."""
        with np.errstate(all="ignore"):
            base, *parts = _entries(node, fold_tree(node, self._visit, self._done))
            return Range(*(base + part for part in parts))

    def _visit(self, node: Any, args: list[_Parts]) -> _Parts:
        if isinstance(node, cp.Variable):
            value, size, origin = self._variables[node.id]
            reach = self._step * size + EPSILON * abs(origin + value)
            return _Parts(origin, value, value - reach, value + reach)
        if not args:
            return _Parts(node.value, None, None, None)
        if kind(node) in PRODUCTS:
            return _product(node, args)
        args = [_entries(*pair) for pair in zip(node.args, args, strict=True)]
        if not is_linear(node):
            return self._atom(node, args)
        base, value, low, high = (apply(node, part) for part in zip(*args, strict=True))
        return _Parts(base, value, *((high, low) if kind(node) == "neg" else (low, high)))

    def _atom(self, node: Any, args: list[_Parts]) -> _Parts:
        """Try the points of the arguments' ranges at which a convex or concave atom is extreme."""
        floors, centre, choices = domain_floors(node), [], []
        for given, (base, *parts), floor in zip(node.args, args, floors, strict=True):
            value, low, high = (base + part for part in parts)
            low = np.clip(floor, low, high)
            centre.append(np.maximum(value, low))
            tried = (low, high, np.clip(0.0, low, high), np.where(value > 0, high, low))
            choices.append(tried if varies(given) else (value,) * len(tried))
        points = [list(point) for point in zip(*choices, strict=True)]
        if sum(bool(arg.variables()) for arg in node.args) > 1:
            moves = [(i, x) for i, tried in enumerate(choices) for x in tried]
            points += [[*centre[:i], x, *centre[i + 1 :]] for i, x in moves]
        values = np.array([atom_value(node, point, floors) for point in (centre, *points)])
        base = np.where(np.isfinite(values[0]), values[0], 0.0)
        low, high, own = values.min(axis=0) - base, values.max(axis=0) - base, abs(base)
        return _Parts(base, values[0] - base, low - EPSILON * own, high + EPSILON * own)


def atom_value(node: Any, args: Sequence[Array], floors: Sequence[float]) -> Array:
    """Return a nonlinear atom's value at `args`, which is infinite outside its domain."""
    beyond = np.inf if node.is_atom_convex() else -np.inf
    if matrix_domain(node):
        if not all(np.isfinite(x).all() for x in args):
            return np.full(node.shape, beyond)
        allowed = RULE_SLACK * max(abs(x).max() for x in args)
        limits = matrix_domain(node.copy([cp.Constant(x) for x in args]))
        if any(np.max(limit.violation()) > allowed for limit in limits):
            return np.full(node.shape, beyond)
    value = apply(node, [np.maximum(x, floor) for x, floor in zip(args, floors, strict=True)])
    if kind(node) == "quadoverlin" and np.isfinite(args[0]).all():  # 0/0 is its limit, 0.
        value = np.where(np.isnan(value), 0.0, value)
    for x, floor in zip(args, floors, strict=True):
        outside: Any = x < floor
        if not is_elementwise(node):
            along = getattr(node, "axis", None) if outside.size > node.size else None
            outside = outside.any() if along is None else outside.any(along).reshape(node.shape)
        value = np.where(outside, beyond, value)
    return np.where(np.isnan(value), beyond, value)


def _entries(node: Any, parts: _Parts) -> _Parts:
    """Return dense parts of the node's shape. Those of a constant are its rounding."""
    if parts.value is None:
        base = dense(parts.base)
        parts = _Parts(base, 0.0, -EPSILON * abs(base), EPSILON * abs(base))
    return _Parts(
        *(x if np.shape(x) == node.shape else np.broadcast_to(x, node.shape) for x in parts)
    )


def _product(node: Any, args: list[_Parts]) -> _Parts:
    """Multiply a range by a constant, whose negative entries swap its ends."""
    place = 0 if varies(node.args[0]) else 1
    x, factor, divides = _entries(node.args[place], args[place]), args[1 - place].base, False
    factor = factor if sparse.issparse(factor) else dense(factor)
    if kind(node) == "div":
        factor, divides = 1 / factor, True

    def once(by: Any, y: Any) -> Array:
        return by * y if divides else apply(node, [by, y] if place else [y, by])

    def times(by: Any, y: Array) -> Array:
        if (finite := np.isfinite(y)).all():
            return once(by, y)
        above, below = (once(by, 1.0 * each) > 0 for each in (~finite & ~(y < 0), y == -np.inf))
        infinite = np.where(above, np.inf, 0.0) - np.where(below, np.inf, 0.0)
        return once(by, np.where(finite, y, 0.0)) + infinite

    plus, minus = (abs(factor) + factor) / 2, (abs(factor) - factor) / 2
    parts = [times(plus, y) for y in (x.value, x.low, x.high)]
    if minus.max() > 0:
        swapped = (x.value, x.high, x.low)
        parts = [part - times(minus, y) for part, y in zip(parts, swapped, strict=True)]
    base = once(factor, x.base)
    return _Parts(base, parts[0], parts[1] - EPSILON * abs(base), parts[2] + EPSILON * abs(base))


def objective_terms(objective: cp.Expression, variables: Mapping[int, Sized]) -> float:
    """Return how far an objective moves when its fields and variables move by their sizes.

    How far it can rise counts in full. How far it can fall counts only for the least of its parts,
    since otherwise a large penalty that is not incurred would make any objective look like 0.
    """
    near = Evaluator(variables, _STEP)

    def share_of_least(node: Any, shares: list[float]) -> float:
        """Return the share of a node's movement that its least part makes."""
        if node.is_affine():
            return 1.0
        parts = [
            (x, float(near(arg).movement.sum()))
            for arg, x in zip(node.args, shares, strict=True)
            if varies(arg)
        ]
        total = sum(moved for _, moved in parts)
        return min(share * moved for share, moved in parts) / total if total else 0.0

    def rise(step: float) -> float:
        value, _, high = Evaluator(variables, step)(objective)
        return float(np.nan_to_num(high - value, posinf=0.0))

    fall = fold_tree(objective, share_of_least, {}) * float(near(objective).movement) / _STEP
    return max(rise(1.0), fall) + rise(0.0) / TOLERANCE


class Ties:
    """The entries in which a user's variables stand, as rows that can tie them to the level.

    In an entry that reads the level, or a variable that is tied already, a variable has at most the
    size of the fields there, scaled by its factor. Where that level is no higher than its size, the
    variables that weigh against it count too, since no stored energy can hide behind them. A rule
    can count a high level for itself from what is stored and drawn, so those then tie as it does.

    Args:
        entries: The constraints' excesses.
        cell: The `id`s of the stand-ins for the level, and for what is stored and drawn.
        own: Those of the user's variables.
    """

    def __init__(self, entries: list[cp.Expression], cell: list[int], own: list[int]) -> None:
        self._entries, self._cell, self._own = entries, cell, own
        self._constant = all(is_affine(x) and not x.parameters() for x in entries)
        self._rows: tuple[Any, dict[int, Any], dict[int, cp.Expression]] | None = None

    def _linearised(self, evaluate: Evaluator) -> tuple[Any, dict[int, Any], dict[int, Any]]:
        """Return the entries' slopes, each variable's columns, and the running sums, by `id`."""
        plain, sums, links = dict[int, cp.Variable](), dict[int, cp.Expression](), []

        def linear(node: Any, args: list[Any]) -> Any:
            if isinstance(node, cp.Variable):
                return plain.setdefault(node.id, cp.Variable(node.shape, var_id=node.id))
            if not args or (is_linear(node) and kind(node) != "cumsum"):
                return rebuilt(node, args)
            if kind(node) == "cumsum":  # It is one more variable, tied to each of its terms.
                total, axis = cp.Variable(node.shape), node.axis or 0
                sums[total.id], first = node, np.take(np.zeros(node.shape), [0], axis)
                steps = cp.diff(cp.concatenate([first, total], axis=axis), axis=axis)
                links.append(steps - cp.reshape(args[0], node.shape, "C"))
                return total
            if (by_arg := slopes(node, [evaluate(arg).value for arg in node.args])) is None:
                alike = args[0].shape == node.shape
                return args[0] if alike else cp.mean(args[0]) + np.zeros(node.shape)
            parts = [slope @ cp.vec(x, order="F") for slope, x in zip(by_arg, args, strict=False)]
            return cp.reshape(sum(parts), node.shape, order="F")

        done: dict[int, Any] = {}
        rows = [fold_tree(entry, linear, done) for entry in self._entries]
        matrix, _, columns = coefficients(cp.hstack([cp.vec(x, order="F") for x in rows + links]))
        matrix.eliminate_zeros()
        return matrix.tocoo(), columns, sums

    def sizes(self, variables: Mapping[int, Sized]) -> dict[int, Array]:
        """Return the sizes of the user's variables, cut where they are tied."""
        evaluate, level = Evaluator(variables, 0.0), variables[self._cell[0]]
        if self._rows is None or not self._constant:
            self._rows = self._linearised(evaluate)
        terms, columns, sums = self._rows
        totals = {key: evaluate(node).value for key, node in sums.items()}
        known = {**variables, **{key: Sized(x, abs(x)) for key, x in totals.items()}}
        value, size, tied, ours = np.zeros((4, terms.shape[1]))
        for key, place in columns.items():
            x = known[key]
            value[place], size[place] = (np.ravel(y, "F") for y in (x.origin + x.value, x.size))
            ours[place] = key in self._own or key in sums
        for key in columns.keys() & self._cell[: None if level.origin else 1]:
            # A variable's size is not cut for a level that is next to nothing.
            tied[columns[key]], size[columns[key]] = 1.0, level.size.max()
            value[columns[key]] += level.origin * (key != self._cell[0])
        row, column, factor = terms.row, terms.col, abs(terms.data)
        sign = np.sign(terms.data * value[column]) * ours[column]
        while True:
            weight, is_tied = factor * size[column], tied[column] > 0
            fields = np.bincount(row, weight * ((sign == 0) | is_tied))[row]
            above, below = (np.bincount(row, weight * (sign == x) * ~is_tied)[row] for x in (1, -1))
            high = np.bincount(row, factor * abs(value[column]) * is_tied)[row] > 2 * fields
            rest = fields - weight * is_tied + np.where(sign > 0, below, above) * ~high
            ties, most = (sign != 0) & (np.bincount(row, is_tied)[row] > is_tied), size.copy()
            np.minimum.at(most, column[ties], (rest / factor)[ties])
            if not (cut := most < size / 2).any():
                break
            size[cut], tied[cut] = most[cut], 1.0
        shaped = {key: np.shape(variables[key].value) for key in self._own if key in columns}
        return {key: size[columns[key]].reshape(shape, order="F") for key, shape in shaped.items()}

"""Rewrite a user's cvxpy expression, in any units, so that the solver sees numbers near 1.

The size of an expression is its value at the operating point's level, plus how far it moves when
every variable moves by its unit. Each nonlinear atom f(x) is replaced by an equal expression in
f(x/size), so that the variables which cvxpy adds for it are near 1 too.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import (
    PRODUCTS,
    apply,
    as_constant,
    dense,
    fold_tree,
    is_linear,
    kind,
    rebuilt,
)
from lcopt.system.checks import Array

#: Atoms of one argument with f(s·x) = s·f(x).
_HOMOGENEOUS = ("max", "min", "cummax", "norm1", "norminf", "sumlargest", "dotsort", "pnorm")


class _Extent(NamedTuple):
    """An expression's value where no variable has moved, and how far they can move it."""

    offset: Any
    spread: Any


def positive(size: Any) -> Array:
    """Return `size` with its zeros and non-finite entries replaced, so that it can divide."""
    size = np.asarray(size, dtype=float)
    usable = np.isfinite(size) & (size > 0)
    return np.where(usable, size, size[usable].max() if usable.any() else 1.0)


class Scaler:
    """Sizes and rewrites expressions.

    Args:
        units: The unit of each variable's entries, by its `id`. The default is 1.
        offsets: Where the variables are expected, by `id`. The default is 0.
        live: Whether a rewritten expression follows its parameters, or takes their values.

    Attributes:
        constraints: What the rewritten expressions need besides.
    """

    def __init__(
        self, units: Mapping[int, Any], offsets: Mapping[int, Any] | None = None, live: bool = False
    ) -> None:
        self._units, self._offsets, self.live = units, offsets or {}, live
        self._extents: dict[int, Any] = {}
        self._rewritten: dict[int, Any] = {}
        self.constraints: list[cp.Constraint] = []

    def spread(self, node: cp.Expression) -> Array:
        """Return how far each entry of `node` can move."""
        return np.broadcast_to(self._extent(node).spread, node.shape)

    def size(self, node: cp.Expression) -> Array:
        """Return the size of each entry of `node`."""
        return self.spread(node) + abs(dense(self._extent(node).offset))

    def rewrite(self, node: Any) -> cp.Expression:
        """Return an expression equal to `node` whose nonlinear atoms take numbers near 1."""
        return fold_tree(node, self._rewrite, self._rewritten)

    def _extent(self, node: cp.Expression) -> _Extent:
        with np.errstate(all="ignore"):
            return fold_tree(node, self._measure, self._extents)

    def _measure(self, node: Any, args: list[_Extent]) -> _Extent:
        if isinstance(node, cp.Variable):
            given = self._offsets.get(node.id, 0.0), self._units.get(node.id, 1.0)
            return _Extent(*(np.broadcast_to(x, node.shape) for x in given))
        if not args:
            value = node.value
            value = np.ones(node.shape) if value is None else value
            return _Extent(value, np.broadcast_to(0.0, node.shape))
        if not is_linear(node):
            return _Extent(np.zeros(node.shape), self._size_of_atom(node))
        spreads = [
            abs(extent.offset) if kind(node) in PRODUCTS and not arg.variables() else extent.spread
            for arg, extent in zip(node.args, args, strict=True)
        ]
        return _Extent(apply(node, [arg.offset for arg in args]), abs(apply(node, spreads)))

    def _size_of_atom(self, node: Any) -> Array:
        name, args = kind(node), [self.size(arg) for arg in node.args]
        if name == "minimum":
            least = reduce(np.fmin, [np.where(arg > 0, arg, np.nan) for arg in args])
            return np.nan_to_num(least)
        if name in ("min", "geomean"):
            return apply(node, [positive(args[0])])
        if name in ("maximum", "kldiv"):
            return reduce(np.maximum, args)
        if name in ("relentr", "entr"):
            ratio = positive(args[0]) / positive(args[-1] if len(args) > 1 else 1.0)
            return args[0] * np.maximum(abs(np.log(ratio)), 1.0)
        if name == "log":
            return np.maximum(abs(np.log(positive(args[0]))), 1.0)
        if name in ("power", "quadoverlin"):
            return apply(node, [positive(arg) for arg in args])
        if name in (*_HOMOGENEOUS, "abs", "huber", "log1p"):
            return abs(apply(node, args))
        if name == "quadform":
            return args[0].ravel() @ args[1] @ args[0].ravel()
        return np.maximum(max(arg.max() for arg in args), np.ones(node.shape))

    def _rewrite(self, node: Any, args: list[cp.Expression]) -> cp.Expression:
        if not args:
            return node if node.variables() else as_constant(node, self.live)
        name = kind(node)
        if name == "cumsum" and node.axis is not None and node.shape[node.axis] > 1:
            return self._running_sum(node, args[0])
        if is_linear(node):
            return rebuilt(node, args)
        first = positive(self.size(node.args[0]))
        top = float(first.max())
        scaled = cp.multiply(1 / first, args[0])

        if name == "geomean" and node.axis is None and len(node.w) == args[0].size:
            return self._geometric_mean(node, scaled, first)
        # cvxpy rounds an exponent to a fraction, which would bound another function.
        rounded = (getattr(node, "approx_error", 0.0) or 0.0) > 1e-13
        if name == "pnorm" and rounded and node.axis is None:
            return top * cp.pnorm(args[0] / top, node.original_p, approx=False)
        if name in (*_HOMOGENEOUS, "geomean"):
            top = float(first.min()) if name == "min" else top
            return top * node.copy([args[0] / top, *args[1:]])
        if name in ("maximum", "minimum", "abs", "kldiv"):
            size = positive(self.size(node))
            return cp.multiply(size, node.copy([cp.multiply(1 / size, arg) for arg in args]))
        if name == "power":
            exponent = float(node.p.value)
            core = cp.power(scaled, exponent, approx=False) if rounded else node.copy([scaled])
            return cp.multiply(first**exponent, core)
        if name == "log":
            return cp.log(scaled) + np.log(first)
        if name == "log1p" and top < 1e-7:  # Its tangent lies above it, and keeps the digits.
            return args[0]
        if name == "log1p":
            return cp.log(cp.multiply(1 / (1 + first), 1 + args[0])) + np.log1p(first)
        if name == "entr":
            return cp.multiply(first, cp.entr(scaled) - cp.multiply(np.log(first), scaled))
        if name == "relentr":
            second = positive(self.size(node.args[1]))
            core = cp.rel_entr(scaled, cp.multiply(1 / second, args[1]))
            return cp.multiply(first, core + cp.multiply(np.log(first / second), scaled))
        if name == "huber":
            knee: Any = as_constant(node.M / top, self.live)
            return top**2 * cp.huber(args[0] / top, knee)
        if name == "quadoverlin":
            above = float(np.linalg.norm(first.ravel()))
            below = float(positive(self.size(node.args[1])).max())
            return above**2 / below * node.copy([args[0] / above, args[1] / below])
        if name == "quadform":
            length = float(np.linalg.norm(first.ravel()))
            return length**2 * node.copy([args[0] / length, args[1]])
        return node.copy(args)

    def _running_sum(self, node: Any, x: cp.Expression) -> cp.Expression:
        """Return a cumulative sum as a variable with a unit for each entry."""
        size = positive(self.size(node))
        total = cp.multiply(size, cp.Variable(node.shape))
        for part in (slice(None, 1), slice(1, None)):
            index = tuple(
                part if a == node.axis % node.ndim else slice(None) for a in range(x.ndim)
            )
            step = cp.diff(total, axis=node.axis % node.ndim) if part.start else total[index]
            self.constraints.append(cp.multiply(1 / size[index], step - x[index]) == 0)
        return total

    def _geometric_mean(self, node: Any, x: cp.Expression, size: Array) -> cp.Expression:
        """Bound Π (size·x)^w through Σ w·g·log(g/x) ≤ 0, which any solver takes at any length."""
        mean = cp.Variable(nonneg=True)
        weights = np.asarray(node.p, dtype=float) / np.sum(node.p, dtype=float)
        terms = cp.rel_entr(mean * np.ones(x.size), cp.vec(x, order="F"))
        self.constraints.append(weights @ terms <= 0)
        unit = float(np.exp(weights @ np.log(size.ravel(order="F"))))
        return unit * cp.reshape(mean, node.shape, order="F")

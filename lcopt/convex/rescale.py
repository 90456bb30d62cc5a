"""Rewrite a user's cvxpy expression, in any units, so that the solver sees numbers near 1.

The size of an expression is what it comes to when every variable has its typical size and no
terms cancel. Each nonlinear atom f(x) is replaced by an equal expression in f(x/size), so that
the variables which cvxpy adds for it are near 1 too.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from lcopt.system.checks import Array

#: Atoms of one argument with f(s·x) = s·f(x).
_HOMOGENEOUS = (
    cp.max,
    cp.min,
    cp.cummax,
    cp.cumsum,
    cp.norm1,
    cp.norm_inf,
    cp.sum_largest,
    cp.dotsort,
    Pnorm,
    GeoMean,
)


def substitute(node: Any, replacements: Mapping[int, cp.Expression]) -> Any:
    """Copy an expression or a constraint, with the nodes replaced whose `id()` is a key."""
    done: dict[int, Any] = dict(replacements)

    def visit(part: Any) -> Any:
        if id(part) not in done:
            args = [visit(arg) for arg in part.args]
            same = all(new is old for new, old in zip(args, part.args, strict=True))
            done[id(part)] = part if same else part.copy(args)
        return done[id(part)]

    return visit(node)


def positive(size: Any) -> Array:
    """Return `size` with its zeros and non-finite entries replaced, so that it can divide."""
    size = np.asarray(size, dtype=float)
    usable = np.isfinite(size) & (size > 0)
    return np.where(usable, size, size[usable].max() if usable.any() else 1.0)


class Scaler:
    """Sizes and rewrites expressions.

    Args:
        sizes: The typical size of each variable, by its `id`. The default is 1.

    Attributes:
        constraints: What the rewritten expressions need besides.
    """

    def __init__(self, sizes: Mapping[int, Any]) -> None:
        self._given = sizes
        # Each entry holds its node, so that no other can take that node's id().
        self._sizes: dict[int, tuple[cp.Expression, Any]] = {}
        self.constraints: list[cp.Constraint] = []

    def size(self, node: cp.Expression) -> Array:
        """Return the size of each entry of `node`."""
        size = self._size(node)
        return np.broadcast_to(size.toarray() if sparse.issparse(size) else size, node.shape)

    def _size(self, node: cp.Expression) -> Any:
        if id(node) not in self._sizes:
            with np.errstate(all="ignore"):
                self._sizes[id(node)] = node, self._measure(node)
        return self._sizes[id(node)][1]

    def _measure(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return np.broadcast_to(np.asarray(self._given.get(node.id, 1.0)), node.shape)
        if not node.variables():
            value = node.value
            return np.ones(node.shape) if value is None else abs(value)
        if issubclass(type(node), AffAtom | DivExpression):
            size = abs(node.numeric([self._size(arg) for arg in node.args]))
            return size if sparse.issparse(size) else np.reshape(size, node.shape)
        args = [self.size(arg) for arg in node.args]
        if isinstance(node, cp.minimum):
            return reduce(np.fmin, [np.where(arg > 0, arg, np.nan) for arg in args])
        if isinstance(node, cp.min | GeoMean):
            return node.numeric([positive(args[0])])
        if isinstance(node, cp.maximum | cp.kl_div):
            return reduce(np.maximum, args)
        if isinstance(node, cp.rel_entr | cp.entr):
            ratio = positive(args[0]) / positive(args[-1] if len(args) > 1 else 1.0)
            return args[0] * np.maximum(abs(np.log(ratio)), 1.0)
        if type(node) is cp.log:
            return np.maximum(abs(np.log(positive(args[0]))), 1.0)
        if isinstance(node, (*_HOMOGENEOUS, Power, cp.abs, cp.huber, cp.log1p, cp.quad_over_lin)):
            return abs(node.numeric(args))
        if isinstance(node, QuadForm):
            return args[0].ravel() @ args[1] @ args[0].ravel()
        return np.maximum(max(arg.max() for arg in args), np.ones(node.shape))

    def rewrite(self, node: Any) -> cp.Expression:
        """Return an expression equal to `node` whose nonlinear atoms take numbers near 1."""
        if not node.args or not node.variables():
            return node
        args = [self.rewrite(arg) for arg in node.args]
        if isinstance(node, AffAtom) and not isinstance(node, cp.cumsum):
            return node.copy(args)
        first = positive(self.size(node.args[0]))
        top = float(first.max())
        scaled = cp.multiply(1 / first, args[0])

        if isinstance(node, GeoMean) and node.axis is None and len(node.w) == args[0].size:
            factors = node.args[0]
            if factors.is_affine() and not factors.parameters() and not self.size(factors).all():
                # A factor is always 0. No finite dual would prove that the product is too.
                return cp.Constant(np.zeros(node.shape))
            return self._geometric_mean(node, scaled, first)
        if isinstance(node, _HOMOGENEOUS):
            top = float(first.min()) if isinstance(node, cp.min) else top
            return top * node.copy([args[0] / top, *args[1:]])
        if isinstance(node, cp.maximum | cp.minimum | cp.abs | cp.kl_div):
            size = positive(self.size(node))
            return cp.multiply(size, node.copy([cp.multiply(1 / size, arg) for arg in args]))
        if isinstance(node, Power):
            return cp.multiply(first ** float(node.p.value), node.copy([scaled]))
        # These are rebuilt, not copied, so a subclass (as log1p is of log) must not match.
        if type(node) is cp.log:
            return cp.log(scaled) + np.log(first)
        if type(node) is cp.log1p:
            return cp.log(cp.multiply(1 / (1 + first), 1 + args[0])) + np.log1p(first)
        if type(node) is cp.entr:
            return cp.multiply(first, cp.entr(scaled) - cp.multiply(np.log(first), scaled))
        if type(node) is cp.rel_entr:
            second = positive(self.size(node.args[1]))
            core = cp.rel_entr(scaled, cp.multiply(1 / second, args[1]))
            return cp.multiply(first, core + cp.multiply(np.log(first / second), scaled))
        if type(node) is cp.huber:
            return top**2 * cp.huber(args[0] / top, node.M / top)
        if isinstance(node, cp.quad_over_lin):
            above = float(np.linalg.norm(first.ravel()))
            below = float(positive(self.size(node.args[1])).max())
            return above**2 / below * node.copy([args[0] / above, args[1] / below])
        if isinstance(node, QuadForm):
            length = float(np.linalg.norm(first.ravel()))
            return length**2 * node.copy([args[0] / length, args[1]])
        return node.copy(args)

    def _geometric_mean(self, node: GeoMean, x: cp.Expression, size: Array) -> cp.Expression:
        """Bound Π (size·x)^w through Σ w·g·log(g/x) ≤ 0, which any solver takes at any length."""
        mean = cp.Variable(nonneg=True)
        weights = np.asarray(node.p, dtype=float) / np.sum(node.p, dtype=float)
        terms = cp.rel_entr(mean * np.ones(x.size), cp.vec(x, order="F"))
        self.constraints.append(weights @ terms <= 0)
        unit = float(np.exp(weights @ np.log(size.ravel(order="F"))))
        return unit * cp.reshape(mean, node.shape, order="F")


def infer_sizes(
    known: Mapping[int, Any], unknown: Iterable[cp.Variable], contexts: list[cp.Expression]
) -> dict[int, Any]:
    """Add to `known` a size for each of a user's own variables, by `id`.

    A variable is as large as it must be to weigh as much as the rest of the expressions in which
    it stands. Expressions that tie it to something of known size are believed first.
    """
    waiting = list(unknown)
    sizes = {**known, **{variable.id: 0.0 for variable in waiting}}
    settled = set(known)
    members = [{variable.id for variable in context.variables()} for context in contexts]
    for must_be_tied in (True, False, True):
        while True:
            before = len(waiting)
            for variable in list(waiting):
                guesses = [
                    _balance(sizes, variable.id, context)
                    for context, ids in zip(contexts, members, strict=True)
                    if variable.id in ids and (ids & settled or not must_be_tied)
                ]
                if found := sorted(guess for guess in guesses if guess):
                    sizes[variable.id] = found[len(found) // 2]
                    settled.add(variable.id)
                    waiting = [other for other in waiting if other is not variable]
            if len(waiting) == before:
                break
    return sizes | {variable.id: 1.0 for variable in waiting}


def _balance(sizes: Mapping[int, Any], key: int, context: cp.Expression) -> float | None:
    """Return the power of 2 at which variable `key` doubles the size of `context`, if one does."""

    def total(size: float) -> float:
        return float(Scaler({**sizes, key: size}).size(context).sum())

    rest, low, high = total(0.0), -128, 128
    if not 0 < 2 * rest < total(2.0**high) or total(2.0**low) >= 2 * rest:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if total(2.0**middle) < 2 * rest else (low, middle)
    return 2.0**high

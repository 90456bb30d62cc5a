"""The stated rules as cones of affine expressions, on which duals can be checked.

A solver needs numbers near 1, so a method gives `Hints` of where each expression lies and how large
it is. Whatever they are, each step here is an identity or a relaxation. So a bound under these
cones is a bound under the rules as they were stated, and a wrong hint can only cost the proof.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from lcopt.check.evaluation import atom_value
from lcopt.check.expressions import (
    PRODUCTS,
    Inequality,
    apply,
    as_constant,
    dense,
    domain_floors,
    fold_tree,
    is_linear,
    kind,
    rebuilt,
    slopes,
    substitute,
    to_cones,
    varies,
    with_sign_of,
)
from lcopt.check.rule_input import Side
from lcopt.check.rule_set import RuleSet
from lcopt.system.checks import Array

#: Atoms of one argument with f(s·x) = s·f(x).
HOMOGENEOUS = ("max", "min", "cummax", "norm1", "sumlargest", "dotsort", "pnorm")
#: Those with f(c + x) = f(c) + f(x) as well, for one number c.
SHIFTABLE = ("maximum", "minimum", "max", "min", "cummax", "sumlargest")
#: The exponential of this is still far from the ends of a float's range.
_MOST_EXPONENT = 300.0


class Hints(Protocol):
    """What a method expects of expressions in the user's units."""

    def size(self, node: cp.Expression) -> Array:
        """Return the size of each entry."""

    def argument(self, atom: Any) -> Array:
        """Return the size of an atom's first argument; for exp, the value that it lies near."""

    def tangent_at(self, atom: Any) -> list[Array] | None:
        """Return the arguments at which to replace an atom by its tangent, if they hardly move."""

    def shift(self, atom: Any) -> tuple[Any, Any] | None:
        """Return a c to take out of an atom's argument, and the size of what is left."""


class Row(NamedTuple):
    """A constraint as the solver has it: which entries are kept, and what each is divided by."""

    side: Side
    constraint: cp.Constraint | None
    kept: NDArray[np.bool_]
    size: Array


def positive(size: Any) -> Array:
    """Return `size` with its zeros and non-finite entries replaced, so that it can divide."""
    size = np.asarray(size, dtype=float)
    usable = np.isfinite(size) & (size > 0)
    return np.where(usable, size, size[usable].max() if usable.any() else 1.0)


class ConicForm:
    """A rule set as cones. There, the level's stand-in is the level less `origin`.

    Args:
        rules: The rules and the objective.
        hints: The sizes of expressions.
        origin: J.
        places: An origin and a unit for each of the user's variables and the hinges', by `id`.
        objective_unit: What 1 in the scaled objective is worth.
        keep: From a constraint to the entries of it that the solver is to see.
        live: Whether the cones follow the rules' parameters, or take their present values.

    Attributes:
        objective: The scaled objective, affine in the stand-ins and in other variables.
        cones: The constraints on those, by a key.
        rows: By rule. The hinges' are under None.
        scaled: For each key of `places`, the variable near 1 that takes its place.
        centres: The origins of those variables and of the level, by `id`.
    """

    def __init__(
        self,
        rules: RuleSet,
        hints: Hints,
        origin: float,
        places: Mapping[int, tuple[Array, Array]],
        objective_unit: float,
        keep: Any,
        *,
        live: bool = False,
    ) -> None:
        self.rules, self.origin = rules, origin
        self.objective_unit, hinges = float(positive(objective_unit)), rules.hinges
        self.scaled = {
            x.id: cp.Variable(x.shape) for x in (*rules.own_variables, *hinges.variables)
        }
        level = rules.fields.level
        self.centres = {level.id: origin} | {key: around for key, (around, _) in places.items()}
        moved: dict[int, Any] = {level.id: level + origin} if origin else {}
        for x in (*rules.own_variables, *hinges.variables):
            around, unit = places[x.id]
            new = cp.multiply(positive(unit), self.scaled[x.id])
            moved[x.id] = with_sign_of(x, new + around if np.any(around) else new)
        rewriter = Rewriter(hints, moved, live)
        high = any(np.any(around) for around in self.centres.values())

        def rewritten(expression: cp.Expression) -> cp.Expression:
            found = rewriter.rewrite(expression)
            return _constants_first(found) if high and not found.parameters() else found

        def row(side: Side) -> Row:
            size, kept = np.ones(side.excess.shape), np.zeros(side.excess.shape, dtype=bool)
            if side.excess.size:
                size, kept = positive(hints.size(side.excess)), keep(side)
            if not kept.any():
                return Row(side, None, kept, size)
            flat = cp.vec(cp.multiply(1 / size, rewritten(side.excess)), order="F")
            flat = flat if kept.all() else flat[np.flatnonzero(kept.ravel(order="F"))]
            return Row(side, flat == 0 if side.equation else flat <= 0, kept, size)

        goal = rewritten(hinges.objective) / self.objective_unit
        # Sorted, so that the solver is given the same problem whatever the rules' order.
        sides: dict[Any, list[Side]] = {
            name: rules.rules[name].sides for name in sorted(rules.rules)
        }
        sides[None] = hinges.sides
        self.rows = {name: [row(side) for side in each] for name, each in sides.items()}
        bounds = (y for x in rules.own_variables for y in x.domain if isinstance(y, Inequality))
        limits = [row(Side(bound.expr)) for bound in bounds]
        rows = [*(each for rule in self.rows.values() for each in rule), *limits]
        stated = [each.constraint for each in rows if each.constraint is not None]
        goal, cones, self._cone_of = to_cones(goal, stated + rewriter.constraints)

        # What cvxpy has added may have a sign, which must be a constraint with a dual of its own.
        added = cp.Problem(cp.Maximize(goal), cones).variables()
        signed = [x for x in added if x.domain and not (x.is_symmetric() and x.size > 1)]
        plain = {id(x): cp.Variable(x.shape) for x in signed}
        cones += [limit for x in signed for limit in x.domain]
        self.objective = substitute(goal, plain)
        self.cones = {cone.id: substitute(cone, plain) for cone in cones}

    def key_of(self, row: Row) -> int:
        """Return the key of a row's cone."""
        assert row.constraint is not None
        return self._cone_of[row.constraint.id]


class Rewriter:
    """Replaces each nonlinear atom f(x) by an equal expression in f(x/size), or by a tangent.

    A tangent lies under a convex atom and over a concave one, so it relaxes the rules wherever the
    atoms around it rise or fall throughout. Inside any other atom, only identities are used.

    Args:
        hints: The sizes of expressions.
        moved: What takes the place of variables, by `id`.
        live: Whether a rewritten expression follows its parameters, or takes their values.

    Attributes:
        constraints: What the rewritten expressions need besides.
    """

    def __init__(self, hints: Hints, moved: Mapping[int, Any], live: bool = False) -> None:
        self._hints, self._moved, self._live = hints, moved, live
        self._done: dict[tuple[int, bool], Any] = {}
        self.constraints: list[cp.Constraint] = []

    def rewrite(self, node: Any, relax: bool = True) -> cp.Expression:
        """Return an expression whose nonlinear atoms take numbers near 1."""
        if (id(node), relax) not in self._done:
            self._done[id(node), relax] = node, self._rewrite(node, relax)
        return self._done[id(node), relax][1]

    def _rewrite(self, node: Any, relax: bool) -> cp.Expression:
        if not varies(node):
            return as_constant(node, self._live)
        if isinstance(node, cp.Variable):
            return self._moved.get(node.id, node)
        if is_linear(node):
            args = [self.rewrite(arg, relax) for arg in node.args]
            if kind(node) == "cumsum" and node.axis is not None and node.shape[node.axis] > 1:
                return self._running_sum(node, args[0])
            return rebuilt(node, args)
        relax = relax and not node.parameters()
        if relax and (tangent := self._tangent(node)) is not None:
            return tangent
        if kind(node) == "logsumexp" and (shift := self._hints.shift(node)) is not None:
            around = float(np.max(shift[0]))
            return node.copy([self.rewrite(node.args[0], relax) - around]) + around
        if relax and kind(node) in SHIFTABLE and (shift := self._hints.shift(node)) is not None:
            around, size = shift[0], positive(shift[1])
            if kind(node) not in ("maximum", "minimum"):
                around, size = np.max(around), np.asarray(size.max())
            args = [cp.multiply(1 / size, self.rewrite(arg) - around) for arg in node.args]
            constant = apply(node, [np.zeros(arg.shape) + around for arg in args])
            return cp.multiply(size, node.copy(args)) + constant
        return self._scaled(node, [self.rewrite(arg, False) for arg in node.args])

    def _tangent(self, node: Any) -> cp.Expression | None:
        """Return f(c) + ∇f(c)·(x − c), if the hints ask for it and it bends as the atom does."""
        if (centre := self._hints.tangent_at(node)) is None:
            return None
        pairs = zip(node.args, centre, strict=True)
        centre = [x if varies(arg) else dense(arg.value) for arg, x in pairs]
        value, found = atom_value(node, centre, domain_floors(node)), slopes(node, centre)
        if found is None or not np.isfinite(value).all():
            return None
        total = cp.Constant(value.ravel(order="F"))
        for place, arg in enumerate(node.args):
            if not varies(arg):
                continue
            if place >= len(found):
                return None
            given = found[place] @ cp.vec(arg, order="F")
            if not (given.is_convex() if node.is_convex() else given.is_concave()):
                return None
            total = total + found[place] @ cp.vec(self.rewrite(arg) - centre[place], order="F")
        if kind(node) == "quadform" and node.args[0].is_affine():
            # This makes it exact. The tangent alone may be flat at any level, as a variance's is.
            total = total + node.copy([self.rewrite(node.args[0], False) - centre[0], node.args[1]])
        return cp.reshape(total, node.shape, order="F")

    def _scaled(self, node: Any, args: list[cp.Expression]) -> cp.Expression:
        name, first = kind(node), self._hints.argument(node)
        if name == "exp":
            centre = np.clip(np.nan_to_num(first), -_MOST_EXPONENT, _MOST_EXPONENT)
            return cp.multiply(np.exp(centre), cp.exp(args[0] - centre))
        first = positive(first)
        top = float(first.max())
        scaled = cp.multiply(1 / first, args[0])

        if name == "geomean" and node.axis is None and len(node.w) == args[0].size:
            return self._geometric_mean(node, scaled, first)
        # cvxpy rounds an exponent to a fraction, which would bound another function.
        rounded = (getattr(node, "approx_error", 0.0) or 0.0) > 1e-13
        if name == "pnorm" and rounded and node.axis is None:
            return top * cp.pnorm(args[0] / top, node.original_p, approx=False)
        if name in (*HOMOGENEOUS, "geomean"):
            top = float(first.min()) if name == "min" else top
            return top * node.copy([args[0] / top, *args[1:]])
        if name in ("maximum", "minimum", "abs", "kldiv"):
            size = positive(self._hints.size(node))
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
            second = positive(self._hints.size(node.args[1]))
            core = cp.rel_entr(scaled, cp.multiply(1 / second, args[1]))
            return cp.multiply(first, core + cp.multiply(np.log(first / second), scaled))
        if name == "huber":
            knee: Any = as_constant(node.M / top, self._live)
            return top**2 * cp.huber(args[0] / top, knee)
        if name == "quadoverlin":
            above = float(np.linalg.norm(first.ravel()))
            below = float(positive(self._hints.size(node.args[1])).max())
            return above**2 / below * node.copy([args[0] / above, args[1] / below])
        if name == "quadform":
            length = float(np.linalg.norm(first.ravel()))
            return length**2 * node.copy([args[0] / length, args[1]])
        return node.copy(args)

    def _running_sum(self, node: Any, x: cp.Expression) -> cp.Expression:
        """Return a cumulative sum as a variable whose unit is its mean step so far."""
        counts = np.cumsum(np.ones(node.shape), axis=node.axis)
        around, size = self._hints.shift(node) or (0.0, self._hints.size(node))
        size, around = positive(size) / counts, around + np.zeros(node.shape)
        x = x - around if around.any() else x
        total = cp.multiply(size, cp.Variable(node.shape))
        for part in (slice(None, 1), slice(1, None)):
            index = tuple(
                part if a == node.axis % node.ndim else slice(None) for a in range(x.ndim)
            )
            step = cp.diff(total, axis=node.axis % node.ndim) if part.start else total[index]
            rest = cp.multiply(1 / size[index], step - x[index])
            self.constraints.append(
                rest == 0 if x.is_affine() else rest >= 0 if x.is_convex() else rest <= 0
            )
        return with_sign_of(node, total + np.cumsum(around, node.axis) if around.any() else total)

    def _geometric_mean(self, node: Any, x: cp.Expression, size: Array) -> cp.Expression:
        """Bound Π (size·x)^w through Σ w·g·log(g/x) ≤ 0, which any solver takes at any length."""
        mean = cp.Variable(nonneg=True)
        weights = np.asarray(node.w, dtype=float)
        terms = cp.rel_entr(mean * np.ones(x.size), cp.vec(x, order="F"))
        self.constraints.append(weights @ terms <= 0)
        unit = float(np.exp(weights @ np.log(size.ravel(order="F"))))
        return unit * cp.reshape(mean, node.shape, order="F")


def _constants_first(expression: cp.Expression) -> cp.Expression:
    """Return an equal expression whose constants are summed as written, before any is scaled."""

    def whole(part: tuple[Array, Any]) -> Any:
        return part[1] + part[0] if part[0].any() else part[1]

    def visit(node: Any, args: list[Any]) -> Any:
        if not varies(node):
            return None, None
        if not args or not is_linear(node):
            pairs = zip(node.args, args, strict=True)
            return np.zeros(node.shape), rebuilt(
                node, [whole(x) if varies(y) else y for y, x in pairs]
            )
        parts = []
        for arg, part in zip(node.args, args, strict=True):
            if not varies(arg) and kind(node) in PRODUCTS:
                part = arg.value, arg
            elif not varies(arg):
                part = dense(arg.value), cp.Constant(np.zeros(arg.shape))
            parts.append(part)
        return apply(node, [x for x, _ in parts]), node.copy([x for _, x in parts])

    found = whole(fold_tree(expression, visit, {})) if varies(expression) else expression
    same = (
        found.is_convex() >= expression.is_convex()
        and found.is_concave() >= expression.is_concave()
    )
    return found if same else expression

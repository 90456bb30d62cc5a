"""Call a user's rules and objective, and refuse by name whatever cannot be used."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.expressions import (
    PRODUCTS,
    Equality,
    Inequality,
    coefficients,
    dense,
    domain_floors,
    fold_tree,
    is_elementwise,
    is_linear,
    kind,
    matrix_domain,
    rebuilt,
    substitute,
)
from lcopt.check.view import View
from lcopt.errors import InputError

_EXAMPLE = "such as lambda v: v.level[-1] >= 0.01"


class Side(NamedTuple):
    """A constraint: `excess` is at most 0, or exactly 0 if it is an `equation`."""

    excess: cp.Expression
    equation: bool = False


class Stated(NamedTuple):
    """One rule's constraints, and whether it returned them in a list."""

    sides: list[Side]
    listed: bool = True


def call(label: str, function: Callable[[View], Any], view: View) -> Any:
    """Return what a rule or an objective gives for `view`. `label` names it in errors."""
    if isinstance(function, cp.Expression | cp.Constraint) or not callable(function):
        raise InputError(
            f"{label} is a {type(function).__name__}; give a function of the view, {_EXAMPLE}."
        )
    if getattr(function, "__module__", None) in ("lcopt.rules", "lcopt.objectives"):
        name = getattr(function, "__name__", "_")
        if not name.startswith("_"):
            raise InputError(f"{label} is the factory {name} itself; call it: {name}(...).")
    try:
        return function(view)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__}: {str(error).strip().rstrip('.')}. Write it "
            "with cvxpy's functions (not numpy's, min, max or chained comparisons), and check "
            f"its shapes: there are {view.frames:,} frames, {view.link.phases} phases and "
            f"{view.link.channel.layers} layers, and level has {view.frames + 1:,} entries."
        ) from error


def checked_rule(name: str, result: Any) -> Stated:
    """Return what rule `name` gave as inequalities and equations, or say what is wrong with it."""
    label = f"Rule {name!r}"
    listed = isinstance(result, list | tuple)
    constraints = []
    for item in result if listed else [result]:
        if isinstance(item, bool | np.bool_) or getattr(item, "dtype", None) == np.bool_:
            raise InputError(
                f"{label} returned a bool, so it compared plain numbers; compare a field of the "
                f"view with <=, >= or ==, {_EXAMPLE}."
            )
        if not isinstance(item, cp.Constraint):
            found = "an expression" if isinstance(item, cp.Expression) else type(item).__name__
            found = "a list inside a list" if isinstance(item, list | tuple) else found
            raise InputError(
                f"{label} returned {found}; return a constraint or a list of them, {_EXAMPLE}."
            )
        constraint = _as_comparison(label, item)
        if not constraint.size:
            constraints.append(constraint)
            continue
        if not constraint.is_dcp():
            raise InputError(
                f"{label} is not convex by cvxpy's rules; write it as convex <= concave or "
                "affine == affine. For a limit on power, use energy <= limit * duration."
            )
        shapes = [side.shape for side in constraint.args]
        if constraint.size > max(side.size for side in constraint.args):
            raise InputError(
                f"{label} compares shapes {shapes[0]} and {shapes[1]}, which would set every "
                "entry of one against every entry of the other; give both sides one shape."
            )
        _check_leaves(label, constraint.expr)
        constraints.append(constraint)
    sides = [Side(_in_plain_form(c.expr), isinstance(c, Equality)) for c in constraints]
    return Stated(sides, listed)


def checked_objective(result: Any) -> cp.Expression:
    """Return the concave scalar that an objective gave, or say what is wrong with it."""
    label = "The objective"
    if isinstance(result, cp.Maximize):
        result = result.expr
    if not isinstance(result, cp.Expression):
        raise InputError(
            f"{label} returned {type(result).__name__}; return the expression to maximise, such "
            "as lambda v: cvxpy.min(v.frame_bits). To minimise one, negate it."
        )
    if result.size != 1:
        raise InputError(
            f"{label} has shape {result.shape}; make it one number, as cvxpy.sum or cvxpy.min do."
        )
    if not result.is_concave():
        raise InputError(
            f"{label} is not concave by cvxpy's rules, so it cannot be maximised; build it from "
            "sums and concave functions such as cvxpy.min, cvxpy.log and cvxpy.sqrt."
        )
    _check_leaves(label, result)
    return _in_plain_form(cp.sum(result) if result.shape else result)


def _as_comparison(label: str, item: Any) -> Inequality | Equality:
    if isinstance(item, Inequality | Equality):
        return item
    if isinstance(item, cp.NonNeg):
        return item.args[0] >= 0
    if isinstance(item, cp.SOC):
        limit, vectors = item.args
        return cp.norm(vectors, 2, axis=item.axis if vectors.ndim > 1 else None) <= limit
    if isinstance(item, cp.ExpCone):
        return item.x + cp.rel_entr(item.y, item.z) <= 0
    if isinstance(item, cp.Zero):
        return item.args[0] == 0
    raise InputError(
        f"{label} returned a {type(item).__name__} cone; write it with <=, >= or == and an atom "
        "such as cvxpy.geo_mean, so that it has a dual and can be relaxed."
    )


def _check_leaves(label: str, expression: cp.Expression) -> None:
    for variable in expression.variables():
        kinds = {
            name for name, on in variable.attributes.items() if on is not None and on is not False
        }
        if kinds & {"boolean", "integer"}:
            raise InputError(f"{label} is not convex: it has an integer variable. Use a real one.")
        if other := kinds - {"nonneg", "nonpos", "pos", "neg", "bounds"}:
            raise InputError(
                f"{label} has a variable that is {other.pop()}; use a plain one, with constraints."
            )
    if any(leaf.is_complex() for leaf in (*expression.constants(), *expression.parameters())):
        raise InputError(f"{label} holds a complex number; give real ones.")


def check_constants(label: str, expression: cp.Expression, *, unset: bool = False) -> None:
    """Refuse a constant that is not finite, or a parameter with no value unless `unset` allows."""

    def visit(node: Any, _: list[Any]) -> None:
        if node.variables():
            return
        if missing := [each.name() for each in node.parameters() if each.value is None]:
            if unset:
                return
            raise InputError(
                f"{label} has the parameter {missing[0]} with no value; set its .value."
            )
        try:
            with np.errstate(all="ignore"):
                value = node.value
        except Exception as error:
            raise InputError(
                f"{label} has a constant that cannot be evaluated: {error}."
            ) from error
        if not np.isfinite(value.data if sparse.issparse(value) else value).all():
            raise InputError(
                f"{label} holds NaN or infinity; give finite numbers, and leave out the entries "
                "that have no limit."
            )

    if expression.size:
        fold_tree(expression, visit, {})


def _in_plain_form(expression: cp.Expression) -> cp.Expression:
    """Return an equal expression without the special cases that every later step would have."""

    def visit(node: Any, args: list[Any]) -> Any:
        if not node.size:  # A sum over no entries is 0.
            return cp.Constant(np.zeros(node.shape))
        node = rebuilt(node, args)
        if args and kind(node) == "norminf":
            return cp.max(cp.abs(args[0]), axis=node.axis, keepdims=node.keepdims)
        if args and kind(node) == "geomean" and node.size == 1 and len(node.w) < args[0].size:
            weighed = cp.vec(node._domain()[0].args[1], order="F")  # Those with a weight above 0.
            return cp.reshape(cp.geo_mean(weighed, node.w, approx=False), node.shape, order="F")
        return node

    return fold_tree(expression, visit, {})


def without_unread(expression: cp.Expression) -> cp.Expression:
    """Return an equal expression in which an entry that nothing reads has no domain to keep.

    cvxpy would hold every entry of an atom to its domain, even one with a weight of 0, and a bound
    under that demand would not cover the rule as it was stated.
    """
    atoms: dict[int, Any] = {}
    skipping: list[bool] = []
    done: dict[int, bool] = {}

    def has_atom(node: Any) -> bool:
        """Gather the outermost nonlinear atoms, and whether anything above one may skip it."""
        if id(node) not in done and node.args and node.variables():
            if not is_linear(node):
                atoms[id(node)], done[id(node)] = node, True
            elif done.setdefault(id(node), sum(map(has_atom, node.args)) > 0):
                skipping.append(_may_skip(node))
        return done.get(id(node), False)

    has_atom(expression)
    limited = [atom for atom in atoms.values() if _has_domain(atom)]
    read = {id(atom): np.ones(atom.shape, dtype=bool) for atom in limited}
    if limited and any(skipping):
        stand_ins = {id(atom): cp.Variable(atom.shape) for atom in limited}
        others = (*atoms.values(), *expression.variables())
        nothing: dict[int, Any] = {id(x): cp.Constant(np.zeros(x.shape)) for x in others}
        skeleton = cp.vec(substitute(expression, nothing | stand_ins), order="F")
        matrix, _, columns = coefficients(skeleton)
        used = abs(matrix).sum(axis=0) > 0
        read = {k: used[columns[x.id]].reshape(x.shape, order="F") for k, x in stand_ins.items()}
    return substitute(expression, {id(atom): _masked(atom, read[id(atom)]) for atom in limited})


def _masked(atom: Any, read: Any) -> cp.Expression:
    """Return an atom whose entries are harmless constants wherever they are not `read`."""
    if not read.any():
        return cp.Constant(np.zeros(atom.shape))
    if kind(atom) == "cummax":
        read = np.flip(np.logical_or.accumulate(np.flip(read, atom.axis), atom.axis), atom.axis)
    elif not (read.all() or is_elementwise(atom) or atom.keepdims):
        read = np.expand_dims(read, atom.axis)
    args = []
    for arg, floor in zip(atom.args, domain_floors(atom), strict=True):
        if arg.variables() and not read.all() and (is_elementwise(atom) or arg.size > 1):
            kept = np.ones(arg.shape) * read
            arg = cp.multiply(kept, arg) + (1 - kept) * np.isfinite(floor)
        args.append(without_unread(arg))
    return rebuilt(atom, args)


def _may_skip(node: Any) -> bool:
    """Whether a linear atom may leave an entry of an argument unread."""
    if kind(node) not in PRODUCTS:
        return kind(node) in ("index", "specialindex", "diagmat", "trace", "uppertri")
    factor = next(arg.value for arg in node.args if not arg.variables())
    return sparse.issparse(factor) or not dense(factor).all()


def _has_domain(node: Any) -> bool:
    def visit(part: Any, args: list[bool]) -> bool:
        if not args or any(args) or is_linear(part):
            return any(args)
        return max(domain_floors(part)) > -np.inf or bool(matrix_domain(part))

    return fold_tree(node, visit, {})

"""Call a user's rules and objective, and refuse by name whatever cannot be used."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.expressions import Equality, Inequality, fold_tree, rebuilt
from lcopt.check.view import View
from lcopt.errors import InputError

_EXAMPLE = "such as lambda v: v.level[-1] >= 0.01"


class Side(NamedTuple):
    """A constraint: `excess` is at most 0, or exactly 0 if it is an `equation`."""

    excess: cp.Expression
    equation: bool = False


class Rule(NamedTuple):
    """One named rule's constraints, whether it returned them in a list, and the rule as given."""

    sides: list[Side]
    listed: bool = True
    source: Any = None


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


def checked_rule(name: str, result: Any, source: Any = None) -> Rule:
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
    sides = [Side(_without_empty_parts(c.expr), isinstance(c, Equality)) for c in constraints]
    return Rule(sides, listed, source)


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
    return _without_empty_parts(cp.sum(result) if result.shape else result)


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
            kind for kind, on in variable.attributes.items() if on is not None and on is not False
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


def _without_empty_parts(expression: cp.Expression) -> cp.Expression:
    """Turn each part with no entries into a constant, so that a sum over it is 0."""

    def visit(node: Any, args: list[Any]) -> Any:
        return rebuilt(node, args) if node.size else cp.Constant(np.zeros(node.shape))

    return fold_tree(expression, visit, {})

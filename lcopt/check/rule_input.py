"""Call a user's rules and objective, and refuse by name whatever cannot be used."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, ValuesView
from contextlib import contextmanager
from traceback import walk_tb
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
    inside_a_rule,
    is_elementwise,
    is_linear,
    kind,
    matrix_domain,
    rebuilt,
    spelled_out,
    substitute,
    varies,
    with_sign_of,
)
from lcopt.check.loops import condensed, from_a_loop
from lcopt.check.view import View
from lcopt.errors import InputError
from lcopt.system.checks import Array, read_only

_EXAMPLE = "such as lambda v: v.level[-1] >= 0.01"


#: Past this depth of nonlinear steps, a variable takes the place of what lies below.
_DEEPEST = 45

TOO_DEEP = (
    "is nested too deeply for cvxpy, as a state that is carried through a loop is. Give the state "
    "a variable of its own: with s = cvxpy.Variable(v.frames + 1), return [s[0] == 0, "
    "s[1:] >= 0.99 * s[:-1] + v.radiated_energy, s <= limit]."
)
_BY_NUMBERS = "pandas cannot multiply by a cvxpy expression; write series.to_numpy() @ expression."


class Side(NamedTuple):
    """A constraint: `excess` is at most 0, or exactly 0 if it is an `equation`.

    An `inner` one defines an atom or a variable of the user's. It has no dual and never gives way.
    """

    excess: cp.Expression
    equation: bool = False
    inner: bool = False


class Stated(NamedTuple):
    """One rule's constraints.

    Attributes:
        sides: Many from a loop are stacked into vectors. The inner ones come last.
        written: For each as the user wrote it, the place of its side and its shape.
        listed: Whether the rule returned a list.
    """

    sides: list[Side]
    written: Sequence[tuple[int, tuple[int, ...]]] = ()
    listed: bool = True

    def as_written(self, values: Sequence[Array]) -> Any:
        """Return values for the sides' entries, in Fortran's order, shaped as the rule was."""
        result, starts = list[Any](), [0] * len(values)
        for place, shape in self.written:
            part = values[place][starts[place] :][: math.prod(shape)].reshape(shape, order="F")
            result.append(read_only(part.copy()) if shape else float(part))
            starts[place] += part.size
        return result if self.listed else result[0]


@contextmanager
def blaming(label: str, view: View) -> Iterator[None]:
    """Turn whatever a user's function or its expression raises into an error that has `label`."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(label):
            raise
        raise InputError(f"{label}: {error}") from error
    except RecursionError:
        raise InputError(f"{label} {TOO_DEEP}") from None
    except (Warning, MemoryError):
        raise
    except Exception as error:
        frames = (frame for frame, _ in walk_tb(error.__traceback__))
        in_pandas = any(
            x.f_code.co_name == "dot" and "pandas" in x.f_code.co_filename for x in frames
        )
        remedy = (
            "Write it with cvxpy's functions (not numpy's, min, max or chained comparisons), and "
            f"check its shapes: there are {view.frames:,} frames, {view.link.phases} phases and "
            f"{view.link.channel.layers} layers, and level has {view.frames + 1:,} entries."
        )
        remedy = _BY_NUMBERS if in_pandas else remedy
        what = f"{type(error).__name__}: {str(error).strip().rstrip('.')}"
        raise InputError(f"{label} raised {what}. {remedy}") from error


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
    with blaming(label, view), inside_a_rule():
        result = function(view)
        if isinstance(result, np.ndarray) and result.dtype == object:
            result = result.flat
        return list(result) if isinstance(result, Iterator | ValuesView) else result


def checked_rule(name: str, result: Any) -> Stated:
    """Return what rule `name` gave as inequalities and equations, or say what is wrong with it."""
    reader, listed = _Reader(f"Rule {name!r}"), isinstance(result, list | tuple)
    items = result if listed else [result]
    if any(isinstance(x, cp.Constraint) for x in items):  # A sum of no terms gives a bool.
        items = [cp.Constant(0.5 - x) <= 0 if isinstance(x, bool | np.bool_) else x for x in items]
    sides = [reader.side(item) for item in items]
    written = [(place, side.excess.shape) for place, side in enumerate(sides)]
    if from_a_loop([side.excess for side in sides]):
        written = [(int(side.equation), side.excess.shape) for side in sides]
        sides = [
            Side(condensed([x.excess for x in sides if x.equation == each and x.excess.size]), each)
            for each in (False, True)
        ]
    return Stated([*sides, *reader.inner_sides([x.excess for x in sides])], written, listed)


def checked_objective(result: Any) -> tuple[cp.Expression, list[Side]]:
    """Return the concave scalar that an objective gave and its inner sides, or say why not."""
    reader = _Reader(label := "The objective")
    if isinstance(result, cp.Maximize):
        result = result.expr
    elif isinstance(result, int | float) and result == 0:  # Any schedule will do.
        result = cp.Constant(0.0)
    if not isinstance(result, cp.Expression):
        raise InputError(
            f"{label} returned {type(result).__name__}; return the expression to maximise, such "
            "as lambda v: cvxpy.min(v.frame_bits). To minimise one, negate it."
        )
    if result.size != 1:
        raise InputError(
            f"{label} has shape {result.shape}; make it one number, as cvxpy.sum or cvxpy.min do."
        )
    goal = reader.plain(result)
    if not result.is_concave():
        raise InputError(
            f"{label} is not concave by cvxpy's rules, so it cannot be maximised; build it from "
            "sums and concave functions such as cvxpy.min, cvxpy.log and cvxpy.sqrt."
        )
    goal = condensed([goal]) if from_a_loop([goal]) else goal
    return cp.sum(goal) if goal.shape else goal, reader.inner_sides([goal])


class _Reader:
    """Puts the expressions of one rule, or of the objective, into the form for later steps."""

    def __init__(self, label: str) -> None:
        self._label, self._done, self._inner = label, dict[int, Any](), list[Side]()
        self._depth, self._hiding = defaultdict[int, int](int), set[int]()

    def side(self, item: Any) -> Side:
        """Return a constraint as a `Side`."""
        label = self._label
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
        if constraint.size > max(side.size for side in constraint.args):
            left, right = (side.shape for side in constraint.args)
            raise InputError(
                f"{label} compares shapes {left} and {right}, which would set every entry of one "
                "against every entry of the other; give both sides one shape."
            )
        side = Side(self.plain(_excess_of(constraint)), isinstance(constraint, Equality))
        if constraint.size and not constraint.is_dcp():
            raise InputError(
                f"{label} is not convex by cvxpy's rules; write it as convex <= concave or "
                "affine == affine. For a limit on power, use energy <= limit * duration."
            )
        return side

    def plain(self, expression: cp.Expression) -> cp.Expression:
        """Return an equal expression without the special cases that every later step would have."""
        return fold_tree(expression, self._visit, self._done)

    def _visit(self, node: Any, args: list[Any]) -> Any:
        if not node.size:  # A sum over no entries is 0.
            return cp.Constant(np.zeros(node.shape))
        # cvxpy remembers these, so that asking from the leaves up keeps its recursion short.
        if not (node.curvature and node.sign and node.is_dcp()):
            return node
        if inside := spelled_out(node):
            self._hiding.add(id(node))
            self._inner += [self.side(each)._replace(inner=True) for each in inside[1]]
            return with_sign_of(node, cp.reshape(self.plain(inside[0]), node.shape, order="F"))
        if args and any(id(arg) in self._hiding for arg in node.args):
            self._hiding.add(id(node))
            self._refuse_if_unread(node)
        if len(args) > 1 and node.ndim == 2 and node.shape[0] == node.shape[1] > 1:
            self._warn_of_a_column(node)
        depth = max((self._depth[id(arg)] for arg in node.args), default=0) + (not node.is_affine())
        given, node = node, rebuilt(node, args)
        if depth > _DEEPEST and not (given.is_affine() or _has_domain(node)):
            bound: Any = cp.Variable(node.shape)
            bound.stands_for = node  # A schedule is judged by this, whatever a solver has found.
            self._inner.append(
                Side(node - bound if given.is_convex() else bound - node, inner=True)
            )
            return with_sign_of(given, bound)
        self._depth[id(given)] = depth
        if args and kind(node) in ("real", "conj"):  # Only real numbers are taken.
            return args[0]
        if args and kind(node) == "norminf":
            return cp.max(cp.abs(args[0]), axis=node.axis, keepdims=node.keepdims)
        if args and kind(node) == "geomean" and node.size == 1 and len(node.w) < args[0].size:
            weighed = cp.vec(node._domain()[0].args[1], order="F")  # Those with a weight above 0.
            return cp.reshape(cp.geo_mean(weighed, node.w, approx=False), node.shape, order="F")
        return node

    def _refuse_if_unread(self, node: Any) -> None:
        """An inner problem's constraints always count, though a weight of 0 should drop them."""
        weights = [arg for arg in node.args if not varies(arg) and arg.parameters()]
        if kind(node) in PRODUCTS and weights:
            unread = not (isinstance(weights[0], cp.Parameter) and weights[0].is_pos())
        else:
            unread = is_linear(node) and _may_skip(node)
        if unread:
            raise InputError(
                f"{self._label} may give a weight of 0 to a perspective, a support function, an "
                "indicator or an inner problem; leave that term out, or give it a weight above "
                "0: a number, or a Parameter with pos=True."
            )

    def _warn_of_a_column(self, node: Any) -> None:
        parts = (x.args[0] if kind(x) == "neg" else x for x in node.args)
        shapes = {(x.args[0] if kind(x) == "broadcastto" else x).shape for x in parts}
        row, column = node.shape[:1], (node.shape[0], 1)
        if {row, column} <= shapes and (is_elementwise(node) or kind(node) in ("multiply", "div")):
            warnings.warn(
                f"{self._label} combines shapes {row} and {column} into {node.shape}, which sets "
                "every entry of one against every entry of the other. If one entry of each belongs "
                "to a frame, flatten the column.",
                stacklevel=2,
            )

    def inner_sides(self, expressions: list[cp.Expression]) -> list[Side]:
        """Check the leaves of all that was read, and return the sides that define its parts."""
        expressions = expressions + [side.excess for side in self._inner]
        for x in {x.id: x for each in expressions for x in each.variables()}.values():
            if x.is_symmetric() and x.size > 1:
                inner = [
                    cp.upper_tri(x - x.T) == 0,
                    *(y for y in x.domain if isinstance(y, cp.PSD)),
                ]
                self._inner += [self.side(each)._replace(inner=True) for each in inner]
        for expression in expressions:
            _check_leaves(self._label, expression)
        return self._inner


def _as_comparison(label: str, item: Any) -> Inequality | Equality:
    if isinstance(item, Inequality | Equality):
        return item
    if (name := kind(item)) in ("nonneg", "nonpos", "zero"):
        (x,) = item.args
        return x == 0 if name == "zero" else x >= 0 if name == "nonneg" else x <= 0
    if name == "soc":
        limit, vectors = item.args
        return cp.norm(vectors, 2, axis=item.axis if vectors.ndim > 1 else None) <= limit
    if name == "expcone":
        return item.x + cp.rel_entr(item.y, item.z) <= 0
    if name == "psd" and item.args[0].ndim == 2:
        return cp.lambda_min((item.args[0] + item.args[0].T) / 2) >= 0
    if name == "powcone3d":
        if item.alpha.parameters():
            raise InputError(f"{label} has a parameter as a cone's exponent; give it as a number.")
        x, y, z = (cp.vec(each, order="F") for each in item.args)
        shares = enumerate(np.ravel(item.alpha.value, order="F").tolist())
        means = [cp.geo_mean(cp.hstack([x[i], y[i]]), [a, 1 - a], approx=False) for i, a in shares]
        return cp.abs(z) <= cp.hstack(means)
    raise InputError(
        f"{label} returned a {type(item).__name__} cone; write it with <=, >= or == and an atom "
        "such as cvxpy.geo_mean, so that it has a dual and can be relaxed."
    )


def _excess_of(comparison: Inequality | Equality) -> cp.Expression:
    """Return left − right. It is −1 wherever the limit of an inequality is infinite."""
    left, right = comparison.args
    for sign, rest, limit in ((1, left, right), (-1, right, left)):
        if isinstance(comparison, Inequality) and not (limit.variables() or limit.parameters()):
            most = sign * dense(limit.value) + np.zeros(comparison.shape)
            if not (limited := most != np.inf).all():
                return cp.multiply(sign * limited, rest) - np.where(limited, most, 1.0)
    return comparison.expr


def _check_leaves(label: str, expression: cp.Expression) -> None:
    for variable in expression.variables():
        kinds = {
            name for name, on in variable.attributes.items() if on is not None and on is not False
        }
        if kinds & {"boolean", "integer"}:
            raise InputError(f"{label} is not convex: it has an integer variable. Use a real one.")
        if other := kinds - {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"}:
            raise InputError(
                f"{label} has a variable that is {other.pop()}; use a plain one, with constraints."
            )
    if any(leaf.is_complex() for leaf in (*expression.constants(), *expression.parameters())):
        raise InputError(f"{label} holds a complex number; give real ones.")


def check_constants(label: str, expression: cp.Expression, *, unset: bool = False) -> None:
    """Refuse a constant that is not finite, or a parameter with no value unless `unset` allows."""

    def visit(node: Any, _: list[Any]) -> None:
        if varies(node):
            return
        if any(each.value is None for each in node.parameters()):
            return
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

    missing = [each.name() for each in expression.parameters() if each.value is None]
    if missing and not unset:
        raise InputError(f"{label} has the parameter {missing[0]} with no value; set its .value.")
    if expression.size:
        fold_tree(expression, visit, {})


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
        if id(node) not in done and node.args and varies(node):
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
        # In a convex or a concave expression, an atom has one sign throughout, so nothing cancels.
        matrix, _, columns = coefficients(cp.sum(substitute(expression, nothing | stand_ins)))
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
        if varies(arg) and not read.all() and (is_elementwise(atom) or arg.size > 1):
            kept = np.ones(arg.shape) * read
            arg = cp.multiply(kept, arg) + (1 - kept) * np.isfinite(floor)
        args.append(without_unread(arg))
    return rebuilt(atom, args)


def _may_skip(node: Any) -> bool:
    """Whether a linear atom may leave an entry of an argument unread."""
    if kind(node) not in PRODUCTS:
        return kind(node) in ("index", "specialindex", "diagmat", "trace", "uppertri")
    factor = next(arg.value for arg in node.args if not varies(arg))
    return sparse.issparse(factor) or not dense(factor).all()


def _has_domain(node: Any) -> bool:
    def visit(part: Any, args: list[bool]) -> bool:
        if not args or any(args) or is_linear(part):
            return any(args)
        return max(domain_floors(part)) > -np.inf or bool(matrix_domain(part))

    return fold_tree(node, visit, {})

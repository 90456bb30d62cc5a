"""Everything that lcopt needs from inside cvxpy: walking, copying and lowering its expressions.

No other module imports from below cvxpy's top level. Atoms are told apart by the name of their
class, since what `cvxpy.huber` and its like are differs between releases.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import cache, partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality
from cvxpy.interface import DEFAULT_INTF
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from scipy import sparse
from scipy.sparse.linalg import splu

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

__all__ = ["Equality", "Inequality"]

#: cvxpy says this of a rule that broadcasts, and then builds it another way.
BACKEND_NOTICE = ".*support CPP backend"

#: Linear atoms whose constant arguments multiply the others. In all other ones they are added.
PRODUCTS = ("multiply", "mul", "div", "kron", "conv", "convolve")


#: Expressions that hide a problem or constraints, which `spelled_out` brings into the open.
_HIDING = ("partialproblem", "indicator", "suppfunc", "perspective")


_IN_A_RULE = ContextVar("in_a_rule", default=False)


@contextmanager
def inside_a_rule() -> Iterator[None]:
    """In this block, cvxpy reads a pandas object as its array, and a duration as its seconds."""
    token = _IN_A_RULE.set(True)
    try:
        yield
    finally:
        _IN_A_RULE.reset(token)


class _Priority:
    """pandas' hook by which `series <= expression` is left to cvxpy. It is only there in a rule.

    Otherwise pandas would apply the operator to each of its own entries, and `(series * x).sum()`
    would count every term as often as the series is long.
    """

    def __get__(self, *_: object) -> int:
        if not _IN_A_RULE.get():
            raise AttributeError("__pandas_priority__")
        return 10_000  # A DataFrame has 4,000.


def _reading_durations(convert: Callable[..., Any], value: Any, *args: Any, **options: Any) -> Any:
    """Convert a constant as cvxpy does, which outside a rule takes 30 minutes for the number 30."""
    if _IN_A_RULE.get() and not sparse.issparse(value):
        given = np.asarray(value)
        if given.size and isinstance(given.flat[0], timedelta | np.timedelta64 | np.datetime64):
            value = checks.array("a time", given.ravel(), 1, "s").reshape(given.shape)
    return convert(value, *args, **options)


if not hasattr(cp.Expression, "__pandas_priority__"):
    cp.Expression.__pandas_priority__ = _Priority()  # type: ignore[attr-defined]
vars(DEFAULT_INTF)["const_to_matrix"] = partial(_reading_durations, DEFAULT_INTF.const_to_matrix)


def kind(node: Any) -> str:
    """Return the name of an atom, such as "huber", "geomean" or "mul"."""
    return _short(type(node).__name__)


@cache
def _short(name: str) -> str:
    name = name.lower().replace("_", "")
    return name.removesuffix("approx").removesuffix("atom").removesuffix("expression")


def is_linear(node: Any) -> bool:
    """Whether an atom is linear in each argument."""
    return isinstance(node, AffAtom)


def is_affine(expression: cp.Expression) -> bool:
    """Whether it is affine and has only linear atoms. cvxpy also calls 0·|x| affine."""
    atoms = (x for x in post_order(expression, set()) if x.args and varies(x))
    return expression.is_affine() and all(map(is_linear, atoms))


def is_elementwise(node: Any) -> bool:
    """Whether each entry of an atom depends on the same entry of its arguments alone."""
    return isinstance(node, Elementwise) or kind(node) in ("add", "neg")


def domain_floors(node: Any) -> list[float]:
    """Return the least value that each argument of a nonlinear atom may take; −∞ for any."""
    floors = [-np.inf] * len(node.args)
    for limit in _domain(node):
        if isinstance(limit, Inequality):
            place = next((i for i, arg in enumerate(node.args) if arg is limit.args[1]), 0)
            floors[place] = float(np.max(limit.args[0].value))
    return floors


def matrix_domain(node: Any) -> list[cp.Constraint]:
    """Return what an atom demands of its arguments besides their floors, such as symmetry."""
    return [limit for limit in _domain(node) if not isinstance(limit, Inequality)]


def _domain(node: Any) -> list[cp.Constraint]:
    """Return an atom's own domain, which is kept on it since cvxpy builds it anew each time."""
    if "own_domain" not in vars(node):
        node.own_domain = node._domain()
    return node.own_domain


def slopes(node: Any, args: Sequence[Array]) -> list[Any] | None:
    """Return an atom's derivative by each argument at `args`, if it has one there.

    Each is a sparse matrix of shape (the atom's size, the argument's), for entries in F order.
    """
    try:
        with np.errstate(all="ignore"):
            found = node._grad([np.asarray(arg) for arg in args])
        matrices = [x if sparse.issparse(x) else np.reshape(x, (-1, node.size)) for x in found]
        matrices = [sparse.csr_array(x, dtype=float).T for x in matrices]
    except (NotImplementedError, TypeError, ValueError, AttributeError, IndexError):
        return None
    fits = all(
        x.shape == (node.size, arg.size) for x, arg in zip(matrices, node.args, strict=False)
    )
    return matrices if fits and all(np.isfinite(x.data).all() for x in matrices) else None


def with_sign_of(variable: cp.Expression, expression: cp.Expression) -> cp.Expression:
    """Return an expression that stands for `variable`, marked with its sign for cvxpy's rules."""
    if variable.is_nonneg():
        return nonneg_wrap(expression)
    return nonpos_wrap(expression) if variable.is_nonpos() else expression


def at_least_zero(expression: cp.Expression) -> cp.Expression:
    """Return an expression that is never negative, marked so for cvxpy's rules."""
    return nonneg_wrap(expression)


def apply(node: Any, args: Sequence[Any]) -> Array:
    """Return an atom's value at the numbers `args`, as a dense array of its shape."""
    with np.errstate(all="ignore"):
        value = node.numeric(list(args))
    return np.reshape(dense(value), node.shape)


def dense(value: Any) -> Array:
    """Return a number, an array or a sparse matrix as an array."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def post_order(node: Any, seen: Any, into: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield each node whose `id()` is not in `seen`, after its arguments, at any depth.

    A set `seen` is added to. `into` tells whose arguments count; by default, if it `varies`.
    """
    stack, ours = [(node, False)], seen if isinstance(seen, set) else set()
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen and id(node) not in ours:
            ours.add(id(node))
            stack.append((node, True))
            if kind(node) not in _HIDING and (into or varies)(node):
                stack += ((arg, False) for arg in reversed(node.args))


def varies(node: Any) -> bool:
    """Whether an expression has a variable. It is kept on each atom, as cvxpy walks the tree."""
    if not node.args or kind(node) in _HIDING:
        return bool(node.variables())
    if "has_variables" not in vars(node):
        for part in post_order(node, (), lambda x: "has_variables" not in vars(x)):
            if part.args and kind(part) not in _HIDING:
                part.has_variables = any(map(varies, part.args))
    return node.has_variables


def fold_tree(node: Any, visit: Callable[[Any, list[Any]], Any], done: dict[int, Any]) -> Any:
    """Return `visit(node, results of its arguments)`, visiting each shared node once.

    A node with no variable is a leaf. `done` holds the results by `id()`, each beside its node so
    that no other node can take that id.
    """
    for part in post_order(node, done):
        leaf = kind(part) in _HIDING or not varies(part)
        done[id(part)] = part, visit(part, [] if leaf else [done[id(x)][1] for x in part.args])
    return done[id(node)][1]


def spelled_out(node: Any) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """Return an expression and constraints for an inner problem, or None for any other node.

    The node is the least value that the expression can take under them, or if concave the greatest.
    """
    if (name := kind(node)) not in _HIDING:
        return None
    if name == "indicator":
        return cp.Constant(0.0), node.args
    if name == "partialproblem":
        return node.args[0].objective.expr, node.args[0].constraints
    inside = _with_plain_constants(node.f if name == "perspective" else node.args[0])
    sign = -1 if node.is_convex() else 1
    whole = inside if name == "perspective" else type(node)(inside, node._parent)
    goal, cones, _ = to_cones(sign * whole, [])
    if name == "suppfunc":
        return sign * goal, cones

    def homogeneous(affine: cp.Expression) -> cp.Expression:  # s·g(x/s) = g(x) + (s − 1)·g(0)
        zeros = {id(x): cp.Constant(np.zeros(x.shape)) for x in affine.variables()}
        return affine + cp.multiply(substitute(affine, zeros), node.args[0] - 1)

    return sign * homogeneous(goal), [x.copy(list(map(homogeneous, x.args))) for x in cones]


def _with_plain_constants(expression: cp.Expression) -> cp.Expression:
    """Make each function of parameters one leaf, which `to_cones` would take for a variable."""

    def visit(node: Any, args: list[Any]) -> Any:
        if kind(node) in _HIDING:
            hidden = (node, *node.args, getattr(node, "f", node))
            if any(x.parameters() for x in hidden):
                raise InputError(
                    "A perspective or a support function holds an inner problem with a parameter; "
                    "give that parameter's value as a number."
                )
        return rebuilt(node, args) if varies(node) else as_constant(node, live=True)

    return fold_tree(expression, visit, {})


def rebuilt(node: Any, args: list[Any]) -> Any:
    """Return `node` on other arguments, or itself if they are the same."""
    same = all(new is old for new, old in zip(args, node.args, strict=False))
    return node if same else node.copy(args)


def substitute(node: Any, replacements: Mapping[int, cp.Expression]) -> Any:
    """Copy an expression or a constraint, with the nodes replaced whose `id()` is a key."""
    return fold_tree(node, rebuilt, {key: (None, new) for key, new in replacements.items()})


def with_values(node: Any) -> Any:
    """Copy an expression or a constraint, with each parameter replaced by its present value."""
    if isinstance(node, cp.Parameter):
        return cp.Constant(dense(node.value).copy())
    if not node.parameters():
        return node
    args, data = list(map(with_values, node.args)), node.get_data() or ()
    if any(isinstance(x, cp.Expression) and x.parameters() for x in data):
        return type(node)(
            *args, *(with_values(x) if isinstance(x, cp.Expression) else x for x in data)
        )
    return node.copy(args)


def as_constant(node: Any, live: bool) -> cp.Expression:
    """Return an expression with no variable as one leaf. If `live`, it follows its parameters."""
    if not node.parameters():
        return cp.Constant(node.value) if node.args else node
    if not live:
        return cp.Constant(node.value)
    if not node.args:
        return node
    sign = {"nonneg": True} if node.is_nonneg() else {"nonpos": node.is_nonpos()}
    return cp.CallbackParam(lambda: node.value, node.shape, **sign)


def to_cones(
    goal: cp.Expression, constraints: list[cp.Constraint]
) -> tuple[cp.Expression, list[cp.Constraint], dict[int, int]]:
    """Return an affine goal, cones of affine expressions, and each constraint's cone by `id`.

    No nonlinear atom may have only parameters in it.
    """
    conic, inverse = Dcp2Cone().apply(cp.Problem(cp.Minimize(-goal), constraints))
    return -conic.objective.expr, conic.constraints, inverse.cons_id_map


def coefficients(sides: cp.Expression) -> tuple[sparse.csc_array, Array, dict[int, Any]]:
    """Return A and b with sides = A·x + b, and each variable's columns by `id`.

    It needs `is_affine`. An entry that reads a running sum has a dense row.
    """
    if not varies(sides):
        return sparse.csc_array((sides.size, 0)), np.asarray(sides.value), {}
    data = lowered(cp.Problem(cp.Minimize(0), [sides <= 0]))
    starts = data[cp.settings.PARAM_PROB].var_id_to_col
    columns = {x.id: starts[x.id] + np.arange(x.size) for x in sides.variables()}
    matrix, offset = sparse.csc_array(data["A"]), -data["b"]
    if extra := offset.size - sides.size:  # These rows define cvxpy's variables for running sums.
        assert extra == data["dims"].zero
        given = np.zeros(matrix.shape[1], dtype=bool)
        given[np.concatenate(list(columns.values()))] = True
        defining, reading = matrix[:extra, ~given], matrix[extra:, ~given].tocsr()
        rows = np.flatnonzero(np.diff(reading.indptr))
        solved = splu(defining).solve(reading[rows].T.toarray(), trans="T").T
        steps = sparse.eye_array(sides.size, format="csc")[:, rows] @ sparse.csr_array(solved)
        matrix = sparse.csc_array((matrix[extra:] - steps @ matrix[:extra]) * given)
        offset = offset[extra:] - steps @ offset[:extra]
    return matrix, offset, columns


def lowered(problem: cp.Problem) -> dict[str, Any]:
    """Return the matrices that a conic solver would be given, at the parameters' values."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=BACKEND_NOTICE)
        return problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]


def takes_exponential_cones(solver: str) -> bool:
    """Whether an installed solver does."""
    known = SOLVER_MAP_CONIC.get(solver)
    return known is not None and cp.ExpCone in known.SUPPORTED_CONSTRAINTS


def inner_variable(shape: Any, name: str) -> cp.Variable:
    """Return a variable of lcopt's own, which a rule can reach only through a view."""
    variable: Any = cp.Variable(shape, name=name)
    variable.behind_a_view = True
    return variable


def is_inner(variable: cp.Variable) -> bool:
    """Whether a variable was made by `inner_variable`."""
    return hasattr(variable, "behind_a_view")


def greatest_label(node: cp.Expression, labels: Mapping[int, Array]) -> Array:
    """Return, for each entry of `node`, the greatest label among the entries that it reads.

    `labels` are positive, by variable `id`. An entry that reads none gets 0.
    """

    def visit(part: Any, args: list[Array]) -> Array:
        name = kind(part)
        if not args:
            own = labels.get(part.id, 0.0) if isinstance(part, cp.Variable) else 0.0
            return np.broadcast_to(own, part.shape)
        fixed = [arg.value for arg in part.args if not varies(arg)]
        if name == "multiply" and fixed:
            return np.maximum(*args) * (dense(fixed[0]) != 0)
        if is_elementwise(part) or name == "div":
            return np.broadcast_to(reduce(np.maximum, args), part.shape)
        if name == "mul" and fixed and max(arg.ndim for arg in part.args) <= 2:
            if varies(part.args[0]):
                return _through(fixed[0].T, args[0].T).T.reshape(part.shape)
            return _through(fixed[0], args[1]).reshape(part.shape)
        if name in ("cumsum", "cummax"):
            return np.maximum.accumulate(args[0].reshape(part.shape), axis=part.axis or 0)
        if len(args) == 1 and getattr(part, "axis", None) is not None and part.size < args[0].size:
            return args[0].max(axis=part.axis).reshape(part.shape)
        if is_linear(part) and not fixed and apply(part, [x * 0 + 1 for x in args]).max() <= 1:
            return apply(part, args)  # It only picks and arranges entries.
        if name in ("hstack", "vstack", "concatenate"):
            return apply(part, args)
        if is_linear(part) and len(fixed) == len(args) - 1 and not part.parameters():
            place = next(i for i, arg in enumerate(part.args) if varies(arg))
            others, free = list(part.args), cp.Variable(part.args[place].shape)
            others[place] = free
            matrix = coefficients(cp.vec(part.copy(others), order="F"))[0]
            return _through(matrix, args[place].ravel(order="F")).reshape(part.shape, order="F")
        return np.full(part.shape, max(arg.max(initial=0.0) for arg in args))

    return fold_tree(node, visit, {})


def _through(matrix: Any, labels: Array) -> Array:
    """Return matrix @ labels, with the greatest label in place of each sum."""
    pattern = sparse.coo_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    pattern.eliminate_zeros()
    result = np.zeros((pattern.shape[0], *labels.shape[1:]))
    np.maximum.at(result, pattern.row, labels[pattern.col])
    return result

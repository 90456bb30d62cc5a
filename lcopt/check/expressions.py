"""Everything that lcopt needs from inside cvxpy: walking, copying and lowering its expressions.

No other module imports from below cvxpy's top level. Atoms are told apart by the name of their
class, since what `cvxpy.huber` and its like are differs between releases.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from scipy import sparse

from lcopt.system.checks import Array

__all__ = ["Equality", "Inequality"]

#: cvxpy says this of a rule that broadcasts, and then builds it another way.
BACKEND_NOTICE = ".*support CPP backend"

#: Linear atoms whose constant arguments multiply the others. In all other ones they are added.
PRODUCTS = ("multiply", "mul", "div", "kron", "conv", "convolve", "einsum")

#: Past this many entries of parameters, cvxpy's way to compile for any values costs memory as their
#: square, and compiling for their present values is quicker too.
_MANY_PARAMETERS = 100


class Problem(cp.Problem):
    """A cvxpy problem that by default takes large parameters at their present values."""

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        """Solve as `cvxpy.Problem.solve` does."""
        large = sum(parameter.size for parameter in self.parameters()) > _MANY_PARAMETERS
        if large and not kwargs.get("enforce_dpp"):
            kwargs.setdefault("ignore_dpp", True)
        return super().solve(*args, **kwargs)


def kind(node: Any) -> str:
    """Return the name of an atom, such as "huber", "geomean" or "mul"."""
    name = type(node).__name__.lower().replace("_", "")
    return name.removesuffix("approx").removesuffix("atom").removesuffix("expression")


def is_linear(node: Any) -> bool:
    """Whether an atom is linear in each argument."""
    return isinstance(node, AffAtom)


def is_elementwise(node: Any) -> bool:
    """Whether each entry of an atom depends on the same entry of its arguments alone."""
    return isinstance(node, Elementwise) or kind(node) in ("add", "neg")


def apply(node: Any, args: Sequence[Any]) -> Array:
    """Return an atom's value at the numbers `args`, as a dense array of its shape."""
    with np.errstate(all="ignore"):
        value = node.numeric(list(args))
    return np.reshape(dense(value), node.shape)


def dense(value: Any) -> Array:
    """Return a number, an array or a sparse matrix as an array."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def fold_tree(node: Any, visit: Callable[[Any, list[Any]], Any], done: dict[int, Any]) -> Any:
    """Return `visit(node, results of its arguments)`, visiting each shared node once.

    A node with no variable is a leaf. `done` holds the results by `id()`, each beside its node so
    that no other node can take that id.
    """
    if id(node) not in done:
        args = [fold_tree(arg, visit, done) for arg in node.args] if node.variables() else []
        done[id(node)] = node, visit(node, args)
    return done[id(node)][1]


def rebuilt(node: Any, args: list[Any]) -> Any:
    """Return `node` on other arguments, or itself if they are the same."""
    same = all(new is old for new, old in zip(args, node.args, strict=False))
    return node if same else node.copy(args)


def substitute(node: Any, replacements: Mapping[int, cp.Expression]) -> Any:
    """Copy an expression or a constraint, with the nodes replaced whose `id()` is a key."""
    return fold_tree(node, rebuilt, {key: (None, new) for key, new in replacements.items()})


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
    """Return an affine goal, cones of affine expressions, and each constraint's cone by `id`."""
    conic, inverse = Dcp2Cone().apply(cp.Problem(cp.Minimize(-goal), constraints))
    return -conic.objective.expr, conic.constraints, inverse.cons_id_map


def coefficients(sides: cp.Expression) -> tuple[sparse.csc_array, Array, dict[int, Any]]:
    """Return A and b with sides = A·x + b, and each variable's columns by `id`."""
    if not sides.variables():
        return sparse.csc_array((sides.size, 0)), np.asarray(sides.value), {}
    data = lowered(cp.Problem(cp.Minimize(0), [sides <= 0]))
    starts = data[cp.settings.PARAM_PROB].var_id_to_col
    columns = {x.id: starts[x.id] + np.arange(x.size) for x in sides.variables()}
    return sparse.csc_array(data["A"]), -data["b"], columns


def lowered(problem: cp.Problem) -> dict[str, Any]:
    """Return the matrices that a conic solver would be given, at the parameters' values."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=BACKEND_NOTICE)
        return problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]


def takes_exponential_cones(solver: str) -> bool:
    """Whether an installed solver does."""
    known = SOLVER_MAP_CONIC.get(solver)
    return known is not None and cp.ExpCone in known.SUPPORTED_CONSTRAINTS


def set_value(variable: cp.Variable, value: Any) -> None:
    """Give a variable a value, or None, as a solve does."""
    variable.save_value(value)

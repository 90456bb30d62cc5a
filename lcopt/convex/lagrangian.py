"""Fold the rules' duals into the objective, which leaves a weighted sum of the fields.

With the rules as cones, g(x, y) ∈ C, any z in the dual cone gives f ≤ f + z·g wherever the rules
hold. The right side is affine. Its terms in the fields x are bounded by `weighted_bound`. Its
terms in y, the auxiliary variables and the user's own, must vanish, since y has no known limits.
A solver leaves them near 1e-10, so each cone's z is rescaled until only rounding is left, and
that is charged as if y were `_REACH` times its size.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr

from lcopt.check.fields import Fields
from lcopt.convex.conic import ConicRules
from lcopt.convex.solvers import BACKEND_NOTICE
from lcopt.system.checks import Array

_REACH = 1e4
_TINY = 1e-300


class NoBoundError(Exception):
    """No bound can be proven under these rules. The message says why."""


class _Multiplier(NamedTuple):
    """The term z·g of one constraint, flattened; `cone` numbers each entry's cone from 0."""

    side: cp.Expression
    dual: Array
    cone: NDArray[np.intp]
    signed: bool = False


def fold(rules: ConicRules) -> tuple[Fields[Array], float]:
    """Return w and c with objective ≤ c + w·fields under the rules, from the last solve's duals."""
    terms = rules.terms
    parts = [_multiplier(cone, solved.dual_value) for cone, solved in rules.cones]
    sides = cp.hstack([cp.vec(rules.objective, order="F"), *(part.side for part in parts)])
    matrix, offset, columns = _coefficients(sides)
    dual = np.concatenate([[1.0], *(part.dual for part in parts)])

    ours = {variable.id for variable in terms.stand_ins}
    others = [variable for variable in sides.variables() if variable.id not in ours]
    constant = 0.0
    if others:
        auxiliary = matrix[:, np.concatenate([columns[x.id] for x in others])].T.tocsr()
        dual = _cancel(auxiliary, dual, parts)
        values = [np.ravel(np.zeros(x.size) if x.value is None else x.value, "F") for x in others]
        constant = _REACH * abs(auxiliary @ dual) @ np.maximum(abs(np.concatenate(values)), 1.0)

    gradient = rules.objective_unit * (matrix.T @ dual)
    *weights, frame_bits = (
        gradient[columns[x.id]].reshape(x.shape, order="F")
        if x.id in columns
        else np.zeros(x.shape)
        for x in terms.stand_ins
    )
    weights[-1] = weights[-1] + np.outer(frame_bits, terms.instance.link._layers.decoded)
    return Fields(*weights), float(rules.objective_unit * (constant + offset @ dual))


def _coefficients(sides: cp.Expression) -> tuple[sparse.csc_array, Array, dict[int, Array]]:
    """Return A and b with sides = A·x + b, and each variable's columns by `id`."""
    if not sides.variables():
        return sparse.csc_array((sides.size, 0)), np.asarray(sides.value), {}
    problem = cp.Problem(cp.Minimize(0), [sides <= 0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=BACKEND_NOTICE)
        data = problem.get_problem_data(cp.SCS, ignore_dpp=True)[0]
    starts = data[cp.settings.PARAM_PROB].var_id_to_col
    columns = {x.id: starts[x.id] + np.arange(x.size) for x in sides.variables()}
    return sparse.csc_array(data["A"]), -data["b"], columns


def _multiplier(constraint: cp.Constraint, value: Array | list[Array]) -> _Multiplier:
    """Return a constraint's term, with its dual moved into the dual cone."""
    flat = [cp.vec(arg, order="F") for arg in constraint.args]
    duals = [np.ravel(x, order="F") for x in (value if isinstance(value, list) else [value])]
    if isinstance(constraint, Inequality | Equality | cp.Zero | cp.NonNeg):
        side = cp.vec(constraint.expr, order="F")
        signed = isinstance(constraint, Equality | cp.Zero)
        dual = duals[0] if signed else np.maximum(duals[0], 0.0)
        side = side if isinstance(constraint, cp.NonNeg) else -side
        return _Multiplier(side, dual, np.arange(dual.size), signed)

    each = np.arange(duals[0].size)
    if isinstance(constraint, cp.SOC):
        width = duals[1].size // each.size
        cone = np.repeat(each, width) if constraint.axis == 0 else np.tile(each, width)
        duals[0] = np.maximum(duals[0], np.sqrt(np.bincount(cone, duals[1] ** 2)))
        return _Multiplier(cp.hstack(flat), np.concatenate(duals), np.concatenate([each, cone]))
    if isinstance(constraint, cp.ExpCone):
        u, w = np.minimum(duals[0], -_TINY), np.maximum(duals[2], _TINY)
        duals = [u, np.maximum(duals[1], u * (1 + np.log(w) - np.log(-u))), w]
    elif isinstance(constraint, cp.PowCone3D):
        alpha = np.ravel(constraint.alpha.value, order="F")
        u, v = np.maximum(duals[0], 0.0), np.maximum(duals[1], 0.0)
        most = (u / alpha) ** alpha * (v / (1 - alpha)) ** (1 - alpha)
        duals = [u, v, np.clip(duals[2], -most, most)]
    else:
        raise NoBoundError(
            f"A rule or the objective needs a {type(constraint).__name__} cone, whose dual lcopt "
            "does not check, so the bound leaves it out."
        )
    return _Multiplier(cp.hstack(flat), np.concatenate(duals), np.tile(each, 3))


def _cancel(auxiliary: sparse.csr_array, dual: Array, parts: list[_Multiplier]) -> Array:
    """Make `auxiliary @ dual` vanish by scaling each cone's dual, which keeps it in its cone."""
    if not parts:
        return dual
    starts = np.cumsum([0, *(part.cone.max() + 1 for part in parts)])
    cone = np.concatenate([part.cone + start for part, start in zip(parts, starts, strict=False)])
    signed = np.concatenate([np.full(part.dual.size, part.signed) for part in parts])
    rows = np.arange(1, dual.size)
    for _ in range(4):
        residual = auxiliary @ dual
        if abs(residual).sum() <= 1e-15 * (abs(auxiliary) @ abs(dual)).sum():
            break
        direction = np.where(signed, 1.0, dual[1:])
        effect = auxiliary @ sparse.csr_array((direction, (rows, cone)), (dual.size, starts[-1]))
        weight = 1 / np.maximum(np.sqrt(effect.power(2).sum(axis=1)), 1e-30)
        system = sparse.diags_array(weight) @ effect
        step = lsqr(system, -weight * residual, atol=1e-12, btol=1e-12, iter_lim=500)[0][cone]
        moved = dual + np.append(0.0, direction * np.where(signed, step, np.maximum(step, -1.0)))
        if not abs(auxiliary @ moved).sum() < abs(residual).sum():
            break
        dual = moved
    return dual

"""Add the rules' duals to the objective, which leaves a weighted sum of the fields.

With the rules as cones, g(x, y) ∈ C, any z in the dual cone gives f ≤ f + z·g wherever the rules
hold. The right side is affine. Its terms in the fields x are bounded by `weighted_bound`. Its
terms in y, the auxiliary variables and the user's own, must vanish, since y has no known limits.
A solver leaves them near 1e-10, so z is moved within its cones until only rounding is left. If that
fails there is no bound: no range is guessed for y.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from lcopt.check.claims import NEGLIGIBLE, RULE_SLACK, Bound, Refutation
from lcopt.check.conic_form import ConicForm
from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.expressions import Equality, Inequality, coefficients
from lcopt.check.replay import Fields
from lcopt.check.weighted_bound import ROUNDING, WeightedBound, start_shares, weighted_bound
from lcopt.system.checks import Array, read_only

#: The most by which rounding moves the bound, as a share of its terms.
_ROUNDING = 1e-15

#: A least slack under this may be the rounding of the bound, and proves nothing.
LEAST_SLACK = RULE_SLACK / 100

#: A dual this near to its cone's boundary is put on it, where the bound is least.
_NEAR = 1e-6


class NoBoundError(Exception):
    """No bound can be proven under these rules. The message says why."""


class UncheckedConeError(NoBoundError):
    """The rules need a cone whose dual is not checked."""


@dataclass(frozen=True, eq=False)
class DualCone:
    """The term z·g of one constraint, flattened. This base is for g = 0, where any z will do.

    Attributes:
        side: g.
        dual: The solver's z.
    """

    side: cp.Expression
    dual: Array

    def project(self, z: Array) -> Array:
        """Return a vector of the dual cone near `z`."""
        return z

    def directions(self, z: Array) -> Any:
        """Return columns along which `z` may move a little and stay in the cone, to first order."""
        return sparse.diags_array(np.maximum(abs(z), 1e-3 * abs(z).max(initial=1e-6)))


class _Orthant(DualCone):
    def project(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    def directions(self, z: Array) -> Any:
        return sparse.diags_array(z)


@dataclass(frozen=True, eq=False)
class _SecondOrder(DualCone):
    """z = (heights, vectors); `cone` numbers the cone of each entry of the vectors."""

    cone: NDArray[np.intp]

    def project(self, z: Array) -> Array:
        height, vector = np.split(z, [z.size - self.cone.size])
        length = np.sqrt(np.bincount(self.cone, vector**2))
        return np.append(np.where(height > length * (1 + _NEAR), height, length), vector)

    def directions(self, z: Array) -> Any:
        height, vector = np.split(z, [z.size - self.cone.size])
        own = height[self.cone]
        inner = np.bincount(self.cone, vector**2) * (1 + _NEAR) ** 2 < height**2
        step = np.where(inner[self.cone], own, abs(vector) + 1e-3 * own * (vector != 0))
        rise = np.divide(vector * step, own, out=np.zeros(own.shape), where=own > 0)
        rises = sparse.csr_array((rise, (self.cone, np.arange(own.size))), (height.size, own.size))
        return sparse.block_array(
            [[sparse.diags_array(height * inner), rises], [None, sparse.diags_array(step)]]
        )


class _Exponential(DualCone):
    """z = (u, v, w) with u ≤ 0 ≤ w and v ≥ u·(1 + log(−w/u))."""

    def project(self, z: Array) -> Array:
        u, v, w = z.reshape(3, -1)
        w = np.maximum(w, 0.0)
        u = np.minimum(u, 0.0) * (w > 0)
        least = u * (1 + self._log_ratio(u, w))
        return np.concatenate([u, np.where(v > least - _NEAR * u, v, least), w])

    def directions(self, z: Array) -> Any:
        u, v, w = z.reshape(3, -1)
        ratio = self._log_ratio(u, w)
        above = np.maximum(v - u * (1 + ratio), 0.0)
        return _blocks([[u, 0 * u, 0 * u], [u * ratio, u, above], [0 * u, w, 0 * u]])

    @staticmethod
    def _log_ratio(u: Array, w: Array) -> Array:
        return np.log(np.where(u < 0, w, 1.0)) - np.log(np.where(u < 0, -u, 1.0))


@dataclass(frozen=True, eq=False)
class _Power(DualCone):
    """z = (u, v, w) with u, v ≥ 0 and |w| ≤ (u/α)^α·(v/(1 − α))^(1 − α)."""

    alpha: Array

    def project(self, z: Array) -> Array:
        u, v = np.maximum(z.reshape(3, -1)[:2], 0.0)
        most = (u / self.alpha) ** self.alpha * (v / (1 - self.alpha)) ** (1 - self.alpha)
        return np.concatenate([u, v, np.clip(z.reshape(3, -1)[2], -most, most)])

    def directions(self, z: Array) -> Any:
        u, v, w = z.reshape(3, -1)
        return _blocks([[u, 0 * u], [0 * u, v], [self.alpha * w, (1 - self.alpha) * w]])


def _blocks(diagonals: list[list[Array]]) -> Any:
    return sparse.block_array([[sparse.diags_array(x) for x in row] for row in diagonals])


def dual_cone(constraint: Any, value: Any) -> DualCone:
    """Return the term of a constraint on affine expressions, whose dual is `value`."""
    parts = value if isinstance(value, list) else [value]
    if any(part is None for part in parts):
        raise NoBoundError("The solver gave no duals.")
    duals = [np.ravel(x, order="F") for x in parts]
    dual = np.nan_to_num(np.concatenate(duals))
    if isinstance(constraint, Inequality | Equality | cp.Zero | cp.NonNeg):
        side = cp.vec(constraint.expr, order="F")
        side = side if isinstance(constraint, cp.NonNeg) else -side
        return (DualCone if isinstance(constraint, Equality | cp.Zero) else _Orthant)(side, dual)

    if not isinstance(constraint, cp.SOC | cp.ExpCone | cp.PowCone3D):
        raise UncheckedConeError(
            f"A rule or the objective needs a {type(constraint).__name__} cone, whose dual lcopt "
            "does not check, so nothing is proven."
        )
    side = cp.hstack([cp.vec(arg, order="F") for arg in constraint.args])
    if isinstance(constraint, cp.SOC):
        each = np.arange(duals[0].size)
        width = duals[1].size // each.size
        cone = np.repeat(each, width) if constraint.axis == 0 else np.tile(each, width)
        return _SecondOrder(side, dual, cone)
    if isinstance(constraint, cp.ExpCone):
        return _Exponential(side, dual)
    return _Power(side, dual, np.ravel(constraint.alpha.value, order="F"))


class Proof(NamedTuple):
    """What a weighted sum and prices show.

    Attributes:
        upper: No schedule that keeps the rule set has a greater objective.
        physics: The bound on the weighted sum of the fields.
        bound: The evidence, if the rule set states a problem.
        refutation: The evidence, if it states a problem's slack, and that cannot be 0.
    """

    upper: float
    physics: WeightedBound
    bound: Bound | None
    refutation: Refutation | None


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """Under the rules, objective ≤ constant + weights·fields.

    Attributes:
        weights: Shaped like the fields.
        constant: In the objective's units.
        terms: The sum of the sizes of the terms that may have cancelled in the constant, and in
            the weights of all but the level.
        duals: The z behind it, by the keys of `ConicForm.cones`.
    """

    form: ConicForm
    weights: Fields[Array]
    constant: float
    terms: float
    duals: dict[int, Array]

    def prove(self, prices: Array) -> Proof:
        """Return the bound from any prices, shape (K, phases), or (K, 1) when interleaved."""
        rules, problem = self.form.rules, self.form.rules.problem
        assert prices.shape == (problem.horizon.frames, problem.physics.steps)
        physics = weighted_bound(
            problem.physics, self.weights, prices, problem.free_start, self.form.origin
        )
        upper, terms = physics.value + self.constant, physics.terms + self.terms
        if math.isfinite(upper):  # Large terms that cancel leave their rounding in the bound.
            rounding = _ROUNDING * (physics.terms + abs(self.constant))
            is_zero = abs(upper) <= rounding and rounding <= NEGLIGIBLE * rules.objective_in_play
            upper = 0.0 if is_zero else upper + _ROUNDING * terms
        if rules.objective.is_zero() or (rules.goal is None and not rules.sends.any()):
            upper = min(upper, 0.0)
        upper = math.inf if math.isnan(upper) else upper
        bound = Bound(problem, upper, prices) if rules.states == "the problem" else None
        refuted = rules.states == "its slack" and upper + self._rules_rounding < -LEAST_SLACK
        return Proof(upper, physics, bound, Refutation(problem) if refuted else None)

    @cached_property
    def _rules_rounding(self) -> float:
        """What the duals would pay for the rounding that the rules' entries are allowed."""
        form, total = self.form, 0.0
        for row in (
            row for rule in form.rows.values() for row in rule if row.constraint is not None
        ):
            at = {
                x.id: Sized(form.centres.get(x.id, 0.0), 0.0) for x in row.side.excess.variables()
            }
            rounding = Evaluator(at, 0.0)(row.side.excess).movement / row.size
            kept = rounding.ravel(order="F")[row.kept.ravel(order="F")]
            total += float(abs(self.duals[form.key_of(row)]) @ kept)
        return form.objective_unit * total


class Lagrangian:
    """The objective plus z·g, for a solver's duals z, by the keys of the form's cones.

    `fields` are the solver's too. They tell only how large the rounding may be.

    Raises:
        NoBoundError: A rule needs a cone whose dual is not checked.
    """

    def __init__(self, form: ConicForm, duals: Mapping[int, Any], fields: Fields[Array]) -> None:
        self._form, rules = form, form.rules
        if rules.outdated:
            raise NoBoundError("A parameter of 0 leaves out a term that the built problem keeps.")
        self._cones = {key: dual_cone(cone, duals[key]) for key, cone in form.cones.items()}
        cones = self._cones.values()
        sides = cp.hstack([cp.vec(form.objective, order="F"), *(cone.side for cone in cones)])
        matrix, self._offset, self._columns = coefficients(sides)
        self._matrix = matrix.T.tocsr()
        sizes = np.zeros(matrix.shape[1])
        for key, values in rules.by_id(fields._replace(level=0 * fields.level)).items():
            if key in self._columns:
                sizes[self._columns[key]] = abs(values).ravel(order="F")
        self._terms = abs(self._offset) + abs(matrix) @ sizes
        self._splits = np.cumsum([1, *(cone.dual.size for cone in cones)])[:-1]
        ours = {variable.id for variable in rules.stand_ins}
        others = [columns for key, columns in self._columns.items() if key not in ours]
        self._auxiliary = self._matrix[np.concatenate([np.zeros(0, dtype=int), *others])]

    def weighted_sum(self, noise: float, *, any_start: bool = False) -> WeightedSum:
        """Return the sum with every dual under `noise` rounded to 0.

        With `any_start`, the terms in a shift of the initial level are made to vanish too.

        Raises:
            NoBoundError: The terms in some variable do not vanish.
        """
        rules, unit = self._form.rules, self._form.objective_unit
        physics = rules.problem.physics
        dual = np.concatenate([[1.0], *(cone.dual for cone in self._cones.values())])
        dual[1:][abs(dual[1:]) < noise] = 0.0
        vanishing = self._auxiliary
        if any_start and (level := self._columns.get(rules.fields.level.id)) is not None:
            shift = sparse.csr_array(start_shares(physics)[None, :]) @ self._matrix[level]
            vanishing = sparse.vstack([vanishing, shift], format="csr")
        dual = self._cancel(vanishing, self._inside(dual))
        if _left_over(self._auxiliary, dual).any():
            raise NoBoundError(
                "The solver's duals do not limit every variable of the rules and the objective, "
                "so nothing is proven. The objective may be unbounded."
            )

        gradient = self._matrix @ dual
        gradient *= unit * (abs(gradient) > ROUNDING / 10 * (abs(self._matrix) @ abs(dual)))
        *weights, frame_bits = (
            gradient[self._columns[x.id]].reshape(x.shape, order="F")
            if x.id in self._columns
            else np.zeros(x.shape)
            for x in rules.stand_ins
        )
        weights[-1] = weights[-1] + np.outer(frame_bits, physics.decoded)
        with np.errstate(over="ignore"):  # Infinite terms only make the bound useless.
            constant, terms = float(self._offset @ dual), float(self._terms @ abs(dual))
        duals = dict(zip(self._cones, np.split(dual, self._splits)[1:], strict=True))
        fields = Fields(*map(read_only, weights))
        return WeightedSum(self._form, fields, unit * constant, unit * terms, duals)

    def _inside(self, dual: Array) -> Array:
        """Return `dual` with each cone's part moved into the dual cone."""
        parts = zip(self._cones.values(), np.split(dual, self._splits)[1:], strict=True)
        return np.concatenate([[1.0], *(cone.project(part) for cone, part in parts)])

    def _cancel(self, vanishing: sparse.csr_array, dual: Array) -> Array:
        """Make `vanishing @ dual` vanish, by the least moves that keep each dual in its cone."""
        for _ in range(6 if self._cones else 0):
            if not _left_over(vanishing, dual).any():
                break
            parts = zip(self._cones.values(), np.split(dual, self._splits)[1:], strict=True)
            blocks = [cone.directions(part) for cone, part in parts]
            moves = sparse.block_diag([sparse.csr_array((1, 1)), *blocks], format="csr")
            effect = vanishing @ moves
            length = np.sqrt(effect.power(2).sum(axis=1))
            weight = np.divide(1.0, length, out=np.zeros(length.shape), where=length > 0)
            step = moves @ _least_solution(
                sparse.diags_array(weight) @ effect, -weight * (vanishing @ dual)
            )
            moved = dual + step
            # What a step all but cancels is meant to be 0, and so is the step's own rounding.
            moved[
                abs(moved) < np.maximum(1e-7 * abs(dual), 1e-13 * abs(step).max() * (dual == 0))
            ] = 0
            dual = self._inside(moved)
        return dual


def _left_over(matrix: sparse.csr_array, dual: Array) -> Array:
    """Return which entries of `matrix @ dual` are more than the rounding of their terms."""
    return ~(abs(matrix @ dual) <= ROUNDING / 2 * (abs(matrix) @ abs(dual)))


def _least_solution(matrix: sparse.csr_array, target: Array) -> Array:
    """Return the shortest x with matrix @ x = target, or as near to that as any is."""
    rows, columns = matrix.shape
    system = sparse.block_array(
        [[sparse.eye_array(columns), matrix.T], [matrix, -1e-14 * sparse.eye_array(rows)]]
    )
    try:
        solution = splu(system.tocsc()).solve(np.append(np.zeros(columns), target))
    except RuntimeError:
        return np.zeros(columns)
    return np.nan_to_num(solution[:columns], posinf=0.0, neginf=0.0)

"""Add the rules' duals to the objective, which leaves a weighted sum of the fields.

With the rules as cones, g(x, y) ∈ C, any z in the dual cone gives f ≤ f + z·g wherever the rules
hold. The right side is affine. Its terms in the fields x are bounded by `weighted_bound`. Its
terms in y, the auxiliary variables and the user's own, must vanish, since y has no known limits.
A solver leaves them near 1e-10, so z is moved within its cones until only rounding is left. If that
fails there is no bound: no range is guessed for y.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lcopt.check.expressions import coefficients
from lcopt.check.fields import Fields
from lcopt.check.weighted_bound import ROUNDING, start_shares
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.dual_cones import DualCone, NoBoundError, dual_cone
from lcopt.system.checks import Array


class WeightedSum(NamedTuple):
    """Under the rules, objective ≤ constant + weights·fields.

    Attributes:
        weights: Shaped like the fields.
        constant: In the objective's units.
        terms: The sum of the sizes of the terms that may have cancelled in the constant, and in
            the weights of all but the level.
        duals: The z behind it, by the keys of `ConicRules.cones`.
    """

    weights: Fields[Array]
    constant: float
    terms: float
    duals: dict[int, Array]


class Lagrangian:
    """The objective plus z·g, for the duals z of the last solve of `rules`, at its `fields`.

    Raises:
        NoBoundError: A rule needs a cone whose dual is not checked.
    """

    def __init__(self, rules: ConicRules, fields: Fields[Array]) -> None:
        self._rules = rules
        self._cones: dict[int, DualCone] = {
            key: dual_cone(cone, solved.dual_value) for key, (cone, solved) in rules.cones.items()
        }
        cones = self._cones.values()
        sides = cp.hstack([cp.vec(rules.objective, order="F"), *(cone.side for cone in cones)])
        matrix, self._offset, self._columns = coefficients(sides)
        self._matrix = matrix.T.tocsr()
        sizes = np.zeros(matrix.shape[1])
        for key, values in rules.rules.by_id(fields._replace(level=0 * fields.level)).items():
            if key in self._columns:
                sizes[self._columns[key]] = abs(values).ravel(order="F")
        self._terms = abs(self._offset) + abs(matrix) @ sizes
        self._splits = np.cumsum([1, *(cone.dual.size for cone in cones)])[:-1]
        ours = {variable.id for variable in rules.rules.stand_ins}
        others = [columns for key, columns in self._columns.items() if key not in ours]
        self._auxiliary = self._matrix[np.concatenate([np.zeros(0, dtype=int), *others])]

    def weighted_sum(self, noise: float, *, any_start: bool = False) -> WeightedSum:
        """Return the sum with every dual under `noise` rounded to 0.

        With `any_start`, the terms in a shift of the initial level are made to vanish too.

        Raises:
            NoBoundError: The terms in some variable do not vanish.
        """
        rules, unit = self._rules.rules, self._rules.objective_unit
        dual = np.concatenate([[1.0], *(cone.dual for cone in self._cones.values())])
        dual[1:][abs(dual[1:]) < noise] = 0.0
        vanishing = self._auxiliary
        if any_start and (level := self._columns.get(rules.fields.level.id)) is not None:
            shift = sparse.csr_array(start_shares(rules.instance)[None, :]) @ self._matrix[level]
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
        weights[-1] = weights[-1] + np.outer(frame_bits, rules.instance.link._layers.decoded)
        with np.errstate(over="ignore"):  # Infinite terms only make the bound useless.
            constant, terms = float(self._offset @ dual), float(self._terms @ abs(dual))
        duals = dict(zip(self._cones, np.split(dual, self._splits)[1:], strict=True))
        return WeightedSum(Fields(*weights), unit * constant, unit * terms, duals)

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

"""The rules and the objective as scaled cones of affine expressions."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality
from cvxpy.reductions import Dcp2Cone

from lcopt.convex.program import Program
from lcopt.convex.rescale import Scaler, infer_sizes, positive, substitute
from lcopt.convex.terms import Terms
from lcopt.system.checks import Array, read_only


class ConicRules:
    """`terms`, scaled for `program` and joined to it.

    Attributes:
        program: The physics.
        problem: The physics and the rules together.
        sizes: The typical size of each stand-in and each of the user's variables, by `id`.
        objective_size: The typical size of the objective, in the user's units.
        objective_unit: What 1 in `problem`'s objective is worth in the user's units.
        objective: The scaled objective, affine in the stand-ins and in auxiliary variables.
        cones: Each constraint on those, beside the copy of it in `problem`, which has its dual.
    """

    def __init__(self, terms: Terms, program: Program) -> None:
        self.terms, self.program = terms, program
        self.measure()
        scaler = Scaler(self.sizes)
        self.objective_unit = self.objective_size / terms.instance.frames
        goal = scaler.rewrite(terms.objective) / self.objective_unit

        # Sorted, so that the solver is given the same problem whatever the rules' order.
        rows: dict[str, list[tuple[cp.Constraint, Array]]] = {}
        for name in sorted(terms.rules):
            rows[name] = []
            for constraint in terms.rules[name].constraints:
                size = positive(scaler.size(constraint.expr))
                side = cp.multiply(1 / size, scaler.rewrite(constraint.expr))
                rows[name].append(
                    (side == 0 if isinstance(constraint, Equality) else side <= 0, size)
                )
        scaled = [row for rule in rows.values() for row, _ in rule]
        conic, inverse = Dcp2Cone().apply(
            cp.Problem(cp.Minimize(-goal), scaled + scaler.constraints)
        )

        plain, limits = self._plain_variables(conic)
        self.objective = -substitute(conic.objective.expr, plain)
        frame_bits = program.fields.sent_bits @ terms.instance.link.channel.decode_probabilities
        physical = dict(zip(map(id, terms.stand_ins), (*program.fields, frame_bits), strict=True))
        self.frame_bits: cp.Expression = frame_bits
        self.cones: list[tuple[cp.Constraint, cp.Constraint]] = []
        joined = {}
        for constraint in conic.constraints + limits:
            cone = substitute(constraint, plain)
            joined[constraint.id] = substitute(cone, physical)
            self.cones.append((cone, joined[constraint.id]))
        self._rows = {
            name: [(joined[inverse.cons_id_map[row.id]], size) for row, size in rule]
            for name, rule in rows.items()
        }
        self.problem = cp.Problem(
            cp.Maximize(substitute(self.objective, physical)),
            program.constraints + list(joined.values()),
        )

    def measure(self) -> None:
        """Set `sizes` and `objective_size`, which depend on the parameters' present values."""
        terms = self.terms
        known = terms.by_id(self.program.typical)
        self.sizes: Mapping[int, Any] = infer_sizes(known, terms.own_variables, terms.expressions)
        self.objective_size = float(positive(Scaler(self.sizes).size(terms.objective)))

    def _plain_variables(
        self, conic: cp.Problem
    ) -> tuple[dict[int, cp.Expression], list[cp.Constraint]]:
        """Replace each variable but the stand-ins by one near 1, whose limits are constraints."""
        ours = {variable.id for variable in self.terms.stand_ins}
        plain: dict[int, cp.Expression] = {}
        limits = []
        for variable in conic.variables():
            if (
                variable.id in ours
                or variable.attributes["symmetric"]
                or variable.attributes["PSD"]
            ):
                continue
            size = self.sizes.get(variable.id, 1.0)
            plain[id(variable)] = size * cp.Variable(variable.shape)
            limits += [limit.expr / size <= 0 for limit in variable.domain]
        self._own = [(x, plain[id(x)]) for x in self.terms.own_variables if id(x) in plain]
        return plain, limits

    def publish(self) -> None:
        """Give the user's own variables their values from the last solve."""
        for variable, scaled in self._own:
            value = np.zeros(variable.shape) if scaled.value is None else scaled.value
            variable.save_value(variable.project(np.asarray(value)))

    def duals(self) -> dict[str, Any]:
        """Return each rule's dual from the last solve, in the user's units and shapes."""
        result = {}
        for name, rule in self.terms.rules.items():
            duals: list[float | Array] = []
            for row, size in self._rows[name]:
                dual = np.reshape(row.dual_value, size.shape) * (self.objective_unit / size)
                dual = dual if isinstance(row, Equality) else np.maximum(dual, 0.0)
                duals.append(read_only(dual) if size.shape else float(dual))
            result[name] = duals if rule.listed else duals[0]
        return result

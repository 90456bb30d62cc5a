"""The rules and the objective as scaled cones of affine expressions, joined to the physics."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK, broken_share
from lcopt.check.expressions import Problem, substitute, to_cones
from lcopt.check.fields import Fields
from lcopt.check.rule_set import RuleSet, Values
from lcopt.methods.convex.rescale import Scaler, positive
from lcopt.methods.convex.rule_input import Side
from lcopt.methods.convex.scale import Mask
from lcopt.methods.convex.scaled import Scaled
from lcopt.methods.convex.terms import Evaluator, Valued
from lcopt.system.checks import Array, read_only

#: The solver aims this far inside a penalty's hinge, so that its noise is not penalised.
_INSIDE = 1e-8


class Physics(Protocol):
    """What the rules are joined to: a `Program`, or fields that are known."""

    fields: Fields[Scaled]
    frame_bits: Scaled
    constraints: list[cp.Constraint]

    def tilt(self) -> cp.Expression | float:
        """Return what is added to the scaled objective."""


class _Row(NamedTuple):
    """A constraint as the solver has it: which entries are kept, and what each is divided by."""

    constraint: cp.Constraint | None
    kept: Mask
    size: Array


class ConicRules:
    """A rule set, scaled for `physics` and joined to it.

    Args:
        rules: The rules and the objective.
        physics: The fields and their constraints.
        own_units: The unit of each entry of the user's variables and the hinges', by `id`.
        expected: The objective at the last point, if there was one.
        live: Whether the problem follows the rules' parameters, or takes their present values.
        only_moving: Leave out every entry that no variable moves, even if it fails.

    Attributes:
        problem: The physics and the rules together.
        fields: The fields and the frames' bits, as expressions of `problem`'s variables.
        objective_unit: What 1 in `problem`'s objective is worth in the user's units.
        objective: The scaled objective, affine in the stand-ins and in auxiliary variables.
        cones: Each constraint on those, beside the copy of it in `problem`, which has its dual.
        scaled: For each key of `own_units`, the solver's variable, which is near 1.
    """

    def __init__(
        self,
        rules: RuleSet,
        physics: Physics,
        own_units: Values,
        expected: float | None = None,
        *,
        live: bool = False,
        only_moving: bool = False,
    ) -> None:
        self._only_moving = only_moving
        self.rules, self.own_units, hinges = rules, own_units, rules.hinges
        joined = dict(zip(rules.stand_ins, (*physics.fields, physics.frame_bits), strict=True))
        self._offsets = {x.id: field.offset for x, field in joined.items()}
        units = {x.id: field.spread for x, field in joined.items()}
        self._scaler = scaler = Scaler({**units, **own_units}, self._offsets, live)

        size = float(positive(scaler.spread(hinges.objective)))
        if expected is not None and np.isfinite(expected):
            size = min(size, max(abs(expected), 1e-3 * size))
        self.objective_unit = size / rules.instance.frames
        goal = scaler.rewrite(hinges.objective) / self.objective_unit

        # Sorted, so that the solver is given the same problem whatever the rules' order.
        self._rows = {n: [self._row(x) for x in rules.rules[n].sides] for n in sorted(rules.rules)}
        hinge_rows = [self._row(side) for side in hinges.sides]
        limits = [self._row(Side(limit.expr)) for x in rules.own_variables for limit in x.domain]
        rows = [*(row for rule in self._rows.values() for row in rule), *hinge_rows, *limits]
        stated = [row.constraint for row in rows if row.constraint is not None]
        goal, cones, self._cone_of = to_cones(goal, stated + scaler.constraints)

        plain, domains = self._plain_variables(cp.Problem(cp.Maximize(goal), cones))
        self.objective = substitute(goal, plain)
        self.fields = [field.expression() for field in joined.values()]
        physical = dict(zip(map(id, joined), self.fields, strict=True))
        tightened = {
            self._cone_of[row.constraint.id]
            for row, side in zip(hinge_rows, hinges.sides, strict=True)
            if row.constraint is not None and len(side.excess.variables()) > 1 and not live
        }
        self.cones: dict[int, tuple[cp.Constraint, cp.Constraint]] = {}
        for constraint in cones + domains:
            cone = substitute(constraint, plain)
            solved = substitute(cone, physical)
            solved = solved.expr + _INSIDE <= 0 if constraint.id in tightened else solved
            self.cones[constraint.id] = cone, solved
        self.problem: cp.Problem = Problem(
            cp.Maximize(substitute(self.objective, physical) + physics.tilt()),
            physics.constraints + [solved for _, solved in self.cones.values()],
        )

    def _row(self, side: Side) -> _Row:
        """Scale a constraint, and leave out the entries that hold whatever the solver does."""
        excess, scaler = side.excess, self._scaler
        kept = np.ones(excess.shape, dtype=bool)
        if not excess.size:
            return _Row(None, kept, np.ones(excess.shape))
        size, fixed = positive(scaler.size(excess)), scaler.spread(excess) == 0
        if fixed.any() and not (scaler.live and excess.parameters()):
            at = {x.id: self._offsets.get(x.id, np.zeros(x.shape)) for x in excess.variables()}
            known = {key: Valued(x, abs(x)) for key, x in at.items()}
            value, terms = Evaluator(known, 0.0)(excess)
            holds = broken_share(abs(value) if side.equation else value, terms) <= RULE_SLACK / 1e4
            kept = ~(fixed & (holds | self._only_moving))
        if not kept.any():
            return _Row(None, kept, size)
        row = cp.vec(cp.multiply(1 / size, scaler.rewrite(excess)), order="F")
        row = row if kept.all() else row[np.flatnonzero(kept.ravel(order="F"))]
        return _Row(row == 0 if side.equation else row <= 0, kept, size)

    def _plain_variables(
        self, conic: cp.Problem
    ) -> tuple[dict[int, cp.Expression], list[cp.Constraint]]:
        """Replace each variable but the stand-ins by one near 1, whose limits are constraints."""
        plain: dict[int, cp.Expression] = {}
        self.scaled: dict[int, cp.Variable] = {}
        domains = []
        for variable in conic.variables():
            special = variable.attributes["symmetric"] or variable.attributes["PSD"]
            if variable.id in self._offsets or special:
                continue
            plain[id(variable)] = new = cp.Variable(variable.shape)
            if variable.id in self.own_units:
                self.scaled[variable.id] = new
                plain[id(variable)] = cp.multiply(self.own_units[variable.id], new)
            else:
                domains += variable.domain
        return plain, domains

    def own_values(self, noise: float = 0.0) -> dict[int, Array]:
        """Return the user's variables at the last solve, with 0 for any under `noise` units."""
        result = {}
        for variable in (*self.rules.own_variables, *self.rules.hinges.variables):
            found = getattr(self.scaled.get(variable.id), "value", None)
            found = np.zeros(variable.shape) if found is None else found
            value = self.own_units[variable.id] * np.where(abs(found) > noise, found, 0.0)
            result[variable.id] = np.asarray(variable.project(np.asarray(value)), dtype=float)
        return result

    def duals(self, by_cone: Mapping[int, Array]) -> dict[str, Any]:
        """Return each rule's dual in the user's units and shapes, from those of the `cones`."""
        result = {}
        for name, rule in self.rules.rules.items():
            duals: list[float | Array] = []
            for constraint, kept, size in self._rows[name]:
                dual = np.zeros(kept.size)
                if constraint is not None:
                    dual[kept.ravel(order="F")] = by_cone[self._cone_of[constraint.id]]
                dual = dual.reshape(kept.shape, order="F") * (self.objective_unit / size)
                duals.append(read_only(dual) if kept.shape else float(dual))
            result[name] = duals if rule.listed else duals[0]
        return result

"""The checker's cones for the rules and the objective, joined to a program's physics."""

from collections.abc import Mapping
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.conic_form import ConicForm, Row, positive
from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.expressions import substitute
from lcopt.check.replay import Fields
from lcopt.check.rule_input import Side
from lcopt.check.rule_set import RuleSet
from lcopt.methods.convex.affine import Affine
from lcopt.methods.convex.magnitudes import OwnScale, Sizes, own_scale_at, own_variables
from lcopt.methods.convex.scale import Mask
from lcopt.system.checks import Array

#: Past this many entries of parameters, cvxpy's way to compile for any values costs memory as their
#: square, and compiling for their present values is quicker too.
_MANY_PARAMETERS = 100

#: Beside a high level, an atom gives way to its tangent if its arguments move by less than this
#: share: at first, and once the point is near.
_NARROW, _NARROW_NEAR = 1e-4, 1e-2

#: The solver aims this far inside a penalty's hinge, so that its noise is not penalised.
_INSIDE = 1e-8


class Joinable(Protocol):
    """What the rules are joined to: a `Program`, or fields that are known."""

    fields: Fields[Affine]
    frame_bits: Affine
    constraints: list[cp.Constraint]

    def reward(self) -> cp.Expression | float:
        """Return what is added to the scaled objective."""


class _Problem(cp.Problem):
    """A cvxpy problem that by default takes large parameters at their present values."""

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        """Solve as `cvxpy.Problem.solve` does."""
        large = sum(parameter.size for parameter in self.parameters()) > _MANY_PARAMETERS
        if large and not kwargs.get("enforce_dpp"):
            kwargs.setdefault("ignore_dpp", True)
        return super().solve(*args, **kwargs)


class ConicRules:
    """A rule set, scaled for `physics` and joined to it.

    Args:
        rules: The rules and the objective.
        physics: The fields and their constraints.
        own: The scale of the user's variables and the hinges'.
        origin: The level from which the fields' levels count, J.
        expected: The size of the objective at the last point, if there was one.
        point: Evaluates expressions at that point.
        near: Whether the optimum is expected to be near the fields' offsets.
        live: Whether the problem follows the rules' parameters, or takes their present values.
        only_moving: Leave out every entry that no variable moves, even if it fails.

    Attributes:
        form: The checker's cones.
        problem: The physics and the rules together.
        fields: The fields and the frames' bits, as expressions of `problem`'s variables.
        objective_unit: What 1 in `problem`'s objective is worth in the user's units.
    """

    def __init__(
        self,
        rules: RuleSet,
        physics: Joinable,
        own: OwnScale,
        origin: float,
        expected: float | None = None,
        point: Evaluator | None = None,
        *,
        near: bool = False,
        live: bool = False,
        only_moving: bool = False,
    ) -> None:
        self.rules, self.own, self._live, self._only_moving = rules, own, live, only_moving
        joined = dict(zip(rules.stand_ins, (*physics.fields, physics.frame_bits), strict=True))
        self._offsets = {x.id: field.offset for x, field in joined.items()} | dict(own.origins)
        self._level, units = rules.fields.level.id, {x.id: y.spread for x, y in joined.items()}
        self._origin, offsets = (
            origin,
            {**self._offsets, self._level: origin + physics.fields.level.offset},
        )
        narrow = (_NARROW_NEAR if near else _NARROW) * bool(origin) * (not live)
        self._sizes = Sizes({**units, **own.units}, offsets, narrow, point)

        size = float(positive(self._sizes.spread(rules.hinges.objective)))
        if expected is not None and np.isfinite(expected):
            size = min(size, max(abs(expected), 1e-3 * size))
        places = {key: (own.origins[key], unit) for key, unit in own.units.items()}
        unit = size / rules.horizon.frames
        self.form = form = ConicForm(
            rules, self._sizes, origin, places, unit, self._kept, live=live
        )
        self.objective_unit = form.objective_unit

        self.fields = [field.expression() for field in joined.values()]
        physical = dict(zip(map(id, joined), self.fields, strict=True))
        self._solved = {key: substitute(cone, physical) for key, cone in form.cones.items()}
        for row in form.rows[None]:
            if row.constraint is not None and len(row.side.excess.variables()) > 1 and not live:
                self._solved[form.key_of(row)] = self._solved[form.key_of(row)].expr + _INSIDE <= 0
        self.problem: cp.Problem = _Problem(
            cp.Maximize(substitute(form.objective, physical) + physics.reward()),
            [*physics.constraints, *self._solved.values()],
        )

    def _kept(self, side: Side) -> Mask:
        """Leave out the entries that hold whatever the solver does."""
        excess, fixed = side.excess, self._sizes.spread(side.excess) == 0
        if not fixed.any() or (self._live and excess.parameters()):
            return np.ones(excess.shape, dtype=bool)
        values = {x.id: self._offsets[x.id] for x in excess.variables()}
        at = {k: Sized(x, abs(x), self._origin * (k == self._level)) for k, x in values.items()}
        _, low, high = Evaluator(at, RULE_SLACK / 1e4)(excess)
        holds = (low <= 0) & ((high >= 0) | (not side.equation))
        return ~(fixed & (holds | self._only_moving))

    def own_values(self, noise: float = 0.0) -> dict[int, Array]:
        """Return the user's variables at the last solve, without any move under `noise` units."""
        result = {}
        for variable in own_variables(self.rules):
            found = self.form.scaled[variable.id].value
            found = np.zeros(variable.shape) if found is None else found
            move = self.own.units[variable.id] * np.where(abs(found) > noise, found, 0.0)
            value = np.asarray(self.own.origins[variable.id] + move)
            result[variable.id] = np.asarray(variable.project(value), dtype=float)
        return result

    def next_own_scale(
        self, units: Fields[Array], high: Array | None, *, finer: bool = False
    ) -> OwnScale:
        """Return the scale of the user's variables at the last solve, as `own_scale_at` does."""
        return own_scale_at(self.rules, units, high, self.own_values(), self.own, finer=finer)

    @property
    def cone_duals(self) -> dict[int, Any]:
        """The solver's duals, by the keys of the form's cones."""
        return {key: solved.dual_value for key, solved in self._solved.items()}

    def duals(self, by_cone: Mapping[int, Array]) -> dict[str, list[Array]]:
        """Return the duals of each rule's sides in the user's units, in Fortran's order."""

        def of_row(row: Row) -> Array:
            dual = np.zeros(row.kept.size)
            if row.constraint is not None:
                dual[row.kept.ravel(order="F")] = by_cone[self.form.key_of(row)]
            return dual * self.objective_unit / row.size.ravel(order="F")

        return {name: list(map(of_row, self.form.rows[name])) for name in self.rules.rules}

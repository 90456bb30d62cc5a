"""A user's rules and objective: called once, checked, and evaluated again on any replay.

They are called on a view of stand-in variables in SI units. A program puts its own scaled
variables in their place, and the checker gives them a replayed schedule's values.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from lcopt.check.fields import Fields
from lcopt.convex.rescale import Scaler, positive
from lcopt.convex.view import View
from lcopt.errors import InputError
from lcopt.system.checks import Array
from lcopt.system.instance import Instance

_EXAMPLE = "such as lambda v: v.level[-1] >= 0.01"

#: A schedule that breaks a rule by more than this share of its terms is never returned.
MOST_BREACH = 1e-6


class Rule(NamedTuple):
    """One named rule's constraints, and whether it returned them in a list."""

    constraints: list[Inequality | Equality]
    listed: bool


class Breach(NamedTuple):
    """How far a rule is from holding: as a share of the size of its terms, and in its units."""

    share: float
    amount: float
    name: str


@dataclass(frozen=True, eq=False)
class Terms:
    """The rules and the objective, as expressions of the stand-ins.

    Attributes:
        instance: The problem.
        fields: The stand-ins for the fields.
        frame_bits: The stand-in for each frame's expected bits. It is apart from the layers'
            bits so that a program can tell whether any rule looks at single layers.
        rules: By name.
        goal: The objective; None for the total bits.
    """

    instance: Instance
    fields: Fields[cp.Variable]
    frame_bits: cp.Variable
    rules: Mapping[str, Rule]
    goal: cp.Expression | None

    @classmethod
    def of(cls, instance: Instance, constraints: Any, objective: Any) -> "Terms":
        """Call a user's functions, and refuse by name any whose result cannot be used."""
        if not isinstance(constraints, Mapping):
            raise InputError(
                f"constraints is a {type(constraints).__name__}; give a dict of names and "
                "functions, such as {'reserve': lambda v: v.level[-1] >= 0.01}."
            )
        frames, link = instance.frames, instance.link
        if not link.channel.layers:
            raise InputError(
                "The channel is always in outage, so there is no layer for a rule to shape; "
                "give it a gain above 0."
            )
        table = (frames, link.phases)
        steps = frames if instance.interleaved else frames * link.phases
        shapes = Fields(table, table, table, table, (steps + 1,), (frames, link.channel.layers))
        fields = Fields(*(cp.Variable(x, name=name) for name, x in shapes._asdict().items()))
        frame_bits = cp.Variable(frames, name="frame_bits")
        view = View(instance, fields, frame_bits)
        rules = {}
        for name, function in constraints.items():
            if not isinstance(name, str):
                raise InputError(f"A rule is named {name!r}; name each rule with a string.")
            rules[name] = checked_rule(name, _call(f"Rule {name!r}", function, view))
        goal = None
        if objective is not None:
            goal = checked_objective(_call("The objective", objective, view))
        return cls(instance, fields, frame_bits, rules, goal)

    def replace(self, **changes: Any) -> "Terms":
        """Return other rules or another goal on the same stand-ins."""
        return dataclasses.replace(self, **changes)

    @cached_property
    def objective(self) -> cp.Expression:
        """What is maximised."""
        return cp.sum(self.frame_bits) if self.goal is None else self.goal

    @cached_property
    def expressions(self) -> list[cp.Expression]:
        """The objective, and each constraint's left side less its right."""
        sides = [c.expr for rule in self.rules.values() for c in rule.constraints]
        return [self.objective, *sides]

    @property
    def stand_ins(self) -> list[cp.Variable]:
        """The fields' stand-ins, and last that for `frame_bits`."""
        return [*self.fields, self.frame_bits]

    @cached_property
    def own_variables(self) -> list[cp.Variable]:
        """The variables that the user brought."""
        ours = {variable.id for variable in self.stand_ins}
        return [variable for key, variable in self._variables.items() if key not in ours]

    @property
    def sees_layers(self) -> bool:
        """Whether anything depends on how a frame's bits are split between the layers."""
        return self.fields.sent_bits.id in self._variables

    @cached_property
    def _variables(self) -> dict[int, cp.Variable]:
        return {x.id: x for expression in self.expressions for x in expression.variables()}

    def check_parameters(self) -> None:
        """Refuse a `cvxpy.Parameter` that has no value."""
        parts: dict[str, list[Any]] = {
            f"Rule {name!r}": rule.constraints for name, rule in self.rules.items()
        }
        for label, items in {**parts, "The objective": [self.objective]}.items():
            for unset in (p for item in items for p in item.parameters() if p.value is None):
                raise InputError(
                    f"{label} has the parameter {unset.name()} with no value; set its .value."
                )

    def by_id(self, fields: Fields[Array]) -> dict[int, Array]:
        """Return `fields`, and the frame bits that follow from them, by their stand-in's `id`."""
        frame_bits = fields.sent_bits @ self.instance.link.channel.decode_probabilities
        values = (*fields, frame_bits)
        return {x.id: value for x, value in zip(self.stand_ins, values, strict=True)}

    def evaluate(
        self, fields: Fields[Array], typical: Mapping[int, Any]
    ) -> tuple[float, list[Breach]]:
        """Return the objective at `fields`, and each rule's breach there.

        The user's own variables keep the values that they have. `typical` gives each variable's
        least size, by `id`, so that a rule whose terms are all 0 is not held to the last bit.
        """
        values = self.by_id(fields)
        for variable in self.stand_ins:
            variable.save_value(np.maximum(values[variable.id], 0.0))
        scaler = Scaler(
            {
                key: np.maximum(abs(np.asarray(x.value)), typical[key])
                for key, x in self._variables.items()
            }
        )
        actual = Scaler({key: abs(np.asarray(x.value)) for key, x in self._variables.items()})
        constant = Scaler(dict.fromkeys(self._variables, 0.0))
        breaches = []
        with np.errstate(all="ignore"):
            for name, rule in self.rules.items():
                share = amount = 0.0
                for constraint in rule.constraints:
                    excess = np.nan_to_num(constraint.expr.value, nan=np.inf, posinf=np.inf)
                    excess = abs(excess) if isinstance(constraint, Equality) else excess
                    size = positive(scaler.size(constraint.expr))
                    share = max(share, float(np.max(excess / size)))
                    # A limit far below the typical size must still hold to 1e-6 of itself. Missing
                    # that forfeits the certificate, but stays under MOST_BREACH.
                    own = (constant.size(constraint.expr) > 0) & (excess > 1e-15 * size)
                    missed = float(np.max(np.where(own, excess / actual.size(constraint.expr), 0)))
                    share = max(
                        share, MOST_BREACH / (1 + 100 * MOST_BREACH / missed) if missed > 0 else 0.0
                    )
                    amount = max(amount, float(np.max(excess)))
                breaches.append(Breach(share, amount, name))
            objective = float(np.asarray(self.objective.value).item())
        return (-np.inf if np.isnan(objective) else objective), breaches


def _call(label: str, function: Callable[[View], Any], view: View) -> Any:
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


def checked_rule(name: str, result: Any) -> Rule:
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
    return Rule(constraints, listed)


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
    return cp.sum(result) if result.shape else result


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
    for constant in expression.constants():
        value = constant.value
        if not np.isfinite(value.data if sparse.issparse(value) else value).all():
            raise InputError(
                f"{label} holds NaN or infinity; give finite numbers, and leave out the entries "
                "that have no limit."
            )

"""A user's rules and objective: called once, and evaluated again on any schedule.

They are called on a view of stand-in variables in SI units. A program puts its own scaled
variables in their place, and `RuleSet.judge` gives them a replayed schedule's values.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK, broken_share
from lcopt.check.expressions import coefficients, fold_tree, kind, rebuilt, substitute
from lcopt.check.fields import Fields, level_terms
from lcopt.check.limits import can_lower, lower_rules
from lcopt.check.view import View
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.rescale import Scaler
from lcopt.methods.convex.rule_input import (
    Rule,
    Side,
    call,
    check_constants,
    checked_objective,
    checked_rule,
)
from lcopt.methods.convex.terms import Evaluator, Valued, greatest_label, objective_terms
from lcopt.system.checks import Array

#: The values of a user's own variables, by `id`.
Values = Mapping[int, Array]


class Breach(NamedTuple):
    """How far each entry of a constraint is from holding, in its units and against its terms."""

    name: str
    side: Side
    excess: Array
    share: Array


class Judgement(NamedTuple):
    """How a schedule fares.

    Attributes:
        objective: Its value.
        terms: The objective's terms.
        breaches: The constraints that are broken.
        excesses: By rule, how far each constraint's entries are past their limits, if at all.
    """

    objective: float
    terms: float
    breaches: list[Breach]
    excesses: Mapping[str, list[Array]]

    def gain_by_slack(self, duals: Mapping[str, Any]) -> float:
        """Return what the objective owes to rules that hold only within their slack."""
        total = 0.0
        for name, dual in duals.items():
            parts = [x for x in (dual if isinstance(dual, list) else [dual]) if np.size(x)]
            total += sum(np.sum(x * y) for x, y in zip(parts, self.excesses[name], strict=True))
        return float(total)


class Hinges(NamedTuple):
    """An objective with a variable for each maximum or minimum in it, and what ties them."""

    objective: cp.Expression
    variables: list[cp.Variable]
    sides: list[Side]


class Context(NamedTuple):
    """An expression, the `id`s of the user's variables in it, and their factors if it is affine."""

    expression: cp.Expression
    variables: set[int]
    factors: dict[int, Any] | None


@dataclass(frozen=True, eq=False)
class RuleSet:
    """The rules and the objective, as expressions of the stand-ins.

    Attributes:
        instance: The problem.
        free_start: Whether the initial level is a variable.
        fields: The stand-ins for the fields.
        frame_bits: The stand-in for each frame's expected bits. It is apart from the layers'
            bits so that a program can tell whether any rule looks at single layers.
        rules: By name.
        goal: The objective; None for the total bits.
        goal_source: The objective as the user gave it.
    """

    instance: Instance
    free_start: bool
    fields: Fields[cp.Variable]
    frame_bits: cp.Variable
    rules: Mapping[str, Rule]
    goal: cp.Expression | None
    goal_source: Any = None

    @classmethod
    def of(
        cls, instance: Instance, constraints: Any, objective: Any, free_start: bool
    ) -> "RuleSet":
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
        empty = cls(instance, free_start, fields, cp.Variable(frames, name="frame_bits"), {}, None)
        for name in constraints:
            if not isinstance(name, str):
                raise InputError(f"A rule is named {name!r}; name each rule with a string.")
        rules = {name: empty.rule_from(name, function) for name, function in constraints.items()}
        goal = None
        if objective is not None:
            goal = checked_objective(call("The objective", objective, empty.view))
        result = empty.replace(rules=rules, goal=goal, goal_source=objective)
        result.check_constants(unset=True)
        return result

    def rule_from(self, name: str, function: Any) -> Rule:
        """Call one rule on the stand-ins."""
        return checked_rule(name, call(f"Rule {name!r}", function, self.view), function)

    def replace(self, **changes: Any) -> "RuleSet":
        """Return other rules or another goal on the same stand-ins."""
        return dataclasses.replace(self, **changes)

    @cached_property
    def view(self) -> View:
        """The stand-ins, as a rule sees them."""
        return View(self.instance, self.fields, self.frame_bits)

    @cached_property
    def objective(self) -> cp.Expression:
        """What is maximised."""
        return cp.sum(self.frame_bits) if self.goal is None else self.goal

    @cached_property
    def fullest(self) -> Instance:
        """The instance, with a full battery if its start is free."""
        return self.instance.starting_at(1e30) if self.free_start else self.instance

    @property
    def bottomless(self) -> bool:
        """Whether the start is free and has no limit."""
        return self.free_start and math.isinf(self.instance.link.battery.capacity)

    @property
    def stand_ins(self) -> list[cp.Variable]:
        """The fields' stand-ins, and last that for `frame_bits`."""
        return [*self.fields, self.frame_bits]

    def sides(self) -> Iterator[tuple[str, Side]]:
        """Yield each constraint that has entries, with the name of its rule."""
        for name, rule in self.rules.items():
            yield from ((name, side) for side in rule.sides if side.excess.size)

    def parts(self) -> Iterator[tuple[str, cp.Expression]]:
        """Yield each constraint's excess and then the objective, with a label for messages."""
        yield from ((f"Rule {name!r}", side.excess) for name, side in self.sides())
        yield "The objective", self.objective

    @cached_property
    def own_variables(self) -> list[cp.Variable]:
        """The variables that the user brought."""
        ours = {variable.id for variable in self.stand_ins}
        return [variable for key, variable in self._variables.items() if key not in ours]

    def reads(self, stand_in: cp.Variable) -> bool:
        """Whether any rule, or the objective, has `stand_in` in it."""
        return stand_in.id in self._variables

    @cached_property
    def _variables(self) -> dict[int, cp.Variable]:
        return {x.id: x for _, expression in self.parts() for x in expression.variables()}

    @cached_property
    def hinges(self) -> Hinges:
        """The objective as a solver takes it.

        A penalty on `cvxpy.pos` is 0 at the optimum, however large its argument is. As a variable
        it gets a unit of its own. A geometric mean with a factor that is always 0 becomes 0, since
        no finite dual would prove that.
        """
        variables: list[cp.Variable] = []
        sides: list[Side] = []
        ones = Fields(*(np.ones(x.shape) for x in self.fields))
        given = {name: rule.source for name, rule in self.rules.items() if can_lower(rule.source)}
        limits = lower_rules(self.instance, given)
        sends = self.sends * (limits.duty_cycle * np.sign(limits.peak_power) > 0)[:, None]
        possible = Scaler(self.by_id(ones._replace(sent_bits=ones.sent_bits * sends)))

        def visit(node: Any, args: list[Any]) -> Any:
            if args and kind(node) == "geomean" and node.size == 1 and len(node.w) == args[0].size:
                factors = node.args[0]
                if factors.is_affine() and not (
                    factors.parameters() or possible.size(factors).all()
                ):
                    return cp.Constant(np.zeros(node.shape))
            if not args or kind(node) not in ("maximum", "minimum"):
                return rebuilt(node, args)
            variables.append(bound := cp.Variable(node.shape))
            sides.extend(Side(x - bound if kind(node) == "maximum" else bound - x) for x in args)
            return bound

        objective = fold_tree(self.objective, visit, {})
        if objective.is_concave() and all(side.excess.is_convex() for side in sides):
            return Hinges(objective, variables, sides)
        return Hinges(self.objective, [], [])

    @cached_property
    def contexts(self) -> list[Context]:
        """Where the user's variables and the hinges' stand, which tells how large they are."""
        hinges, ours, found = self.hinges, {x.id for x in self.stand_ins}, []
        sides = (*hinges.sides, *(side for _, side in self.sides()))
        for part in (hinges.objective, *(side.excess for side in sides)):
            if own := {x.id for x in part.variables()} - ours:
                factors = None
                if part.is_affine() and all(x.value is not None for x in part.parameters()):
                    plain = {id(x): cp.Variable(x.shape, var_id=x.id) for x in part.variables()}
                    flat = cp.vec(substitute(Scaler({}).rewrite(part), plain), order="F")
                    matrix, _, columns = coefficients(flat)
                    factors = {key: matrix[:, columns[key]].tocoo() for key in own & set(columns)}
                found.append(
                    Context(part, own, factors if len(factors or ()) == len(own) else None)
                )
        return found

    @property
    def sends(self) -> Any:
        """Which frames can deliver a bit under some schedule, shape (K, 1)."""
        return self.fullest.can_send[:, None]

    def check_constants(self, *, unset: bool = False) -> None:
        """Refuse constants that are not finite, and parameters with no value unless `unset`."""
        for label, expression in self.parts():
            check_constants(label, expression, unset=unset)

    def by_id(self, fields: Fields[Array]) -> dict[int, Array]:
        """Return `fields`, and the frame bits that follow from them, by their stand-in's `id`."""
        frame_bits = fields.sent_bits @ self.instance.link.channel.decode_probabilities
        values = (*fields, frame_bits)
        return {x.id: value for x, value in zip(self.stand_ins, values, strict=True)}

    def valued(self, fields: Fields[Array], own: Values) -> dict[int, Valued]:
        """Return the value and the terms of every variable on a schedule, by `id`."""
        fields = Fields(*(np.maximum(x, 0.0) for x in fields))
        result = {key: Valued(x, abs(x)) for key, x in {**self.by_id(fields), **own}.items()}
        # A level is a running sum of floats, so its last digit or two mean nothing.
        rounding = np.spacing(fields.level) * np.sqrt(np.arange(fields.level.size)) / 2
        terms = level_terms(self.instance, fields) + rounding / RULE_SLACK
        return result | {self.fields.level.id: Valued(fields.level, terms)}

    def judge(self, fields: Fields[Array], own: Values) -> Judgement:
        """Evaluate the objective and every rule at a schedule's `fields`."""
        variables = self.valued(fields, own)
        evaluate, breaches = Evaluator(variables, RULE_SLACK), []
        excesses: dict[str, list[Array]] = {name: [] for name in self.rules}
        for name, side in self.sides():
            value, terms = evaluate(side.excess)
            excesses[name].append(value if side.equation else np.maximum(value, 0.0))
            excess = abs(value) if side.equation else value
            if (share := broken_share(excess, terms)).max() > RULE_SLACK:
                breaches.append(Breach(name, side, excess, share))
        objective = float(evaluate(self.objective).value)
        if not math.isfinite(objective):
            return Judgement(-math.inf, 0.0, breaches, excesses)
        terms = 0.0 if self.goal is None else objective_terms(self.goal, variables)
        return Judgement(objective, terms, breaches, excesses)

    def frames_read(self, excess: cp.Expression) -> tuple[Any, Any]:
        """Return the first and the last frame that each entry reads; 0 if it reads none.

        A level belongs to the frame after which it stands, and the initial level to none.
        """
        frames, found = self.instance.frames, []
        for order in (frames - np.arange(0.0, frames), 1 + np.arange(0.0, frames)):
            labels = {x.id: order[:, None] for x in self.fields} | {self.frame_bits.id: order}
            steps = (self.fields.level.size - 1) // frames
            labels[self.fields.level.id] = np.append(0, np.repeat(order, steps))
            found.append(greatest_label(excess, labels).astype(int))
        return (frames - found[0]) % frames, np.maximum(found[1] - 1, 0)

"""A problem's rules and objective as cvxpy expressions, and how a schedule fares under them.

They are stated on a view of stand-in variables in SI units. A program puts its own variables in
their place, and `RuleSet.judge` gives them a replayed schedule's values.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK, Replayed
from lcopt.check.evaluation import Evaluator, Sized, Ties, objective_terms
from lcopt.check.expressions import (
    domain_floors,
    fold_tree,
    greatest_label,
    inner_variable,
    is_inner,
    is_linear,
    kind,
    rebuilt,
)
from lcopt.check.limits import limits_of, place_of
from lcopt.check.problem import Eased, Problem
from lcopt.check.replay import Fields, Replay, level_sizes, replay_from
from lcopt.check.rule_input import (
    Side,
    Stated,
    blaming,
    call,
    check_constants,
    checked_objective,
    checked_rule,
    without_unread,
)
from lcopt.check.view import View
from lcopt.errors import InputError
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.schedule import Schedule, with_level

#: The values of a user's own variables, by `id`.
Values = Mapping[int, Array]


class Breach(NamedTuple):
    """A constraint with broken entries.

    Attributes:
        excess: How far each entry is from holding, in its units.
        share: That as a share of how far the fields' whole sizes would move it; 0 where it holds.
    """

    name: str
    side: Side
    excess: Array
    share: Array


class Judgement(NamedTuple):
    """How a schedule fares.

    Attributes:
        objective: Its value.
        terms: The objective's terms; 0 for the total bits.
        breaches: The constraints that are broken.
        excesses: By rule, how far each constraint's entries are past their limits, if at all.
    """

    objective: float
    terms: float
    breaches: list[Breach]
    excesses: Mapping[str, list[Array]]

    @property
    def demerit(self) -> tuple[int, float, int, float]:
        """A rank, of which the least is the best: by what is broken, and then by the objective."""
        broken = np.hstack([[], *(x.excess[x.share > 0] for x in self.breaches)])
        finite = np.isfinite(broken)
        return int((~finite).sum()), float(broken[finite].sum()), broken.size, -self.objective


class Judged(NamedTuple):
    """A schedule with its replayed level, the values of the user's variables, and how they fare.

    Attributes:
        replayed: The evidence, if it keeps the physics and all that a problem states.
    """

    schedule: Schedule
    played: Replay
    own: Values
    judgement: Judgement
    replayed: Replayed | None


class Hinges(NamedTuple):
    """An objective with a variable for each maximum or minimum in it, and what ties them."""

    objective: cp.Expression
    variables: list[cp.Variable]
    atoms: list[cp.Expression]
    sides: list[Side]


@dataclass(frozen=True, eq=False)
class RuleSet:
    """The rules and the objective, as expressions of the stand-ins. Build it with `RuleSet.of`.

    Attributes:
        problem: Its node and its start are these.
        fields: The stand-ins for the fields.
        frame_bits: The stand-in for each frame's expected bits. It is apart from the layers'
            bits so that a program can tell whether any rule looks at single layers.
        rules: By name.
        goal: The objective; None for the total bits.
        states: What it has to do with `problem`. It is "the problem" itself; or "its slack", whose
            optimum is 0 if the problem's rules can hold; or "another", of which nothing is shown.
        live: Whether it was stated before its parameters had their present values.
    """

    problem: Problem
    fields: Fields[cp.Variable]
    frame_bits: cp.Variable
    rules: Mapping[str, Stated]
    goal: cp.Expression | None
    states: Literal["the problem", "its slack", "another"]
    live: bool = False

    @classmethod
    def of(cls, problem: Problem, *, live: bool = False) -> "RuleSet":
        """Call a user's functions, and refuse by name any whose result cannot be used.

        With `live`, parameters may lack a value, and may be given others later.
        """
        horizon, link, stated = problem.horizon, problem.horizon.link, problem.stated
        if "fields" not in stated:
            table, steps = (horizon.frames, link.phases), horizon.frames * problem.physics.steps
            shapes = Fields(
                table, table, table, table, steps + 1, (horizon.frames, link.channel.layers)
            )
            fields = Fields(*map(inner_variable, shapes, Fields._fields))
            stated["fields"] = fields, inner_variable(horizon.frames, "frame_bits")
            stated["view"] = View(horizon, *stated["fields"])
        fields, frame_bits = stated["fields"]
        empty = cls(problem, fields, frame_bits, {}, None, "the problem", live)

        def once(label: str, function: Any, check: Callable[[Any], Any]) -> Any:
            if (key := (label, id(function))) not in stated:
                with blaming(label, empty.view):
                    stated[key] = function, check(call(label, function, empty.view))
            return stated[key][1]

        def state(name: str, rule: Any) -> Stated:
            if not isinstance(rule, Eased):
                return once(f"Rule {name!r}", rule, lambda found: checked_rule(name, found))
            sides = one_sided(state(name, rule.rule).sides)
            return Stated([x if x.inner else Side(x.excess - rule.amount) for x in sides])

        rules = {name: state(name, rule) for name, rule in problem.rules.items()}
        if (goal := problem.objective) is not None:
            goal, inner = once("The objective", goal, checked_objective)
            rules |= {problem.unused_name("inside the objective"): Stated(inner)} if inner else {}
        given = dataclasses.replace(empty, rules=rules, goal=goal)
        for label, expression in given.parts():
            check_constants(label, expression, unset=live)
            ours = {x.id for x in given.stand_ins}
            if any(is_inner(x) and x.id not in ours for x in expression.variables()):
                raise InputError(
                    f"{label} reads the view of another model or solve, which nothing here would "
                    "replay. Use the view that it is called with, or the other solution's numbers."
                )

        def read(expression: Any) -> Any:
            later = expression is None or not expression.size or (live and expression.parameters())
            return expression if later else without_unread(expression)

        for name, rule in rules.items():
            rules[name] = rule._replace(
                sides=[x._replace(excess=read(x.excess)) for x in rule.sides]
            )
        return dataclasses.replace(empty, rules=rules, goal=read(goal))

    def variant(self, **changes: Any) -> "RuleSet":
        """Return other `rules` or another `goal` on the same stand-ins, for a method's own use."""
        return dataclasses.replace(self, **changes, states="another")

    def with_slack(
        self, widen: Callable[[Any, int], Array], room: Callable[[str, int, Side], Array]
    ) -> "RuleSet":
        """Return the rules with `slack`, which is minimised. At a slack of 0 they are these.

        Args:
            widen: For an atom and an argument's place: how far its domain widens at a slack of 1.
            room: For a rule's name, a constraint's place and that constraint: the same.
        """

        def widened(node: Any, args: list[Any]) -> Any:
            node = rebuilt(node, args)
            for place, floor in enumerate(
                [] if is_linear(node) or not args else domain_floors(node)
            ):
                if floor > -math.inf and np.any(more := widen(node, place)):
                    args = [*args[:place], args[place] + more * self.slack, *args[place + 1 :]]
            return rebuilt(node, args)

        rules, done = {name: Stated([]) for name in self.rules}, dict[int, Any]()
        for name, side in self.sides():
            side = Side(fold_tree(side.excess, widened, done), side.equation)
            given = room(name, len(rules[name].sides), side)
            excess = side.excess - given * self.slack if np.any(given) else side.excess
            rules[name].sides.append(Side(excess, side.equation))
        states: Any = "its slack" if self.states == "the problem" else "another"
        return dataclasses.replace(self, rules=rules, goal=-self.slack, states=states)

    def duals_as_written(self, by_side: Mapping[str, Sequence[Array]]) -> dict[str, Any]:
        """Return each rule's duals in the shapes that it was written in, from its sides'."""
        return {x: self.rules[x].as_written(by_side[x]) for x in self.problem.rules if x in by_side}

    @cached_property
    def slack(self) -> cp.Variable:
        """The variable of `with_slack`."""
        return cp.Variable(bounds=[0, 2])

    @property
    def outdated(self) -> bool:
        """Whether a parameter is now 0 where a term with a domain would have been left out."""
        parts = (part for _, part in self.parts() if self.live and part.parameters())
        return any(without_unread(part) is not part for part in parts)

    @property
    def horizon(self) -> Horizon:
        """The node."""
        return self.problem.horizon

    @property
    def view(self) -> View:
        """The stand-ins, as a rule sees them."""
        return self.problem.stated["view"]

    @cached_property
    def objective(self) -> cp.Expression:
        """What is maximised."""
        return cp.sum(self.frame_bits) if self.goal is None else self.goal

    @cached_property
    def objective_in_play(self) -> float:
        """How far the objective moves as each field rises from 0 to what a frame has in play.

        A user's variable is taken to be as large as the largest field that is read.
        """
        physics, frames = self.problem.physics, self.horizon.frames
        energy, bits = physics.energy_in_play / frames, physics.bits_in_play / frames
        most = (float(self.horizon.length.max()), energy, energy, energy, energy, bits, bits)
        sizes = {x.id: y for x, y in zip(self.stand_ins, most, strict=True) if self.reads(x)}
        others, variables = max(sizes.values(), default=1.0), self.objective.variables()
        at = {x.id: Sized(np.zeros(x.shape), sizes.get(x.id, others)) for x in variables}
        return float(Evaluator(at, 1.0)(self.objective).movement)

    @cached_property
    def sends(self) -> Any:
        """Which frames can deliver a bit under some schedule, shape (K, 1)."""
        return self.problem.physics.can_send(self.problem.fullest_start)[:, None]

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
        found = Hinges(self.objective, [], [], [])

        def visit(node: Any, args: list[Any]) -> Any:
            if args and kind(node) == "geomean" and node.size == 1 and self._has_zero(node.args[0]):
                return cp.Constant(np.zeros(node.shape))
            if not args or kind(node) not in ("maximum", "minimum"):
                return rebuilt(node, args)
            bound, sign = cp.Variable(node.shape), 1 if kind(node) == "maximum" else -1
            found.variables.append(bound)
            found.atoms.append(node)
            found.sides.extend(Side(x - bound if sign > 0 else bound - x) for x in args)
            return bound

        objective = fold_tree(self.objective, visit, {})
        if objective.is_concave() and all(side.excess.is_convex() for side in found.sides):
            return found._replace(objective=objective)
        return Hinges(self.objective, [], [], [])

    def _has_zero(self, factors: cp.Expression) -> bool:
        """Whether an entry of an affine expression is 0 on every schedule that keeps the rules."""
        if factors.parameters() or not factors.is_affine():
            return False
        given = self.problem.rules.items() if self.states == "the problem" else ()
        limits = limits_of(self.horizon, {name: x for name, x in given if place_of(x)})
        sends = self.sends * (limits.duty_cycle * np.sign(limits.peak_power) > 0)[:, None]
        ones = Fields(*(np.ones(x.shape) for x in self.fields))
        sizes = self.by_id(ones._replace(sent_bits=ones.sent_bits * sends))
        anywhere = {x.id: Sized(0.0, sizes.get(x.id, 1.0)) for x in factors.variables()}
        _, low, high = Evaluator(anywhere, 1.0)(factors)
        return bool(((low == 0) & (high == 0)).any())

    def by_id(self, fields: Fields[Array]) -> dict[int, Array]:
        """Return `fields`, and the frame bits that follow from them, by their stand-in's `id`."""
        values = (*fields, fields.sent_bits @ self.problem.physics.decoded)
        return {x.id: value for x, value in zip(self.stand_ins, values, strict=True)}

    def sized(self, fields: Fields[Array], own: Values, origin: float) -> dict[int, Sized]:
        """Return the value and the size of every variable, by `id`; levels count from `origin`."""
        level, key = np.maximum(fields.level, -origin), self.fields.level.id
        fields = Fields(*(np.maximum(x, 0.0) for x in fields))._replace(level=level)
        found = {key: Sized(x, abs(x)) for key, x in {**self.by_id(fields), **own}.items()}
        found[key] = Sized(level, level_sizes(self.problem.physics, fields, origin), origin)
        evaluate = Evaluator(found, RULE_SLACK)
        for x in sorted(self.own_variables, key=lambda x: x.id):  # Each reads only earlier ones.
            part = getattr(x, "stands_for", None)
            if part is not None and all(y.id in found for y in part.variables()):
                found[x.id] = Sized(evaluate(part).value, evaluate(part).movement / RULE_SLACK)
        if self._ties and (origin or self.reads(self.fields.level)):
            for each, size in self._ties.sizes(found).items():
                found[each] = found[each]._replace(size=size)
        return found

    @cached_property
    def _ties(self) -> Ties | None:
        """The entries with a user's variable, if any of them reads the level or its flows."""
        ours = [x.id for x in self.own_variables]
        cell = [self.fields.level.id, self.fields.stored.id, self.fields.drawn.id]
        read = [(x.excess, {y.id for y in x.excess.variables()}) for _, x in self.sides()]
        read = [(excess, keys) for excess, keys in read if keys.intersection(ours)]
        tied = any(keys.intersection(cell) for _, keys in read)
        return Ties([excess for excess, _ in read], cell, ours) if tied else None

    @property
    def follows_the_level(self) -> bool:
        """Whether anything reads the level, or a user's variable may count it from its flows."""
        return self.reads(self.fields.level) or self._ties is not None

    def judge(self, fields: Fields[Array], own: Values, origin: float) -> Judgement:
        """Evaluate the objective and every rule at `fields`, whose levels count from `origin`."""
        variables = self.sized(fields, own, origin)
        evaluate, breaches = Evaluator(variables, RULE_SLACK), []
        excesses: dict[str, list[Array]] = {name: [] for name in self.rules}
        for name, side in self.sides():
            found = evaluate(side.excess)
            excesses[name].append(found.value if side.equation else np.maximum(found.value, 0.0))
            if (broken := ~((found.low <= 0) & ((found.high >= 0) | (not side.equation)))).any():
                excess = np.nan_to_num(abs(found.value), nan=np.inf, posinf=np.inf)
                with np.errstate(all="ignore"):
                    share = np.fmax(RULE_SLACK * excess / found.movement, RULE_SLACK)
                breaches.append(Breach(name, side, excess, np.where(broken, share, 0.0)))
        objective = float(evaluate(self.objective).value)
        if not math.isfinite(objective):
            return Judgement(-math.inf, 0.0, breaches, excesses)
        terms = 0.0 if self.goal is None else objective_terms(self.goal, variables)
        return Judgement(objective, terms, breaches, excesses)

    def judge_schedule(self, schedule: Schedule, start: float, own: Values) -> Judged:
        """Replay a schedule, and judge it. Only a free start is taken from `start`, J."""
        problem, battery = self.problem, self.horizon.link.battery
        start = min(max(start, 0.0), battery.capacity) if problem.free_start else battery.initial
        played = replay_from(problem.physics, schedule, start)
        own = {
            x.id: np.asarray(x.project(np.asarray(own[x.id])), float) for x in self.own_variables
        }
        judgement = self.judge(played.fields, own, played.origin)
        if self.goal is None:
            judgement = judgement._replace(objective=played.bits)
        schedule, found = with_level(schedule, played.level), None
        kept = not (played.violations or judgement.breaches) and played.past_the_peak is None
        if kept and self.states == "the problem":
            found = Replayed(problem, schedule, played.bits, judgement.objective, judgement.terms)
        return Judged(schedule, played, own, judgement, found)

    def frames_read(self, excess: cp.Expression) -> tuple[Any, Any]:
        """Return the first and the last frame that each entry reads; 0 if it reads none.

        A level belongs to the frame after which it stands, and the initial level to none.
        """
        frames, found = self.horizon.frames, []
        for order in (frames - np.arange(0.0, frames), 1 + np.arange(0.0, frames)):
            labels = {x.id: order[:, None] for x in self.fields} | {self.frame_bits.id: order}
            steps = (self.fields.level.size - 1) // frames
            labels[self.fields.level.id] = np.append(0, np.repeat(order, steps))
            found.append(greatest_label(excess, labels).astype(int))
        return (frames - found[0]) % frames, np.maximum(found[1] - 1, 0)


def one_sided(sides: list[Side]) -> list[Side]:
    """Return the constraints that have entries, with each equation as two inequalities."""
    return [
        Side(excess, inner=side.inner)
        for side in sides
        if side.excess.size
        for excess in ((side.excess, -side.excess) if side.equation else (side.excess,))
    ]

"""The values of a user's variables that suit a schedule that is given."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.conic_form import positive
from lcopt.check.evaluation import Evaluator, Range
from lcopt.check.replay import Fields, Replay, level_sizes
from lcopt.check.rule_input import Side, Stated
from lcopt.check.rule_set import Judged, RuleSet, Values, one_sided
from lcopt.methods.convex import solvers
from lcopt.methods.convex.affine import Affine
from lcopt.methods.convex.joined_rules import ConicRules
from lcopt.methods.convex.magnitudes import Sizes, first_own_scale
from lcopt.methods.convex.scale import NOISE
from lcopt.methods.interface import Options
from lcopt.system.checks import Array


class KnownFields:
    """Fields that are numbers, in the place of a program."""

    def __init__(self, rules: RuleSet, fields: Fields[Array]) -> None:
        self.fields = Fields(*map(Affine, fields))
        self.frame_bits = Affine(rules.by_id(fields)[rules.frame_bits.id])
        self.constraints: list[cp.Constraint] = []

    def reward(self) -> float:
        """Nothing is added to the objective."""
        return 0.0


def best_values(rules: RuleSet, given: Judged) -> Judged:
    """Return a schedule with the values of the variables that suit it best."""
    start, choices = float(given.played.level[0]), choices_of_values(rules, given)
    judged = [rules.judge_schedule(given.schedule, start, own) for own in choices]
    return min(reversed(judged), key=lambda each: each.judgement.demerit)


def choices_of_values(rules: RuleSet, given: Judged) -> Iterator[Values]:
    """Yield values for the variables: those given, those that break least, those that gain most."""
    played, own = given.played, given.own
    yield own
    if any(_reads_own(rules, breach.side.excess) for breach in given.judgement.breaches):
        for own in _nearest_to_holding(rules, played, given.own):
            yield own
    if _reads_own(rules, rules.objective):
        # Each entry may stay as far from holding as it must, and a little more to leave room.
        sides = _sides_with_own(rules)
        room = [
            _finite(x.value).clip(0.0) + x.movement / 10 for x in _at(rules, played, own, sides)
        ]
        eased = [Side(side.excess - each) for side, each in zip(sides, room, strict=True)]
        yield from _optima(rules.variant(rules={"": Stated(eased)}), played, own)


def _nearest_to_holding(rules: RuleSet, played: Replay, own: Values) -> Iterator[Values]:
    if not (sides := _sides_with_own(rules)):
        return
    slacks = [cp.Variable(side.excess.shape, nonneg=True) for side in sides]
    found = _at(rules, played, own, sides)
    sizes = [positive(abs(_finite(x.value)) + x.movement / RULE_SLACK) for x in found]
    if played.origin:  # The variables may have to move as far as the level is high.
        units = _first_units(played)
        reach = Sizes({**rules.by_id(units), **first_own_scale(rules, units).units})
        sizes = [np.maximum(x, reach.spread(y.excess)) for x, y in zip(sizes, sides, strict=True)]
    elastic = [
        Side(side.excess - cp.multiply(size, slack))
        for side, size, slack in zip(sides, sizes, slacks, strict=True)
    ]
    total, none = sum(cp.sum(slack) for slack in slacks), {x.id: np.zeros(x.shape) for x in slacks}
    yield from _optima(
        rules.variant(rules={"": Stated(elastic)}, goal=-total), played, {**own, **none}
    )


def _optima(rules: RuleSet, played: Replay, own: Values) -> Iterator[Values]:
    """Yield the best values of the variables, scaled again each time, with and without noise."""
    fields, origin = played.fields, played.origin
    fields = Fields(*(np.maximum(x, 0.0) for x in fields))._replace(level=fields.level)
    scale = first_own_scale(rules, units := _first_units(played))
    if origin:
        units = fields._replace(level=level_sizes(rules.problem.physics, fields, origin))
    for _ in range(4 if origin else 3):
        conic = ConicRules(rules, KnownFields(rules, fields), scale, origin, only_moving=True)
        if not solvers.run(conic.problem, "CLARABEL", Options()).has_point:
            return
        yield {**own, **conic.own_values()}
        yield {**own, **conic.own_values(NOISE)}
        scale = conic.next_own_scale(units, origin + fields.level if origin else None)


def _first_units(played: Replay) -> Fields[Array]:
    """Return the fields' sizes. A variable may count a high level from its flows, so they join."""
    units = Fields(*map(abs, played.fields))
    cell = {name: played.origin + getattr(units, name) for name in ("level", "stored", "drawn")}
    return units._replace(**cell)


def _sides_with_own(rules: RuleSet) -> list[Side]:
    return one_sided([side for _, side in rules.sides() if _reads_own(rules, side.excess)])


def _reads_own(rules: RuleSet, expression: cp.Expression) -> bool:
    return bool({x.id for x in expression.variables()} - {x.id for x in rules.stand_ins})


def _at(rules: RuleSet, played: Replay, own: Values, sides: list[Side]) -> list[Range]:
    evaluate = Evaluator(rules.sized(played.fields, own, played.origin), RULE_SLACK)
    return [evaluate(side.excess) for side in sides]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)

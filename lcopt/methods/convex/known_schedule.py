"""Rules on a schedule that is given: the best values of a user's variables, and what is broken."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.expressions import set_value
from lcopt.check.fields import Fields
from lcopt.check.replay import MOST_LISTED
from lcopt.check.rule_set import Judgement, RuleSet, Values
from lcopt.methods.convex import solvers
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.own_units import own_units
from lcopt.methods.convex.rescale import positive
from lcopt.methods.convex.rule_errors import naming_the_rule
from lcopt.methods.convex.rule_input import Rule, Side
from lcopt.methods.convex.scale import NOISE
from lcopt.methods.convex.scaled import Scaled
from lcopt.methods.convex.terms import Evaluator
from lcopt.methods.interface import Options
from lcopt.results.report import BrokenRule
from lcopt.system.checks import Array
from lcopt.system.ready_made import ReadyMade

#: The unit of each ready-made rule's constraints, where that is not J. A power counts as energy.
_UNIT = {
    "mean_power": "W",
    "duty_cycle": "s",
    "min_rate": "bit",
    "base_layer": "bit",
    "data_arrivals": "bit",
}


class KnownFields:
    """Fields that are numbers, in the place of a program."""

    def __init__(self, rules: RuleSet, fields: Fields[Array]) -> None:
        self.fields = Fields(*map(Scaled, fields))
        self.frame_bits = Scaled(rules.by_id(fields)[rules.frame_bits.id])
        self.constraints: list[cp.Constraint] = []

    def tilt(self) -> float:
        """Nothing is added to the objective."""
        return 0.0


def judge_schedule(rules: RuleSet, fields: Fields[Array]) -> tuple[float, float, list[BrokenRule]]:
    """Return the objective at `fields`, its terms, and the entries of the rules that are broken.

    The user's own variables take the values that do the schedule most credit.
    """
    rules.check_constants()
    fields = Fields(*(np.maximum(x, 0.0) for x in fields))
    with naming_the_rule(rules):
        choices = _choices(rules, fields) if rules.own_variables else [{}]
        best = min((rules.judge(fields, own) for own in choices), key=_demerit)
        return best.objective, best.terms, list(_broken_rules(rules, best))


@contextmanager
def keeping_values(rules: RuleSet) -> Iterator[None]:
    """Give the user's own variables their values back after a solve."""
    values = [(variable, variable.value) for variable in rules.own_variables]
    try:
        yield
    finally:
        for variable, value in values:
            set_value(variable, value)


def _broken_rules(rules: RuleSet, judgement: Judgement) -> Iterator[BrokenRule]:
    """Yield each entry that is broken, with the last frame that it reads."""
    instance = rules.instance
    for name, side, excess, share in judgement.breaches:
        source, last = rules.rules[name].source, rules.frames_read(side.excess)[1]
        unit = _UNIT.get(source.kind, "J") if isinstance(source, ReadyMade) else ""
        by_phase = isinstance(source, ReadyMade) and share.shape == rules.fields.duration.shape
        for index in map(tuple, np.argwhere(share > RULE_SLACK)[:MOST_LISTED].tolist()):
            frame = min(int(last[index]), instance.frames - 1)
            yield BrokenRule(
                name, frame, index[1] if by_phase else None, float(excess[index]), unit
            )


def _demerit(judgement: Judgement) -> tuple[int, float]:
    broken = sum(int((breach.share > RULE_SLACK).sum()) for breach in judgement.breaches)
    return broken, -judgement.objective


def _choices(rules: RuleSet, fields: Fields[Array]) -> Iterator[Values]:
    """Yield values for the variables: their own, those that break least, those that gain most."""
    own = {
        x.id: np.asarray(x.project(np.zeros(x.shape) if x.value is None else x.value), dtype=float)
        for x in rules.own_variables
    }
    yield own
    ours = {x.id for x in rules.stand_ins}
    sides = [s for _, s in rules.sides() if {x.id for x in s.excess.variables()} - ours]
    sides = [Side(sign * s.excess) for s in sides for sign in ((1, -1) if s.equation else (1,))]

    def terms_at(values: Values) -> list[Any]:
        evaluate = Evaluator(rules.valued(fields, values), RULE_SLACK)
        return [evaluate(side.excess) for side in sides]

    if sides:
        slacks = [cp.Variable(side.excess.shape, nonneg=True) for side in sides]
        sizes = [positive(terms) for _, terms in terms_at(own)]
        elastic = [
            Side(side.excess - cp.multiply(size, slack))
            for side, size, slack in zip(sides, sizes, slacks, strict=True)
        ]
        total = sum(cp.sum(slack) for slack in slacks)
        for found in _optima(rules.replace(rules={"": Rule(elastic)}, goal=-total), fields):
            yield (own := {**own, **found})
    # Each entry may stay as far from holding as it must, and a little more to leave room.
    room = [
        np.maximum(np.nan_to_num(value), 0.0) + RULE_SLACK / 10 * np.nan_to_num(terms)
        for value, terms in terms_at(own)
    ]
    eased = [Side(side.excess - each) for side, each in zip(sides, room, strict=True)]
    if {x.id for x in rules.objective.variables()} - ours:
        for found in _optima(rules.replace(rules={"": Rule(eased)}), fields):
            yield {**own, **found}


def _optima(rules: RuleSet, fields: Fields[Array]) -> Iterator[Values]:
    """Yield the best values of the variables, scaled again each time, with and without noise."""
    known, conic = KnownFields(rules, fields), None
    for _ in range(3):
        conic = ConicRules(rules, known, own_units(rules, fields, conic), only_moving=True)
        if not solvers.run(conic.problem, "CLARABEL", Options()).has_point:
            return
        yield conic.own_values()
        yield conic.own_values(NOISE)

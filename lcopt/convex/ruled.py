"""The search under a user's rules, objective or free start."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp

from lcopt.check.certificate import proven_gap
from lcopt.check.fields import Fields, replayed_fields
from lcopt.check.replay import replay
from lcopt.check.weighted_bound import weighted_bound
from lcopt.convex.centre import Centre, recentre
from lcopt.convex.conic import ConicRules
from lcopt.convex.lagrangian import NoBoundError, fold
from lcopt.convex.program import Point, Program
from lcopt.convex.schedules import layer_powers, realisations, without_noise
from lcopt.convex.terms import Breach, Terms
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.schedule import Schedule, with_level

#: A rule holds if it is broken by at most this share of the size of its terms.
RULE_SLACK = 1e-8

#: An objective under this share of its typical size counts as 0; that size then divides the gap.
_NEAR_ZERO = 1e-8


class Candidate(NamedTuple):
    """A feasible schedule, on the instance with its start, and how it fares under the terms."""

    instance: Instance
    schedule: Schedule
    bits: float
    objective: float
    breaches: list[Breach]
    own_values: list[Any]

    @property
    def breach(self) -> Breach:
        """The worst breach."""
        return max(self.breaches, default=Breach(0.0, 0.0, ""))

    @property
    def rank(self) -> tuple[float, float]:
        """Greater is better: first keep the rules, then gain."""
        return -max(self.breach.share, RULE_SLACK), self.objective


def starting_at(instance: Instance, level: float) -> Instance:
    """Return `instance` with the initial level `level`, J, as far as the battery can hold it."""
    battery = instance.link.battery
    battery = dataclasses.replace(battery, initial=min(max(level, 0.0), battery.capacity))
    return Instance(dataclasses.replace(instance.link, battery=battery), instance.source)


def join(terms: Terms, centre: Centre | None, free_start: bool, all_layers: bool) -> ConicRules:
    """Return the physics around `centre`, joined to `terms`."""
    program = Program(
        terms.instance, centre, all_layers=all_layers, exact_level=True, free_start=free_start
    )
    return ConicRules(terms, program)


class RuledSearch:
    """The best schedule and the best bound so far, which may come from different attempts.

    Args:
        terms: The rules and the objective.
        tolerance: The gap to reach.
        free_start: Whether the initial level is a variable.
        first: The problem around the first guess, if it has been built.

    Attributes:
        best: The schedule that keeps the rules best and then gains most.
        upper: The least bound on the objective.
        prices: Those behind `upper`, shape (K, phases) or (K, 1).
        duals: Those behind `upper`, by rule.
        unproven: Why no bound can be had, if none can.
        claimed: The objective at each of the solver's points, before rounding.
    """

    def __init__(
        self, terms: Terms, tolerance: float, free_start: bool, first: ConicRules | None = None
    ) -> None:
        self.terms, self.tolerance, self.free_start = terms, tolerance, free_start
        self.first = self._rules = first or join(terms, None, free_start, terms.sees_layers)
        if first is not None:
            first.measure()
        self.instance = terms.instance
        self.guess = self.first.program.centre
        self.best: Candidate | None = None
        self.upper = math.inf
        self.prices: Array | None = None
        self.duals: dict[str, Any] = {}
        self.unproven: str | None = None
        self.claimed: list[float] = []
        fullest = terms.instance
        if free_start:
            fullest = starting_at(fullest, 1e30)
        self.silence = fullest.silence

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite until a schedule keeps the rules."""
        if self.best is None or self.best.breach.share > RULE_SLACK:
            return math.inf
        return self.gap_of(self.best.objective)

    def gap_of(self, objective: float) -> float:
        """Return the gap between `objective` and the bound."""
        upper, size = self.bound, min(self.first.objective_size, self._rules.objective_size)
        near_zero = max(abs(objective), abs(upper)) <= _NEAR_ZERO * size
        return proven_gap(objective, upper, size if near_zero else 0.0, self.tolerance)

    @property
    def bound(self) -> float:
        """`upper`, or 0 bits for a link that can send none."""
        return 0.0 if self.silence and self.terms.goal is None else self.upper

    def build(self, centre: Centre | None) -> cp.Problem:
        """Return the problem around `centre`."""
        self._rules = self.first
        if centre is not None:
            self._rules = join(self.terms, centre, self.free_start, self.terms.sees_layers)
        return self._rules.problem

    def absorb(self) -> Centre | None:
        """Try the solved problem's duals and its point. Return a centre there."""
        point = self._rules.program.point(self._rules.objective_unit)
        if point is None:
            return None
        self._rules.publish()
        self.claimed.append(float(self._rules.problem.value) * self._rules.objective_unit)
        wanted = self.take_duals(point)
        # Where the rules leave little of what the program was scaled for, judge them more finely.
        share = point.fields.sent_bits.sum() / (self._rules.program.typical.sent_bits.sum() or 1.0)
        self.take_point(point.fields, strictness=share if _NEAR_ZERO < share < 1e-3 else 1.0)
        instance, fields = self.terms.instance, point.fields
        used = layer_powers(instance, fields)[0]
        last = self._rules.program.centre
        return recentre(instance, last, fields.duration[:, 1:], used, wanted)

    def take_duals(self, point: Point) -> Array:
        """Keep the last solve's bound if it is the least. Return the layers' best powers, W."""
        instance, battery = self.terms.instance, self.terms.instance.link.battery
        start = (battery.initial, battery.initial)
        if self.free_start:
            reach = point.fields.level.max() + instance.frame_length * instance.harvest.sum()
            start = (0.0, 10 * reach if math.isinf(battery.capacity) else battery.capacity)
        try:
            weights, constant = fold(self._rules)
            self._check_start(weights.level)
            weights.sent_bits[self._rules.program.mute] = 0.0
            upper, wanted = weighted_bound(instance, weights, point.prices, start)
            upper += constant
        except NoBoundError as error:
            self.unproven, upper = str(error), math.inf
            wanted = self._rules.program.centre.layer_power
        if upper < self.upper or self.prices is None:
            self.upper = min(self.upper, upper)
            self.prices, self.duals = point.prices, self._rules.duals()
        return wanted

    def _check_start(self, weights: Array) -> None:
        """Refuse a bound if the objective may gain from a start that has no limit."""
        terms = self.terms
        bottomless = self.free_start and math.isinf(terms.instance.link.battery.capacity)
        valued = any(variable is terms.fields.level for variable in terms.objective.variables())
        if bottomless and valued and weights.sum() > 1e-9 * abs(weights).sum():
            raise NoBoundError(
                "The objective may be unbounded, since it gains from a higher free start; give "
                "the battery a capacity."
            )

    def take_point(
        self, fields: Fields[Array], *, tidy: bool = True, strictness: float = 1.0
    ) -> None:
        """Keep the best of the schedules near `fields`; stop at the first that is proven."""
        sizes = {key: strictness * size for key, size in self._rules.sizes.items()}
        for instance, schedule in self._schedules(fields, tidy):
            played = replay(instance, schedule)
            if played.violations:
                continue
            replayed = replayed_fields(schedule, played)
            objective, breaches = self.terms.evaluate(replayed, sizes)
            own = [variable.value for variable in self.terms.own_variables]
            schedule = with_level(schedule, played.level)
            candidate = Candidate(instance, schedule, played.bits, objective, breaches, own)
            if self.best is None or candidate.rank > self.best.rank:
                self.best = candidate
            if self.gap <= self.tolerance:
                return

    def _schedules(self, fields: Fields[Array], tidy: bool) -> Iterator[tuple[Instance, Schedule]]:
        instance = self.terms.instance
        versions = [without_noise(instance, fields), without_noise(instance, fields, 1e-9), fields]
        if self.free_start and tidy:
            # Where the start is not unique, prefer the lowest.
            versions.insert(0, versions[0]._replace(level=fields.level - fields.level.min()))
        for version in versions:
            if self.free_start:
                instance = starting_at(instance, float(version.level[0]))
            for schedule in realisations(instance, version, tidy=tidy):
                yield instance, schedule

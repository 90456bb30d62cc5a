"""Schedules that a search under rules has found, replayed and judged."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lcopt.check.fields import Fields, replayed_fields
from lcopt.check.replay import replay
from lcopt.check.rule_set import Judgement, RuleSet, Values
from lcopt.check.weighted_bound import start_shares
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import idle_schedule
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.scale import NOISE
from lcopt.methods.convex.schedules import schedules_near, without_noise
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule, with_level


class Candidate(NamedTuple):
    """A schedule that is physically feasible, on the instance with its start, and how it fares."""

    instance: Instance
    schedule: Schedule
    bits: float
    fields: Fields[Array]
    own: Values
    judgement: Judgement

    @property
    def objective(self) -> float:
        """The replayed objective."""
        return self.judgement.objective

    @property
    def worst_breach(self) -> float:
        """The greatest share of its terms by which a rule is broken."""
        return max((float(breach.share.max()) for breach in self.judgement.breaches), default=0.0)


def candidates_near(
    rules: RuleSet,
    fields: Fields[Array],
    units: Fields[Array],
    conic: ConicRules,
    *,
    tidy: bool,
    thorough: bool,
) -> Iterator[Candidate]:
    """Yield schedules near a solver's point, first those from which most noise is taken.

    Args:
        rules: By which they are judged.
        fields: The point.
        units: Those of the program that gave it.
        conic: Its rules, which have the values of the user's variables. A variable that they do not
            know keeps the value that it has.
        tidy: Whether a schedule may radiate or store more than the point, or start lower.
        thorough: Whether to go past the first few, and on to versions that keep the noise.
    """
    instance = rules.instance
    others = {x.id: np.asarray(x.value) for x in rules.own_variables}
    may_start_lower = rules.free_start and tidy and not instance.link.battery.leakage
    for noise in (NOISE, 1e-9, 0.0) if thorough else (NOISE,):
        version = without_noise(instance, fields, units, noise)
        own, levels = others | conic.own_values(noise), [version.level]
        if may_start_lower and noise == NOISE:
            levels.insert(0, version.level - version.level.min())
        for level in levels:
            start = instance.starting_at(float(level[0])) if rules.free_start else instance
            near = schedules_near(start, version._replace(level=level), tidy=tidy)
            for schedule in islice(near, None if thorough else 3):
                if found := _judged(rules, start, schedule, own):
                    yield found


def silent_candidate(rules: RuleSet) -> Candidate | None:
    """Return the schedule that never transmits, from a start that carries it if that is free."""
    instance = rules.fullest
    if rules.bottomless:
        drawn = float(instance.length @ instance.idle_discharge)
        instance = instance.starting_at(2 * drawn / max(start_shares(instance)[-1], 1e-100))
    own = {x.id: np.asarray(x.project(np.zeros(x.shape))) for x in rules.own_variables}
    return _judged(rules, instance, idle_schedule(instance), own)


def _judged(
    rules: RuleSet, instance: Instance, schedule: Schedule, own: Values
) -> Candidate | None:
    """Replay `schedule` and judge it by `rules`; None if it breaks the physics."""
    played = replay(instance, schedule)
    if played.violations:
        return None
    fields = replayed_fields(instance, schedule, played)
    schedule = with_level(schedule, played.level)
    return Candidate(instance, schedule, played.bits, fields, own, rules.judge(fields, own))

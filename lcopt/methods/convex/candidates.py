"""Schedules near a solver's point under rules, as the checker judges them, and what they waste."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lcopt.check.replay import Fields
from lcopt.check.rule_set import Judged, RuleSet, Values
from lcopt.check.weighted_bound import start_shares
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import idle_schedule
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex.joined_rules import ConicRules
from lcopt.methods.convex.known_schedule import best_values
from lcopt.methods.convex.scale import NOISE, Scale
from lcopt.methods.convex.schedules import schedules_near, wasteful_schedules, without_noise
from lcopt.system.checks import Array
from lcopt.system.link import losses_of

#: Less than this share of the energy that moves is noise, and not waste.
_LEAST_WASTE = 1e-5


def candidates_near(
    rules: RuleSet,
    fields: Fields[Array],
    scale: Scale,
    conic: ConicRules,
    *,
    tidy: bool,
    thorough: bool,
    wasting: bool = False,
) -> Iterator[Judged]:
    """Yield schedules that keep the physics, first those from which most noise is taken.

    Args:
        rules: By which they are judged.
        fields: The point.
        scale: That of the program that gave it.
        conic: Its rules, which have the values of the user's variables. A variable that they do not
            know keeps the value that it has.
        tidy: Whether a schedule may radiate or store more than the point, or start lower.
        thorough: Whether to go past the first few, and on to versions that keep the noise.
        wasting: Whether to yield those that draw more than they need, in place of the others.
    """
    instance, free = Instance.on(rules.horizon), rules.problem.free_start
    others = {x.id: np.asarray(x.value) for x in rules.own_variables}
    may_start_lower = free and tidy and not (instance.link.battery.leakage or scale.origin)
    for noise in (NOISE, 1e-9, 0.0) if thorough else (NOISE,):
        version = without_noise(instance, fields, scale, noise, wasting=wasting)
        own, levels = others | conic.own_values(noise), [version.level]
        if may_start_lower and noise == NOISE:
            levels.insert(0, version.level - version.level.min())
        for level in levels:
            start = instance.starting_at(scale.origin + float(level[0])) if free else instance
            point = version._replace(level=level)
            near = schedules_near(start, point, tidy=tidy)
            for schedule in islice(
                wasteful_schedules(start, point) if wasting else near, None if thorough else 3
            ):
                found = rules.judge_schedule(schedule, start.link.battery.initial, own)
                if not found.played.violations and found.played.past_the_peak is None:
                    yield found


def silent_candidate(rules: RuleSet, own: Values | None = None) -> Judged | None:
    """Return the schedule that never transmits, from a start that carries it if that is free.

    The user's variables have the values `own`; by default 0, or beside a high level the best.
    """
    instance, start = Instance.on(rules.horizon), rules.problem.fullest_start
    if math.isinf(start):
        drawn = float(instance.length @ instance.idle_discharge)
        start = 2 * drawn / max(start_shares(rules.problem.physics)[-1], 1e-100)
    nothing = {x.id: np.zeros(x.shape) for x in rules.own_variables}
    found = rules.judge_schedule(idle_schedule(instance), start, own or nothing)
    if nothing and not own and found.played.origin and rules.follows_the_level:
        found = best_values(rules, found)
    return None if found.played.violations else found


def waste_of(instance: Instance, found: Judged) -> tuple[float, float]:
    """Return what a schedule draws beyond its needs, and what it could store and does not, J."""
    link, losses, (schedule, played, *_) = instance.link, losses_of(instance.link), found
    used = np.zeros(schedule.duration.shape)
    used[:, 1:] = (
        link.circuit_power
        + strategy_of(instance.link).phase_power(schedule.layer_power) / link.amplifier_efficiency
    )
    spare = instance.idle_surplus[:, None] - used
    needed = losses.discharge_for(np.maximum(schedule.charge - spare, 0.0))
    drawn = float((schedule.duration * np.maximum(schedule.discharge - needed, 0.0)).sum())
    storable = schedule.duration * losses.stored(np.clip(spare, 0.0, losses.peak_charge))
    left = np.maximum(storable - played.stored, 0.0).sum(axis=1)
    declined = float(np.minimum(left, link.battery.capacity - played.phase_level.max(axis=1)).sum())
    least = _LEAST_WASTE * float(played.fields.drawn.sum() + storable.sum())
    return drawn * (drawn > least), declined * (declined > least)

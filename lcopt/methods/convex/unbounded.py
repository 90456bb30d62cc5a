"""Prove that an objective is unbounded, by schedules that keep the rules and gain without end.

Only a user's own variable, or a free start with no capacity, can let it grow. The rules are convex,
so where they hold at two points they hold between them. The witnesses run to 1e120 times the size
of the problem, and each must add at least as much as the one before, as even a logarithm does.
"""

import math
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

from lcopt.check.fields import Fields
from lcopt.check.rule_set import RuleSet, Values
from lcopt.check.weighted_bound import start_shares
from lcopt.methods.convex import solvers
from lcopt.methods.convex.candidates import Candidate
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.known_schedule import KnownFields
from lcopt.methods.convex.own_units import own_units
from lcopt.methods.convex.rule_scale import first_scale
from lcopt.methods.convex.scale import NOISE
from lcopt.methods.convex.scaled import Scaled
from lcopt.methods.interface import Options
from lcopt.system.checks import Array

Path = Callable[[float], tuple[Fields[Array], Values]]

_DISTANCES = (1e30, 1e60, 1e120)

#: The direction is sought this many times as far out as the problem is large.
_FAR = 1e12


def is_unbounded(rules: RuleSet, feasible: Candidate) -> bool:
    """Whether a path from the schedule `feasible` keeps the rules and gains without end."""
    for path in (*_spending_more(rules, feasible), *_along_a_ray(rules, feasible)):
        with np.errstate(all="ignore"):
            judgements = [rules.judge(*path(distance)) for distance in _DISTANCES]
        near, middle, far = (judgement.objective for judgement in judgements)
        gains = 0 < middle - near <= far - middle and middle - near > 1e-9 * abs(near)
        if gains and not any(judgement.breaches for judgement in judgements):
            return True
    return False


def _spending_more(rules: RuleSet, feasible: Candidate) -> Iterator[Path]:
    """Yield the path on which a higher start is radiated by every phase that transmits."""
    instance, link, schedule = rules.instance, rules.instance.link, feasible.schedule
    losses, fields = link.battery.losses, feasible.fields
    if not rules.bottomless or math.isfinite(losses._peak_discharge):
        return
    on = schedule.duration.copy()
    on[:, 0] = 0.0
    if not on.any():  # It is silent, so give every frame's time to the first layer.
        on[:, 1] = instance.length
    duration = np.column_stack([instance.length - on.sum(axis=1), on[:, 1:]]).clip(0.0)
    unit = max(instance.energy_scale / instance.length.min(), float(link._layers.noise.max()))

    def path(distance: float) -> tuple[Fields[Array], Values]:
        draw = np.array([distance * unit])
        power = link.amplifier_efficiency * (instance.surplus[:, None] + losses.delivered(draw))
        power = np.maximum(power, 0.0) * np.ones(link.phases - 1)
        layer_power = link._layers.split(power, instance.gain)
        bits = on[:, 1:] * link._layers.sent_rate(instance.gain[:, None] * layer_power)
        # Bits grow too slowly to reach a far ceiling within the range of a float, so they are
        # inflated. They still grow more slowly than the energy, as real ones do.
        bits = bits * distance**0.25
        drawn = on * draw
        drawn[:, 0] = duration[:, 0] * instance.idle_discharge
        steps = drawn.sum(axis=1) if instance.interleaved else drawn.ravel()
        share = np.maximum(start_shares(instance), 1e-30)
        level = 2 * (steps / share[1:]).sum() - np.append(0.0, np.cumsum(steps / share[1:]))
        radiated = np.column_stack([np.zeros(instance.frames), on[:, 1:] * power])
        return Fields(
            duration, radiated, 0 * fields.stored, drawn, share * level, bits
        ), feasible.own

    yield path


def _along_a_ray(rules: RuleSet, feasible: Candidate) -> Iterator[Path]:
    """Yield the path on which only the user's variables and the start move, if there is one."""
    units, fields = first_scale(rules).units, feasible.fields
    own = {key: _FAR * unit for key, unit in own_units(rules, units).items()}
    rise = Scaled.variable("rise", np.array([_FAR * units.level.max() * rules.bottomless]))
    known = KnownFields(rules, fields)
    known.fields = known.fields._replace(level=rise * start_shares(rules.instance) + fields.level)
    # What the ray leaves as it is holds already, and the solver need not see it.
    conic = ConicRules(rules, known, own, only_moving=True)
    box = [cp.abs(x) <= 1 for x in conic.scaled.values()]
    box += [cp.abs((rise / rise.size).flat() - 0.5) <= 0.5] * rules.bottomless
    problem = cp.Problem(conic.problem.objective, conic.problem.constraints + box)
    if not (problem.variables() and solvers.run(problem, "CLARABEL", Options()).has_point):
        return
    direction = {key: x * (abs(x) > NOISE * own[key]) for key, x in conic.own_values().items()}
    higher = np.nan_to_num(rise.value) * (rise.value > NOISE * rise.size)

    def path(distance: float) -> tuple[Fields[Array], Values]:
        level = fields.level + distance * higher * start_shares(rules.instance)
        moved = {key: value + distance * direction[key] for key, value in feasible.own.items()}
        return fields._replace(level=level), moved

    yield path

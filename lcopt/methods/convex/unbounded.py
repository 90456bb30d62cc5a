"""Prove that an objective is unbounded, by schedules that keep the rules and gain without end.

Only a user's own variable, or a free start with no capacity, can let it grow. The rules are convex,
so where they hold at two points they hold between them. The witnesses run to 1e120 times the size
of the problem, and each must add at least as much as the one before, as even a logarithm does.
"""

import math
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

from lcopt.check.replay import Fields
from lcopt.check.rule_set import Judged, RuleSet, Values
from lcopt.check.weighted_bound import start_shares
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex import solvers
from lcopt.methods.convex.affine import Affine
from lcopt.methods.convex.joined_rules import ConicRules
from lcopt.methods.convex.known_schedule import KnownFields
from lcopt.methods.convex.magnitudes import first_own_scale
from lcopt.methods.convex.rule_search import first_scales
from lcopt.methods.convex.scale import NOISE
from lcopt.methods.interface import Options
from lcopt.system.checks import Array
from lcopt.system.link import losses_of

Path = Callable[[float], tuple[Fields[Array], Values]]

_DISTANCES = (1e30, 1e60, 1e120)

#: The direction is sought this many times as far out as the problem is large.
_FAR = 1e12


def has_endless_start(rules: RuleSet) -> bool:
    """Whether the start is free and has no limit."""
    return math.isinf(rules.problem.fullest_start)


def is_unbounded(rules: RuleSet, feasible: Judged) -> bool:
    """Whether a path from the schedule `feasible` keeps the rules and gains without end."""
    for path in (*_spending_more(rules, feasible), *_along_a_ray(rules, feasible)):
        with np.errstate(all="ignore"):
            judgements = [rules.judge(*path(distance), 0.0) for distance in _DISTANCES]
        near, middle, far = (judgement.objective for judgement in judgements)
        gains = 0 < middle - near <= far - middle and middle - near > 1e-9 * abs(near)
        if gains and not any(judgement.breaches for judgement in judgements):
            return True
    return False


def _spending_more(rules: RuleSet, feasible: Judged) -> Iterator[Path]:
    """Yield the path on which a higher start is radiated by every phase that transmits."""
    instance, link, schedule = Instance.on(rules.horizon), rules.horizon.link, feasible.schedule
    losses, fields = losses_of(link), _absolute(feasible)
    if not has_endless_start(rules) or math.isfinite(losses.peak_discharge):
        return
    on = schedule.duration.copy()
    on[:, 0] = 0.0
    if not on.any():  # It is silent, so give every frame's time to the first layer.
        on[:, 1] = instance.length
    duration = np.column_stack([instance.length - on.sum(axis=1), on[:, 1:]]).clip(0.0)
    unit = max(instance.energy_scale / instance.length.min(), float(strategy_of(link).noise.max()))

    def path(distance: float) -> tuple[Fields[Array], Values]:
        draw = np.array([distance * unit])
        power = link.amplifier_efficiency * (instance.surplus[:, None] + losses.delivered(draw))
        power = np.maximum(power, 0.0) * np.ones(link.phases - 1)
        layer_power = strategy_of(link).split(power, instance.gain)
        bits = on[:, 1:] * strategy_of(link).sent_rate(instance.gain[:, None] * layer_power)
        # Bits grow too slowly to reach a far ceiling within the range of a float, so they are
        # inflated. They still grow more slowly than the energy, as real ones do.
        bits = bits * distance**0.25
        drawn = on * draw
        drawn[:, 0] = duration[:, 0] * instance.idle_discharge
        steps = drawn.sum(axis=1) if instance.interleaved else drawn.ravel()
        share = np.maximum(start_shares(rules.problem.physics), 1e-30)
        level = 2 * (steps / share[1:]).sum() - np.append(0.0, np.cumsum(steps / share[1:]))
        radiated = np.column_stack([np.zeros(instance.frames), on[:, 1:] * power])
        return Fields(
            duration, radiated, 0 * fields.stored, drawn, share * level, bits
        ), feasible.own

    yield path


def _along_a_ray(rules: RuleSet, feasible: Judged) -> Iterator[Path]:
    """Yield the path on which only the user's variables and the start move, if there is one."""
    units, fields = first_scales(rules)[0].units, _absolute(feasible)
    own = first_own_scale(rules, units).times(_FAR)
    rise = Affine.variable("rise", np.array([_FAR * units.level.max() * has_endless_start(rules)]))
    known = KnownFields(rules, fields)
    known.fields = known.fields._replace(
        level=rise * start_shares(rules.problem.physics) + fields.level
    )
    # What the ray leaves as it is holds already, and the solver need not see it.
    conic = ConicRules(rules, known, own, 0.0, only_moving=True)
    box = [cp.abs(x) <= 1 for x in conic.form.scaled.values()]
    box += [cp.abs((rise / rise.size).flat() - 0.5) <= 0.5] * has_endless_start(rules)
    problem = cp.Problem(conic.problem.objective, conic.problem.constraints + box)
    if not (problem.variables() and solvers.run(problem, "CLARABEL", Options()).has_point):
        return
    direction = {
        key: x * (abs(x) > NOISE * own.units[key]) for key, x in conic.own_values().items()
    }
    higher = np.nan_to_num(rise.value) * (rise.value > NOISE * rise.size)

    def path(distance: float) -> tuple[Fields[Array], Values]:
        level = fields.level + distance * higher * start_shares(rules.problem.physics)
        moved = {key: value + distance * direction[key] for key, value in feasible.own.items()}
        return fields._replace(level=level), moved

    yield path


def _absolute(found: Judged) -> Fields[Array]:
    fields = found.played.fields
    return fields._replace(level=found.played.origin + fields.level)

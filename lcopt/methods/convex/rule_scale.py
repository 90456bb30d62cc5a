"""What the rules and the objective tell about the scale of their problem."""

import dataclasses
import math

import numpy as np

from lcopt.check.fields import Fields
from lcopt.check.rule_set import Judgement, RuleSet
from lcopt.methods.convex.cones import ratio
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.own_units import own_units
from lcopt.methods.convex.program import Point
from lcopt.methods.convex.rescale import Scaler
from lcopt.methods.convex.scale import NOISE, Mask, Scale, first_guess
from lcopt.methods.convex.terms import greatest_label
from lcopt.system.checks import Array


def first_scale(rules: RuleSet, spent: float | None = None) -> Scale:
    """Return `first_guess`, made to allow for a free start of which `spent` J are used up.

    By default all of a full battery is used up, unless there is a harvest and something that
    reads the start.
    """
    instance, level = rules.instance, rules.fields.level
    if not rules.free_start:
        return first_guess(instance)
    capacity, parts = instance.link.battery.capacity, [part for _, part in rules.parts()]
    if spent is None:
        start = {level.id: np.eye(1, level.size)[0]}
        tied = any(greatest_label(part, start).any() for part in parts)
        drawn = float(instance.length @ instance.idle_discharge)
        harvested = instance.harvest.any() or instance.packets.any()
        spent = drawn if (tied and harvested) or math.isinf(capacity) else capacity
    guess = first_guess(instance, start=min(spent, capacity))
    asked = 0.0
    for part in parts[:-1]:  # A rule on the level alone tells how high it may have to be.
        if {x.id for x in part.variables()} == {level.id} and part.is_affine():
            constant, factor = Scaler({level.id: 0.0}).size(part), Scaler({}).spread(part)
            asked = max(asked, float(ratio(constant, factor).max()))
    units = guess.units._replace(level=np.maximum(guess.units.level, min(asked, capacity)))
    return dataclasses.replace(guess, units=units)


def objective_share(rules: RuleSet, guess: Scale, fields: Fields[Array], last: ConicRules) -> float:
    """Return the objective's size at a point, as a share of its size at `guess`."""
    objective = rules.hinges.objective
    usual = own_units(rules, guess.units, last)
    at_point = Fields(*map(abs, fields))._replace(level=guess.units.level)
    found = {key: abs(value) for key, value in last.own_values(NOISE).items()}
    whole = float(Scaler(rules.by_id(guess.units) | usual).spread(objective))
    part = float(Scaler(rules.by_id(at_point) | found).spread(objective))
    return part / whole if 0 < whole < math.inf and part < whole else 1.0


def decisive_energy(point: Point, objective: float, last: ConicRules) -> Array:
    """Return, for each level, the energy that is worth the whole `objective` at its prices, J."""
    least = 1e-8 * last.objective_unit
    worth = max(abs(objective), least) if math.isfinite(objective) else last.objective_unit
    prices = abs(np.concatenate([[0.0], point.prices.ravel(), [0.0]]))
    return worth / np.maximum(np.maximum(prices[:-1], prices[1:]), 1e-100)


def needed_frames(rules: RuleSet, without_noise: Judgement) -> Mask:
    """Return the frames that a rule reads where it fails by far once the noise is gone, (K,)."""
    marks = np.zeros(rules.instance.frames + 1)
    for breach in without_noise.breaches:
        if (far := breach.share > 1e-3).any():
            first, last = rules.frames_read(breach.side.excess)
            np.add.at(marks, first[far], 1)
            np.add.at(marks, last[far] + 1, -1)
    return np.cumsum(marks)[:-1] > 0

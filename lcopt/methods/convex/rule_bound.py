"""From a solver's duals to a proven bound on the objective under rules."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.weighted_bound import WeightedBound, weighted_bound
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.dual_cones import NoBoundError
from lcopt.methods.convex.lagrangian import Lagrangian, WeightedSum
from lcopt.methods.convex.prices import balanced, between_limits, with_omitted_phases
from lcopt.methods.convex.program import Point
from lcopt.methods.convex.scale import Scale
from lcopt.system.checks import Array

#: The ways to read the duals, in turn: under what size one is 0, and whether to balance the prices.
_READINGS = ((1e-7, True), (0.0, False), (1e-4, True), (1e-10, True))

#: The most by which rounding moves the bound, as a share of its terms.
_ROUNDING = 1e-15

_ANY_START = (
    "Nothing limits what a higher free start could gain, so the objective may be unbounded; give "
    "the battery a capacity."
)


class Proof(NamedTuple):
    """A bound, and what is behind it.

    Attributes:
        upper: No schedule that keeps the rules has a greater objective.
        prices: Shape (K, phases) or (K, 1); None if there are none.
        duals: By rule.
        physics: The bound on the weighted sum of the fields; None if there is none.
        failure: Why `upper` is infinite, if that is known.
    """

    upper: float = math.inf
    prices: Array | None = None
    duals: Any = None
    physics: WeightedBound | None = None
    failure: str | None = None


def prove(conic: ConicRules, scale: Scale, point: Point, enough: Callable[[Proof], bool]) -> Proof:
    """Return the least bound from the last solve of `conic`, or the first that is `enough`."""
    rules, best = conic.rules, None
    inside = between_limits(rules.instance, scale, point.fields.level)
    any_start = rules.free_start and bool(inside.all())
    try:
        lagrangian = Lagrangian(conic, point.fields)
    except NoBoundError as error:
        return _unproven(conic, point, str(error))
    for noise, balance in _READINGS:
        try:
            total = lagrangian.weighted_sum(noise, any_start=any_start)
        except NoBoundError as error:
            best = best or _unproven(conic, point, str(error))
            continue
        weights = total.weights.level
        prices = with_omitted_phases(rules.instance, scale, point, weights)
        if balance:
            prices = _without_noise(conic, scale, prices, noise)
            prices = balanced(rules.instance, prices, weights, inside, rules.free_start)
        proof = _proof(conic, total, prices)
        if balance and prices.min() < 0:  # Energy has a negative price only where a rule says so.
            other = _proof(conic, total, np.maximum(prices, 0.0))
            proof = other if other.upper <= proof.upper or enough(other) else proof
        if best is None or proof.upper < best.upper or best.physics is None:
            best = proof
        if enough(best):
            break
    assert best is not None
    return best


def _proof(conic: ConicRules, total: WeightedSum, prices: Array) -> Proof:
    rules = conic.rules
    physics = weighted_bound(rules.instance, total.weights, prices, rules.free_start)
    upper, terms = physics.value + total.constant, physics.terms + total.terms
    if math.isfinite(upper):  # Large terms that cancel leave their rounding in the bound.
        sums = physics.terms + abs(total.constant)
        upper = 0.0 if abs(upper) <= _ROUNDING * sums else upper + _ROUNDING * terms
    failure = _ANY_START if rules.bottomless and math.isinf(upper) else None
    return Proof(upper, prices, conic.duals(total.duals), physics, failure)


def _unproven(conic: ConicRules, point: Point, failure: str) -> Proof:
    """Return no bound, with the solver's duals as they are."""
    raw = {key: solved.dual_value for key, (_, solved) in conic.cones.items()}
    flat = {key: np.ravel(x, order="F") for key, x in raw.items() if not isinstance(x, list)}
    return Proof(math.inf, point.prices, conic.duals(flat), None, failure)


def _without_noise(conic: ConicRules, scale: Scale, prices: Array, noise: float) -> Array:
    """Set to 0 each price at which all the energy in play is worth less than `noise` frames."""
    energy = max(scale.units.level.max(), scale.units.stored.max(), scale.units.drawn.max())
    return prices * (abs(prices) * energy >= noise * conic.objective_unit)

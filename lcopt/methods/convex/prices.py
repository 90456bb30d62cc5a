"""Take the noise out of a solver's prices and duals, and offer them to the checker.

Where the level lies between its limits, the prices on its two sides must balance exactly. The
bound multiplies any difference by all that the battery could hold, which may be far more than is
moved. Balancing also makes the price exactly 0 where energy is worthless.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.claims import Bound, Refutation
from lcopt.check.lagrangian import Lagrangian, NoBoundError, UncheckedConeError, WeightedSum
from lcopt.check.weighted_bound import WeightedBound
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.joined_rules import ConicRules
from lcopt.methods.convex.program import Point
from lcopt.methods.convex.scale import Mask, Scale
from lcopt.system.checks import Array


def between_limits(instance: Instance, scale: Scale, level: Array) -> Mask:
    """Return which levels are clear of 0 and of the capacity, the next packet included."""
    kept, leaked, packet = (np.append(x, 0.0) for x in instance.steps)
    clear, origin = 1e-4 * scale.units.level, scale.origin
    highest = np.maximum(level, kept * level + packet - leaked * origin)
    return (origin + level > clear) & (highest < (instance.link.battery.capacity - origin) - clear)


def balanced(
    instance: Instance, prices: Array, weights: Array, inside: Mask, free_start: bool = False
) -> Array:
    """Return `prices` with λ = w + ρ·λ_next at each level that is `inside` its limits.

    `weights` are what the objective and the rules pay for each level, in the level's shape.
    """
    chain, weight = [0.0, *prices.ravel().tolist(), 0.0], weights.tolist()
    kept = [*instance.steps[0].tolist(), 0.0]
    for step in reversed((np.flatnonzero(inside[1:]) + 1).tolist()):
        chain[step] = weight[step] + kept[step] * chain[step + 1]
    if free_start and not inside.all():  # The start has no price, which fixes those after it.
        for step in range(int(inside.argmin())):
            chain[step + 1] = (chain[step] - weight[step]) / max(kept[step], 1e-100)
    return np.array(chain[1:-1]).reshape(prices.shape)


def with_omitted_phases(instance: Instance, scale: Scale, point: Point, weights: Array) -> Array:
    """Return the point's prices, with that of a neighbour for each phase that was left out."""
    present = scale.steps(instance).reshape(point.prices.shape)
    if present.all():
        return point.prices
    phase = np.arange(len(present[0]))
    source = np.maximum.accumulate(present * phase, axis=1)
    first = 1 + present[:, 1:].argmax(axis=1, keepdims=True)
    source = np.where((source == 0) & (phase > 0), first, source)
    paid = weights[1:].reshape(present.shape)
    paid = np.cumsum(paid, axis=1) - paid
    moved = np.take_along_axis(point.prices + paid, source, axis=1) - paid
    return np.where(present, point.prices, moved)


#: The ways to read the duals, in turn: under what size one is 0, and whether to balance the prices.
_READINGS = ((1e-7, True), (0.0, False), (1e-4, True), (1e-10, True))

_ANY_START = (
    "Nothing limits what a higher free start could gain, so the objective may be unbounded; give "
    "the battery a capacity."
)


class Reading(NamedTuple):
    """What the checker made of one reading of the duals.

    Attributes:
        upper: No schedule that keeps the rules has a greater objective.
        physics: The bound on the weighted sum of the fields; None if there is none.
        bound: The evidence, if the rules are a problem's own.
        refutation: The evidence that a problem's rules cannot hold, if these are its slack.
        duals: By rule, those of its sides.
        failure: Why `upper` is infinite, if that is known.
        hopeless: Whether no other solve of these rules could give a bound either.
    """

    upper: float = math.inf
    physics: WeightedBound | None = None
    bound: Bound | None = None
    refutation: Refutation | None = None
    duals: Any = None
    failure: str | None = None
    hopeless: bool = False


def prove(
    conic: ConicRules, scale: Scale, point: Point, enough: Callable[[Reading], bool]
) -> Reading:
    """Return the least bound from the last solve of `conic`, or the first that is `enough`."""
    instance, free_start, best = (
        Instance.on(conic.rules.horizon),
        conic.rules.problem.free_start,
        None,
    )
    inside = between_limits(instance, scale, point.fields.level)
    any_start = free_start and bool(inside.all())
    try:
        lagrangian = Lagrangian(conic.form, conic.cone_duals, point.fields)
    except NoBoundError as error:
        return _unproven(conic, str(error))._replace(hopeless=isinstance(error, UncheckedConeError))
    for noise, balance in _READINGS:
        try:
            total = lagrangian.weighted_sum(noise, any_start=any_start)
        except NoBoundError as error:
            best = best or _unproven(conic, str(error))
            continue
        weights = total.weights.level
        prices = with_omitted_phases(instance, scale, point, weights)
        if balance:
            prices = _without_noise(conic, scale, prices, noise)
            prices = balanced(instance, prices, weights, inside, free_start)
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


def _proof(conic: ConicRules, total: WeightedSum, prices: Array) -> Reading:
    found = total.prove(prices)
    endless = math.isinf(conic.rules.problem.fullest_start) and math.isinf(found.upper)
    return Reading(*found, conic.duals(total.duals), _ANY_START if endless else None)


def _unproven(conic: ConicRules, failure: str) -> Reading:
    """Return no bound, with the solver's duals as they are."""
    raw = conic.cone_duals.items()
    flat = {key: np.ravel(x, order="F") for key, x in raw if not isinstance(x, list)}
    return Reading(duals=conic.duals(flat), failure=failure)


def _without_noise(conic: ConicRules, scale: Scale, prices: Array, noise: float) -> Array:
    """Set to 0 each price at which all the energy in play is worth less than `noise` frames."""
    energy = max(scale.units.level.max(), scale.units.stored.max(), scale.units.drawn.max())
    return prices * (abs(prices) * energy >= noise * conic.objective_unit)

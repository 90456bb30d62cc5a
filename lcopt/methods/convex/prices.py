"""Take the noise out of a solver's prices.

Where the level lies between its limits, the prices on its two sides must balance exactly. The
bound multiplies any difference by all that the battery could hold, which may be far more than is
moved. Balancing also makes the price exactly 0 where energy is worthless.
"""

import numpy as np

from lcopt.check.fields import opening_steps
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.program import Point
from lcopt.methods.convex.scale import Mask, Scale
from lcopt.system.checks import Array


def between_limits(instance: Instance, scale: Scale, level: Array) -> Mask:
    """Return which levels are clear of 0 and of the capacity, the next packet included."""
    kept, packet = (np.append(x, 0.0) for x in opening_steps(instance))
    clear = 1e-4 * scale.units.level
    highest = np.maximum(level, kept * level + packet)
    return (level > clear) & (highest < instance.link.battery.capacity - clear)


def balanced(
    instance: Instance, prices: Array, weights: Array, inside: Mask, free_start: bool = False
) -> Array:
    """Return `prices` with λ = w + ρ·λ_next at each level that is `inside` its limits.

    `weights` are what the objective and the rules pay for each level, in the level's shape.
    """
    chain, weight = [0.0, *prices.ravel().tolist(), 0.0], weights.tolist()
    kept = [*opening_steps(instance)[0].tolist(), 0.0]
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

"""Which layers a program has. The bound always covers them all.

Each layer of LTM has a phase with battery variables of its own, and a frame uses one or two. So a
long program starts with a few in each frame, and the prices call in any other that would earn more.
"""

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.methods.convex.cones import ratio
from lcopt.methods.convex.scale import Mask, Scale
from lcopt.results.solution import Solution
from lcopt.system.checks import Array
from lcopt.system.dominance import undominated

#: Up to this many frames × layers, a second solve would cost more than the unused layers do.
_FEW = 600


def useful_layers(instance: Instance) -> Mask:
    """Return the layers that can add to a frame's expected bits, shape (N,)."""
    layers = instance.link._layers
    index = layers.envelope.index if layers.superposed else undominated(layers)
    return np.isin(np.arange(layers.noise.size), index)


def worth_starting_small(instance: Instance) -> bool:
    """Whether to start with `first_layers`."""
    layers = instance.link.channel.layers
    return instance.link.strategy == "ltm" and layers > 3 and instance.frames * layers > _FEW


def first_layers(instance: Instance, guess: Scale, free: Solution | None) -> Mask:
    """Return the layers of LTM to start with, shape (K, N).

    They are those that the optimum without rules uses, and their neighbours. A frame in which it is
    silent, or not known, takes the best layer at the guessed power.
    """
    layers = instance.link._layers
    power = ratio(guess.units.radiated, guess.units.duration)[:, 1:]
    best = layers.phase_rate(instance.gain[:, None] * power).argmax(axis=1)
    used = np.arange(layers.noise.size) == best[:, None]
    if free is not None:
        sent = free.schedule.duration[:, 1:] > 0
        used = np.where(sent.any(axis=1, keepdims=True), sent, used)
    return _with_neighbours(used)


def called_in(present: Mask, phase_values: Array, length: Array, enough: float) -> Mask:
    """Return `present` with the layers that earn more at the prices than any that is there.

    Args:
        present: The layers of the last program, shape (K, N).
        phase_values: What a second of each phase earns, shape (K, phases).
        length: τ, s, shape (K,).
        enough: Nothing is added if all the frames together would gain less.
    """
    sending = phase_values[:, 1:]
    reached = np.maximum(phase_values[:, 0], np.where(present, sending, -np.inf).max(axis=1))
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num((sending - reached[:, None]) * length[:, None]).clip(0.0, 1e150)
    if gain.max(axis=1).sum() <= enough:
        return present
    return present | _with_neighbours((gain > 0) & (sending == sending.max(axis=1, keepdims=True)))


def _with_neighbours(layers: Mask) -> Mask:
    wider = layers.copy()
    wider[:, 1:] |= layers[:, :-1]
    wider[:, :-1] |= layers[:, 1:]
    return wider

"""One frame or two, with any shipped losses.

The bits of two frames are concave in the level between them, and each frame's best use gives the
slope. One scalar search finds the best level.
"""

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.kernels.level import Boundary, boundary, opening_level
from lcopt.kernels.lowering import Radio, lower_store
from lcopt.kernels.response import phase_count
from lcopt.methods.closed_form.frame import OneFrame
from lcopt.methods.closed_form.tradeoff import (
    Conditions,
    Split,
    Stints,
    best_split,
    without_false_rises,
)
from lcopt.system.checks import Array


def solve(instance: Instance, radio: Radio) -> tuple[Array, Array, Array, Array]:
    """Return each phase's duration, s, change of level, J, and λ and ν, bit/J.

    All have shape (K, the solvers' phases).
    """
    link, store = instance.link, lower_store(instance)
    given = (instance.idle_surplus.tolist(), instance.gain.tolist(), instance.length.tolist())
    frames = [
        OneFrame(Conditions.of(link, spare, gain, radio), length, store.capacity, store.interleaved)
        for spare, gain, length in zip(*given, strict=True)
    ]
    start = float(opening_level(store, 0, store.initial))
    stints: tuple[Stints, ...]
    if len(frames) == 1:
        use = frames[0].best_use(start, 0.0)
        stints, prices = (use.stints,), list(use.prices)
    else:
        between = Boundary(*map(float, boundary(store, 1)))
        best = _best_carry(frames[0], frames[1], start, between)
        stints, prices = best.stints, without_false_rises(list(best.prices))

    duration, change = np.zeros((2, len(frames), phase_count(radio)))
    for index, used in enumerate(stints):
        for time, (flow, _, phase) in used:
            duration[index, phase] += time
            change[index, phase] += time * flow
    spread = [frame.phase_prices(*prices[3 * k : 3 * k + 3]) for k, frame in enumerate(frames)]
    loads = [frame.load_prices(own) for frame, own in zip(frames, spread, strict=True)]
    return duration, change, np.array(spread), np.array(loads)


def _best_carry(first: OneFrame, second: OneFrame, start: float, between: Boundary) -> Split:
    """Find the best level between the frames, of which the first opens at `start`, J."""
    reach = start + first.length * first.idle_flow

    def split(carry: float) -> Split:
        before = first.best_use(start, carry)
        after = second.best_use(
            min(between.retention * carry + between.packet, second.capacity), 0.0
        )
        gain, prices = between.retention * after.prices[0], before.prices
        if carry == reach < between.ceiling and gain > prices[2]:
            prices = (gain, gain, gain)  # No price can make the first frame save more.
        bits, stints = before.bits + after.bits, (before.stints, after.stints)
        return Split(carry, bits, gain, prices[2], prices + after.prices, stints)

    return best_split(split, split(0.0), min(reach, between.ceiling))

"""Make the relaxation's plan optimal under sequential timing.

The plan keeps the level within limits at frame boundaries. Where it also does so between
phases, it is optimal as it stands. Each other frame is solved again by the interior-point
method, in a window that reaches from one pinned level to another. If the window's answer does
not fit its neighbours' prices, the window is doubled, at worst to the whole horizon.
"""

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.fast import interior, memory
from lcopt.fast.jit import kernel
from lcopt.fast.plan import Plan
from lcopt.fast.radio import FLOOR, NOISE, WEIGHT, Radio
from lcopt.fast.watch import Watch
from lcopt.system.instance import Instance

#: Misfits this many frames apart share a window, until it has `_LONG` frames.
_NEAR, _LONG = 8, 256
#: The phases to step through between two looks at the clock.
_SLICE = 200_000
#: How much more than its own gap a window may trade with its neighbours.
_TRADE = 20


class Aim(NamedTuple):
    """How well each window is to be solved.

    Attributes:
        accuracy: The share of its bits that a window may lose.
        frame_bits: The bits of an average frame, which a window that sends less is measured by.
        price: A typical price, bit/J.
    """

    accuracy: float
    frame_bits: float
    price: float


def repair(instance: Instance, radio: Radio, plan: Plan, aim: Aim, watch: Watch) -> int:
    """Correct the relaxation's `plan` in place; return the most iterations that a window took.

    If `watch` says to stop, the remaining frames stay as they were.
    """
    flags = np.zeros(instance.frames, np.bool_)
    _flag_misfits(radio, plan, flags)
    misfits = np.flatnonzero(flags).tolist()
    ahead = np.flatnonzero(~np.isnan(plan.pinned)).tolist()
    behind = [0]  # The cuts that earlier windows have left standing.
    iterations = 0

    while (upcoming := bisect_left(misfits, behind[-1])) < len(misfits):
        behind += ahead[bisect_right(ahead, behind[-1]) : bisect_right(ahead, misfits[upcoming])]
        first = behind[-1]
        stop = _first_stop(first, misfits, ahead)

        while True:
            window = _solve(instance, radio, plan, range(first, stop), aim, watch)
            if window is None:
                return iterations
            iterations = max(iterations, int(window.state[interior.ITERATIONS]))
            fits_before, fits_after = _fits(window, plan.pinned[first], plan.pinned[stop])
            if fits_before and (fits_after or stop == instance.frames):
                break
            if not fits_before:
                del behind[bisect_right(behind, max(2 * first - stop, 0)) :]
                first = behind[-1]
            stop = ahead[bisect_left(ahead, min(2 * stop - first, instance.frames))]

        found = window.phase.reshape(stop - first, instance.link.phases, -1)
        plan.duration[first:stop] = found[..., interior.DURATION]
        plan.change[first:stop] = found[..., interior.CHANGE]
        plan.prices[first:stop] = found[..., interior.PRICE]
        behind.append(stop)
    return iterations


def without_battery(instance: Instance, radio: Radio, plan: Plan) -> None:
    """Fill `plan` for a battery that holds nothing: each frame radiates its own surplus.

    Each transmit phase is priced at its marginal rate, at which it neither stores nor draws.
    """
    surplus = np.maximum(instance.harvest - radio.circuit_power, 0.0)
    layers = radio.layers
    if radio.superposed:
        layers = layers[np.searchsorted(layers[:, FLOOR], surplus, side="right") - 1, None]
    plan.prices[:, 1:] = layers[..., WEIGHT] / (layers[..., NOISE] + surplus[:, None])
    best = instance.link._layers.phase_rate(surplus[:, None]).argmax(axis=1)
    plan.duration[np.arange(instance.frames), 1 + best] = radio.frame_length


def _first_stop(first: int, misfits: list[int], cuts: list[int]) -> int:
    """Return the cut that ends a window from `first`, which takes in the misfits near by."""
    stop = cuts[bisect_right(cuts, first)]
    while (upcoming := bisect_left(misfits, stop)) < len(misfits):
        if misfits[upcoming] >= min(stop + _NEAR, first + _LONG):
            break
        stop = cuts[bisect_right(cuts, misfits[upcoming])]
    return stop


def _solve(
    instance: Instance, radio: Radio, plan: Plan, frames: range, aim: Aim, watch: Watch
) -> interior.Window | None:
    """Solve one window between its neighbours' prices; None if time or memory ran out."""
    first, stop, phases = frames.start, frames.stop, instance.link.phases
    if not memory.fits(interior.bytes_needed(len(frames), phases)):
        watch.stopped = "out of memory"
        return None
    # A stand-in above twice the most that can be stored keeps the prices from rising.
    most = plan.pinned[first] + instance.idle_flow[first:stop].sum() * radio.frame_length
    window = interior.open_window(
        instance.harvest[first:stop],
        phases,
        capacity=float(min(radio.capacity, 4 * most)),
        price_before=float(plan.prices[first - 1, -1]) if first else math.nan,
        price_after=float(plan.prices[stop, 0]) if stop < instance.frames else 0.0,
        guess=float(plan.prices[first:stop, -1].mean()) or aim.price,
        accuracy=aim.accuracy,
        least_bits=aim.frame_bits * len(frames),
    )
    while watch.proceed("ordering phases", first):
        if interior.advance(radio, window, 1 + _SLICE // len(window.phase)):
            return window
    return None


def _fits(window: interior.Window, start: float, end: float) -> tuple[bool, bool]:
    """Whether the window starts at the pinned level `start`, and ends at `end`, both in J."""
    allowed = _TRADE * window.accuracy * window.state[interior.BITS]
    price, level = window.phase[:, interior.PRICE], window.level[:, interior.LEVEL]
    bought = abs(level[0] - start) * max(price[0], window.price_before)
    sold = abs(level[-1] - end) * max(price[-1], window.price_after)
    return math.isnan(window.price_before) or bought <= allowed, sold <= allowed


@kernel
def _flag_misfits(radio: Radio, plan: Plan, flags: NDArray[np.bool_]) -> None:
    """Flag the frames whose phases, run in order, overdraw the battery or spill what they need."""
    level = radio.initial
    for k in range(flags.size):
        if not math.isnan(plan.pinned[k]):
            level = plan.pinned[k]
        ordered, lowest, moved = level, 0.0, 0.0
        for change in plan.change[k]:
            level, moved = level + change, moved + abs(change)
            ordered = min(ordered + change, radio.capacity)
            lowest = min(lowest, ordered)
        level = min(level, radio.capacity)
        flags[k] = max(level - ordered, min(level, 0.0) - lowest) > 1e-12 * moved
        level = max(level, 0.0)

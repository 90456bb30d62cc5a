"""Ready-made rules, for `lcopt.solve(link, harvest, constraints={name: rule})`.

Each is a function of the view, as your own would be; the short private function under each
factory is the whole rule. Where an argument is "for each frame", it takes one number or K.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lcopt.convex.arguments import PerFrame, per_frame, spread, window_sums
from lcopt.convex.view import View
from lcopt.system import checks

__all__ = [
    "base_layer",
    "battery_throughput",
    "charge_limit",
    "cyclic",
    "data_arrivals",
    "discharge_limit",
    "duty_cycle",
    "final_reserve",
    "mean_power",
    "min_rate",
    "peak_power",
    "reserve",
]

_Rule = Callable[[View], Any]


def final_reserve(energy: float) -> _Rule:
    """End with at least `energy`, J, in the battery. The dual is a number, for each J."""
    return partial(_final_reserve, energy=checks.number("energy", energy, "J"))


def _final_reserve(v: View, energy: float) -> cp.Constraint:
    return v.level[-1] >= energy


def reserve(energy: ArrayLike) -> _Rule:
    """Keep at least `energy`, J, for each frame, wherever the timing bounds the level.

    The dual is for each J: (K, phases) after each phase, or (K,) after each interleaved frame.
    """
    return partial(_reserve, energy=per_frame("energy", energy, "J"))


def _reserve(v: View, energy: PerFrame) -> cp.Constraint:
    least = spread("energy", energy, v.frames)
    if v.link.timing == "interleaved":
        return v.level[1:] >= least
    return v.phase_level >= np.outer(least, np.ones(v.link.phases))


def cyclic() -> _Rule:
    """End no lower than the battery began. With `free_start=True`, the start is chosen too."""
    return _cyclic


def _cyclic(v: View) -> cp.Constraint:
    return v.level[-1] >= v.level[0]


def peak_power(power: ArrayLike) -> _Rule:
    """Never radiate more than `power`, W, for each frame. The dual is (K, phases), for each J."""
    return partial(_power_limit, field="phase_radiated", power=per_frame("power", power, "W"))


def charge_limit(power: ArrayLike) -> _Rule:
    """Never fill the cell faster than `power`, W, for each frame; the dual as `peak_power`."""
    return partial(_power_limit, field="stored", power=per_frame("power", power, "W"))


def discharge_limit(power: ArrayLike) -> _Rule:
    """Never drain the cell faster than `power`, W, for each frame; the dual as `peak_power`."""
    return partial(_power_limit, field="drawn", power=per_frame("power", power, "W"))


def _power_limit(v: View, field: str, power: PerFrame) -> cp.Constraint:
    limit = np.outer(spread("power", power, v.frames), np.ones(v.link.phases))
    return getattr(v, field) <= cp.multiply(limit, v.duration)


def mean_power(power: float) -> _Rule:
    """Radiate at most `power`, W, on average over all the time. The dual is for each W."""
    return partial(_mean_power, power=checks.number("power", power, "W"))


def _mean_power(v: View, power: float) -> cp.Constraint:
    return cp.sum(v.radiated_energy) / (v.frames * v.frame_length) <= power


def duty_cycle(fraction: ArrayLike, *, window: int = 1) -> _Rule:
    """Transmit for at most `fraction` of the time, for each frame, in each `window` frames.

    Windows follow one another from frame 0, and the last may be short. The dual has an entry
    for each window, for each second on the air.
    """
    share = per_frame("fraction", fraction)
    checks.fraction("fraction", np.max(share))
    return partial(_duty_cycle, fraction=share, window=checks.count("window", window))


def _duty_cycle(v: View, fraction: PerFrame, window: int) -> cp.Constraint:
    sums = window_sums(v.frames, window)
    return sums @ v.on_time <= sums @ spread("fraction", fraction, v.frames) * v.frame_length


def min_rate(rate: ArrayLike, *, window: int = 1) -> _Rule:
    """Deliver at least `rate`, expected bit/s, for each frame, over each `window` frames.

    Windows are as in `duty_cycle`. The dual has an entry for each window, for each bit.
    """
    least = per_frame("rate", rate, "bit/s")
    return partial(_min_rate, rate=least, window=checks.count("window", window))


def _min_rate(v: View, rate: PerFrame, window: int) -> cp.Constraint:
    sums = window_sums(v.frames, window)
    return sums @ v.frame_bits >= sums @ spread("rate", rate, v.frames) * v.frame_length


def base_layer(rate: ArrayLike) -> _Rule:
    """Send at least `rate`, bit/s, for each frame, in the layer that every state decodes.

    Only an outage loses these bits. The dual has shape (K,), for each bit.
    """
    return partial(_base_layer, rate=per_frame("rate", rate, "bit/s"))


def _base_layer(v: View, rate: PerFrame) -> cp.Constraint:
    return v.sent_bits[:, 0] >= spread("rate", rate, v.frames) * v.frame_length


def data_arrivals(bits: ArrayLike, *, deadline: int | None = None) -> _Rule:
    """Send only data that has arrived: `bits`, for each frame, at the frame's start.

    Args:
        bits: The data that arrives. It counts against bits sent, decoded or not.
        deadline: The frames that data may wait: with 0 it leaves in the frame in which it came.
            Data whose deadline is past the last frame need not be sent. None sets no deadline.

    The dual has shape (K,), for each bit. With a deadline it is a list: that, and the
    deadlines' dual, of shape (K,).
    """
    wait = None if deadline is None else checks.count("deadline", deadline, least=0)
    return partial(_data_arrivals, bits=per_frame("bits", bits, "bit"), deadline=wait)


def _data_arrivals(v: View, bits: PerFrame, deadline: int | None) -> Any:
    arrived = np.cumsum(spread("bits", bits, v.frames))
    sent = cp.cumsum(cp.sum(v.sent_bits, axis=1))
    if deadline is None:
        return sent <= arrived
    due = np.concatenate([np.zeros(min(deadline, v.frames)), arrived])[: v.frames]
    return [sent <= arrived, sent >= due]


def battery_throughput(energy: float) -> _Rule:
    """Draw at most `energy`, J, from the cell in all. The dual is a number, for each J."""
    return partial(_battery_throughput, energy=checks.number("energy", energy, "J"))


def _battery_throughput(v: View, energy: float) -> cp.Constraint:
    return cp.sum(v.drawn) <= energy

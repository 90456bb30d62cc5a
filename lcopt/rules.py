"""Ready-made rules, for `lcopt.solve(link, harvest, constraints={name: rule})`.

Each is a value that can be compared and saved, and a function of the view, as your own would be.
The short private function under each factory is the whole rule. cvxpy is loaded only when one is
called. Where an argument is "for each frame", it takes one number or K.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.system import checks
from lcopt.system.per_frame import PerFrame, per_frame, spread
from lcopt.system.ready_made import ReadyMade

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

if TYPE_CHECKING:
    from lcopt.convex.view import View


def final_reserve(energy: float) -> ReadyMade:
    """End with at least `energy`, J, in the battery. The dual is a number, for each J."""
    return ReadyMade(
        "final_reserve", {"energy": checks.number("energy", energy, "J")}, _final_reserve, "J"
    )


def _final_reserve(v: "View", energy: float) -> Any:
    return v.level[-1] >= energy


def reserve(energy: ArrayLike) -> ReadyMade:
    """Keep at least `energy`, J, for each frame, wherever the timing bounds the level.

    The dual is for each J: (K, phases) after each phase, or (K,) after each interleaved frame.
    """
    return ReadyMade("reserve", {"energy": per_frame("energy", energy, "J")}, _reserve, "J")


def _reserve(v: "View", energy: PerFrame) -> Any:
    least = spread("energy", energy, v.frames)
    if v.link.timing == "interleaved":
        return v.level[1:] >= least
    return v.phase_level >= np.outer(least, np.ones(v.link.phases))


def cyclic() -> ReadyMade:
    """End no lower than the battery began. With `free_start=True`, the start is chosen too."""
    return ReadyMade("cyclic", {}, _cyclic, "J")


def _cyclic(v: "View") -> Any:
    return v.level[-1] >= v.level[0]


def peak_power(power: ArrayLike) -> ReadyMade:
    """Never radiate more than `power`, W, for each frame. The dual is (K, phases), for each J."""
    return _limit_on("peak_power", "phase_radiated", power)


def charge_limit(power: ArrayLike) -> ReadyMade:
    """Never fill the cell faster than `power`, W, for each frame; the dual as `peak_power`."""
    return _limit_on("charge_limit", "stored", power)


def discharge_limit(power: ArrayLike) -> ReadyMade:
    """Never drain the cell faster than `power`, W, for each frame; the dual as `peak_power`."""
    return _limit_on("discharge_limit", "drawn", power)


def _limit_on(kind: str, field: str, power: ArrayLike) -> ReadyMade:
    limit = per_frame("power", power, "W")
    return ReadyMade(kind, {"power": limit}, partial(_power_limit, field=field), "W")


def _power_limit(v: "View", field: str, power: PerFrame) -> Any:
    import cvxpy as cp

    limit = np.outer(spread("power", power, v.frames), np.ones(v.link.phases))
    return getattr(v, field) <= cp.multiply(limit, v.duration)


def mean_power(power: float) -> ReadyMade:
    """Radiate at most `power`, W, on average over all the time. The dual is for each W."""
    return ReadyMade("mean_power", {"power": checks.number("power", power, "W")}, _mean_power, "W")


def _mean_power(v: "View", power: float) -> Any:
    return v.radiated_energy.sum() / np.broadcast_to(v.frame_length, v.frames).sum() <= power


def duty_cycle(fraction: ArrayLike, *, window: int = 1) -> ReadyMade:
    """Transmit for at most `fraction` of the time, for each frame, in each `window` frames.

    Windows follow one another from frame 0, and the last may be short. The dual has an entry
    for each window, for each second on the air.
    """
    share = per_frame("fraction", fraction)
    checks.fraction("fraction", np.max(share))
    arguments = {"fraction": share, "window": checks.count("window", window)}
    return ReadyMade("duty_cycle", arguments, _duty_cycle)


def _duty_cycle(v: "View", fraction: PerFrame, window: int) -> Any:
    sums = _window_sums(v.frames, window)
    return sums @ v.on_time <= sums @ (spread("fraction", fraction, v.frames) * v.frame_length)


def min_rate(rate: ArrayLike, *, window: int = 1) -> ReadyMade:
    """Deliver at least `rate`, expected bit/s, for each frame, over each `window` frames.

    Windows are as in `duty_cycle`. The dual has an entry for each window, for each bit.
    """
    arguments = {"rate": per_frame("rate", rate, "bit/s"), "window": checks.count("window", window)}
    return ReadyMade("min_rate", arguments, _min_rate, "bit/s")


def _min_rate(v: "View", rate: PerFrame, window: int) -> Any:
    sums = _window_sums(v.frames, window)
    return sums @ v.frame_bits >= sums @ (spread("rate", rate, v.frames) * v.frame_length)


def base_layer(rate: ArrayLike) -> ReadyMade:
    """Send at least `rate`, bit/s, for each frame, in the layer that every state decodes.

    Only an outage loses these bits. The dual has shape (K,), for each bit.
    """
    return ReadyMade("base_layer", {"rate": per_frame("rate", rate, "bit/s")}, _base_layer, "bit/s")


def _base_layer(v: "View", rate: PerFrame) -> Any:
    return v.sent_bits[:, 0] >= spread("rate", rate, v.frames) * v.frame_length


def data_arrivals(bits: ArrayLike, *, deadline: int | None = None) -> ReadyMade:
    """Send only data that has arrived: `bits`, for each frame, at the frame's start.

    Args:
        bits: The data that arrives. It counts against bits sent, decoded or not.
        deadline: The frames that data may wait: with 0 it leaves in the frame in which it came.
            Data whose deadline is past the last frame need not be sent. None sets no deadline.

    The dual has shape (K,), for each bit. With a deadline it is a list: that, and the
    deadlines' dual, of shape (K,).
    """
    wait = None if deadline is None else checks.count("deadline", deadline, least=0)
    arguments = {"bits": per_frame("bits", bits, "bit"), "deadline": wait}
    return ReadyMade("data_arrivals", arguments, _data_arrivals, "bit")


def _data_arrivals(v: "View", bits: PerFrame, deadline: int | None) -> Any:
    arrived = np.cumsum(spread("bits", bits, v.frames))
    sent = v.sent_bits.sum(axis=1).cumsum()
    if deadline is None:
        return sent <= arrived
    due = np.concatenate([np.zeros(min(deadline, v.frames)), arrived])[: v.frames]
    return [sent <= arrived, sent >= due]


def battery_throughput(energy: float) -> ReadyMade:
    """Draw at most `energy`, J, from the cell in all. The dual is a number, for each J."""
    most = checks.number("energy", energy, "J")
    return ReadyMade("battery_throughput", {"energy": most}, _battery_throughput, "J")


def _battery_throughput(v: "View", energy: float) -> Any:
    return v.drawn.sum() <= energy


def _window_sums(frames: int, window: int) -> Any:
    """Return the sparse matrix that sums each `window` frames in turn; the last may have fewer."""
    from scipy import sparse

    frame = np.arange(frames)
    return sparse.csr_array((np.ones(frames), (frame // min(window, frames), frame)))

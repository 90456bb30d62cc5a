"""Ready-made rules, for `lcopt.solve(link, harvest, constraints={name: rule})`.

Each is a value that can be compared and saved, and a function of the `View`, as your own would be.
K is the number of frames. The link in the examples sends log2(1 + P) bits in a frame at P watts.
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
    from lcopt.check.view import View


def final_reserve(energy: float) -> ReadyMade:
    """End with at least `energy`, J, in the battery. The dual is a number, per joule.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.final_reserve(1.0)}
        >>> solution = lcopt.solve(link, [4.0], constraints=rules)
        >>> round(solution.bits, 3)  # log2(1 + 3)
        2.0
    """
    return ReadyMade(
        "final_reserve", {"energy": checks.number("energy", energy, "J")}, _final_reserve, "J"
    )


def _final_reserve(v: "View", energy: float) -> Any:
    return v.level[-1] >= energy


def reserve(energy: ArrayLike) -> ReadyMade:
    """Keep at least `energy`, J, in the battery: one number, or one for each frame.

    It holds after every phase, or after every frame under interleaved timing. The dual is per
    joule, with shape (K, phases) or (K,).

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.reserve([0.0, 1.0])}
        >>> solution = lcopt.solve(link, [7.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 3 W in both frames
        [2.0, 2.0]
    """
    return ReadyMade("reserve", {"energy": per_frame("energy", energy, "J")}, _reserve, "J")


def _reserve(v: "View", energy: PerFrame) -> Any:
    least = spread("energy", energy, v.frames)
    if v.link.timing == "interleaved":
        return v.level[1:] >= least
    return v.phase_level >= np.outer(least, np.ones(v.link.phases))


def cyclic() -> ReadyMade:
    """End no lower than the battery began. With `free_start=True`, the start is chosen too.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.cyclic()}
        >>> solution = lcopt.solve(link, [0.0, 6.0], constraints=rules, free_start=True)
        >>> round(solution.bits, 3)  # 3 W in both frames
        4.0
    """
    return ReadyMade("cyclic", {}, _cyclic, "J")


def _cyclic(v: "View") -> Any:
    return v.level[-1] >= v.level[0]


def peak_power(power: ArrayLike) -> ReadyMade:
    """Never radiate more than `power`, W: one number, or one for each frame.

    The dual is per joule, with shape (K, phases).

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.peak_power(3.0)}
        >>> solution = lcopt.solve(link, [10.0], constraints=rules)
        >>> round(solution.bits, 3)  # log2(1 + 3)
        2.0
    """
    return _limit_on("peak_power", "phase_radiated", power)


def charge_limit(power: ArrayLike) -> ReadyMade:
    """Never fill the cell faster than `power`, W: one number, or one for each frame.

    The dual is per joule, with shape (K, phases).

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.charge_limit(1.0)}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    return _limit_on("charge_limit", "stored", power)


def discharge_limit(power: ArrayLike) -> ReadyMade:
    """Never drain the cell faster than `power`, W: one number, or one for each frame.

    The dual is per joule, with shape (K, phases).

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.discharge_limit(1.0)}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    return _limit_on("discharge_limit", "drawn", power)


def _limit_on(kind: str, field: str, power: ArrayLike) -> ReadyMade:
    limit = per_frame("power", power, "W")
    return ReadyMade(kind, {"power": limit}, partial(_power_limit, field=field), "W")


def _power_limit(v: "View", field: str, power: PerFrame) -> Any:
    import cvxpy as cp

    limit = np.outer(spread("power", power, v.frames), np.ones(v.link.phases))
    return getattr(v, field) <= cp.multiply(limit, v.duration)


def mean_power(power: float) -> ReadyMade:
    """Radiate at most `power`, W, on average over all the time. The dual is per watt.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.mean_power(2.0)}
        >>> solution = lcopt.solve(link, [1.0, 9.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 1 W, then 3 W
        [1.0, 2.0]
    """
    return ReadyMade("mean_power", {"power": checks.number("power", power, "W")}, _mean_power, "W")


def _mean_power(v: "View", power: float) -> Any:
    return v.radiated_energy.sum() / np.broadcast_to(v.frame_length, v.frames).sum() <= power


def duty_cycle(fraction: ArrayLike, *, window: int = 1) -> ReadyMade:
    """Transmit for at most `fraction` of the time, in each window of `window` frames.

    The fraction is one number, or one for each frame. Windows follow one another from frame 0, and
    the last may be short. The dual is per second on the air, with an entry for each window.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.duty_cycle(0.5)}
        >>> solution = lcopt.solve(link, [3.5], constraints=rules)
        >>> round(solution.bits, 3)  # 7 W for half a second
        1.5
    """
    share = per_frame("fraction", fraction)
    checks.fraction("fraction", np.max(share))
    arguments = {"fraction": share, "window": checks.count("window", window)}
    return ReadyMade("duty_cycle", arguments, _duty_cycle)


def _duty_cycle(v: "View", fraction: PerFrame, window: int) -> Any:
    sums = _window_sums(v.frames, window)
    return sums @ v.on_time <= sums @ (spread("fraction", fraction, v.frames) * v.frame_length)


def min_rate(rate: ArrayLike, *, window: int = 1) -> ReadyMade:
    """Deliver at least `rate`, expected bit/s, over each window of `window` frames.

    The rate is one number, or one for each frame. Windows are as in `duty_cycle`. The dual is per
    bit, with an entry for each window.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.min_rate([3.0, 0.0])}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    arguments = {"rate": per_frame("rate", rate, "bit/s"), "window": checks.count("window", window)}
    return ReadyMade("min_rate", arguments, _min_rate, "bit/s")


def _min_rate(v: "View", rate: PerFrame, window: int) -> Any:
    sums = _window_sums(v.frames, window)
    return sums @ v.frame_bits >= sums @ (spread("rate", rate, v.frames) * v.frame_length)


def base_layer(rate: ArrayLike) -> ReadyMade:
    """Send at least `rate`, bit/s, in every frame, in the layer that every state decodes.

    The rate is one number, or one for each frame. Only an outage loses these bits. The dual is per
    bit, with shape (K,).

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.base_layer([3.0, 0.0])}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    return ReadyMade("base_layer", {"rate": per_frame("rate", rate, "bit/s")}, _base_layer, "bit/s")


def _base_layer(v: "View", rate: PerFrame) -> Any:
    return v.sent_bits[:, 0] >= spread("rate", rate, v.frames) * v.frame_length


def data_arrivals(bits: ArrayLike, *, deadline: int | None = None) -> ReadyMade:
    """Send only data that has arrived, and meet its deadlines.

    Args:
        bits: The data that arrives as a frame starts: one number, or one for each frame. It counts
            against bits sent, decoded or not.
        deadline: The frames that data may wait: with 0 it leaves in the frame in which it came.
            Data whose deadline is past the last frame need not be sent. None sets no deadline.

    The dual is per bit, with shape (K,). With a deadline it is a list of two such arrays, for the
    arrivals and for the deadlines.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.data_arrivals([1.0, 5.0])}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 1 W, then 7 W
        [1.0, 3.0]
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
    """Draw at most `energy`, J, from the cell in all. The dual is a number, per joule.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.battery_throughput(1.0)}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    most = checks.number("energy", energy, "J")
    return ReadyMade("battery_throughput", {"energy": most}, _battery_throughput, "J")


def _battery_throughput(v: "View", energy: float) -> Any:
    return v.drawn.sum() <= energy


def _window_sums(frames: int, window: int) -> Any:
    """Return the sparse matrix that sums each `window` frames in turn; the last may have fewer."""
    from scipy import sparse

    frame = np.arange(frames)
    return sparse.csr_array((np.ones(frames), (frame // min(window, frames), frame)))

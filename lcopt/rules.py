"""Ready-made rules, for `lcopt.solve(link, harvest, constraints={name: rule})`.

Each is a value that can be compared and saved, and a function of the `View`, as your own would be.
A limit for each frame may be a pandas Series with a time index, which is aligned with the harvest.
K is the number of frames. The link in the examples sends log2(1 + P) bits in a frame at P watts.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.system import checks
from lcopt.system.per_frame import Timed, limit_by_frame
from lcopt.system.ready_made import Rule, Statement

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

#: What each rule says. The methods, the checker, the policies and the files read only this.
STATEMENTS = {
    "final_reserve": Statement("level", ">=", "end", "J"),
    "reserve": Statement("level", ">=", "phase", "J"),
    "cyclic": Statement("level", ">=", "cycle", "J"),
    "peak_power": Statement("radiated", "<=", "phase", "W", per_second=True),
    "charge_limit": Statement("stored", "<=", "phase", "W", per_second=True),
    "discharge_limit": Statement("drawn", "<=", "phase", "W", per_second=True),
    "mean_power": Statement("radiated", "<=", "total", "W", per_second=True),
    "battery_throughput": Statement("drawn", "<=", "total", "J"),
    "duty_cycle": Statement("on_time", "<=", "frame", "", per_second=True),
    "min_rate": Statement("frame_bits", ">=", "frame", "bit/s", per_second=True),
    "base_layer": Statement("base_bits", ">=", "frame", "bit/s", per_second=True),
    "data_arrivals": Statement("sent_bits", "<=", "so far", "bit"),
}


def _rule(kind: str, **arguments: Any) -> Rule:
    return Rule(kind, arguments, STATEMENTS[kind])


def final_reserve(energy: float) -> Rule:
    """End with at least `energy`, J, in the battery. The dual is a number, per joule.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.final_reserve(1.0)}
        >>> solution = lcopt.solve(link, [4.0], constraints=rules)
        >>> round(solution.bits, 3)  # log2(1 + 3)
        2.0
    """
    return _rule("final_reserve", energy=checks.number("energy", energy, "J"))


def reserve(energy: ArrayLike) -> Rule:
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
    return _rule("reserve", energy=limit_by_frame("energy", energy, "J"))


def cyclic() -> Rule:
    """End no lower than the battery began. With `free_start=True`, the start is chosen too.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.cyclic()}
        >>> solution = lcopt.solve(link, [0.0, 6.0], constraints=rules, free_start=True)
        >>> round(solution.bits, 3)  # 3 W in both frames
        4.0
    """
    return _rule("cyclic")


def peak_power(power: ArrayLike) -> Rule:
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
    return _rule("peak_power", power=limit_by_frame("power", power, "W"))


def charge_limit(power: ArrayLike) -> Rule:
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
    return _rule("charge_limit", power=limit_by_frame("power", power, "W"))


def discharge_limit(power: ArrayLike) -> Rule:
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
    return _rule("discharge_limit", power=limit_by_frame("power", power, "W"))


def mean_power(power: float) -> Rule:
    """Radiate at most `power`, W, on average over all the time. The dual is per watt.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.mean_power(2.0)}
        >>> solution = lcopt.solve(link, [1.0, 9.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 1 W, then 3 W
        [1.0, 2.0]
    """
    return _rule("mean_power", power=checks.number("power", power, "W"))


def duty_cycle(fraction: ArrayLike, *, window: int = 1) -> Rule:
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
    share = limit_by_frame("fraction", fraction)
    checks.fraction("fraction", np.max(share.values if isinstance(share, Timed) else share))
    return _rule("duty_cycle", fraction=share, window=checks.count("window", window))


def min_rate(rate: ArrayLike, *, window: int = 1) -> Rule:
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
    least = limit_by_frame("rate", rate, "bit/s")
    return _rule("min_rate", rate=least, window=checks.count("window", window))


def base_layer(rate: ArrayLike) -> Rule:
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
    return _rule("base_layer", rate=limit_by_frame("rate", rate, "bit/s"))


def data_arrivals(bits: ArrayLike, *, deadline: int | None = None, count: str = "sent") -> Rule:
    """Send only data that has arrived, and meet its deadlines.

    Args:
        bits: The data that arrives as a frame starts: one number, or one for each frame.
        deadline: The frames that data may wait: with 0 it leaves in the frame in which it came.
            Data whose deadline is past the last frame need not be sent. None sets no deadline.
        count: Which bits serve the queue. With "sent" all do, decoded or not, so a schedule that
            saves energy may send them in a layer that is hardly ever decoded. With "expected"
            only the expected bits do, as if what is lost were sent again.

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
    rule = _rule("data_arrivals", bits=limit_by_frame("bits", bits, "bit"), deadline=wait)
    if checks.choice("count", count, ("sent", "expected")) == "sent":
        return rule  # The default is left out, so that it is stored as it always was.
    expected = rule.statement._replace(field="frame_bits")
    return Rule(rule.kind, {**rule.arguments, "count": count}, expected)


def battery_throughput(energy: float) -> Rule:
    """Draw at most `energy`, J, from the cell in all. The dual is a number, per joule.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> rules = {"rule": lcopt.rules.battery_throughput(1.0)}
        >>> solution = lcopt.solve(link, [8.0, 0.0], constraints=rules)
        >>> solution.to_frame().bits.round(2).tolist()  # 7 W, then 1 W
        [3.0, 1.0]
    """
    return _rule("battery_throughput", energy=checks.number("energy", energy, "J"))

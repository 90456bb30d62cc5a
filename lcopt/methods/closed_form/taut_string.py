"""Any number of frames with a lossless battery, in O(K).

Without losses a frame's best rate is one concave function of its mean consumption, whatever its
harvest. The cumulative consumption must stay below all that has arrived, and above that less the
capacity. The shortest path through this corridor is best for every concave function.

This bounds the level at frame boundaries only, so it solves interleaved timing. It solves
sequential timing too wherever the level stays within its bounds inside the frames.
"""

from collections import deque
from math import inf
from typing import Any

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import Radio
from lcopt.kernels.response import phase_count
from lcopt.methods.closed_form.hull import Conditions, Hull, without_false_rises
from lcopt.system.checks import Array

#: The time of a frame boundary, and the energy consumed before it, J.
_Corner = tuple[Any, float]


def solve(instance: Instance, radio: Radio) -> tuple[Array, Array, Array, Array]:
    """Return each phase's duration, s, and change of level, J, and each frame's λ and ν, bit/J.

    The first two have shape (K, the solvers' phases), and the prices (K, 1).
    """
    link, length, battery = instance.link, instance.length, instance.link.battery
    packets = np.minimum(instance.packets, battery.capacity)
    packets[0] = min(battery.initial + packets[0], battery.capacity)
    arrived = np.cumsum(packets + length * instance.idle_surplus)
    room = battery.capacity - np.append(packets[1:], 0.0)  # The next packet must fit too.
    edges = instance.edges
    ends, consumed = np.array(taut_string(arrived, room, edges[1:])).T
    spans = np.diff(edges.searchsorted(ends))
    consumption = np.maximum(np.diff(consumed), 0.0) / np.diff(ends)

    # In the dark a phase's flow is minus its consumption, so one hull serves every frame.
    dark = Conditions.of(link, 0.0, float(instance.gain[0]), radio)
    hull = Hull(dark, saves=False, spends=True)
    shares, used = np.zeros((2, spans.size, phase_count(radio)))
    prices = [0.0] * spans.size
    for stretch, power in enumerate(consumption.data):
        left, right, share, prices[stretch] = hull.at(-power)
        for part, (flow, _, phase) in ((share, left), (1 - share, right)):
            shares[stretch, phase] += part
            used[stretch, phase] -= part * flow

    duration, spent = (length[:, None] * np.repeat(x, spans, axis=0) for x in (shares, used))
    change = duration * instance.idle_surplus[:, None] - spent
    price = np.repeat(without_false_rises(prices), spans)[:, None]
    return duration, change, price, price  # With no losses, a watt at the load is worth λ.


def taut_string(arrived: Array, room: Array | float, times: Array | None = None) -> list[_Corner]:
    """Return the corners of the shortest path from (0, 0) to (times[−1], arrived[−1]).

    At `times[k]`, by default k + 1, the path lies from `arrived[k] − room[k]` to `arrived[k]`, J.
    Two chains hold the shortest paths from the last settled corner to the newest ceiling and
    floor. Each point enters and leaves a chain once.
    """
    lowest = arrived - room
    lowest[-1] = -inf
    clock = range(1, arrived.size + 1) if times is None else times.tolist()
    path: list[_Corner] = [(0, 0.0)]
    ceiling: deque[_Corner] = deque(path)
    floor: deque[_Corner] = deque(path)
    for time, most, least in zip(clock, arrived.data, lowest.data, strict=True):
        _extend(ceiling, floor, (time, most), 1.0, path)
        if least > -inf:
            _extend(floor, ceiling, (time, least), -1.0, path)
    ceiling.popleft()
    return [*path, *ceiling]


def _extend(
    chain: deque[_Corner], other: deque[_Corner], corner: _Corner, sign: float, path: list[_Corner]
) -> None:
    """Pull `chain` taut to a new corner, and settle the corners of `other` that it wraps round."""
    while len(chain) > 1 and sign * _above(corner, chain[-2], chain[-1]) <= 0:
        chain.pop()
    if len(chain) == 1:
        while len(other) > 1 and other[1][0] < corner[0]:
            if sign * _above(corner, other[0], other[1]) >= 0:
                break
            other.popleft()
            path.append(other[0])
        chain[0] = other[0]
    chain.append(corner)


def _above(corner: _Corner, start: _Corner, through: _Corner) -> float:
    """Return a number that is positive if `corner` lies above the line through the other two."""
    run, rise = through[0] - start[0], through[1] - start[1]
    return (corner[1] - start[1]) * run - rise * (corner[0] - start[0])

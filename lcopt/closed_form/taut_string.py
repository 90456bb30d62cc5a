"""Any number of frames with a lossless battery, in O(K).

Without losses a frame's best rate is one concave function of its mean consumption, whatever its
harvest. The cumulative consumption must stay below all that has arrived, and above that less the
capacity. The shortest path through this corridor is best for every concave function.

This bounds the level at frame boundaries only, so it solves interleaved timing. It solves
sequential timing too wherever the level stays within its bounds inside the frames.
"""

from collections import deque
from math import inf

import numpy as np

from lcopt.closed_form.hull import Hull
from lcopt.closed_form.search import without_false_rises
from lcopt.closed_form.tradeoff import Radio, Tradeoff
from lcopt.system.checks import Array
from lcopt.system.instance import Instance

#: A frame boundary, and the energy consumed before it, J.
_Corner = tuple[int, float]


def solve(instance: Instance) -> tuple[Array, Array, Array]:
    """Return the transmit phases' durations, s, and changes of level, J, and the prices, bit/J.

    The first two have shape (K, phases − 1), and the prices (K, 1).
    """
    link, length = instance.link, instance.frame_length
    arrived = link.battery.initial + length * np.cumsum(instance.harvest)
    ends, consumed = np.array(taut_string(arrived, link.battery.capacity)).T
    spans = np.diff(ends).astype(np.intp)
    consumption = np.maximum(np.diff(consumed), 0.0) / (spans * length)

    # In the dark a phase's flow is minus its consumption, so one hull serves every frame.
    hull = Hull(Tradeoff(Radio(link), 0.0, saves=False, spends=True))
    duration, used = np.zeros((2, spans.size, link.phases))
    prices = [0.0] * spans.size
    for stretch, power in enumerate(consumption.data):
        left, right, share, prices[stretch] = hull.at(-power)
        for time, (flow, _, phase) in ((length * share, left), (length * (1 - share), right)):
            duration[stretch, phase] += time
            used[stretch, phase] -= time * flow

    duration = np.repeat(duration[:, 1:], spans, axis=0)
    change = duration * instance.harvest[:, None] - np.repeat(used[:, 1:], spans, axis=0)
    return duration, change, np.repeat(without_false_rises(prices), spans)[:, None]


def taut_string(arrived: Array, capacity: float) -> list[_Corner]:
    """Return the corners of the shortest path from (0, 0) to (K, arrived[−1]).

    At boundary k the path lies from `arrived[k − 1] − capacity` to `arrived[k − 1]`, J. Two
    chains hold the shortest paths from the last settled corner to the newest ceiling and floor.
    Each point enters and leaves a chain once.
    """
    path: list[_Corner] = [(0, 0.0)]
    ceiling: deque[_Corner] = deque(path)
    floor: deque[_Corner] = deque(path)
    for boundary, energy in enumerate(arrived.data, start=1):
        _extend(ceiling, floor, (boundary, energy), 1.0, path)
        if capacity < inf and boundary < arrived.size:
            _extend(floor, ceiling, (boundary, energy - capacity), -1.0, path)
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

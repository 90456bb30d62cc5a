"""The solvers' walk of the battery's level, one number at a time.

Arrays may be numpy's or memoryviews of them, which plain Python reads faster.
"""

from typing import NamedTuple

from lcopt.compiler.plain import plain
from lcopt.kernels.lowering import Frames, Store
from lcopt.kernels.response import at
from lcopt.system.checks import Array

#: The share of the energy that has moved by which a frame that owes bits may miss a floor.
_SLACK = 2e-9


class Boundary(NamedTuple):
    """The levels before a frame that matter, J. Between them it opens at ρ·B + `packet`.

    Attributes:
        floor: The least that is allowed.
        ceiling: The most that is of use: from there the frame's packet fills the battery.
        retention: ρ.
        packet: As much of the packet as can ever enter.
    """

    floor: float
    ceiling: float
    retention: float
    packet: float


@plain
def opening_level(store: Store, k: int, level: float) -> float:
    """Return min(capacity, ρ·B + D): the level once frame k has opened, J."""
    return min(at(store.retention, k) * level + at(store.packets, k), store.capacity)


@plain
def boundary(store: Store, k: int) -> Boundary:
    """Return the boundary before frame k."""
    floor = at(store.floor, k - 1) if k > 0 else 0.0
    retention, packet, ceiling = at(store.retention, k), at(store.packets, k), store.capacity
    if packet > 0:
        ceiling = min(max((ceiling - packet) / retention, floor), ceiling)
        packet = min(packet, store.capacity - retention * floor)
    return Boundary(floor, ceiling, retention, packet)


@plain
def floor_after(store: Store, k: int, frames: int) -> float:
    """Return the least level at the end of frame k of so many `frames`, J."""
    return store.final_floor if k == frames - 1 else at(store.floor, k)


@plain
def fill_needs(store: Store, most_added: Array, needs: Array) -> None:
    """Fill in the least level after each frame from which the rest can keep its floors, J, (K,).

    `most_added` is the most that each frame can add to the level, J, by frame.
    """
    need = store.final_floor
    for k in range(len(needs) - 1, -1, -1):
        needs[k] = need
        before = (need - at(most_added, k) - at(store.packets, k)) / at(store.retention, k)
        need = min(max(before, at(store.floor, max(k - 1, 0))), store.capacity)


@plain
def trim(
    store: Store,
    frames: Frames,
    needs: Array,
    duration: Array,
    change: Array,
    allowance: float = 0.0,
) -> None:
    """Cut an optimiser's transmit phases, in place, until the level keeps its floors.

    A phase first draws less. If the frame still ends under its need, which happens where it
    should have charged more, all its transmit phases are shortened.

    Args:
        store: The battery.
        frames: The frames.
        needs: From `fill_needs`.
        duration: s, shape (K, phases). Column 0 is overwritten by the time that is left.
        change: What each phase adds to the cell, J, of the same shape.
        allowance: The most by which a frame that owes bits may end under a floor, J. It is not
            made to pay for the rounding of the level.
    """
    level, phases, moved = store.initial, duration.shape[1], 0.0
    for k in range(len(needs)):
        length, idling = at(frames.length, k), at(frames.idle_flow, k)
        busy, allowed = 0.0, length * at(frames.duty_cycle, k)
        for m in range(1, phases):
            busy += duration[k, m]
        if busy > allowed:
            _shorten(duration, change, k, allowed / busy)
            busy = allowed
        start = opening_level(store, k, level)
        floor, need = at(store.phase_floor, k), needs[k]
        if allowance > 0:
            # Inside the frame, only what has moved before it is sure to count toward the slack.
            owes, moved = at(frames.least_bits, k) > 0, moved + abs(start - level)
            early = moved + floor if floor > 0 else allowance / _SLACK
            moved += (length - busy) * abs(idling)
            for m in range(1, phases):
                moved += abs(change[k, m])
            if owes:
                floor -= min(allowance, _SLACK * min(early, moved))
                need -= min(allowance, _SLACK * moved)
        # A flow is the difference of two powers, whose rounding must not cost a tiny reserve.
        rounding = 1e-15 * length * (abs(idling) + abs(at(frames.surplus, k)))
        floor, need = floor + rounding * (floor > 0), need + rounding * (need > 0)

        if not store.interleaved and idling > 0 and busy > 0:  # Idling must reach the floor too.
            allowed = max(length * (1 - 1e-15) - (floor - start) / idling, 0.0)
            if floor > start and busy > allowed:
                _shorten(duration, change, k, allowed / busy)
                busy = allowed
        duration[k, 0], change[k, 0] = length - busy, (length - busy) * idling
        level, lacking = _draw_less(store, change, k, start, floor, need)
        if not (lacking > 0 and busy > 0):
            continue
        gain = start + length * idling - need
        kept = max(gain, 0.0) / max(gain + lacking, lacking)
        # A phase may charge as fast as idling does, and is not given up for a rounding error.
        if kept > 1 - 1e-9 or lacking > 1e3 * rounding + 1e-15 * start:
            _shorten(duration, change, k, kept)
            duration[k, 0] = length - kept * busy
            change[k, 0] = duration[k, 0] * idling
            level = _draw_less(store, change, k, start, floor, need)[0]


@plain
def _shorten(duration: Array, change: Array, k: int, share: float) -> None:
    for m in range(1, duration.shape[1]):
        duration[k, m] *= share
        change[k, m] *= share


@plain
def _draw_less(
    store: Store, change: Array, k: int, level: float, floor: float, need: float
) -> tuple[float, float]:
    """Walk frame k from `level`, cutting its draws. Return the end level and what it lacks, J."""
    phases, drawn = change.shape[1], 0.0
    for m in range(phases):
        if not store.interleaved and m > 0 and change[k, m] < 0:
            change[k, m] = max(change[k, m], min(floor - level, 0.0))
        level += change[k, m]
        if not store.interleaved:
            level = min(level, store.capacity)
        if m > 0:
            drawn -= min(change[k, m], 0.0)
    if level < need and drawn > 0:
        cut = min(need - level, drawn)
        for m in range(1, phases):
            if change[k, m] < 0:
                change[k, m] *= 1 - cut / drawn
        level = need if cut < drawn else level + cut
    return min(level, store.capacity), need - level

"""The six quantities of a schedule from which everything that a rule can see is made."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lcopt.check.replay import Replay
from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule

T = TypeVar("T", covariant=True)


class Fields(NamedTuple, Generic[T]):
    """One item for each quantity: its values, its cvxpy expression, or its weights in a sum.

    Attributes:
        duration: s, shape (K, phases).
        radiated: J, shape (K, phases).
        stored: The energy that enters the cell, J, shape (K, phases).
        drawn: The energy that leaves it, J, shape (K, phases).
        level: J at the start and after each phase, shape (K·phases + 1,); after each frame,
            (K + 1,), when interleaved.
        sent_bits: Bits sent, decoded or not, shape (K, N).
    """

    duration: T
    radiated: T
    stored: T
    drawn: T
    level: T
    sent_bits: T


def replayed_fields(instance: Instance, schedule: Schedule, played: Replay) -> Fields[Array]:
    """Return the fields of a replayed schedule. What a full battery discards is not stored."""
    offered, drawn = played.stored, played.drawn
    if instance.interleaved:
        offered, drawn = offered.sum(axis=1, keepdims=True), drawn.sum(axis=1, keepdims=True)
    capacity = instance.link.battery.capacity
    room = capacity - np.column_stack([played.opening, played.phase_level[:, :-1]]) + drawn
    full = (played.phase_level >= capacity) & (offered > room)
    stored = played.stored * np.divide(room, offered, out=np.ones(offered.shape), where=full)
    level = np.concatenate([played.level[:1], played.phase_level.ravel()])
    return Fields(schedule.duration, played.radiated, stored, played.drawn, level, played.sent_bits)


def level_terms(instance: Instance, fields: Fields[Array]) -> Array:
    """Return what each level counts for among a rule's terms, J, in the level's shape.

    That is the energy that has entered and left the cell until then, and not what it holds.
    """
    moved = fields.stored + fields.drawn
    if instance.interleaved:
        moved = moved.sum(axis=1, keepdims=True)
    before = fields.level[:-1].reshape(moved.shape)[:, 0]
    kept = instance.retention * before
    moved[:, 0] += (
        before - kept + np.minimum(instance.packets, instance.link.battery.capacity - kept)
    )
    return np.append(0.0, np.cumsum(moved))


def opening_steps(instance: Instance) -> tuple[Array, Array]:
    """Return ρ and D, J, for each step of the level. They are 1 and 0 inside a frame."""
    shape = (instance.frames, 1 if instance.interleaved else instance.link.phases)
    kept, packet = np.ones(shape), np.zeros(shape)
    kept[:, 0], packet[:, 0] = instance.retention, instance.packets
    return kept.ravel(), packet.ravel()


def highest_levels(instance: Instance, free_start: bool = False) -> Array:
    """Return levels that no schedule passes before each frame and at the end, J, (K + 1,)."""
    battery = instance.link.battery
    if free_start:
        return np.full(instance.frames + 1, battery.capacity)
    gathered = instance.length * np.maximum(instance.idle_flow, 0.0) + instance.packets
    levels = [battery.initial]
    for kept, added in zip(instance.retention.tolist(), gathered.tolist(), strict=True):
        levels.append(min(kept * levels[-1] + added, battery.capacity))
    return np.array(levels)

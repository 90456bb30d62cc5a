"""The six quantities of a schedule from which everything that a rule can see is made."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lcopt.check.replay import Replay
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


def replayed_fields(schedule: Schedule, played: Replay) -> Fields[Array]:
    """Return the fields of a replayed schedule. What a full battery discards is not stored."""
    level = np.concatenate([played.level[:1], played.phase_level.ravel()])
    offered, drawn = played.stored, played.drawn
    if played.phase_level.shape != offered.shape:
        offered, drawn = offered.sum(axis=1, keepdims=True), drawn.sum(axis=1, keepdims=True)
    discarded = level[:-1].reshape(offered.shape) + (offered - drawn) - played.phase_level
    lost = np.divide(discarded, offered, out=np.zeros(offered.shape), where=offered > 0)
    stored = played.stored * (1 - np.clip(lost, 0.0, 1.0))
    return Fields(schedule.duration, played.radiated, stored, played.drawn, level, played.sent_bits)

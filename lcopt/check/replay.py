"""Replay a schedule through the physics: its level, its bits, its fields and what it violates.

A schedule is feasible when no violation exceeds `SLACK` of one frame's scale. That is τ for a time.
For an energy it is the most that any frame harvests, needs or draws, and for a deficit in the level
it is the level's size if that is more. What is stored is no part of it. A power is judged by the
energy that it moves in its phase, so a phase that lasts no time breaks nothing. A deficit in the
level is carried forward.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lcopt.check.claims import Replayed
from lcopt.check.physics import Physics
from lcopt.check.problem import Problem
from lcopt.errors import InputError, SolverError
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.schedule import Schedule, with_level

T = TypeVar("T", covariant=True)

SLACK = 1e-8

#: The most violations of one kind that are listed; the earliest are kept.
MOST_LISTED = 1000

_MEANING = {
    "negative_duration": "the duration is negative",
    "frame_length": "the durations miss the frame length",
    "negative_charge": "the charge is negative",
    "negative_discharge": "the discharge is negative",
    "negative_power": "a layer's power is negative",
    "charge_above_harvest": "the charge exceeds the harvest",
    "idle_discharge": "the idle phase draws more than the sleep load needs",
    "power_balance": "the radio, its circuit and its load use more than they are given",
    "empty_battery": "the battery is overdrawn",
}


@dataclass(frozen=True)
class Violation:
    """One broken constraint.

    Attributes:
        constraint: Its name, such as "empty_battery" or "power_balance".
        frame: The frame, counted from 0.
        phase: The phase, with 0 for idle; None if the constraint is on the whole frame.
        size: By how much it is broken, in `unit`. A power counts as its energy over the phase.
        unit: "s" or "J".
    """

    constraint: str
    frame: int
    phase: int | None
    size: float
    unit: str

    def __str__(self) -> str:
        place = f"frame {self.frame}" + ("" if self.phase is None else f", phase {self.phase}")
        meaning = _MEANING.get(self.constraint, self.constraint)
        return f"{place}: {meaning} by {self.size:.3g} {self.unit}"


class Fields(NamedTuple, Generic[T]):
    """The six quantities from which everything that a rule can see is made.

    Each item is the quantity's values, its cvxpy expression, or its weights in a sum.

    Attributes:
        duration: s, shape (K, phases).
        radiated: J, shape (K, phases).
        stored: The energy that enters the cell, J, shape (K, phases).
        drawn: The energy that leaves it, J, shape (K, phases).
        level: J above an origin, at the start and after each phase, shape (K·phases + 1,); after
            each frame, (K + 1,), when interleaved.
        sent_bits: Bits sent, decoded or not, shape (K, N).
    """

    duration: T
    radiated: T
    stored: T
    drawn: T
    level: T
    sent_bits: T


@dataclass(frozen=True, eq=False)
class Replay:
    """What a schedule does.

    Attributes:
        level: J before each frame opens, and at the end, shape (K + 1,).
        opening: J once each frame has opened, min(capacity, ρ·B + D), shape (K,).
        phase_level: J after each phase, (K, phases); after each frame, (K, 1), when interleaved.
        stored: t·F_c(V), J, shape (K, phases), before a full battery discards any.
        layer_bits: Expected bits, shape (K, N).
        fields: What rules see. There, what a full battery discards is not stored.
        origin: The level from which `fields.level` is counted, J.
        scale: One frame's scale of energy, J.
        past_the_peak: The first frame that charges or draws past the peak of a loss curve, or None.
        violations: The broken constraints, in order of time.
    """

    level: Array
    opening: Array
    phase_level: Array
    stored: Array
    layer_bits: Array
    fields: Fields[Array]
    origin: float
    scale: float
    past_the_peak: int | None
    violations: tuple[Violation, ...]

    @property
    def bits(self) -> float:
        """The expected bits of all frames."""
        return float(self.layer_bits.sum())


def replay(horizon: Horizon, schedule: Schedule, least_scale: float = 0.0) -> Replay:
    """Run `schedule` from the battery's own start.

    Frames that are part of a longer run take its scale of energy as `least_scale`, J.
    """
    return replay_from(Physics(horizon), schedule, horizon.link.battery.initial, least_scale)


def replay_from(
    physics: Physics, schedule: Schedule, start: float, least_scale: float = 0.0
) -> Replay:
    """Run `schedule` from the level `start`, J.

    A frame opens with B ← min(capacity, ρ·B + D), and then B ← min(capacity, B + t·(F_c(V) − d)).
    """
    check_shape(physics.horizon, schedule)
    horizon, link, battery, losses = (
        physics.horizon,
        physics.link,
        physics.link.battery,
        physics.losses,
    )
    # Negative entries are reported below. Counting them as 0 keeps them from earning anything.
    duration = np.maximum(schedule.duration, 0.0)
    charge = np.maximum(schedule.charge, 0.0)
    discharge = np.maximum(schedule.discharge, 0.0)
    layer_power = np.maximum(schedule.layer_power, 0.0)

    offered, drawn = duration * losses.stored(charge), duration * discharge
    scale = max(energy_scale(physics, drawn), least_scale)
    origin = physics.origin_for(start, scale)
    opening, after, stored = _walk(physics, offered, drawn, start, origin)

    on = duration[:, 1:]
    power = layer_power.sum(axis=1, keepdims=True) if physics.superposed else layer_power
    radiated = np.zeros(duration.shape)
    radiated[:, 1:] = on * power
    harvest, load = horizon.harvest[:, None], horizon.load[:, None]
    unpaid = load - (harvest - charge + losses.delivered(discharge))
    unpaid[:, 1:] += link.circuit_power + power / link.amplifier_efficiency
    # The idle phase is judged on a charge and a draw that it may have; the rest is named apart.
    lacking = np.maximum(load - harvest + np.minimum(charge[:, :1], harvest), 0.0)
    needed = losses.discharge_for(lacking) if physics.has_load else 0.0
    unpaid[:, :1] = lacking - np.maximum(losses.delivered(discharge[:, :1]), 0.0)
    sent_bits = on * physics.sent_rate(layer_power)
    fields = Fields(duration, radiated, stored, drawn, np.append(start - origin, after), sent_bits)

    negative_power = layer_power - schedule.layer_power
    if physics.superposed:
        negative_power = negative_power.sum(axis=1, keepdims=True)
    length, energy, deficit = horizon.length[:, None], SLACK * scale, -(origin + after)
    lowest: Array | float = energy
    if not (deficit <= energy).all():
        sizes = level_sizes(physics, fields, origin)[1:].reshape(after.shape)
        lowest = np.maximum(SLACK * sizes, energy)
    overrun = abs(duration.sum(axis=1, keepdims=True) - length)
    # Each entry: the constraint, its unit, its excess, the phase of its first column, its limit.
    excesses = (
        ("negative_duration", "s", -schedule.duration, 0, SLACK * length),
        ("frame_length", "s", overrun, None, SLACK * length),
        ("negative_charge", "J", duration * -schedule.charge, 0, energy),
        ("negative_discharge", "J", duration * -schedule.discharge, 0, energy),
        ("negative_power", "J", on * negative_power, 1, energy),
        ("charge_above_harvest", "J", duration * (charge - harvest), 0, energy),
        ("idle_discharge", "J", duration[:, :1] * (discharge[:, :1] - needed), 0, energy),
        ("power_balance", "J", duration * unpaid, 0, energy),
        ("empty_battery", "J", deficit, None if horizon.interleaved else 0, lowest),
    )
    violations = [x for each in excesses if not (each[2] <= each[4]).all() for x in _locate(*each)]
    violations.sort(key=lambda v: (v.frame, -1 if v.phase is None else v.phase))
    beyond = np.maximum(charge - losses.peak_charge, discharge - losses.peak_discharge)
    past = np.flatnonzero(duration * np.maximum(beyond, 0.0) > energy)
    phase_level = np.minimum(origin + after, battery.capacity)
    return Replay(
        level=np.append(start, phase_level[:, -1]),
        opening=origin + opening,
        phase_level=phase_level,
        stored=offered,
        layer_bits=sent_bits * physics.decoded,
        fields=fields,
        origin=origin,
        scale=scale,
        past_the_peak=int(past[0]) // link.phases if past.size else None,
        violations=tuple(violations),
    )


def replayed(problem: Problem, schedule: Schedule) -> Replayed:
    """Replay a method's schedule for a problem with no rules, the total bits and a fixed start.

    Raises:
        SolverError: The schedule is not feasible.
    """
    assert not problem.custom
    played = replay_from(problem.physics, schedule, problem.fullest_start)
    if played.violations:
        raise SolverError(f"The method's schedule is not feasible: {played.violations[0]}.")
    return Replayed(problem, with_level(schedule, played.level), played.bits, played.bits)


def energy_scale(physics: Physics, drawn: Array) -> float:
    """Return one frame's scale of energy on a schedule that draws `drawn`, J, shape (K, phases)."""
    return max(physics.energy_scale, float(drawn.sum(axis=1).max()))


def level_sizes(physics: Physics, fields: Fields[Array], origin: float) -> Array:
    """Return the size of each level, J, in the level's shape.

    It is the energy that has entered and left the cell until then, plus the lesser of the level and
    one frame's scale.
    """
    moved = abs(fields.stored) + abs(fields.drawn)
    moved = moved.reshape(physics.horizon.frames, physics.steps, -1).sum(axis=2)
    before = np.maximum(origin + fields.level[: -1 : physics.steps], 0.0)
    room = physics.link.battery.capacity - physics.retention * before
    moved[:, 0] += physics.leaked * before + np.minimum(physics.horizon.packets, abs(room))
    held = np.clip(origin + fields.level, 0.0, energy_scale(physics, fields.drawn))
    return np.append(0.0, np.cumsum(moved)) + held


def _walk(
    physics: Physics, offered: Array, drawn: Array, start: float, origin: float
) -> tuple[Array, Array, Array]:
    """Return the level once each frame has opened, and after each step, and what is stored, J."""
    horizon, room, offers = physics.horizon, physics.link.battery.capacity - origin, offered
    if horizon.interleaved:
        offers, drawn = offered.sum(axis=1, keepdims=True), drawn.sum(axis=1, keepdims=True)
    kept, added = np.ones((2, horizon.frames, physics.steps + 1))
    kept[:, 0], added[:, 1:] = physics.retention, offers - drawn
    added[:, 0], level = horizon.packets - physics.leaked * origin, start - origin
    levels: Any = added.ravel().data
    for step, share in enumerate(kept.ravel().data):
        level = share * level + levels[step]
        if level > room:
            level = room
        levels[step] = level
    if (full := added[:, 1:] >= room).any():
        space = room - added[:, :-1] + drawn
        spills = full & (offers > space)
        offered = offered * np.divide(space, offers, out=np.ones(offers.shape), where=spills)
    return added[:, 0], added[:, 1:], offered


def _locate(
    name: str, unit: str, excess: Array, first: int | None, limit: Array | float
) -> Iterator[Violation]:
    for frame, column in np.argwhere(~(excess <= limit))[:MOST_LISTED].tolist():
        phase = None if first is None else first + column
        yield Violation(name, frame, phase, float(excess[frame, column]), unit)


def check_shape(horizon: Horizon, schedule: Schedule) -> None:
    """Refuse a schedule whose arrays do not fit the horizon."""
    link, frames = horizon.link, horizon.frames
    for name, found, columns, meaning in (
        ("duration", schedule.duration, link.phases, f"{link.strategy.upper()} phases, idle first"),
        ("layer_power", schedule.layer_power, link.channel.layers, "layers (an outage has none)"),
    ):
        if found.shape != (frames, columns):
            raise InputError(
                f"The schedule's {name} has shape {found.shape}, but there are {frames} frames "
                f"and {columns} {meaning}; give it shape {(frames, columns)}."
            )

"""Replay a schedule through the physics: its level, its bits and what it violates.

A schedule is feasible when no violation exceeds `SLACK` of one frame's scale: τ for times, and
`Instance.energy_scale` for energies. A power is judged by the energy that it moves in its
phase, so a phase that lasts no time breaks nothing. A deficit in the level is carried forward.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from lcopt.errors import InputError
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.schedule import Schedule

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
    "idle_discharge": "the idle phase draws from the battery",
    "power_balance": "the radio and its circuit use more than they are given",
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


@dataclass(frozen=True, eq=False)
class Replay:
    """What a schedule does.

    Attributes:
        level: J at frame boundaries, shape (K + 1,).
        phase_level: J after each phase, (K, phases); after each frame, (K, 1), when interleaved.
        stored: t·F_c(V), J, shape (K, phases), before a full battery discards any.
        drawn: t·d, J, shape (K, phases).
        radiated: t·P, J, shape (K, phases).
        sent_bits: Bits sent, decoded or not, shape (K, N).
        layer_bits: Expected bits, shape (K, N).
        violations: The broken constraints, in order of time.
    """

    level: Array
    phase_level: Array
    stored: Array
    drawn: Array
    radiated: Array
    sent_bits: Array
    layer_bits: Array
    violations: tuple[Violation, ...]

    @property
    def bits(self) -> float:
        """The expected bits of all frames."""
        return float(self.layer_bits.sum())


def replay(instance: Instance, schedule: Schedule) -> Replay:
    """Run `schedule` on `instance`. The level follows B ← min(capacity, B + t·(F_c(V) − d))."""
    _check_shape(instance, schedule)
    link, battery = instance.link, instance.link.battery
    # Negative entries are reported below. Counting them as 0 keeps them from earning anything.
    duration = np.maximum(schedule.duration, 0.0)
    charge = np.maximum(schedule.charge, 0.0)
    discharge = np.maximum(schedule.discharge, 0.0)
    layer_power = np.maximum(schedule.layer_power, 0.0)

    stored = duration * battery.losses.stored(charge)
    drawn = duration * discharge
    change = stored - drawn
    if instance.interleaved:
        change = change.sum(axis=1, keepdims=True)
    levels = _walk(battery.initial, battery.capacity, change.ravel())
    phase_level = levels[1:].reshape(change.shape)

    on = duration[:, 1:]
    power = layer_power.sum(axis=1, keepdims=True) if link.strategy == "lsc" else layer_power
    radiated = np.zeros(duration.shape)
    radiated[:, 1:] = on * power
    supply = (
        instance.harvest[:, None]
        - link.circuit_power
        - charge[:, 1:]
        + battery.losses.delivered(discharge[:, 1:])
    )
    sent_bits = on * link._layers.sent_rate(layer_power)

    negative_power = layer_power - schedule.layer_power
    if link.strategy == "lsc":
        negative_power = negative_power.sum(axis=1, keepdims=True)
    overrun = abs(duration.sum(axis=1, keepdims=True) - instance.frame_length)
    # Each entry: the constraint, its unit, its excess, and the phase of the excess's first column.
    excesses = (
        ("negative_duration", "s", -schedule.duration, 0),
        ("frame_length", "s", overrun, None),
        ("negative_charge", "J", duration * -schedule.charge, 0),
        ("negative_discharge", "J", duration * -schedule.discharge, 0),
        ("negative_power", "J", on * negative_power, 1),
        ("charge_above_harvest", "J", duration * (charge - instance.harvest[:, None]), 0),
        ("idle_discharge", "J", drawn[:, :1], 0),
        ("power_balance", "J", on * (power - supply), 1),
        ("empty_battery", "J", -phase_level, None if instance.interleaved else 0),
    )
    limit = {"s": SLACK * instance.frame_length, "J": SLACK * instance.energy_scale}
    violations = [
        violation
        for name, unit, excess, first in excesses
        if not excess.max(initial=0.0) <= limit[unit]
        for violation in _locate(name, unit, excess, first, limit[unit])
    ]
    violations.sort(key=lambda v: (v.frame, -1 if v.phase is None else v.phase))
    return Replay(
        level=levels[:: change.shape[1]].copy(),
        phase_level=phase_level,
        stored=stored,
        drawn=drawn,
        radiated=radiated,
        sent_bits=sent_bits,
        layer_bits=sent_bits * link._layers.decoded,
        violations=tuple(violations),
    )


def _walk(initial: float, capacity: float, change: Array) -> Array:
    """Return the level before the first change and after each, J."""
    steps = accumulate(change.data, lambda level, x: min(level + x, capacity), initial=initial)
    return np.fromiter(steps, np.float64, change.size + 1)


def _locate(
    name: str, unit: str, excess: Array, first: int | None, limit: float
) -> Iterator[Violation]:
    for frame, column in np.argwhere(~(excess <= limit))[:MOST_LISTED].tolist():
        phase = None if first is None else first + column
        yield Violation(name, frame, phase, float(excess[frame, column]), unit)


def _check_shape(instance: Instance, schedule: Schedule) -> None:
    link, frames = instance.link, instance.frames
    for name, found, columns, meaning in (
        ("duration", schedule.duration, link.phases, f"{link.strategy.upper()} phases, idle first"),
        ("layer_power", schedule.layer_power, link.channel.layers, "layers (an outage has none)"),
    ):
        if found.shape != (frames, columns):
            raise InputError(
                f"The schedule's {name} has shape {found.shape}, but there are {frames} frames "
                f"and {columns} {meaning}; give it shape {(frames, columns)}."
            )

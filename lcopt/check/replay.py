"""Replay a schedule through the physics: its level, its bits and what it violates.

A schedule is feasible when no violation exceeds `SLACK` of one frame's scale: τ for times, and
`Instance.energy_scale` for energies. A power is judged by the energy that it moves in its
phase, so a phase that lasts no time breaks nothing. A deficit in the level is carried forward.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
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


@dataclass(frozen=True, eq=False)
class Replay:
    """What a schedule does.

    Attributes:
        level: J before each frame opens, and at the end, shape (K + 1,).
        opening: J once each frame has opened, min(capacity, ρ·B + D), shape (K,).
        phase_level: J after each phase, (K, phases); after each frame, (K, 1), when interleaved.
        stored: t·F_c(V), J, shape (K, phases), before a full battery discards any.
        drawn: t·d, J, shape (K, phases).
        radiated: t·P, J, shape (K, phases).
        sent_bits: Bits sent, decoded or not, shape (K, N).
        layer_bits: Expected bits, shape (K, N).
        violations: The broken constraints, in order of time.
    """

    level: Array
    opening: Array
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
    """Run `schedule` on `instance`.

    A frame opens with B ← min(capacity, ρ·B + D), and then B ← min(capacity, B + t·(F_c(V) − d)).
    """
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
    opening, phase_level = _walk(instance, change)

    on = duration[:, 1:]
    power = layer_power.sum(axis=1, keepdims=True) if link.strategy == "lsc" else layer_power
    radiated = np.zeros(duration.shape)
    radiated[:, 1:] = on * power
    harvest, load = instance.harvest[:, None], instance.load[:, None]
    unpaid = load - (harvest - charge + battery.losses.delivered(discharge))
    unpaid[:, 1:] += link.circuit_power + power / link.amplifier_efficiency
    # The idle phase is judged on a charge and a draw that it may have; the rest is named apart.
    lacking = np.maximum(load - harvest + np.minimum(charge[:, :1], harvest), 0.0)
    needed = battery.losses._discharge_for(lacking) if instance.has_load else 0.0
    unpaid[:, :1] = lacking - np.maximum(battery.losses.delivered(discharge[:, :1]), 0.0)
    sent_bits = on * link._layers.sent_rate(instance.gain[:, None] * layer_power)

    negative_power = layer_power - schedule.layer_power
    if link.strategy == "lsc":
        negative_power = negative_power.sum(axis=1, keepdims=True)
    length = instance.length[:, None]
    overrun = abs(duration.sum(axis=1, keepdims=True) - length)
    # Each entry: the constraint, its unit, its excess, and the phase of the excess's first column.
    excesses = (
        ("negative_duration", "s", -schedule.duration, 0),
        ("frame_length", "s", overrun, None),
        ("negative_charge", "J", duration * -schedule.charge, 0),
        ("negative_discharge", "J", duration * -schedule.discharge, 0),
        ("negative_power", "J", on * negative_power, 1),
        ("charge_above_harvest", "J", duration * (charge - harvest), 0),
        ("idle_discharge", "J", duration[:, :1] * (discharge[:, :1] - needed), 0),
        ("power_balance", "J", duration * unpaid, 0),
        ("empty_battery", "J", -phase_level, None if instance.interleaved else 0),
    )
    limit: dict[str, Array | float] = {"s": SLACK * length, "J": SLACK * instance.energy_scale}
    violations = [
        violation
        for name, unit, excess, first in excesses
        if not (excess <= limit[unit]).all()
        for violation in _locate(name, unit, excess, first, limit[unit])
    ]
    violations.sort(key=lambda v: (v.frame, -1 if v.phase is None else v.phase))
    return Replay(
        level=np.append(battery.initial, phase_level[:, -1]),
        opening=opening,
        phase_level=phase_level,
        stored=stored,
        drawn=drawn,
        radiated=radiated,
        sent_bits=sent_bits,
        layer_bits=sent_bits * link._layers.decoded,
        violations=tuple(violations),
    )


def _walk(instance: Instance, change: Array) -> tuple[Array, Array]:
    """Return the level once each frame has opened, (K,), and after each `change`, J."""
    battery, (frames, steps) = instance.link.battery, change.shape
    kept, added = np.ones((frames, steps + 1)), np.empty((frames, steps + 1))
    kept[:, 0], added[:, 0], added[:, 1:] = instance.retention, instance.packets, change
    capacity, level = battery.capacity, battery.initial
    levels: Any = added.ravel().data
    for step, share in enumerate(kept.ravel().data):
        level = share * level + levels[step]
        if level > capacity:
            level = capacity
        levels[step] = level
    return added[:, 0], added[:, 1:]


def _locate(
    name: str, unit: str, excess: Array, first: int | None, limit: Array | float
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

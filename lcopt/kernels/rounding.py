"""From an optimiser's flows to a schedule that is feasible to the last bit or so, in numpy."""

import math
from typing import Any

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.kernels.level import fill_needs, trim
from lcopt.kernels.lowering import lower_frames, lower_store
from lcopt.kernels.strategy import strategy_of
from lcopt.system.checks import Array, read_only
from lcopt.system.link import Link, losses_of
from lcopt.system.schedule import Schedule


def decisions_from_flows(
    link: Link,
    idle_surplus: Array,
    length: Any,
    on: Array,
    flow: Array,
    *,
    most_power: Any = math.inf,
    most_stored: Any = math.inf,
) -> tuple[Array, Array, Array, Array]:
    """Complete n frames from their transmit phases.

    The idle phase takes the time that is left, carries the load and stores all that it can. A
    transmit phase radiates all the power that it is left with, or turns idle if that is none.

    Args:
        link: The radio, with any loss model.
        idle_surplus: U − L, W, shape (n,).
        length: τ, s: one number, or shape (n,).
        on: The duration of each transmit phase, s, shape (n, phases − 1).
        flow: F_c(V) − d in each, W, of the same shape.
        most_power: The most that a phase radiates, W: one number, or shape (n, 1).
        most_stored: The most that the idle phase stores, W: one number, or shape (n,).

    Returns:
        The duration, charge and discharge of a `Schedule`, and the power that each transmit
        phase radiates, W, shape (n, phases − 1), which `Layers.split` shares among the layers.
    """
    losses, surplus = losses_of(link), idle_surplus[:, None] - link.circuit_power
    charge = np.minimum(losses.charge_for(np.fmax(flow, 0.0)), np.maximum(surplus, 0.0))
    discharge = np.minimum(np.fmax(-flow, 0.0), losses.peak_discharge)
    power = surplus - charge + losses.delivered(discharge)
    kept = (on > 0) & ((power > 0) | (charge > 0))
    radiated = np.minimum(link.amplifier_efficiency * np.maximum(power, 0.0), most_power)

    table = np.zeros((3, idle_surplus.size, link.phases))
    table[:, :, 1:] = np.where(kept, (on, charge, discharge), 0.0)
    table[0, :, 0] = np.maximum(length - table[0, :, 1:].sum(axis=1), 0.0)
    table[1, :, 0] = np.minimum(np.maximum(idle_surplus, 0.0), losses.peak_charge)
    if np.min(most_stored) < math.inf:
        stored = np.minimum(losses.stored(table[1, :, 0]), most_stored)
        table[1, :, 0] = np.minimum(losses.charge_for(stored), table[1, :, 0])
    if idle_surplus.min(initial=0.0) < 0:
        table[2, :, 0] = losses.discharge_for(np.maximum(-idle_surplus, 0.0))
    return table[0], table[1], table[2], np.where(kept, radiated, 0.0)


def round_schedule(instance: Instance, duration: Array, change: Array) -> Schedule:
    """Return a feasible schedule near the given one, whatever noise that has.

    Energies are taken rather than powers, which are ratios of two numbers that may both be noise.

    Args:
        instance: The problem, whose node can stay alive.
        duration: The length of each transmit phase, s, shape (K, phases − 1).
        change: The energy that each adds to the cell, t·(F_c(V) − d), J, of the same shape.
    """
    link, losses = instance.link, losses_of(instance.link)
    surplus = instance.surplus[:, None]
    on, energy = np.zeros((2, instance.frames, link.phases))
    on[:, 1:] = np.where(instance.gain[:, None] > 0, np.fmax(duration, 0.0), 0.0)
    most = losses.stored(np.minimum(np.maximum(surplus, 0.0), losses.peak_charge))
    least = -min(losses.peak_discharge, 1e150)
    energy[:, 1:] = np.fmin(np.fmax(change, on[:, 1:] * least), on[:, 1:] * most)
    if instance.has_load:  # A phase that cannot power the circuit would leave the load unserved.
        needed = on[:, 1:] * losses.discharge_for(np.maximum(-surplus, 0.0))
        unpowered = (surplus < 0) & (-energy[:, 1:] <= needed)
        on[:, 1:][unpowered] = energy[:, 1:][unpowered] = 0.0

    store, frames = (_as_views(x) for x in (lower_store(instance), lower_frames(instance)))
    needs: Any = np.zeros(instance.frames).data
    if instance.has_load:
        fill_needs(store, _view(instance.length * instance.idle_flow), needs)
    trim(store, frames, needs, _view(on), _view(energy))

    flow = np.divide(energy[:, 1:], on[:, 1:], out=energy[:, 1:], where=on[:, 1:] > 0)
    *decisions, power = decisions_from_flows(
        link, instance.idle_surplus, instance.length, on[:, 1:], flow
    )
    duration, charge, discharge = decisions
    return Schedule(
        duration, charge, discharge, read_only(strategy_of(link).split(power, instance.gain))
    )


def idle_schedule(instance: Instance) -> Schedule:
    """Return the schedule that never transmits."""
    nothing = np.zeros((instance.frames, instance.link.phases - 1))
    duration, charge, discharge, _ = decisions_from_flows(
        instance.link, instance.idle_surplus, instance.length, nothing, nothing
    )
    layer_power = np.zeros((instance.frames, instance.link.channel.layers))
    return Schedule(duration, charge, discharge, layer_power)


def _view(values: Array) -> Any:
    return values.data


def _as_views(fields: Any) -> Any:
    """Return a tuple of arrays with memoryviews in their place, which plain Python reads faster."""
    return fields._make(x.data if isinstance(x, np.ndarray) else x for x in fields)

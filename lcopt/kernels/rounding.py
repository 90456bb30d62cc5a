"""Round an optimiser's point to a schedule that is feasible to the last bit or so."""

import numpy as np

from lcopt.system.checks import Array, read_only
from lcopt.system.instance import Instance
from lcopt.system.schedule import Schedule


def round_schedule(instance: Instance, duration: Array, change: Array) -> Schedule:
    """Return a feasible schedule near the given one, whatever noise that has.

    Energies are taken rather than powers, which are ratios of two numbers that may both be
    noise. The idle phase takes the time that is left and charges as fast as it can. A transmit
    phase radiates all the power that it is left with, or turns idle if that is none.

    Args:
        instance: The problem.
        duration: The length of each transmit phase, s, shape (K, phases − 1).
        change: The energy that each adds to the cell, t·(F_c(V) − d), J, of the same shape.
    """
    link, losses, length = instance.link, instance.link.battery.losses, instance.frame_length
    surplus = instance.harvest[:, None] - link.circuit_power

    on = np.fmax(duration, 0.0)
    on *= length / np.maximum(on.sum(axis=1, keepdims=True), length)
    flow = np.divide(change, on, out=np.zeros(on.shape), where=on > 0)
    charge = np.minimum(losses._charge_for(np.fmax(flow, 0.0)), np.maximum(surplus, 0.0))
    discharge = np.minimum(np.fmax(-flow, 0.0), losses._peak_discharge)

    drawn = on * discharge
    short = _shortfall(instance, on, on * losses.stored(charge), drawn)
    if short.any():
        discharge *= 1 - np.divide(np.minimum(short, drawn), drawn, out=short, where=drawn > 0)

    # A phase that is cut here stored nothing, so making it idle lowers no level.
    power = surplus - charge + losses.delivered(discharge)
    kept = (on > 0) & ((power > 0) | (charge > 0))
    table = np.zeros((3, instance.frames, link.phases))
    table[:, :, 1:] = np.where(kept, (on, charge, discharge), 0.0)
    table[0, :, 0] = _idle_time(length, table[0, :, 1:])
    table[1, :, 0] = instance.idle_charge
    layer_power = link._layers.split(np.where(kept, np.maximum(power, 0.0), 0.0))
    return Schedule(table[0], table[1], table[2], read_only(layer_power))


def idle_schedule(instance: Instance) -> Schedule:
    """Return the schedule that never transmits."""
    nothing = np.zeros((instance.frames, instance.link.phases - 1))
    return round_schedule(instance, nothing, nothing)


def _idle_time(length: float, on: Array) -> Array:
    return np.maximum(length - on.sum(axis=1), 0.0)


def _shortfall(instance: Instance, on: Array, stored: Array, drawn: Array) -> Array:
    """Return the energy that each transmit phase draws but the battery does not have, J."""
    battery = instance.link.battery
    change = np.empty((instance.frames, instance.link.phases))
    change[:, 0] = _idle_time(instance.frame_length, on) * instance.idle_flow
    change[:, 1:] = stored - drawn
    if instance.interleaved:
        change = change.sum(axis=1, keepdims=True)

    short = np.zeros(change.size)
    level, capacity = battery.initial, battery.capacity
    for step, amount in enumerate(change.ravel().data):
        level += amount
        if level < 0:
            short[step], level = -level, 0.0
        elif level > capacity:
            level = capacity
    if not instance.interleaved:
        return short.reshape(change.shape)[:, 1:]
    total = drawn.sum(axis=1, keepdims=True)
    return drawn * np.divide(short[:, None], total, out=np.zeros(total.shape), where=total > 0)

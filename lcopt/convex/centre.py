"""The operating point around which a program is scaled.

A solver is accurate only on numbers near 1. So each variable is measured in units of its
expected size, and each cone is centred on the power at which its phase is expected to run.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array
from lcopt.system.instance import Instance


@dataclass(frozen=True, eq=False)
class Centre:
    """Where the optimum is expected. A wrong guess costs accuracy, and nothing else.

    Attributes:
        on_time: The time for which each frame transmits, if it does, s, shape (K, 1).
        power: The power that it then radiates, W, shape (K, 1).
        layer_power: What each layer radiates if it is sent, W, shape (K, N).
        charge: V in each transmit phase, W, shape (K, phases − 1).
        discharge: d in each transmit phase, W, of the same shape.
        local: Whether the point is near enough to replace exp by its parabola there.
    """

    on_time: Array
    power: Array
    layer_power: Array
    charge: Array
    discharge: Array
    local: bool = False


def first_guess(instance: Instance, *, free_start: bool = False) -> Centre:
    """Guess that the radio spreads what the battery can move evenly, in bursts if that pays."""
    link, battery, length = instance.link, instance.link.battery, instance.frame_length
    circuit, harvest, losses = link.circuit_power, instance.harvest[:, None], battery.losses
    initial = battery.initial
    if free_start and not harvest.any() and np.isfinite(battery.capacity):
        initial = battery.capacity
    moved = float(instance.idle_flow.mean()) + initial / (instance.frames * length)
    within = instance.idle_flow[:, None] * instance.interleaved
    lent = np.minimum(moved, battery.capacity / length + within)
    supply = np.maximum(harvest - circuit, 0.0) + lent

    # With a circuit to power, the best burst is near √(2·s·P_C) at low SNR. Losses cut it short.
    burst = np.sqrt(2 * float(link._layers.noise.min()) * circuit)
    reach = float(losses.delivered(np.array([min(burst + circuit, losses._peak_discharge)]))[0])
    power = np.maximum(supply, np.minimum(burst, reach) * (lent > 0))
    cost = np.maximum(power + circuit, least_draw(instance))
    share = np.where(lent > 0, supply / np.maximum(cost, 1e-300), 1.0)

    sends = supply > 0
    power = np.where(sends, power, power[sends].mean() if sends.any() else circuit or 1.0)
    share = np.where(harvest > circuit, np.maximum(share, 0.1), share)
    layer_power = link._layers.split(np.repeat(power, link.phases - 1, axis=1))
    return around(instance, length * share, power, layer_power)


def around(
    instance: Instance, on_time: Array, power: Array, layer_power: Array, *, local: bool = False
) -> Centre:
    """Return the centre at which the layers radiate `layer_power`, W, and nothing is wasted."""
    link, losses = instance.link, instance.link.battery.losses
    spare = instance.harvest[:, None] - link.circuit_power - phase_power(instance, layer_power)
    charge = np.clip(spare, 0.0, losses._peak_charge)
    return Centre(on_time, power, layer_power, charge, _draw(instance, -spare), local)


def least_draw(instance: Instance) -> Array:
    """Return the d that just powers the circuit, W, shape (K, 1); 0 where none does."""
    short = instance.link.circuit_power - instance.harvest[:, None]
    return _draw(instance, short) * (short < instance.link.battery.losses._most_delivered)


def _draw(instance: Instance, load: Array) -> Array:
    """Return the d that delivers `load`, or all but the last of the most that any does, W."""
    losses = instance.link.battery.losses
    return losses._discharge_for(np.clip(load, 0.0, losses._most_delivered * (1 - 1e-9)))


def recentre(
    instance: Instance, last: Centre, duration: Array, used: Array, wanted: Array
) -> Centre | None:
    """Centre on a solver's point, or return None if that transmits nothing.

    Args:
        instance: The problem.
        last: The centre of the program that gave the point.
        duration: The length of each transmit phase, s, shape (K, phases − 1).
        used: The layers' powers at the point, W, shape (K, N).
        wanted: The powers to take where a phase is so short that its own is the ratio of two
            errors, W, shape (K, N).
    """
    on = np.fmax(duration, 0.0)
    radiated = on * phase_power(instance, used)
    if not radiated.sum() > 0:
        return None
    trusted = np.zeros(on.shape, dtype=bool)
    units = []
    for amount, unit in ((on, last.on_time), (radiated, last.on_time * last.power)):
        typical = unit * (amount / unit).sum() / instance.frames
        trusted |= amount > 1e-4 * typical
        total = amount.sum(axis=1, keepdims=True)
        units.append(np.where(total > 1e-2 * typical, total, typical))
    on_time = np.minimum(units[0], instance.frame_length)
    power = units[1] / on_time
    wanted = np.fmin(wanted, 1e3 * max(power.max(), instance.harvest.max()))
    return around(instance, on_time, power, np.where(trusted, used, wanted), local=True)


def phase_power(instance: Instance, layer_power: Array) -> Array:
    """Return each transmit phase's power, W, (K, phases − 1), from its layers', (K, N)."""
    if instance.link.strategy == "lsc":
        return layer_power.sum(axis=1, keepdims=True)
    return layer_power


def mute_frames(instance: Instance, free_start: bool) -> NDArray[np.bool_]:
    """Return which frames can send nothing under any schedule, shape (K,)."""
    link, battery, harvest = instance.link, instance.link.battery, instance.harvest
    if battery.capacity == 0:
        charged = (harvest > 0) & instance.interleaved
    else:
        charged = (np.cumsum(harvest) > 0) | (free_start or battery.initial > 0)
    return harvest + np.where(charged, battery.losses._most_delivered, 0.0) <= link.circuit_power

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
        on_time: The time for which a typical frame transmits, s.
        power: The power that a typical transmit phase radiates, W.
        layer_power: What each layer radiates if it is sent, W, shape (K, N).
        charge: V in each transmit phase, W, shape (K, phases − 1).
        discharge: d in each transmit phase, W, of the same shape.
        local: Whether the point is near enough to replace exp by its parabola there.
    """

    on_time: float
    power: float
    layer_power: Array
    charge: Array
    discharge: Array
    local: bool = False


def first_guess(instance: Instance, *, free_start: bool = False) -> Centre:
    """Guess that the radio spreads what the battery can move evenly, in bursts if that pays."""
    link, battery, length = instance.link, instance.link.battery, instance.frame_length
    circuit, harvest, losses = link.circuit_power, instance.harvest, battery.losses
    initial = battery.initial
    if free_start and not harvest.any():
        initial = battery.capacity if np.isfinite(battery.capacity) else initial
    moved = instance.idle_flow.mean() + initial / (instance.frames * length)
    if not instance.interleaved:
        moved = min(moved, battery.capacity / length)
    spare = np.maximum(harvest - circuit, 0.0)

    # With a circuit to power, the best burst is near √(2·s·P_C) at low SNR.
    noise = float(link._layers.noise.min(initial=np.inf))
    burst = np.sqrt(2 * noise * circuit) if np.isfinite(noise) else 0.0
    if moved > 0:
        reach = float(harvest.max()) + losses._most_delivered - circuit
        burst = max(min(burst, reach / 2), 0.0)
    else:
        burst = 0.0
    supply = float(spare.mean() + moved)
    power = max(supply, burst) or circuit or 1.0
    share = max(supply / (power + circuit), float((spare > 0).mean()) / 10) or 1.0

    phase_power = np.repeat(np.maximum(spare, power)[:, None], link.phases - 1, axis=1)
    return around(instance, length * min(share, 1.0), power, link._layers.split(phase_power))


def around(
    instance: Instance, on_time: float, power: float, layer_power: Array, *, local: bool = False
) -> Centre:
    """Return the centre at which the layers radiate `layer_power`, W, and nothing is wasted."""
    link, losses = instance.link, instance.link.battery.losses
    spare = instance.harvest[:, None] - link.circuit_power - phase_power(instance, layer_power)
    charge = np.clip(spare, 0.0, losses._peak_charge)
    discharge = losses._discharge_for(np.maximum(-spare, 0.0))
    return Centre(on_time, power, layer_power, charge, discharge, local)


def recentre(instance: Instance, duration: Array, used: Array, wanted: Array) -> Centre | None:
    """Centre on a solver's point, or return None if that transmits nothing.

    Args:
        instance: The problem.
        duration: The length of each transmit phase, s, shape (K, phases − 1).
        used: The layers' powers at the point, W, shape (K, N).
        wanted: Their best responses to the point's prices. These stand in where a phase is so
            short that its power is the ratio of two errors.
    """
    on = np.fmax(duration, 0.0)
    radiated = on * phase_power(instance, used)
    if not radiated.sum() > 0:
        return None
    on_time, power = float(on.sum()) / instance.frames, float(radiated.sum() / on.sum())
    trusted = (on > 1e-4 * on_time) | (radiated > 1e-4 * on_time * power)
    ceiling = 1e3 * max(power, float(instance.harvest.max()))
    wanted = np.minimum(np.nan_to_num(wanted, nan=power), ceiling)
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

"""Whether a node can stay alive: one walk of the level with a silent radio decides it."""

import math

import numpy as np

from lcopt.errors import InfeasibleError
from lcopt.kernels.instance import Instance

#: A level may fall below 0 by this share of the energy that has left it, which is rounding.
_ROUNDING = 1e-12


def check_alive(instance: Instance, *, free_start: bool = False) -> None:
    """Refuse a node that cannot carry its sleep load even if it never transmits.

    Raises:
        InfeasibleError: With the first frame that fails, and the energy that it lacks.
    """
    if not instance.has_load:
        return
    battery = instance.link.battery
    unserved = instance.length * np.maximum(-instance.idle_surplus - _most(instance), 0.0)
    steps = zip(
        instance.retention.tolist(),
        instance.packets.tolist(),
        (instance.length * instance.idle_flow).tolist(),
        unserved.tolist(),
        strict=True,
    )
    capacity, drawn = battery.capacity, 0.0
    level = min(capacity, 1e300) if free_start else battery.initial
    first, lacking, total = None, 0.0, 0.0
    for frame, (retention, packet, change, beyond_the_peak) in enumerate(steps):
        level = min(min(retention * level + packet, capacity) + change, capacity)
        if change < 0:
            drawn -= change
            if beyond_the_peak or level < -_ROUNDING * drawn:
                missing, level = beyond_the_peak + max(-level, 0.0), max(level, 0.0)
                total += missing
                if first is None:
                    first, lacking = frame, missing
    if first is not None:
        raise _error(instance, first, lacking, total, too_weak=unserved[first] > 0)


def _most(instance: Instance) -> float:
    return instance.link.battery.losses._most_delivered * (1 + _ROUNDING)


def _error(
    instance: Instance, frame: int, lacking: float, total: float, *, too_weak: bool
) -> InfeasibleError:
    if too_weak:
        cause = f"The battery delivers at most {_most(instance):.4g} W"
        remedy = "lower sleep_power, or choose a battery with smaller losses"
    else:
        cause = "The battery runs empty"
        remedy = "lower sleep_power or leakage, or raise the initial level, capacity or harvest"
    in_all = "" if math.isclose(total, lacking) else f", and {total:.4g} J over all frames"
    return InfeasibleError(
        f"The node cannot carry its sleep load through {instance.place_of(frame)}, even if it "
        f"never transmits: {lacking:.4g} J are missing there{in_all}. {cause}; {remedy}.",
        frame=frame,
    )

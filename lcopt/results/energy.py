"""Where a schedule's energy goes.

Two balances close in every frame, in J. The battery's is

    level_start − leaked + packet + stored − drawn − discarded = level_end,

and the whole node's is

    harvest·frame_length + packet = level_end − level_start + the sum of `energy_uses`.
"""

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule

#: A level that misses its balance by less than this share of the terms was only rounded.
_ROUNDING = 1e-13


def energy_uses(instance: Instance, schedule: Schedule) -> dict[str, Array]:
    """Return each use of energy by name, J, shape (K,), for a schedule with its replayed level."""
    link, losses, level = instance.link, instance.link.battery.losses, schedule.level
    assert level is not None

    def energy(power: Array) -> Array:
        return np.asarray((schedule.duration * power).sum(axis=1))

    charged, stored = energy(schedule.charge), energy(losses.stored(schedule.charge))
    drawn, delivered = energy(schedule.discharge), energy(losses.delivered(schedule.discharge))
    on = schedule.duration[:, 1:]
    radiated = (on * schedule.layer_power).sum(axis=1)
    amplified = radiated / link.amplifier_efficiency
    circuit, sleep = link.circuit_power * on.sum(axis=1), instance.load * instance.length
    kept = instance.retention * level[:-1]
    offered = kept + instance.packets + stored
    overflow = offered - drawn - level[1:]
    supplied = instance.harvest * instance.length - charged + delivered
    return {
        "radiated_energy": radiated,
        "amplifier_loss": amplified - radiated,
        "circuit_energy": circuit,
        "sleep_energy": sleep,
        "battery_loss": (charged - stored) + (drawn - delivered),
        "leaked": level[:-1] - kept,
        "discarded": np.where(overflow > _ROUNDING * (abs(offered) + drawn), overflow, 0.0),
        "unused": supplied - amplified - circuit - sleep,
    }

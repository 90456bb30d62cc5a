"""A schedule as a table with one row for each frame, and where its energy goes.

Two balances close in every frame, in J. The battery's is

    level_start − leaked + packet + stored − drawn − discarded = level_end,

and the whole node's is

    harvest·frame_length + packet = level_end − level_start + the sum of `energy_uses`.
"""

from typing import TYPE_CHECKING

import numpy as np

from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.results.solution import Solution
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule, with_level

if TYPE_CHECKING:
    import pandas as pd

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


def to_frame(solution: Solution) -> "pd.DataFrame":
    """Return each frame's totals, its decisions, and the rest of its energy balance, in SI units.

    The index is when the frame begins if the harvest has a `start`, and else the frame's number.
    Phase 0 is idle, and layers count from 1, so that LTM sends layer i in phase i. Last come the
    duals with one value for each frame, as "dual_NAME", or "dual_NAME_0" and so on from a list.
    """
    instance = Instance(solution.link, solution.harvest)
    table = schedule_table(instance, solution.schedule, price=frame_prices(solution))
    for name, dual in solution.duals.items():
        parts = {f"{name}_{i}": x for i, x in enumerate(dual)} if isinstance(dual, list) else {}
        if parts and len(dual) == instance.frames and not any(map(np.ndim, dual)):
            parts, dual = {}, np.array(dual)  # A loop gave one constraint for each frame.
        for label, values in (parts or {name: dual}).items():
            if np.shape(values) in ((instance.frames,), (instance.frames, 1)):
                table.insert(
                    table.shape[1], f"dual_{label}", np.ravel(values), allow_duplicates=True
                )
    return table


def schedule_table(instance: Instance, schedule: Schedule, **extra: Array) -> "pd.DataFrame":
    """Return the table of any schedule, with the `extra` columns after each frame's totals."""
    import pandas as pd

    played = replay(instance, schedule)
    uses = energy_uses(instance, with_level(schedule, played.level))
    columns = {
        "elapsed": instance.edges[:-1],
        "harvest": instance.harvest,
        "bits": played.layer_bits.sum(axis=1),
        "on_time": schedule.duration[:, 1:].sum(axis=1),
        "radiated_energy": uses.pop("radiated_energy"),
        "level_start": played.level[:-1],
        "level_end": played.level[1:],
        "stored": played.stored.sum(axis=1),
        "drawn": played.fields.drawn.sum(axis=1),
        "discarded": uses.pop("discarded"),
        **extra,
    }
    for name, values, first in (
        ("duration", schedule.duration, 0),
        ("charge", schedule.charge, 0),
        ("discharge", schedule.discharge, 0),
        ("layer_power", schedule.layer_power, 1),
    ):
        columns |= {f"{name}_{i}": column for i, column in enumerate(values.T, first)}
    columns |= {"frame_length": instance.length, "path_gain": instance.gain}
    if (index := instance.times()) is None:
        index = pd.RangeIndex(instance.frames, name="frame")
    return pd.DataFrame(columns | {"packet": instance.packets} | uses, index)


def frame_prices(solution: Solution) -> Array:
    """Return each frame's price, averaged over its time, bit/J, shape (K,)."""
    duration = solution.schedule.duration
    weighted = np.where(duration > 0, solution.prices, 0.0) * duration
    return np.asarray(weighted.sum(axis=1) / solution.link.frame_length)

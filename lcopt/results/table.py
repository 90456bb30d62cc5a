"""A solution as a table with one row for each frame."""

import numpy as np
import pandas as pd

from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.results.energy import energy_uses
from lcopt.results.solution import Solution
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule, with_level


def to_frame(solution: Solution) -> pd.DataFrame:
    """Return each frame's totals, its decisions, and the rest of its energy balance, in SI units.

    The index is when the frame begins if the harvest has a `start`, and else the frame's number.
    Phase 0 is idle, and layers count from 1, so that LTM sends layer i in phase i.
    """
    instance = Instance(solution.link, solution.harvest)
    return schedule_table(instance, solution.schedule, price=frame_prices(solution))


def schedule_table(instance: Instance, schedule: Schedule, **extra: Array) -> pd.DataFrame:
    """Return the table of any schedule, with the `extra` columns after each frame's totals."""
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
    return pd.DataFrame(columns | {"packet": instance.packets} | uses, _index(instance))


def frame_prices(solution: Solution) -> Array:
    """Return each frame's price, averaged over its time, bit/J, shape (K,)."""
    duration = solution.schedule.duration
    weighted = np.where(duration > 0, solution.prices, 0.0) * duration
    return np.asarray(weighted.sum(axis=1) / solution.link.frame_length)


def _index(instance: Instance) -> pd.Index:
    if instance.source.start is None:
        return pd.RangeIndex(instance.frames, name="frame")
    # Microseconds reach past the year 2262, but only nanoseconds tell the shortest frames apart.
    unit, ticks = ("us", 1e6) if instance.length.min() >= 1e-3 else ("ns", 1e9)
    elapsed = np.rint(instance.edges[:-1] * ticks).astype(f"timedelta64[{unit}]")
    return (pd.Timestamp(instance.source.start) + pd.TimedeltaIndex(elapsed)).rename("time")

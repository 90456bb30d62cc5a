"""A solution as a table with one row for each frame."""

import numpy as np
import pandas as pd

from lcopt.check.replay import replay
from lcopt.results.solution import Solution
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance


def to_frame(solution: Solution) -> pd.DataFrame:
    """Return each frame's totals, then its decisions in each phase and layer, in SI units.

    The index is when the frame begins if the harvest has a `start`, and else the frame's number.
    Phase 0 is idle, and layers count from 1, so that LTM sends layer i in phase i.
    """
    trace, schedule = solution.harvest, solution.schedule
    played = replay(Instance(solution.link, trace), schedule)
    stored, drawn = played.stored.sum(axis=1), played.drawn.sum(axis=1)
    was_full = (played.phase_level >= solution.link.battery.capacity).any(axis=1)
    columns = {
        "elapsed": np.arange(len(trace)) * trace.step,
        "harvest": trace.power,
        "bits": played.layer_bits.sum(axis=1),
        "on_time": schedule.duration[:, 1:].sum(axis=1),
        "radiated_energy": played.radiated.sum(axis=1),
        "level_start": played.level[:-1],
        "level_end": played.level[1:],
        "stored": stored,
        "drawn": drawn,
        "discarded": np.maximum(stored - drawn - np.diff(played.level), 0.0) * was_full,
        "price": frame_prices(solution),
    }
    for name, values, first in (
        ("duration", schedule.duration, 0),
        ("charge", schedule.charge, 0),
        ("discharge", schedule.discharge, 0),
        ("layer_power", schedule.layer_power, 1),
    ):
        columns |= {f"{name}_{i}": column for i, column in enumerate(values.T, first)}
    frames = np.arange(len(trace))
    index = pd.RangeIndex(len(trace), name="frame")
    return pd.DataFrame(columns, index if trace.start is None else times(trace, frames))


def frame_prices(solution: Solution) -> Array:
    """Return each frame's price, averaged over its time, bit/J, shape (K,)."""
    duration = solution.schedule.duration
    weighted = np.where(duration > 0, solution.prices, 0.0) * duration
    return weighted.sum(axis=1) / solution.harvest.step


def times(trace: Trace, frames: np.ndarray) -> pd.DatetimeIndex:
    """Return the times at which `frames` frames of a trace with a `start` have passed."""
    # Microseconds reach past the year 2262, but only nanoseconds tell the shortest frames apart.
    unit, ticks = ("us", 1e6) if trace.step >= 1e-3 else ("ns", 1e9)
    elapsed = np.rint(frames * (trace.step * ticks)).astype(f"timedelta64[{unit}]")
    return (pd.Timestamp(trace.start) + pd.TimedeltaIndex(elapsed)).rename("time")

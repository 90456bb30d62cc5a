"""A pandas Series with a time index as a harvest. pandas is loaded only by whoever made one."""

import re
import sys
from datetime import datetime
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline

_CONVERT = "Convert it with pandas.to_datetime or to_timedelta, or pass .to_numpy() to ignore it."


def timed_power(
    harvest: Any, step: float | None, field: str = "harvest", unit: str = "W", *, gaps: bool = False
) -> tuple[Timeline, Array] | None:
    """Return the times and the power, W, of a harvest with a time index; else None.

    `step` is the length of a lone row, s. Another series is named by its `field` and `unit`.
    With `gaps`, a value may hold for any time.
    """
    pd = sys.modules.get("pandas")
    if pd is None:
        return None
    if hasattr(harvest, "to_series") and hasattr(harvest, "dims"):  # xarray
        harvest = harvest.to_series()
    if isinstance(harvest, pd.DataFrame):
        if harvest.shape[1] != 1:
            raise InputError(
                f"{field} is a table with the columns {list(harvest.columns)[:20]}; give one of "
                "them, with the time as its index."
            )
        harvest = harvest.iloc[:, 0]
    if not isinstance(harvest, pd.Series) or harvest.empty:
        return None
    index = _time_index(pd, harvest.index, field)
    if index is None:
        return None
    if index.hasnans:
        raise InputError(f"{field} has no time in row {index.isna().argmax()}; drop that row.")
    if (lacking := harvest.isna().to_numpy()).any():
        raise InputError(
            f"{field} is missing at {index[lacking.argmax()]} ({lacking.sum():,} in all); fill "
            "it first, as with .fillna(0) or .interpolate()."
        )
    power = checks.array(field, harvest.to_numpy(), 1)
    if power.min() < 0:
        raise InputError(
            f"{field} is {f'{power.min():g} {unit}'.strip()} at {index[power.argmin()]}; give "
            "values of 0 or more, as with .clip(lower=0)."
        )
    start: datetime | None = None
    if isinstance(index, pd.DatetimeIndex):
        start = index[0].to_pydatetime(warn=False)
    if index.size == 1 and index.freq is not None:
        step = ((index[0] + index.freq) - index[0]).total_seconds()
    timeline = Timeline.of(
        np.asarray((index - index[0]) / pd.Timedelta(seconds=1), dtype=np.float64),
        start,
        lambda row: f"{index[row]} in {field}",
        step=step,
        remedy="Sort the index and drop repeats, or use .tz_localize if the clocks went back.",
    )
    if timeline.gaps.size and not gaps:
        raise InputError(
            f"{timeline.describe_gap()} Fill them first, as with "
            f".resample('{timeline.usual:g}s').mean().fillna(0)."
        )
    return timeline, timeline.in_order(power)


def last_step(index: Any) -> float | None:
    """Return how long the latest row of a pandas index lasts, s, if the index says so."""
    last = index.max()
    if hasattr(last, "start_time"):
        return float(((last + 1).start_time - last.start_time).total_seconds())
    if hasattr(last, "length"):
        return float(last.length.total_seconds())
    step = getattr(index, "freq", None)
    return (
        None
        if step is None
        else abs(float(((last + abs(step.n) * step.base) - last).total_seconds()))
    )


def time_index_of(series: Any) -> Any:
    """Return the index of a pandas Series if it holds dates or durations; else None."""
    index: Any = getattr(series, "index", None)
    return index if getattr(getattr(index, "dtype", None), "kind", None) in ("m", "M") else None


def elapsed_before(series: Any) -> float:
    """Return the earliest time of a Series whose index is elapsed time, s; otherwise 0."""
    index = time_index_of(series)
    return float(index.min().total_seconds()) if hasattr(index, "total_seconds") else 0.0


def _time_index(pd: Any, index: Any, field: str) -> Any:
    """Return an index as instants or durations, or None if it only labels the rows."""
    if isinstance(index, pd.MultiIndex):
        levels = (index.get_level_values(level) for level in range(index.nlevels))
        if any(_time_index(pd, level, field) is not None for level in levels):
            raise InputError(f"{field} has times in a MultiIndex; make them its only index.")
        return None
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    kind = index.inferred_type
    if kind in ("datetime", "datetime64", "date"):
        zone = getattr(index[0], "tzinfo", None)
        converted = pd.to_datetime(index, utc=zone is not None)
        return converted.tz_convert(zone) if zone else converted
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(index)
    named = re.search(r"time|date|epoch|elapsed|second|minute|hour|^ts?$", str(index.name).lower())
    written = kind != "integer" and re.search(r"\d[-/:.]\d|\d{8}", str(index[0]))
    spaced = kind == "integer" and index.size > 1 and np.diff(index.to_numpy()).min() > 1
    if named or written or spaced:
        raise InputError(
            f"{field} has an index that looks like a time ({index[0]}, ...), but holds "
            f"{index.dtype} values. {_CONVERT}"
        )
    return None

"""Panels of values in time, which stay readable from two frames to millions."""

import math
from typing import Any

import numpy as np
from matplotlib import dates

from lcopt.files.units import prefix
from lcopt.plots.style import plain
from lcopt.results.table import times
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.times.timeline import span

_MOST_STEPS = 800
_TIME_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
#: Spans of a run, s. Any other would beat against the day, and draw a pattern that is not there.
_SPANS = (60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 86400, 2 * 86400, 7 * 86400)


def run_length(trace: Trace) -> int:
    """Return how many frames one step of the picture covers."""
    least = math.ceil(len(trace) / _MOST_STEPS)
    if least == 1:
        return 1
    for seconds in _SPANS:
        frames = seconds / trace.step
        if least <= frames <= len(trace) / 80 and math.isclose(frames, round(frames)):
            return round(frames)
    day = 86400 / trace.step
    return round(day * math.ceil(least / day)) if least > day else least


def time_axis(panel: Any, trace: Trace) -> Any:
    """Label the time axis, and return the function that places a count of frames on it."""
    seconds = len(trace) * trace.step
    if trace.start is not None and seconds >= 60:
        zone = trace.start.tzinfo
        locator = dates.AutoDateLocator(tz=zone)
        panel.xaxis.set_major_locator(locator)
        # Matplotlib's own caption dates the last tick, so January would be called February.
        formatter = dates.ConciseDateFormatter(locator, tz=zone, show_offset=False)
        panel.xaxis.set_major_formatter(formatter)
        panel.set_xlabel(plain(f"Time, from {trace.start.date()}" + (f" ({zone})" if zone else "")))
        origin = dates.date2num(times(trace, np.zeros(1))[0].to_pydatetime())
        return lambda frames: origin + frames * (trace.step / 86400)
    unit, size = next((pair for pair in _TIME_UNITS if seconds >= 3 * pair[1]), _TIME_UNITS[-1])
    unit, size = ("s", 1.0) if 1 <= seconds < 3 else (unit, size)
    since = f" since {trace.start}" if trace.start else ""
    panel.set_xlabel(f"Time{since} ({unit})")
    return lambda frames: frames * (trace.step / size)


def draw_steps(
    panel: Any, x: Array, edges: Any, values: Array, color: str, fill: bool = False
) -> None:
    """Draw the mean of `values` over each run of frames, and their range if a run has many."""
    mean = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    draw_line(panel, x, mean, color)
    if mean.size < values.size:
        low, high = (f.reduceat(values, edges[:-1]) for f in (np.minimum, np.maximum))
        draw_band(panel, x, low, high, color=color, alpha=0.25, lw=0)
    elif fill:
        draw_band(panel, x, 0 * mean, mean, color=color, alpha=0.25, lw=0)


def draw_line(panel: Any, x: Array, values: Array, color: str) -> None:
    """Draw each of `values` level between two of the edges `x`."""
    panel.plot(x, np.append(values, values[-1]), drawstyle="steps-post", color=color, lw=1.1)


def draw_band(panel: Any, x: Array, low: Array, high: Array, **style: Any) -> None:
    """Fill from `low` to `high` between each two of the edges `x`."""
    panel.fill_between(x, np.append(low, low[-1]), np.append(high, high[-1]), step="post", **style)


def label_axis(panel: Any, name: str, unit: str) -> None:
    """Start the axis at 0, and label it with the SI prefix that suits its values."""
    top = panel.dataLim.y1 if 0 < panel.dataLim.y1 < math.inf else 1.0
    size, letter = prefix(top)
    panel.set_ylim(-0.02 * top, 1.06 * top)
    panel.yaxis.set_major_formatter(lambda value, _: f"{value / size:g}")
    panel.set_ylabel(f"{name} ({letter}{unit})")


def describe_runs(trace: Trace, run: int) -> str:
    """Return the caption for steps that each cover `run` frames, or "" if they cover one."""
    covered = f"{span(run * trace.step)} ({run:,} frames)"
    return f"Means over {covered}; bands show the range" if run > 1 else ""

"""Panels of values in time, and the picture of a harvest that is made of them.

They stay readable from two frames to millions.
"""

import math
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from lcopt.plots.style import COLORS, Canvas, plain, scale_axis
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, describe_length, edges_of
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame
from lcopt.times.timeline import span
from lcopt.write import PathLike

_MOST_STEPS = 800
_TIME_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
#: Spans of a run, s. Any other would beat against the day, and draw a pattern that is not there.
_SPANS = (60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 86400, 2 * 86400, 7 * 86400)


def run_length(frames: int, step: PerFrame) -> int:
    """Return how many of `frames` frames, of `step` s each, one step of the picture covers."""
    least = math.ceil(frames / _MOST_STEPS)
    if least == 1 or np.ndim(step):
        return least
    for seconds in _SPANS:
        run = seconds / step
        if least <= run <= frames / 80 and math.isclose(run, round(run)):
            return round(run)
    day = 86400 / step
    return round(day * math.ceil(least / day)) if least > day else least


class TimeAxis:
    """The frames of a picture, gathered into runs of which each is drawn as one step.

    Attributes:
        run: How many frames a run has.
        first: The first frame of each run, shape (runs,).
        seconds: When each run begins and the last ends, s from the start, shape (runs + 1,).
        x: Those times as places on the axis.
    """

    def __init__(self, frames: int, step: PerFrame, start: datetime | None) -> None:
        self._step, self._start = step, start
        self.run = run_length(frames, step)
        self.first = np.arange(0, frames, self.run)
        self.seconds = edges_of(step, frames)[np.append(self.first, frames)]
        total = self.seconds[-1]
        self._dated = start is not None and total >= 60
        fits = (pair for pair in _TIME_UNITS if total >= (1 if pair[0] == "s" else 3) * pair[1])
        self._unit, self._size = next(fits, _TIME_UNITS[-1])
        self.x = self.place(self.seconds)

    def place(self, seconds: Array) -> Array:
        """Return the places on the axis of times in s from the start."""
        if self._dated:
            return np.asarray(dates.date2num(self._start) + seconds / 86400)
        return seconds / self._size

    def label(self, panels: list[Any]) -> None:
        """Give every panel the time's range and ticks, and the last its name."""
        start, margin = self._start, 0.01 * (self.x[-1] - self.x[0])
        for panel in panels:
            panel.set_xlim(self.x[0] - margin, self.x[-1] + margin)
            if start and self._dated:
                ticks = int(np.clip(1.8 * panel.bbox.width / panel.figure.dpi, 7, 12))
                locator = dates.AutoDateLocator(start.tzinfo, ticks // 3 + 1, ticks)
                panel.xaxis.set_major_locator(locator)
                # Matplotlib's own caption dates the last tick, so January would be called February.
                text = dates.ConciseDateFormatter(locator, start.tzinfo, show_offset=False)
                panel.xaxis.set_major_formatter(text)
        if start and self._dated:
            name = f"Time, from {start.date()}" + (f" ({start.tzinfo})" if start.tzinfo else "")
        else:
            name = f"Time{f' since {start}' if start else ''} ({self._unit})"
        panels[-1].set_xlabel(plain(name))
        panels[-1].tick_params(labelbottom=True)

    def mean_rate(self, amounts: Array) -> Array:
        """Return amounts by frame, (K,) or (K, n), as the amount in each second of each run."""
        return np.asarray((np.add.reduceat(amounts, self.first).T / np.diff(self.seconds)).T)

    def draw(
        self, panel: Any, values: Array, color: str, fill: bool = False, peaks: Array | None = None
    ) -> None:
        """Draw the mean in time of `values` over each run, and their range, up to any `peaks`."""
        mean = self.mean_rate(values * self._step) if self.run > 1 else values
        draw_line(panel, self.x, mean, color)
        if self.run > 1:
            low = np.minimum.reduceat(values, self.first)
            high = np.maximum.reduceat(values if peaks is None else peaks, self.first)
            draw_band(panel, self.x, low, high, color=color, alpha=0.25, lw=0)
        elif fill:
            draw_band(panel, self.x, 0 * mean, mean, color=color, alpha=0.25, lw=0)

    def draw_harvest(self, panel: Any, harvest: Trace | Packets, end: str = "\n") -> None:
        """Draw the power, or a stem for each run's packets. `end` follows the axis's name."""
        if isinstance(harvest, Trace):
            self.draw(panel, harvest.power, COLORS[3], fill=True)
            label_axis(panel, f"Harvest{end}", "W")
            return
        sums = np.add.reduceat(harvest.energy, self.first)
        x, height = self.x[:-1][sums > 0], sums[sums > 0]
        panel.vlines(x, 0, height, color=COLORS[3], lw=1.1 if x.size <= 100 else 0.5)
        panel.plot(x, height, "o", color=COLORS[3], markersize=3 if x.size <= 100 else 0)
        label_axis(panel, f"Packets{end}", "J")

    def draw_levels(self, panel: Any, levels: Array, capacity: float) -> None:
        """Draw the level at each edge of a frame, J, and the capacity, J, if that is near."""
        if self.run == 1:
            panel.plot(self.x, levels, color=COLORS[2], lw=1.1)
        else:
            self.draw(panel, levels[1:], COLORS[2])
        draw_capacity(panel, capacity)

    def footnote(self, packets: bool = False) -> str:
        """Say what a step shows, unless it is one frame."""
        if self.run == 1:
            return ""
        time = "" if np.ndim(self._step) else f" ({span(self.run * self._step)})"
        sums = " Packets are summed." if packets else ""
        return f"Each step is the mean of {self.run:,} frames{time}; bands show the range.{sums}"


def draw_line(panel: Any, x: Array, values: Array, color: str, **style: Any) -> None:
    """Draw each of `values` level between two of the edges `x`."""
    steps = np.append(values, values[-1])
    panel.plot(x, steps, drawstyle="steps-post", color=color, lw=1.1, **style)


def draw_band(panel: Any, x: Array, low: Array, high: Array, **style: Any) -> None:
    """Fill from `low` to `high` between each two of the edges `x`."""
    panel.fill_between(x, np.append(low, low[-1]), np.append(high, high[-1]), step="post", **style)


def draw_capacity(panel: Any, capacity: float) -> None:
    """Draw the capacity, J, unless it is so far above the levels that it would flatten them."""
    if capacity <= 3 * panel.dataLim.y1:
        panel.axhline(capacity, color="0.3", ls=":", lw=1, label="capacity")


def label_axis(panel: Any, name: str, unit: str) -> None:
    """Start the axis at 0, and label it with the SI prefix that suits its values."""
    top = panel.dataLim.y1 if 0 < panel.dataLim.y1 < math.inf else 1.0
    panel.set_ylim(-0.02 * top, 1.12 * top)
    panel.set_ylabel(scale_axis(panel.yaxis, name, unit).replace("\n ", "\n"))


def plot_trace(trace: Trace, path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw `trace`, and save the picture to `path` if there is one."""
    power, energy = panels = _panels(canvas)
    time = TimeAxis(len(trace), trace.step, trace.start)
    time.draw_harvest(power, trace, "")
    gathered = np.cumsum(np.add.reduceat(trace.power * trace.step, time.first))
    energy.plot(time.x, np.append(0.0, gathered), color=COLORS[2])
    label_axis(energy, "Energy so far", "J")
    time.label(panels)
    step = describe_length(trace.step) if np.ndim(trace.step) else span(trace.step)
    canvas.title(power, f"{len(trace):,} steps of {step}, {trace.energy:.6g} J", "left")
    return canvas.finish(path, time.footnote())


def plot_packets(packets: Packets, path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw `packets`, and save the picture to `path` if there is one."""
    arrivals, energy = panels = _panels(canvas)
    if packets.times is None:
        time = TimeAxis(len(packets), 1.0, None)
        time.x = time.seconds
    else:
        time = TimeAxis(
            len(packets), np.diff(packets.times, append=packets.end or 0.0), packets.start
        )
    time.draw_harvest(arrivals, packets, "")
    draw_line(energy, time.x, np.cumsum(np.add.reduceat(packets.energy, time.first)), COLORS[2])
    label_axis(energy, "Energy so far", "J")
    time.label(panels)
    if packets.times is None:
        energy.set_xlabel("Frame")
        energy.locator_params("x", integer=True)
    canvas.title(arrivals, f"{len(packets):,} packets, {packets.energy.sum():.6g} J", "left")
    return canvas.finish(path, f"Each stem sums {time.run:,} packets." if time.run > 1 else "")


def _panels(canvas: Canvas) -> list[Any]:
    names = ("harvest", "energy so far")
    return canvas.panels(2, size=(9.0, 5.0), print_height=3.0, names=names, sharex=True)

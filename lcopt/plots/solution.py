"""A solution on one time axis: harvest, battery level, power by layer and the price of energy.

A short sequential schedule is drawn phase by phase. A long one is drawn as means over runs of
frames, with a band from the least value to the greatest, so that no peak is lost.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcopt.files.atomic import PathLike
from lcopt.files.units import prefix
from lcopt.plots.style import COLORS, new_figure, plain, save_figure
from lcopt.results.replay import replay
from lcopt.results.solution import Solution
from lcopt.results.table import frame_prices, times
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance

_MOST_PHASED = 100
_MOST_STEPS = 800
_MOST_COLORS = 7
#: A layer or a phase with less than this share of the radiated energy is a solver's rounding.
_NEGLIGIBLE = 1e-7
_TIME_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
#: Spans of a run, s. Any other would beat against the day, and draw a pattern that is not there.
_SPANS = (60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 86400, 2 * 86400, 7 * 86400)


def plot_solution(solution: Solution, path: PathLike | None = None) -> Figure:
    """Draw `solution`, and save the picture to `path` if there is one."""
    return plot_solutions([solution], path)


def plot_solutions(solutions: list[Solution], path: PathLike | None = None) -> Figure:
    """Draw solutions side by side."""
    size = (3 + 6.5 * len(solutions), 8.0)
    figure, axes = new_figure(4, len(solutions), size=size, sharex="col", squeeze=False)
    for solution, panels in zip(solutions, axes.T, strict=True):
        _draw(solution, panels)
    figure.align_ylabels()
    return save_figure(figure, path)


def _draw(solution: Solution, panels: Any) -> None:
    link, trace, schedule = solution.link, solution.harvest, solution.schedule
    harvest_panel, level_panel, power_panel, price_panel = panels
    frames, run = len(trace), _run_length(trace)
    edges = np.append(np.arange(0, frames, run), frames)
    place = _time_axis(price_panel, trace)
    _steps(harvest_panel, place(edges), edges, trace.power, COLORS[3], fill=True)

    energy = schedule.duration[:, 1:] * schedule.layer_power
    groups = _layer_groups(energy.sum(axis=0))
    if link.timing == "sequential" and frames <= _MOST_PHASED:
        _draw_phases(solution, panels, place, groups)
    else:
        assert schedule.level is not None
        if run == 1:
            level_panel.plot(place(edges), schedule.level, color=COLORS[2])
        else:
            _steps(level_panel, place(edges), edges, schedule.level[1:], COLORS[2])
        power = np.add.reduceat(energy, edges[:-1]) / (np.diff(edges) * trace.step)[:, None]
        _stack(power_panel, place(edges), power, groups)
        _steps(price_panel, place(edges), edges, frame_prices(solution), COLORS[0])
        _label(power_panel, "Mean radiated\npower", "W")

    if link.battery.capacity <= 3 * level_panel.dataLim.y1:
        level_panel.axhline(link.battery.capacity, color="0.4", ls=":", lw=1, label="capacity")
        _legend(level_panel)
    _label(harvest_panel, "Harvest", "W")
    _label(level_panel, "Battery level", "J")
    _label_prices(price_panel, solution)
    harvest_panel.set_title(_title(solution, run), loc="left", fontsize=10)
    price_panel.set_xlim(*place(np.array([0, frames])))


def _draw_phases(solution: Solution, panels: Any, place: Any, groups: Mapping[str, Any]) -> None:
    """Draw the level, the power and the price as they change within each frame."""
    link, trace, schedule = solution.link, solution.harvest, solution.schedule
    played = replay(Instance(link, trace), schedule)
    frame, phase = np.nonzero(schedule.duration > 1e-9 * trace.step)
    length = schedule.duration[frame, phase] / trace.step
    edges = np.append(0.0, np.cumsum(length))

    # A battery that fills within a phase rises at its full rate, and then stays level.
    levels = np.append(link.battery.initial, played.phase_level[frame, phase])
    offered = (played.stored - played.drawn)[frame, phase]
    share = np.divide(np.diff(levels), offered, out=np.ones(frame.size), where=offered > 0)
    moments = np.column_stack([edges[:-1] + length * np.clip(share, 0, 1), edges[1:]])
    panels[1].plot(place(np.append(0.0, moments)), np.repeat(levels, 2)[1:], color=COLORS[2])

    sending = played.radiated[frame, phase] > _NEGLIGIBLE * played.radiated.sum() / len(trace)
    power = schedule.layer_power[frame] * sending[:, None]
    if link.strategy == "ltm":
        power *= np.arange(1, link.phases) == phase[:, None]
    _stack(panels[2], place(edges), power, groups)
    _label(panels[2], "Radiated power", "W")
    _line(panels[3], place(edges), solution.prices[frame, phase], COLORS[0])


def _run_length(trace: Trace) -> int:
    """Return how many frames one step of the picture covers."""
    least = math.ceil(len(trace) / _MOST_STEPS)
    if least == 1:
        return 1
    for span in _SPANS:
        frames = span / trace.step
        if least <= frames <= len(trace) / 80 and math.isclose(frames, round(frames)):
            return round(frames)
    day = 86400 / trace.step
    return round(day * math.ceil(least / day)) if least > day else least


def _time_axis(panel: Any, trace: Trace) -> Any:
    """Label the time axis, and return the function that places a count of frames on it."""
    span = len(trace) * trace.step
    if trace.start is not None and span >= 60:
        zone = trace.start.tzinfo
        locator = dates.AutoDateLocator(tz=zone)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        panel.set_xlabel(plain(f"Time ({zone})") if zone else "Time")
        origin = dates.date2num(times(trace, np.zeros(1))[0].to_pydatetime())
        return lambda frames: origin + frames * (trace.step / 86400)
    unit, size = next((pair for pair in _TIME_UNITS if span >= 3 * pair[1]), _TIME_UNITS[-1])
    unit, size = ("s", 1.0) if 1 <= span < 3 else (unit, size)
    since = f" since {trace.start}" if trace.start else ""
    panel.set_xlabel(f"Time{since} ({unit})")
    return lambda frames: frames * (trace.step / size)


def _steps(panel: Any, x: Array, edges: Any, values: Array, color: str, fill: bool = False) -> None:
    """Draw the mean of `values` over each run of frames, and their range if a run has many."""
    mean = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    _line(panel, x, mean, color)
    if mean.size < values.size:
        low, high = (f.reduceat(values, edges[:-1]) for f in (np.minimum, np.maximum))
        _band(panel, x, low, high, color=color, alpha=0.25, lw=0)
    elif fill:
        _band(panel, x, 0 * mean, mean, color=color, alpha=0.25, lw=0)


def _line(panel: Any, x: Array, values: Array, color: str) -> None:
    panel.plot(x, np.append(values, values[-1]), drawstyle="steps-post", color=color, lw=1.1)


def _band(panel: Any, x: Array, low: Array, high: Array, **style: Any) -> None:
    panel.fill_between(x, np.append(low, low[-1]), np.append(high, high[-1]), step="post", **style)


def _layer_groups(energy: Array) -> dict[str, Any]:
    """Return the layers that carry energy, in at most `_MOST_COLORS` groups of neighbours."""
    used = np.flatnonzero(energy > _NEGLIGIBLE * energy.sum())
    groups = np.array_split(used, min(used.size, _MOST_COLORS)) if used.size else []
    return {
        f"layer {group[0] + 1}"
        if group.size == 1
        else f"layers {group[0] + 1}–{group[-1] + 1}": group
        for group in groups
    }


def _stack(panel: Any, x: Array, power: Array, groups: Mapping[str, Any]) -> None:
    """Stack the columns of `power`, W, by group, with the base layer at the bottom."""
    top = np.zeros(len(power))
    colors = colormaps["viridis"](np.linspace(0.15, 0.9, len(groups)))
    for (label, layers), color in zip(groups.items(), colors, strict=True):
        bottom, top = top, top + power[:, layers].sum(axis=1)
        _band(panel, x, bottom, top, color=color, lw=0, label=label)
    # The outline shows a burst that is too brief to fill a pixel.
    panel.plot(x, np.append(top, top[-1]), drawstyle="steps-post", color="0.2", lw=0.4)
    if groups:
        _legend(panel)


def _legend(panel: Any) -> None:
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, reverse=True)


def _label(panel: Any, name: str, unit: str) -> None:
    """Start the axis at 0, and label it with the SI prefix that suits its values."""
    top = panel.dataLim.y1 if 0 < panel.dataLim.y1 < math.inf else 1.0
    size, letter = prefix(top)
    panel.set_ylim(-0.02 * top, 1.06 * top)
    panel.yaxis.set_major_formatter(lambda value, _: f"{value / size:g}")
    panel.set_ylabel(f"{name} ({letter}{unit})")


def _label_prices(panel: Any, solution: Solution) -> None:
    """Label the prices, on a logarithmic axis if a few of them would flatten the rest."""
    in_bits = solution.objective == solution.bits
    drawn = panel.lines[0].get_ydata()
    positive = drawn[(drawn > 0) & np.isfinite(drawn)]
    top = panel.dataLim.y1
    if in_bits and (positive.size == 0 or top <= 20 * np.median(positive)):
        _label(panel, "Price of energy\n", "bit/J")
        return
    if positive.size and top > 20 * np.median(positive):
        panel.set_yscale("log")
        panel.set_ylim(max(positive.min() / 2, top * 1e-6), top * 2)
    panel.yaxis.set_major_formatter(EngFormatter())
    panel.set_ylabel(f"Price of energy\n({'bit' if in_bits else 'objective'}/J)")


def _title(solution: Solution, run: int) -> str:
    link, trace = solution.link, solution.harvest
    verdict = "certified" if solution.certified else "NOT certified"
    title = (
        f"{link.strategy.upper()}, {link.timing}: {EngFormatter('bit/s', 3)(solution.average_rate)}"
        f", {verdict} (gap {solution.gap:.1e})"
    )
    if run == 1:
        return title
    span = run * trace.step
    unit, size = next((pair for pair in _TIME_UNITS if span >= pair[1]), _TIME_UNITS[-1])
    return f"{title}\nMeans over {span / size:.3g} {unit} ({run:,} frames); bands show the range"

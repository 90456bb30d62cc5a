"""A solution on one time axis: harvest, battery level, power by layer and the price of energy.

A short sequential schedule is drawn phase by phase. A long one is drawn as means over runs of
frames, with a band from the least value to the greatest, so that no peak is lost.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcopt.check.replay import replay
from lcopt.files.atomic import PathLike
from lcopt.plots.style import COLORS, new_figure, save_figure
from lcopt.plots.timeseries import (
    describe_runs,
    draw_band,
    draw_line,
    draw_steps,
    label_axis,
    run_length,
    time_axis,
)
from lcopt.results.solution import Solution
from lcopt.results.table import frame_prices
from lcopt.system.checks import Array
from lcopt.system.instance import Instance

_MOST_PHASED = 100
_MOST_COLORS = 7
#: A layer or a phase with less than this share of the radiated energy is a solver's rounding.
_NEGLIGIBLE = 1e-7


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
    frames, run = len(trace), run_length(trace)
    edges = np.append(np.arange(0, frames, run), frames)
    place = time_axis(price_panel, trace)
    draw_steps(harvest_panel, place(edges), edges, trace.power, COLORS[3], fill=True)

    energy = schedule.duration[:, 1:] * schedule.layer_power
    groups = _layer_groups(energy.sum(axis=0))
    if link.timing == "sequential" and frames <= _MOST_PHASED:
        _draw_phases(solution, panels, place, groups)
    else:
        assert schedule.level is not None
        if run == 1:
            level_panel.plot(place(edges), schedule.level, color=COLORS[2])
        else:
            draw_steps(level_panel, place(edges), edges, schedule.level[1:], COLORS[2])
        power = np.add.reduceat(energy, edges[:-1]) / (np.diff(edges) * trace.step)[:, None]
        _stack(power_panel, place(edges), power, groups)
        draw_steps(price_panel, place(edges), edges, frame_prices(solution), COLORS[0])
        label_axis(power_panel, "Mean radiated\npower", "W")

    if link.battery.capacity <= 3 * level_panel.dataLim.y1:
        level_panel.axhline(link.battery.capacity, color="0.4", ls=":", lw=1, label="capacity")
        _legend(level_panel)
    label_axis(harvest_panel, "Harvest", "W")
    label_axis(level_panel, "Battery level", "J")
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
    label_axis(panels[2], "Radiated power", "W")
    draw_line(panels[3], place(edges), solution.prices[frame, phase], COLORS[0])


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
        draw_band(panel, x, bottom, top, color=color, lw=0, label=label)
    # The outline shows a burst that is too brief to fill a pixel.
    panel.plot(x, np.append(top, top[-1]), drawstyle="steps-post", color="0.2", lw=0.4)
    if groups:
        _legend(panel)


def _legend(panel: Any) -> None:
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, reverse=True)


def _label_prices(panel: Any, solution: Solution) -> None:
    """Label the prices, on a logarithmic axis if a few of them would flatten the rest."""
    in_bits = solution.objective == solution.bits
    drawn = panel.lines[0].get_ydata()
    top, signed = panel.dataLim.y1, panel.dataLim.y0 < -1e-6 * panel.dataLim.y1
    positive = drawn[(drawn > 1e-5 * top) & np.isfinite(drawn)]  # The rest is a solver's zero.
    if not signed and positive.size and top > 20 * np.median(positive):
        panel.set_yscale("log")
        panel.set_ylim(positive.min() / 2, top * 2)
    elif in_bits and not signed:
        label_axis(panel, "Price of energy\n", "bit/J")
        return
    panel.yaxis.set_major_formatter(EngFormatter())
    panel.set_ylabel(f"Price of energy\n({'bit' if in_bits else 'objective'}/J)")


def _title(solution: Solution, run: int) -> str:
    link, trace = solution.link, solution.harvest
    verdict = "certified" if solution.certified else "NOT certified"
    title = (
        f"{link.strategy.upper()}, {link.timing}: {EngFormatter('bit/s', 3)(solution.average_rate)}"
        f", {verdict} (gap {solution.gap:.1e})"
    )
    return f"{title}\n{describe_runs(trace, run)}".strip()

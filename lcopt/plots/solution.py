"""A solution on one time axis: harvest, battery level, power by layer and the price of energy.

A short sequential schedule is drawn phase by phase. A long one is drawn as means over runs of
frames, with a band from the least value to the greatest, so that no peak is lost.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from lcopt.check.replay import replay
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.plots.style import COLORS, Canvas, scale_axis
from lcopt.plots.timeseries import TimeAxis, draw_band, draw_capacity, draw_line, label_axis
from lcopt.results.solution import Solution
from lcopt.results.table import frame_prices
from lcopt.results.wording import maximises_bits, objective_name, objective_unit
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.packets import Packets
from lcopt.units import prefix
from lcopt.write import PathLike

PANELS = ("harvest", "gain", "load", "level", "power", "price")

_MOST_PHASED = 100
#: Bands differ in lightness and in hatching, so that they can be told apart in grey.
_HATCHES = ("", "////", "", "....", "", "\\\\\\\\")
#: A layer or a phase with less than this share of the radiated energy is a solver's rounding.
_NEGLIGIBLE = 1e-7
#: The price axis spans at least this share of what a joule earns on average. Energy that is
#: worthless then lies flat on 0, and a solver's rounding is not blown up into a curve.
_LEAST_PRICE_AXIS = 0.01


def plot_solutions(
    solutions: Sequence[Solution],
    path: PathLike | None,
    canvas: Canvas,
    panels: str | Iterable[str] | None = None,
) -> Figure:
    """Draw solutions side by side, with a row for each of `panels`, and save the picture."""
    pictures = [_Picture(solution, canvas) for solution in solutions]
    names = pictures[0].usual_panels() if panels is None else _checked(panels)
    rows, columns = len(names), len(solutions)
    shape = (rows * columns, 1) if canvas.narrow else (rows, columns)
    axes = canvas.panels(
        *shape,
        size=(3 + 6.5 * columns, 1.2 + 1.7 * rows),
        print_height=0.7 + 1.05 * shape[0],
        names=names * columns,
        sharex="col",
    )
    for place, picture in enumerate(pictures):
        column = axes[place * rows :][:rows] if canvas.narrow else axes[place::columns]
        for name, panel in zip(names, column, strict=True):
            getattr(picture, f"draw_{name}")(panel)
        picture.time.label(column)
        canvas.title(column[0], _title(picture.solution, one_line=canvas.on_screen), "left")
    packets = "harvest" in names and isinstance(solutions[0].harvest, Packets)
    return canvas.finish(path, pictures[0].time.footnote(packets))


class _Picture:
    """One solution, with a method that draws each of `PANELS`."""

    def __init__(self, solution: Solution, canvas: Canvas) -> None:
        self.solution, self.canvas = solution, canvas
        self.instance = instance = Instance(solution.link, solution.harvest)
        self.time = TimeAxis(instance.frames, solution.link.frame_length, solution.harvest.start)
        self.phased = not instance.interleaved and instance.frames <= _MOST_PHASED
        if self.phased:
            self.played = replay(instance, solution.schedule)
            duration = solution.schedule.duration
            self.phases = np.nonzero(duration > 1e-9 * instance.length[:, None])
            self.phase_edges = np.append(0.0, np.cumsum(duration[self.phases]))

    def usual_panels(self) -> list[str]:
        """All panels, but for a gain or a load that never changes."""
        steady = {"gain": not np.ptp(self.instance.gain), "load": not np.ptp(self.instance.load)}
        return [name for name in PANELS if not steady.get(name)]

    def draw_harvest(self, panel: Any) -> None:
        self.time.draw_harvest(panel, self.solution.harvest)

    def draw_gain(self, panel: Any) -> None:
        gain = self.instance.gain
        self.time.draw(panel, gain, COLORS[4], fill=True)
        if gain.any() and gain.max() > 100 * gain[gain > 0].min():
            panel.set(yscale="log", ylim=(gain[gain > 0].min() / 2, 2 * gain.max()))
        panel.set_ylabel("Path gain\n(linear)")

    def draw_load(self, panel: Any) -> None:
        self.time.draw(panel, self.instance.load, COLORS[1], fill=True)
        label_axis(panel, "Sleep load\n", "W")

    def draw_level(self, panel: Any) -> None:
        level, capacity = self.solution.schedule.level, self.solution.link.battery.capacity
        assert level is not None
        opening = np.minimum(self.instance.retention * level[:-1] + self.instance.packets, capacity)
        if self.phased:
            seconds, levels = self._level_by_phase()
            panel.plot(self.time.place(seconds), levels, color=COLORS[2], lw=1.1)
        elif self.time.run == 1:  # The level leaps as a frame opens, by its packet and its leak.
            levels = np.append(np.column_stack([level[:-1], opening]), level[-1])
            panel.plot(np.repeat(self.time.x, 2)[:-1], levels, color=COLORS[2], lw=1.1)
        else:
            self.time.draw(panel, level[1:], COLORS[2], peaks=np.maximum(opening, level[1:]))
        draw_capacity(panel, capacity)
        self.canvas.panel_legend(panel)
        label_axis(panel, "Battery level\n", "J")

    def _level_by_phase(self) -> tuple[Array, Array]:
        """Return the corners of the level's path: their times, s, and their levels, J."""
        played, (frame, _), edges = self.played, self.phases, self.phase_edges
        end = played.phase_level[self.phases]
        begin = np.where(np.diff(frame, prepend=-1) > 0, played.opening[frame], np.roll(end, 1))
        # A battery that fills within a phase rises at its full rate, and then stays level.
        offered = (played.stored - played.fields.drawn)[self.phases]
        share = np.divide(end - begin, offered, out=np.ones(frame.size), where=offered > 0)
        full = edges[:-1] + np.diff(edges) * np.clip(share, 0, 1)
        seconds = np.append(0.0, np.column_stack([edges[:-1], full, edges[1:]]))
        return seconds, np.append(played.level[0], np.column_stack([begin, end, end]))

    def draw_power(self, panel: Any) -> None:
        link, schedule = self.solution.link, self.solution.schedule
        energy = schedule.duration[:, 1:] * schedule.layer_power
        if self.phased:
            (frame, phase), radiated = self.phases, self.played.fields.radiated
            sending = radiated[self.phases] > _NEGLIGIBLE * radiated.sum() / len(radiated)
            x, power = self.time.place(self.phase_edges), schedule.layer_power[frame]
            power = power * sending[:, None]
            power *= 1 + strategy_of(link).phase_of == phase[:, None]
        else:
            x, power = self.time.x, self.time.mean_rate(energy)
        groups, top = _layer_groups(energy.sum(axis=0)), np.zeros(len(power))
        colors = colormaps["viridis"](np.linspace(0.2, 0.95, len(groups)))
        for (label, layers), color, hatch in zip(groups.items(), colors, _HATCHES, strict=False):
            bottom, top = top, top + power[:, layers].sum(axis=1)
            look = {"facecolor": color, "edgecolor": "0.1", "hatch": hatch or None, "lw": 0}
            draw_band(panel, x, bottom, top, label=label, **look)
        # The outline shows a burst that is too brief to fill a pixel.
        panel.plot(x, np.append(top, top[-1]), drawstyle="steps-post", color="0.2", lw=0.4)
        self.canvas.panel_legend(panel)
        label_axis(panel, "Radiated\npower" if self.phased else "Mean radiated\npower", "W")

    def draw_price(self, panel: Any) -> None:
        solution, instance = self.solution, self.instance
        if self.phased:
            x = self.time.place(self.phase_edges)
            draw_line(panel, x, solution.prices[self.phases], COLORS[0])
        else:
            self.time.draw(panel, frame_prices(solution), COLORS[0])
        energy = instance.mean_power * instance.total_time
        earned = abs(solution.objective) / energy if energy else 0.0
        _limit_prices(panel, _LEAST_PRICE_AXIS * earned or 1.0)
        if objective_unit(solution):
            panel.set_ylabel(scale_axis(panel.yaxis, "Energy price", "bit/J").replace(" (", "\n("))
        else:
            panel.set_ylabel("Energy price\n(objective/J)")


def _checked(panels: str | Iterable[str]) -> list[str]:
    given = (
        list(panels) if isinstance(panels, Iterable) and not isinstance(panels, str) else [panels]
    )
    if not given:
        raise InputError(f"panels is empty; choose among {', '.join(PANELS)}.")
    return [checks.choice("panels", name, PANELS) for name in given]


def _layer_groups(energy: Array) -> dict[str, Any]:
    """Return the layers that carry energy, in as many groups of neighbours as there are hatches."""
    used = np.flatnonzero(energy > _NEGLIGIBLE * energy.sum())
    groups = np.array_split(used, min(used.size, len(_HATCHES))) if used.size else []
    return {
        f"layer {group[0] + 1}"
        if group.size == 1
        else f"layers {group[0] + 1}–{group[-1] + 1}": group
        for group in groups
    }


def _limit_prices(panel: Any, least: float) -> None:
    """Span at least `least`, on a logarithmic axis if a few prices would flatten the rest."""
    low, top = min(panel.dataLim.y0, 0.0), max(panel.dataLim.y1, least)
    drawn = panel.lines[-1].get_ydata()
    positive = drawn[(drawn > max(1e-5 * top, least)) & np.isfinite(drawn)]
    if low > -1e-6 * top and positive.size and top > 20 * np.median(positive):
        panel.set(yscale="log", ylim=(positive.min() / 2, top * 2))
    else:
        panel.set_ylim(low - 0.02 * (top - low), top + 0.12 * (top - low))


def _title(solution: Solution, *, one_line: bool) -> str:
    """State the objective that the proof is about, which is a bit rate only by default."""
    if maximises_bits(solution):
        value = _bits(solution.average_rate) + "/s"
    elif objective_unit(solution):
        value = f"{objective_name(solution)} {_bits(solution.objective)}"
    else:
        value = f"objective {solution.objective:.6g}"
    link, rules = solution.link, " under rules" if solution.constraints else ""
    proof = f"{'certified' if solution.certified else 'NOT certified'} (gap {solution.gap:.1e})"
    space = " " if one_line else "\n"
    return f"{link.strategy.upper()}, {link.timing}{rules}:{space}{value}, {proof}"


def _bits(value: float) -> str:
    size, letter = prefix(max(abs(float(f"{value:.4g}")), 1.0))
    return f"{value / size:#.4g} {letter}bit"

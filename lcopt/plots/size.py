"""Pictures of sizing: the stretch that decides a size, and the battery against the panel."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from lcopt.kernels.instance import Instance
from lcopt.plots.style import COLORS, Canvas, curve_style, plain, scale_axis
from lcopt.plots.timeseries import TimeAxis, label_axis
from lcopt.system.packets import Packets
from lcopt.times.timeline import span
from lcopt.write import PathLike

if TYPE_CHECKING:
    from lcopt.results.size import Size
    from lcopt.sizing.tradeoff import TradeOff

#: Up to these frames, the whole horizon is drawn.
_FEW = 200


def plot_size(found: "Size", path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw the two panels, and save the picture."""
    instance = Instance(found.solution.link, found.solution.harvest)
    levels, (begin, end) = found.solution.schedule.level, _window(found, instance.frames)
    assert levels is not None
    part = instance.cut(slice(begin, end))
    time = TimeAxis(part.frames, part.link.frame_length, part.source.start)
    names = ("harvest", "level")
    panels = canvas.panels(2, size=(9.0, 4.6), print_height=2.9, names=names, sharex="col")
    harvest, level = panels

    time.draw_harvest(harvest, part.source)
    time.draw_levels(level, levels[begin : end + 1], instance.link.battery.capacity)
    label_axis(level, "Battery level\n", "J")

    if found.stretch not in (None, (0, instance.frames - 1)):
        first, last = found.stretch
        parts = [(first, last + 1)] if first <= last else [(0, last + 1), (first, instance.frames)]
        for count, ends in enumerate(parts):
            x = time.place(instance.edges[list(ends)] - instance.edges[begin])
            look = {"color": COLORS[1], "alpha": 0.16, "lw": 0}
            harvest.axvspan(*x, **look)
            level.axvspan(*x, label=None if count else "decides the size", **look)
    canvas.panel_legend(level)
    time.label(panels)
    canvas.title(harvest, _size_title(found), "left")
    shown = f"Frames {begin:,} to {end - 1:,} of {instance.frames:,} are shown. "
    steps = time.footnote(isinstance(part.source, Packets))
    return canvas.finish(path, shown * (part.frames < instance.frames) + steps)


def _window(found: "Size", frames: int) -> tuple[int, int]:
    """Return the first frame to draw, and the one after the last."""
    if found.stretch is None or frames <= _FEW or found.stretch[0] > found.stretch[1]:
        return 0, frames
    first, last = found.stretch
    margin = max(3 * (last + 1 - first), 12)
    return max(first - margin, 0), min(last + 1 + margin, frames)


def _size_title(found: "Size") -> str:
    if found.quantity == "capacity":
        return f"The node at its least capacity, {EngFormatter('J')(found.value)}"
    if found.quantity == "time":
        return f"The node over its least time, {span(found.value)}"
    return f"The node at its least harvest, {found.value:.6g} times the given one"


def plot_trade_off(found: "TradeOff", path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw the curve, and save the picture."""
    (panel,) = canvas.panels(1, size=(7.0, 4.4), print_height=2.5)
    unit = 1.0 if found.area is None else found.area * 1e4
    x, y = unit * found.harvest_scale, found.capacity
    met = np.isfinite(y)
    given = [found.given_capacity] if 0 < found.given_capacity < math.inf else []
    shown = np.append(y[met], given) if met.any() or given else np.ones(1)
    logarithmic = shown.min() > 0 and shown.max() > 5 * shown.min()
    bottom = shown.min() / 2 if logarithmic else 0.0
    top = shown.max() * (1.6 if logarithmic else 1.15) or 1.0
    left, right = x[0] / 1.25, x[-1] * (1.03 if x.size > 1 else 1.25)

    # Less panel never needs less battery, so the first point's shade holds to its left too.
    label = "infeasible" if found.policy is None else "not enough"
    edge = np.where(met, y, top)
    shade = {"color": COLORS[1], "alpha": 0.16, "linewidth": 0}
    handles = [panel.fill_between([left, *x], bottom, [edge[0], *edge], label=label, **shade)]
    handles += panel.plot(x[met], y[met], label="least capacity", clip_on=False, **curve_style(0))
    if given and left <= unit <= right:
        look = {"marker": "*", "markersize": 9, "color": "0.1", "linestyle": "none"}
        handles += panel.plot([unit], given, label="as given", **look)

    panel.set(xscale="log", yscale="log" if logarithmic else "linear")
    panel.set(xlim=(left, right), ylim=(bottom, top))
    panel.set_xlabel("Scale of the harvest" if found.area is None else "Area of the panel (cm²)")
    panel.set_ylabel(scale_axis(panel.yaxis, "Capacity", "J"))
    panel.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    for axis, ratio in ((panel.xaxis, right / left), (panel.yaxis, top / (bottom or top))):
        if axis.get_scale() == "log" and ratio < 1e3:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    whom = plain(found.policy or "the offline optimum")
    canvas.title(panel, f"Panel against battery for {whom}", "left")
    canvas.legend(handles)
    return canvas.finish(path, _trade_off_footnote(found))


def _trade_off_footnote(found: "TradeOff") -> str:
    text = "Each point is a replayed schedule, and the lines between points are interpolated."
    if found.policy is not None:
        text = "Each point is a run of the policy on the harvest, found by search."
    if count := int(np.isinf(found.capacity).sum()):
        text += f" No capacity was enough at {count} of the {found.capacity.size} panels."
    return text

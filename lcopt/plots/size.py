"""The sized node's harvest and level, around the stretch that decides its size."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcopt.plots.style import COLORS, Canvas
from lcopt.plots.timeseries import TimeAxis, label_axis
from lcopt.system.instance import Instance
from lcopt.system.packets import Packets
from lcopt.times.timeline import span
from lcopt.write import PathLike

if TYPE_CHECKING:
    from lcopt.studies.sizing.result import Size

#: Up to these frames, the whole horizon is drawn.
_FEW = 200


def plot_size(found: "Size", path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw the two panels, and save the picture."""
    instance = Instance(found.solution.link, found.solution.harvest)
    levels, (begin, end) = found.solution.schedule.level, _window(found, instance.frames)
    assert levels is not None
    length, packets = instance.link.frame_length, isinstance(instance.source, Packets)
    length = length[begin:end] if np.ndim(length) else length
    time = TimeAxis(end - begin, length, instance.time_of(begin))
    names = ("harvest", "level")
    panels = canvas.panels(2, size=(9.0, 4.6), print_height=2.9, names=names, sharex="col")
    harvest, level = panels

    if packets:
        time.draw_packets(harvest, instance.packets[begin:end], COLORS[3])
    else:
        time.draw(harvest, instance.harvest[begin:end], COLORS[3], fill=True)
    label_axis(harvest, *(("Packets\n", "J") if packets else ("Harvest\n", "W")))
    if time.run == 1:
        level.plot(time.x, levels[begin : end + 1], color=COLORS[2], lw=1.1)
    else:
        time.draw(level, levels[begin + 1 : end + 1], COLORS[2])
    if (capacity := instance.link.battery.capacity) <= 3 * level.dataLim.y1:
        level.axhline(capacity, color="0.3", ls=":", lw=1, label="capacity")
    label_axis(level, "Battery level\n", "J")

    if found.stretch not in (None, (0, instance.frames - 1)):
        first, last = found.stretch
        parts = [(first, last + 1)] if first <= last else [(0, last + 1), (first, instance.frames)]
        for count, part in enumerate(parts):
            x = time.place(instance.edges[list(part)] - instance.edges[begin])
            look = {"color": COLORS[1], "alpha": 0.16, "lw": 0}
            harvest.axvspan(*x, **look)
            level.axvspan(*x, label=None if count else "decides the size", **look)
    if level.get_legend_handles_labels()[0]:
        canvas.panel_legend(level)
    time.label(panels)
    canvas.title(harvest, _title(found), "left")
    shown = f"Frames {begin:,} to {end - 1:,} of {instance.frames:,} are shown. "
    return canvas.finish(path, (shown * (end - begin < instance.frames) + time.footnote(packets)))


def _window(found: "Size", frames: int) -> tuple[int, int]:
    """Return the first frame to draw, and the one after the last."""
    if found.stretch is None or frames <= _FEW or found.stretch[0] > found.stretch[1]:
        return 0, frames
    first, last = found.stretch
    margin = max(3 * (last + 1 - first), 12)
    return max(first - margin, 0), min(last + 1 + margin, frames)


def _title(found: "Size") -> str:
    if found.quantity == "capacity":
        return f"The node at its least capacity, {EngFormatter('J')(found.value)}"
    if found.quantity == "time":
        return f"The node over its least time, {span(found.value)}"
    return f"The node at its least harvest, {found.value:.6g} times the given one"

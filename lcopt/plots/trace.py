"""A harvest: its power or its packets, and the energy gathered so far."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lcopt.plots.style import COLORS, Canvas
from lcopt.plots.timeseries import TimeAxis, draw_line, label_axis
from lcopt.system.harvest import Trace, describe_length
from lcopt.system.packets import Packets
from lcopt.times.timeline import span
from lcopt.write import PathLike


def plot_trace(trace: Trace, path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw `trace`, and save the picture to `path` if there is one."""
    power, energy = panels = _panels(canvas)
    time = TimeAxis(len(trace), trace.step, trace.start)
    time.draw(power, trace.power, COLORS[3], fill=True)
    gathered = np.cumsum(np.add.reduceat(trace.power * trace.step, time.first))
    energy.plot(time.x, np.append(0.0, gathered), color=COLORS[2])
    label_axis(power, "Harvest", "W")
    label_axis(energy, "Energy so far", "J")
    time.label(panels)
    step = describe_length(trace.step) if np.ndim(trace.step) else span(trace.step)
    canvas.title(power, f"{len(trace):,} steps of {step}, {trace.energy:.6g} J", "left")
    return canvas.finish(path, time.footnote())


def plot_packets(packets: Packets, path: PathLike | None, canvas: Canvas) -> Figure:
    """Draw `packets`, and save the picture to `path` if there is one."""
    arrivals, energy = panels = _panels(canvas)
    lengths = packets._lengths
    if lengths is None:
        time = TimeAxis(len(packets), 1.0, None)
        time.x = time.seconds
    else:
        time = TimeAxis(len(packets), lengths, packets.start)
    time.draw_packets(arrivals, packets.energy, COLORS[3])
    draw_line(energy, time.x, np.cumsum(np.add.reduceat(packets.energy, time.first)), COLORS[2])
    label_axis(arrivals, "Packets", "J")
    label_axis(energy, "Energy so far", "J")
    time.label(panels)
    if lengths is None:
        energy.set_xlabel("Frame")
        energy.locator_params("x", integer=True)
    canvas.title(arrivals, f"{len(packets):,} packets, {packets.energy.sum():.6g} J", "left")
    return canvas.finish(path, f"Each stem sums {time.run:,} packets." if time.run > 1 else "")


def _panels(canvas: Canvas) -> list[Any]:
    names = ("harvest", "energy so far")
    return canvas.panels(2, size=(9.0, 5.0), print_height=3.0, names=names, sharex=True)

"""A harvest trace: its power, and the energy gathered so far."""

import numpy as np
from matplotlib.figure import Figure

from lcopt.files.atomic import PathLike
from lcopt.plots.style import COLORS, new_figure, save_figure
from lcopt.plots.timeseries import draw_steps, label_axis, run_length, time_axis
from lcopt.system.harvest import Trace
from lcopt.times.timeline import span


def plot_trace(trace: Trace, path: PathLike | None = None) -> Figure:
    """Draw `trace`, and save the picture to `path` if there is one."""
    figure, (power_panel, energy_panel) = new_figure(2, size=(9.0, 5.0), sharex=True)
    run = run_length(trace)
    edges = np.append(np.arange(0, len(trace), run), len(trace))
    x = time_axis(energy_panel, trace)(edges)
    draw_steps(power_panel, x, edges, trace.power, COLORS[3], fill=True)
    gathered = np.append(0.0, np.cumsum(trace.power))[edges] * trace.step
    energy_panel.plot(x, gathered, color=COLORS[2])
    energy_panel.set_xlim(x[0], x[-1])
    label_axis(power_panel, "Harvest", "W")
    label_axis(energy_panel, "Energy so far", "J")
    title = f"{len(trace):,} steps of {span(trace.step)}, {trace.energy:.6g} J"
    if run > 1:
        title += f". Means over {span(run * trace.step)}; the band shows the range"
    power_panel.set_title(title, loc="left", fontsize=10)
    figure.align_ylabels()
    return save_figure(figure, path)

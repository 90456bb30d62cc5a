"""What a policy did on one trace: the harvest, the level and the rate, with any shortfall."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcopt.online.simulator import Run
from lcopt.plots.comparison import left_out_text
from lcopt.plots.style import COLORS, Canvas
from lcopt.plots.timeseries import TimeAxis, draw_line, label_axis
from lcopt.system.instance import Instance
from lcopt.system.limits import lower_rules
from lcopt.system.packets import Packets
from lcopt.write import PathLike

_PANELS = ("harvest", "level", "rate")


def plot_run(
    run: Run, path: PathLike | None, canvas: Canvas, left_out: Sequence[str] = ()
) -> Figure:
    """Draw the panels, and save the picture. `left_out` names rules that the run does not keep."""
    instance, levels = Instance(run.link, run.harvest), run.schedule.level
    assert levels is not None
    limits, packets = lower_rules(instance, run.constraints), isinstance(run.harvest, Packets)
    time = TimeAxis(instance.frames, run.link.frame_length, run.harvest.start)
    panels = canvas.panels(3, size=(9.5, 6.3), print_height=3.9, names=_PANELS, sharex="col")
    harvest, level, rate = panels

    def limit(panel: Any, values: Any, label: str) -> None:
        if values.any():
            mean = time.mean_rate(np.broadcast_to(values, instance.frames) * instance.length)
            draw_line(panel, time.x, mean, "0.3", ls="--", label=label)

    def mark(panel: Any, frames: Any, marker: str, label: str) -> None:
        if frames.size:
            runs = np.unique(frames // time.run)
            x = (time.x[runs] + time.x[runs + 1]) / 2
            look = {"color": COLORS[1], "ms": 5, "fillstyle": "none", "clip_on": False}
            panel.plot(x, np.zeros(x.size), marker, label=label, **look)

    if packets:
        time.draw_packets(harvest, instance.packets, COLORS[3])
    else:
        time.draw(harvest, instance.harvest, COLORS[3], fill=True)
    label_axis(harvest, *(("Packets\n", "J") if packets else ("Harvest\n", "W")))

    if time.run == 1:
        level.plot(time.x, levels, color=COLORS[2], lw=1.1)
    else:
        time.draw(level, levels[1:], COLORS[2])
    if (capacity := run.link.battery.capacity) <= 3 * level.dataLim.y1:
        level.axhline(capacity, color="0.3", ls=":", lw=1, label="capacity")
    limit(level, limits.reserve, "reserve")
    mark(level, run.below_reserve_frames, "s", "below the reserve")
    mark(level, run.unserved_frames, "x", "load unserved")
    label_axis(level, "Battery level\n", "J")

    time.draw(rate, run.frame_bits / instance.length, COLORS[0], fill=True)
    limit(rate, limits.least_bits / instance.length, "least rate")
    mark(rate, run.missed_frames, "x", "rate missed")
    label_axis(rate, "Expected rate\n", "bit/s")

    for panel in (level, rate):
        if panel.get_legend_handles_labels()[0]:
            canvas.panel_legend(panel)
    time.label(panels)
    canvas.title(harvest, _title(run) + left_out_text(left_out), "left")
    return canvas.finish(path, time.footnote(packets))


def _title(run: Run) -> str:
    rules, short = " under rules" * bool(run.constraints), run.short_frames.size
    rate = EngFormatter("bit/s")(float(f"{run.average_rate:.4g}"))
    fell = f", short in {short:,} of {len(run.harvest):,} frames" * bool(short)
    return f"Online policy{rules}: {rate}{fell}"

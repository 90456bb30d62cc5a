"""Pictures of policies: what one did on a trace, and the average rates of several side by side."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcopt.check.limits import limits_of
from lcopt.kernels.instance import Instance
from lcopt.online.comparison import OFFLINE, Comparison, shortfall_text, trace_seconds
from lcopt.online.simulator import Run
from lcopt.plots.style import COLORS, Canvas, plain, scale_axis
from lcopt.plots.timeseries import TimeAxis, draw_line, label_axis
from lcopt.system.packets import Packets
from lcopt.write import PathLike

_PANELS = ("harvest", "level", "rate")


def plot_run(
    run: Run, path: PathLike | None, canvas: Canvas, left_out: Sequence[str] = ()
) -> Figure:
    """Draw the panels, and save the picture. `left_out` names rules that the run does not keep."""
    instance, levels = Instance(run.link, run.harvest), run.schedule.level
    assert levels is not None
    limits, packets = limits_of(instance, run.constraints), isinstance(run.harvest, Packets)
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

    time.draw_harvest(harvest, run.harvest)
    time.draw_levels(level, levels, run.link.battery.capacity)
    limit(level, limits.reserve, "reserve")
    mark(level, run.below_reserve_frames, "s", "below the reserve")
    mark(level, run.unserved_frames, "x", "load unserved")
    label_axis(level, "Battery level\n", "J")

    time.draw(rate, run.frame_bits / instance.length, COLORS[0], fill=True)
    limit(rate, limits.least_bits / instance.length, "least rate")
    mark(rate, run.missed_frames, "x", "rate missed")
    label_axis(rate, "Expected rate\n", "bit/s")

    for panel in (level, rate):
        canvas.panel_legend(panel)
    time.label(panels)
    canvas.title(harvest, _run_title(run) + _left_out_text(left_out), "left")
    return canvas.finish(path, time.footnote(packets))


def _run_title(run: Run) -> str:
    rules, short = " under rules" * bool(run.constraints), run.short_frames.size
    rate = EngFormatter("bit/s")(float(f"{run.average_rate:.4g}"))
    fell = f", short in {short:,} of {len(run.harvest):,} frames" * bool(short)
    return f"Online policy{rules}: {rate}{fell}"


def plot_comparison(
    comparison: Comparison, path: PathLike | None, canvas: Canvas, left_out: Sequence[str] = ()
) -> Figure:
    """Draw the bars, and save the picture. `left_out` names rules that nothing here keeps."""
    table = comparison.to_frame()
    count, seconds = len(table), trace_seconds(comparison)
    letters = 42 if canvas.narrow else 90
    notes = {name: textwrap.fill(shortfall_text(comparison, name), letters) for name in table.index}
    two_lines = any("\n" in note for note in notes.values())
    bar, row_height = (0.3, 0.47) if two_lines else (0.42, 0.36)
    size = (7.5, 1.3 + 0.55 * count)
    (panel,) = canvas.panels(1, size=size, print_height=0.8 + row_height * count)
    for place, (name, row) in enumerate(table.iterrows()):
        rate = row["average_rate"]
        if math.isnan(rate):
            panel.annotate(" no feasible schedule", (0, place), va="center", fontsize=canvas.font)
            continue
        panel.barh(place, rate, bar, color="0.6" if name == OFFLINE else COLORS[0])
        half = np.nan_to_num(row["high"] - row["low"]) / (2 * seconds)
        if half:
            panel.errorbar(rate, place, xerr=half, color="0.1", capsize=2.5, lw=1)
        look = {"textcoords": "offset points", "fontsize": 0.9 * canvas.font}
        if not math.isnan(row["share"]):
            panel.annotate(f"{row['share']:.1%}", (rate + half, place), (4, 0), va="center", **look)
        if short := notes[name]:
            look |= {"fontsize": 0.8 * canvas.font, "color": COLORS[1], "in_layout": False}
            panel.annotate(short, (0, place + bar / 2), (2, -1.5), va="top", **look)
    panel.set_yticks(range(count), [plain(name) for name in table.index])
    panel.set(ylim=(count - 0.3, -0.5), xlim=(0, 1.18 * max(panel.dataLim.x1, 0) or 1.0))
    panel.grid(False, axis="y")
    panel.set_xlabel(scale_axis(panel.xaxis, "Average rate", "bit/s"))
    title = "Online policies" + " under rules" * bool(comparison.constraints)
    canvas.title(panel, title + _left_out_text(left_out), "left")
    return canvas.finish(path, _comparison_footnote(comparison))


def _left_out_text(names: Sequence[str]) -> str:
    """Return the end of a title that names the rules which were left out."""
    return plain(f" (left out: {', '.join(names)})") * bool(names)


def _comparison_footnote(comparison: Comparison) -> str:
    (traces, frames), infeasible = comparison.harvest.shape, comparison.infeasible_traces
    text = f"One trace of {frames:,} frames."
    if traces > 1:
        confidence = f"{100 * comparison.confidence:g}%"
        text = f"Means of {traces:,} traces of {frames:,} frames, with {confidence} intervals."
    if OFFLINE in comparison.bits and infeasible < traces:
        text += " Percentages are of the offline optimum"
        text += f", without the {infeasible:,} traces that have none." if infeasible else "."
    return text

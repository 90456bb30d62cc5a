"""Policies side by side, as a bar for the average rate of each."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lcopt.online.comparison import OFFLINE, Comparison, shortfall_text, trace_seconds
from lcopt.plots.style import COLORS, Canvas, plain, scale_axis
from lcopt.write import PathLike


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
    canvas.title(panel, title + left_out_text(left_out), "left")
    return canvas.finish(path, _footnote(comparison))


def left_out_text(names: Sequence[str]) -> str:
    """Return the end of a title that names the rules which were left out."""
    return plain(f" (left out: {', '.join(names)})") * bool(names)


def _footnote(comparison: Comparison) -> str:
    (traces, frames), infeasible = comparison.harvest.shape, comparison.infeasible_traces
    text = f"One trace of {frames:,} frames."
    if traces > 1:
        confidence = f"{100 * comparison.confidence:g}%"
        text = f"Means of {traces:,} traces of {frames:,} frames, with {confidence} intervals."
    if OFFLINE in comparison.bits and infeasible < traces:
        text += " Percentages are of the offline optimum"
        text += f", without the {infeasible:,} traces that have none." if infeasible else "."
    return text

"""Draw the tables of `lcopt.studies.figures`."""

import pandas as pd
from matplotlib.figure import Figure

from lcopt.plots.style import COLORS, new_figure

_AXES = {
    "shape": ("Gamma shape parameter", 1.0),
    "resistance": ("Internal resistance (Ω)", 1.0),
    "capacity": ("Battery capacity (mJ)", 1e3),
}
_STYLES = ("o-", "s-", "^--", "v:")


def plot_rates(table: pd.DataFrame, note: str = "") -> Figure:
    """Draw each curve's rate against the table's second column, with a panel for each strategy."""
    field = table.columns[1]
    label, factor = _AXES[field]
    figure, panels = new_figure(1, 2, size=(10.0, 4.2), sharey=True)
    for panel, (strategy, rows) in zip(panels, table.groupby("strategy", sort=False), strict=True):
        for style, (curve, line) in zip(_STYLES, rows.groupby("curve", sort=False), strict=False):
            x, rate = factor * line[field], line["average_rate"] / 1e6
            (drawn,) = panel.plot(x, rate, style, markersize=3.5, label=curve)
            if "margin" in line and line["margin"].any():
                margin = line["margin"] / 1e6
                panel.fill_between(
                    x, rate - margin, rate + margin, color=drawn.get_color(), alpha=0.2, linewidth=0
                )
        panel.set(title=str(strategy).upper(), xlabel=label)
        if field == "shape":
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("Average rate (Mbit/s)")
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel(note, fontsize="small", color="0.35")
    return figure


def plot_water_filling(table: pd.DataFrame) -> Figure:
    """Draw the layers as vessels at the greatest total power, and how they fill on the way."""
    figure, (vessels, filling) = new_figure(1, 2, size=(10.0, 4.2))
    total = table["total_power"].max()
    last = table[table["total_power"] == total]
    names = [f"layer {row.layer}\ngain {row.gain:g}" for row in last.itertuples()]
    power, cap = 1e3 * last["power"].to_numpy(), 1e3 * last["cap"].to_numpy()
    brim = 1.25 * power.max()
    # Each vessel stands on the brim of the next to fill, into which it overflows.
    places, floor = range(len(last))[::-1], 0.0
    for index in reversed(range(len(last))):
        x, height = places[index], min(cap[index], brim)
        vessels.bar(x, power[index], 0.8, floor, color=COLORS[index])
        walls = [x - 0.4, x - 0.4, x + 0.4, x + 0.4], [floor + height, floor, floor, floor + height]
        vessels.plot(*walls, color="black")
        limit = f"cap {cap[index]:.3g} mW" if cap[index] < brim else "no cap"
        vessels.text(x, floor + height + 0.02 * brim, limit, ha="center", va="bottom")
        if index:
            spill = {"arrowstyle": "->", "connectionstyle": "angle,angleA=0,angleB=90,rad=8"}
            lip = floor + height + min(cap[index - 1], brim)
            vessels.annotate(
                "", (x + 0.3, floor + height + 0.14 * brim), (x + 0.6, lip), arrowprops=spill
            )
        floor += height
    vessels.set_xticks(places, names)
    vessels.set(
        yticks=[], ylim=(0, 1.1 * floor), title=f"{1e3 * total:g} mW poured in from the right"
    )
    vessels.spines["left"].set_visible(False)
    vessels.grid(False)

    for color, (layer, rows) in zip(COLORS, table.groupby("layer", sort=False), strict=False):
        filling.plot(
            1e3 * rows["total_power"], 1e3 * rows["power"], color=color, label=f"layer {layer}"
        )
    filling.set(xlabel="Total power (mW)", ylabel="Power of the layer (mW)")
    filling.set_title("The strongest state's layer fills first")
    filling.legend(frameon=False)
    return figure

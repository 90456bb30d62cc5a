"""Draw the tables of `lcopt.studies.figures`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from lcopt.plots.style import Canvas, curve_style

_AXES = {
    "shape": ("Gamma shape parameter", 1.0),
    "resistance": ("Internal resistance (Ω)", 1.0),
    "capacity": ("Battery capacity (mJ)", 1e3),
}


def draw_rates(table: pd.DataFrame, canvas: Canvas) -> None:
    """Draw each curve's rate against the table's second column, with a panel for each strategy."""
    field = table.columns[1]
    label, factor = _AXES[field]
    parts = {str(key).upper(): rows for key, rows in table.groupby("strategy", sort=False)}
    panels = _two_panels(canvas, list(parts), sharex=True, sharey=True)
    for panel, (strategy, rows) in zip(panels, parts.items(), strict=True):
        for index, (curve, line) in enumerate(rows.groupby("curve", sort=False)):
            x, rate = factor * line[field], line["average_rate"] / 1e6
            (drawn,) = panel.plot(x, rate, label=curve, **curve_style(index))
            if "margin" in line and line["margin"].any():
                margin = line["margin"] / 1e6
                panel.fill_between(
                    x, rate - margin, rate + margin, color=drawn.get_color(), alpha=0.2, linewidth=0
                )
        canvas.title(panel, strategy)
        if field == "shape":
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    canvas.label_outer(label, "Average rate (Mbit/s)")
    canvas.legend(panels[0].lines[-table["curve"].nunique() :])


def draw_water_filling(table: pd.DataFrame, canvas: Canvas) -> None:
    """Draw the layers as vessels at the greatest total power, and how they fill on the way."""
    vessels, filling = _two_panels(canvas, ["vessels", "filling"])
    _draw_vessels(vessels, table[table["total_power"] == table["total_power"].max()], canvas)
    for index, (layer, rows) in enumerate(table.groupby("layer", sort=False)):
        style = {**curve_style(index, markers=False), "label": f"layer {layer}"}
        filling.plot(1e3 * rows["total_power"], 1e3 * rows["power"], **style)
    filling.set(xlabel="Total power (mW)", ylabel="Power of the layer (mW)")
    canvas.title(filling, "The strongest state's layer fills first")
    filling.legend(frameon=False, fontsize=0.9 * canvas.font, handlelength=2.8)


def _two_panels(canvas: Canvas, names: list[str], **options: Any) -> list[Any]:
    shape, height = ((2, 1), 4.4) if canvas.narrow else ((1, 2), 2.6)
    return canvas.panels(*shape, size=(10.0, 4.0), print_height=height, names=names, **options)


def _draw_vessels(panel: Any, layers: pd.DataFrame, canvas: Canvas) -> None:
    """Stand each layer's vessel on the brim of the next to fill, into which it overflows."""
    power, cap = 1e3 * layers["power"].to_numpy(), 1e3 * layers["cap"].to_numpy()
    brim = 1.25 * power.max()
    places, floor = np.arange(len(layers))[::-1], 0.0
    for index in reversed(range(len(layers))):
        x, height = places[index], min(cap[index], brim)
        panel.bar(x, power[index], 0.8, floor, color=colormaps["Blues"](0.5))
        walls = [x - 0.4, x - 0.4, x + 0.4, x + 0.4], [floor + height, floor, floor, floor + height]
        panel.plot(*walls, color="black", lw=1.1)
        limit = f"cap\n{cap[index]:.3g} mW" if cap[index] < brim else "no cap"
        look = {"ha": "center", "va": "bottom", "fontsize": 0.85 * canvas.font}
        panel.text(x - 0.1, floor + height + 0.02 * brim, limit, **look)
        if index:
            spill = {"arrowstyle": "->", "connectionstyle": "angle,angleA=0,angleB=90,rad=8"}
            lip = floor + height + min(cap[index - 1], brim)
            panel.annotate(
                "", (x + 0.33, floor + height + 0.04 * brim), (x + 0.6, lip), arrowprops=spill
            )
        floor += height
    panel.set_xticks(
        places, [f"layer {row.layer}\ngain {row.gain:g}" for row in layers.itertuples()]
    )
    panel.set(yticks=[], ylim=(0, 1.2 * floor))
    canvas.title(panel, f"{power.sum():.4g} mW poured in from the right")
    panel.spines["left"].set_visible(False)
    panel.grid(False)

"""A sweep's table as curves."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy.special import stdtrit

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike
from lcopt.offline import METHODS
from lcopt.plots.style import COLORS, new_figure, plain, save_figure
from lcopt.system import checks

_MOST_PANELS = 12
_MOST_IN_LEGEND = 12
_DASHES = ("-", "--", "-.", ":")
_UNITS = {
    "average_rate": "bit/s",
    "bandwidth": "Hz",
    "capacity": "J",
    "initial": "J",
    "circuit_power": "W",
    "frame_length": "s",
    "noise_density": "W/Hz",
    "voltage": "V",
    **dict.fromkeys(("resistance", "charge_resistance", "discharge_resistance"), "Ω"),
    **dict.fromkeys(("snr_gap", "path_loss", "extra_path_loss"), "dB"),
}


def draw_sweep(table: pd.DataFrame, path: PathLike | None, x: str | None, y: str) -> Figure:
    """Draw a sweep's table, as `lcopt.plot_sweep` documents."""
    if not isinstance(table, pd.DataFrame) or "method" not in table or table.empty:
        raise InputError("table must be rows of what lcopt.sweep returns, with their 'method'.")
    names = list(table.columns)
    fields = names[: names.index("method") + 1]
    numeric = [name for name in names if pd.api.types.is_numeric_dtype(table[name])]
    checks.choice("y", y, numeric)
    varied = [name for name in fields if table[name].nunique() > 1]
    x = checks.choice(
        "x", x or next(iter([n for n in varied if n in numeric] + varied + fields)), fields
    )
    curves, panels = _arrange(table, [name for name in varied if name != x])

    parts = _groups(table, panels)
    columns = min(len(parts), 2 if len(parts) == 4 else 3)
    rows = math.ceil(len(parts) / columns)
    size = (4.5 + 3.5 * columns, 1.5 + 3.0 * rows)
    figure, axes = new_figure(rows, columns, size=size, sharey=True, squeeze=False)
    keys = [key for key, _ in _groups(table, curves)]
    styles = dict(zip(keys, _styles(len(keys)), strict=True))
    lines = {}
    for panel, (title, part) in zip(axes.flat, parts, strict=False):
        places = _x_axis(panel, table[x])
        for key, rows_of_curve in _groups(part, curves):
            lines[key] = _curve(panel, rows_of_curve[x].map(places), rows_of_curve[y], styles[key])
        panel.set_title(_name(panels, title), fontsize=10)
        panel.set_xlabel(_axis_label(x))
    for panel in axes.flat[len(parts) :]:
        panel.set_visible(False)
    for panel in axes[:, 0]:
        panel.set_ylabel(_axis_label(y))
        if y in ("average_rate", "bits"):
            panel.yaxis.set_major_formatter(EngFormatter())
    if curves:
        shown = np.linspace(0, len(keys) - 1, min(len(keys), _MOST_IN_LEGEND)).round().astype(int)
        labels = [_name(curves, keys[i]) for i in shown]
        figure.legend(
            [lines[keys[i]] for i in shown], labels, loc="outside right center", frameon=False
        )
    figure.suptitle(_caption(table), fontsize=10)
    return save_figure(figure, path)


def _arrange(table: pd.DataFrame, fields: list[str]) -> tuple[list[str], list[str]]:
    """Split `fields` into those that tell curves apart and those that tell panels apart."""
    if len(_groups(table, fields)) <= len(COLORS):
        return fields, []
    richest = max(fields, key=lambda name: table[name].nunique())
    others = [name for name in fields if name != richest]
    if len(_groups(table, others)) > _MOST_PANELS:
        raise InputError(
            f"{', '.join(others)} would need more than {_MOST_PANELS} panels; draw a part of the "
            f"table, such as the rows with one value of {others[0]}."
        )
    return [richest], others


def _groups(table: pd.DataFrame, fields: list[str]) -> list[tuple[Any, pd.DataFrame]]:
    return list(table.groupby(fields, sort=False)) if fields else [((), table)]


def _styles(count: int) -> list[dict[str, Any]]:
    if count > len(COLORS):
        return [{"color": color} for color in colormaps["viridis"](np.linspace(0, 0.9, count))]
    # Methods that agree lie on one another, so each has its own dashes too.
    return [{"color": COLORS[i], "linestyle": _DASHES[i % len(_DASHES)]} for i in range(count)]


def _x_axis(panel: Any, column: pd.Series) -> dict[Any, float]:
    """Set up the axis, and return the place on it of each value."""
    values = list(column.unique())
    if pd.api.types.is_numeric_dtype(column):
        values.sort()
        if np.isfinite(values).all():
            gaps = np.diff(np.array(values, dtype=float))
            if gaps.size > 1 and values[0] > 0 and gaps[-1] > 5 * gaps[0]:
                panel.set_xscale("log")
            return {value: float(value) for value in values}
    # Words have no scale, and neither have numbers among which is infinity.
    ticks = range(len(values) - 1, -1, -math.ceil(len(values) / 8))
    panel.set_xticks(ticks, [_text(values[i]) for i in ticks])
    if max(len(_text(value)) for value in values) > 12:
        panel.tick_params(axis="x", labelrotation=20, labelsize=8)
    return {value: float(place) for place, value in enumerate(values)}


def _curve(panel: Any, x: pd.Series, y: pd.Series, style: dict[str, Any]) -> Any:
    """Draw the mean of `y` at each `x`, with Student's 95% interval where there are several."""
    stats = y.astype(float).groupby(x.astype(float)).agg(["mean", "sem", "count"])
    marker = "o" if len(stats) <= 30 else None
    (line,) = panel.plot(stats.index, stats["mean"], marker=marker, markersize=3.5, **style)
    if stats["count"].max() > 1:
        half = stats["sem"] * stdtrit(np.maximum(stats["count"] - 1, 1), 0.975)
        low, high = stats["mean"] - half, stats["mean"] + half
        panel.fill_between(stats.index, low, high, color=style["color"], alpha=0.08, lw=0)
    return line


def _caption(table: pd.DataFrame) -> str:
    remarks = []
    if "seed" in table and table["seed"].nunique() > 1:
        remarks.append(f"Means over {table['seed'].nunique():,} seeds, with 95% intervals.")
    if "error" in table and (failed := table["error"].notna().sum()):
        remarks.append(f"{failed:,} of {len(table):,} points failed and are left out.")
    return " ".join(remarks)


def _name(fields: list[str], values: tuple[Any, ...]) -> str:
    return ", ".join(
        (f"offline ({value})" if field == "method" and value in METHODS else _text(value))
        if isinstance(value, str)
        else f"{plain(field)} = {_text(value)} {_unit(field)}".strip()
        for field, value in zip(fields, values, strict=True)
    )


def _text(value: Any) -> str:
    return f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else plain(value)


def _unit(field: str) -> str:
    return _UNITS.get(field.rpartition(".")[2], "")


def _axis_label(field: str) -> str:
    return plain(field) + (f" ({_unit(field)})" if _unit(field) else "")

"""A sweep's table as curves."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.special import stdtrit

from lcopt.errors import InputError
from lcopt.offline import METHODS
from lcopt.plots.style import COLORS, Canvas, curve_style, plain, scale_axis
from lcopt.system import checks
from lcopt.system.link import QUANTITIES, STRATEGIES
from lcopt.units import prefix
from lcopt.write import PathLike

_MOST_PANELS = 12
_MOST_IN_LEGEND = 12
_UNITS = {
    **{each.name: each.unit for each in QUANTITIES},
    **dict.fromkeys(("bits", "missed_bits"), "bit"),
    **dict.fromkeys(("resistance", "charge_resistance", "discharge_resistance"), "Ω"),
    **dict.fromkeys(("snr_gap", "path_loss", "extra_path_loss", "noise_figure"), "dB"),
    **dict.fromkeys(("voltage", "max_voltage", "min_voltage"), "V"),
    "area": "m²",
    "average_rate": "bit/s",
    "capacitance": "F",
    "seconds": "s",
    "unserved_energy": "J",
}
#: The units that take an SI prefix.
_PREFIXED = {"bit", "bit/s", "F", "Hz", "J", "V", "W", "W/Hz", "Ω"}
_NAMES = {
    "area": "panel area",
    "bits": "data delivered",
    "capacity": "battery capacity",
    "gap": "proven gap",
    "initial": "initial level",
    "seconds": "computing time",
    "snr_gap": "SNR gap",
}


def plot_sweep(
    table: pd.DataFrame,
    path: PathLike | None = None,
    *,
    x: str | None = None,
    y: str = "average_rate",
    width: str | float | None = None,
    axes: Any = None,
    footnote: bool = True,
) -> Figure:
    """Draw the table of a sweep, or some of its rows, and save the picture to `path`.

    Each method and each value of the other fields gets a curve. Seeds are averaged, with a 95%
    interval.

    Args:
        table: From `sweep`.
        path: Where to write the picture, if anywhere.
        x: The field along the axis; by default, the first numeric one that varies.
        y: The column to draw.
        width: For print: "column" (3.5 inches), "page" (7.16) or a number of inches.
        axes: Your own matplotlib axes to draw into, one for each panel.
        footnote: False leaves off the small print under the picture.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel.rayleigh(4))
        >>> table = lcopt.sweep(link, [0.1, 0.0], {"capacity": [0.01, 0.02, 0.05]}, workers=1)
        >>> figure = lcopt.plot_sweep(table, "capacity.pdf", width="column")
    """
    canvas = Canvas(width, axes, footnote)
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
    curves, panel_fields = _arrange(table, [name for name in varied if name != x])

    parts = _groups(table, panel_fields)
    titles = [_name(panel_fields, key) for key, _ in parts]
    panels = _panels(canvas, titles)
    keys = [key for key, _ in _groups(table, curves)]
    styles = dict(zip(keys, _styles(len(keys)), strict=True))
    lines = {}
    for panel, title, (_, part) in zip(panels, titles, parts, strict=True):
        places, to_scale = _x_axis(panel, table[x])
        for key, rows in _groups(part, curves):
            lines[key] = _curve(panel, rows[x].map(places), rows[y], styles[key])
            _mark_infeasible(panel, rows[x].map(places)[_infeasible(rows)], styles[key])
            _ring(panel, lines[key], rows[x].map(places)[_falls_short(rows)])
        canvas.title(panel, title)
    for panel in panels[1:]:
        if not panel.get_shared_y_axes().joined(panel, panels[0]):
            panel.sharey(panels[0])
    for panel in panels:
        labels = _label(panel.xaxis if to_scale else None, x), _label(panel.yaxis, y)
    canvas.label_outer(*labels)
    if curves:
        shown = np.linspace(0, len(keys) - 1, min(len(keys), _MOST_IN_LEGEND)).round().astype(int)
        canvas.legend([lines[keys[i]] for i in shown], [_name(curves, keys[i]) for i in shown])
    return canvas.finish(path, _footnote(table))


def _panels(canvas: Canvas, titles: list[str]) -> list[Any]:
    columns = 1 if canvas.narrow else min(len(titles), 2 if len(titles) == 4 else 3)
    rows = math.ceil(len(titles) / columns)
    return canvas.panels(
        rows,
        columns,
        size=(3.5 + 3.5 * columns, 1.2 + 3.0 * rows),
        print_height=0.6 + 1.8 * rows,
        names=[title or "the curves" for title in titles],
        sharex=True,
        sharey=True,
    )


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
    styles = [curve_style(index) for index in range(count)]
    if count > len(COLORS):
        colors = colormaps["viridis"](np.linspace(0, 0.9, count))
        return [style | {"color": color} for style, color in zip(styles, colors, strict=True)]
    return styles


def _x_axis(panel: Any, column: pd.Series) -> tuple[dict[Any, float], bool]:
    """Set up the axis. Return the place of each value, and whether the axis is to scale."""
    values = list(column.unique())
    if pd.api.types.is_numeric_dtype(column):
        values.sort()
        if np.isfinite(values).all():
            gaps = np.diff(np.array(values, dtype=float))
            if gaps.size > 1 and values[0] > 0 and gaps[-1] > 5 * gaps[0]:
                panel.set_xscale("log")
            return {value: float(value) for value in values}, True
    # Words have no scale, and neither have numbers among which is infinity.
    ticks = range(len(values) - 1, -1, -math.ceil(len(values) / 8))
    panel.set_xticks(ticks, [_text(values[i]) for i in ticks])
    if max(len(_text(value)) for value in values) > 12:
        panel.tick_params(axis="x", labelrotation=20, labelsize=8)
    return {value: float(place) for place, value in enumerate(values)}, False


def _curve(panel: Any, x: pd.Series, y: pd.Series, style: dict[str, Any]) -> Any:
    """Draw the mean of `y` at each `x`, with Student's 95% interval where there are several."""
    stats = y.astype(float).groupby(x.astype(float)).agg(["mean", "sem", "count"])
    (line,) = panel.plot(stats.index, stats["mean"], markevery=math.ceil(len(stats) / 20), **style)
    if stats["count"].max() > 1:
        half = stats["sem"] * stdtrit(np.maximum(stats["count"] - 1, 1), 0.975)
        low, high = stats["mean"] - half, stats["mean"] + half
        panel.fill_between(stats.index, low, high, color=style["color"], alpha=0.08, lw=0)
    return line


def _infeasible(table: pd.DataFrame) -> pd.Series:
    return table["infeasible"].eq(True) if "infeasible" in table else pd.Series(False, table.index)


def _mark_infeasible(panel: Any, x: pd.Series, style: dict[str, Any]) -> None:
    """Put a cross on the x axis wherever a curve has a point with no feasible schedule."""
    if len(places := x.unique()):
        look = {"marker": "x", "s": 25, "color": style["color"], "clip_on": False, "zorder": 3}
        panel.scatter(places, 0 * places, transform=panel.get_xaxis_transform(), **look)
        panel.update_datalim(np.column_stack([places, places]), updatey=False)
        panel.autoscale_view()


def _falls_short(table: pd.DataFrame) -> pd.Series:
    """Return the rows in which a policy left load unserved or missed its least rate."""
    shortfalls = table.reindex(columns=["unserved_energy", "missed_bits"])
    return shortfalls.astype(float).gt(0).any(axis=1)


def _ring(panel: Any, line: Any, x: pd.Series) -> None:
    """Draw a ring around the points of a curve at the places `x`."""
    points = line.get_xydata()
    if (ringed := np.isin(points[:, 0], x)).any():
        panel.scatter(*points[ringed].T, s=90, facecolors="none", edgecolors="0.2", linewidths=0.7)


def _footnote(table: pd.DataFrame) -> str:
    remarks = []
    if "seed" in table and table["seed"].nunique() > 1:
        remarks.append(f"Means over {table['seed'].nunique():,} seeds, with 95% intervals.")
    if count := (infeasible := _infeasible(table)).sum():
        remarks.append(f"{count:,} of {len(table):,} points are infeasible (×) and are left out.")
    if _falls_short(table).any():
        remarks.append(
            "At ringed points a policy left its load unserved or missed its least rate, so it may "
            "lie above the offline optimum."
        )
    if "error" in table and (failed := (table["error"].notna() & ~infeasible).sum()):
        remarks.append(f"{failed:,} of {len(table):,} points failed and are left out.")
    return " ".join(remarks)


def _name(fields: list[str], values: tuple[Any, ...]) -> str:
    return ", ".join(map(_setting, fields, values))


def _setting(field: str, value: Any) -> str:
    """Return one value of a field as a legend shows it, such as "circuit power = 2 mW"."""
    if field == "method" and value in METHODS:
        return f"offline ({value})"
    if isinstance(value, str):
        return value.upper() if value in STRATEGIES else plain(value)
    unit = _unit(field)
    if unit in _PREFIXED and isinstance(value, float):
        size, letter = prefix(value)
        value, unit = value / size, letter + unit
    return f"{_words(field)} = {_text(value)} {unit}".strip()


def _text(value: Any) -> str:
    return f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else plain(value)


def _unit(field: str) -> str:
    return _UNITS.get(field.rpartition(".")[2], "")


def _words(field: str) -> str:
    """Return a column's name in words: "battery capacity" for `battery.capacity`."""
    last = field.rpartition(".")[2]
    return _NAMES.get(last, plain(field.removeprefix("link.")).replace("_", " ").replace(".", " "))


def _label(axis: Any, field: str) -> str:
    """Return the name and the unit of a column, and put an `axis` that is to scale in that unit."""
    words, unit = _words(field), _unit(field)
    name = words[:1].upper() + words[1:]
    if axis is not None and unit == "m²" and max(axis.get_view_interval()) < 1:
        axis.set_major_formatter(lambda value, _: f"{1e4 * value:.10g}")
        axis.set_minor_formatter("")
        return f"{name} (cm²)"
    if axis is not None and unit in _PREFIXED:
        return scale_axis(axis, name, unit)
    return f"{name} ({unit})" if unit else name

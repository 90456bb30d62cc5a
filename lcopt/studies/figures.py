"""The paper's numerical figures: their data as tidy tables in SI units, and their pictures.

The paper leaves out the number of states, the frame length, the initial level and, for the shape
figure, the resistance. The constants below and `paper_link` supply them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from lcopt import baselines, policies
from lcopt.kernels.strategy import Superposition, strategy_of
from lcopt.offline import solve
from lcopt.online.comparison import OFFLINE, monte_carlo
from lcopt.online.laws import HarvestDistribution
from lcopt.online.simulator import expected_bits
from lcopt.plots.style import Canvas, Width, check_picture, curve_style
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import Link
from lcopt.system.losses import Resistive
from lcopt.write import PathLike, check_targets, make_folder, write_csv

STRATEGIES = ("ltm", "lsc")
FRAMES = 50
LAW = HarvestDistribution([0.0, 0.05, 0.1])
STATES = 10

#: With 10 states the mean gain is the edge of a wide bin, and a steady channel stays split in two.
SHAPE_STATES = 50

SHAPES = (0.5, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500)
RESISTANCES = (0, 1, 2, 5, 10, 15, 20, 30, 40, 50, 70, 100, 140, 200)
CAPACITIES = (0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)

#: A channel with four active layers, as in the paper's picture of layered water-filling.
_WATER_CHANNEL = Channel([0.1, 0.25, 0.5, 1.0], [0.15, 0.09, 0.11, 0.65])

NAMES = ("shape", "resistance", "capacity", "water-filling")

_ASSUMED = "Not given in the paper: {} states, frames of 1 s, a battery that starts empty"

_AXES = {
    "shape": ("Gamma shape parameter", 1.0),
    "resistance": ("Internal resistance (Ω)", 1.0),
    "capacity": ("Battery capacity (mJ)", 1e3),
}


class Effort(NamedTuple):
    """The traces for the offline curve, the tolerance of `Optimal` and the recursion's levels."""

    traces: int
    tolerance: float
    levels: int


FULL, QUICK = Effort(500, 1e-5, 601), Effort(20, 1e-3, 151)


def paper_link(
    strategy: str,
    *,
    shape: float = 1.0,
    resistance: float = 5.0,
    capacity: float = 0.03,
    states: int = STATES,
) -> Link:
    """Return the link of the paper's numerical section, with sequential timing and upper edges."""
    return Link(
        Channel.gamma(shape, states, truncation=5, edge="upper"),
        Battery(capacity, losses=Resistive(resistance, 1.5)),
        strategy=strategy,
        circuit_power=0.01,
        frame_length=1.0,
    )


def against_shape(shapes: Iterable[float] = SHAPES, *, states: int = SHAPE_STATES) -> pd.DataFrame:
    """Return the optimum of one frame at 10 mW, beside the two baselines, for each Gamma shape."""
    senders: dict[str, Callable] = {
        "known channel": baselines.known_channel,
        "layered": solve,
        "fixed rate": baselines.fixed_rate,
    }
    rows = []
    for shape in shapes:
        for strategy in STRATEGIES:
            link = paper_link(strategy, shape=shape, states=states)
            for curve, sender in senders.items():
                rate = sender(link, [0.01], "closed-form").average_rate
                rows.append((strategy, float(shape), curve, rate))
    return pd.DataFrame(rows, columns=["strategy", "shape", "curve", "average_rate"])


def against_resistance(
    resistances: Iterable[float] = RESISTANCES, *, effort: Effort = FULL
) -> pd.DataFrame:
    """Return the offline and online rates for each resistance, Ω, with an unlimited battery."""
    return _policy_table("resistance", resistances, effort, capacity=math.inf)


def against_capacity(
    capacities: Iterable[float] = CAPACITIES, *, effort: Effort = FULL
) -> pd.DataFrame:
    """Return the offline and online rates for each capacity, J, at 5 Ω."""
    return _policy_table("capacity", capacities, effort)


def water_filling(powers: Iterable[float] | None = None) -> pd.DataFrame:
    """Return the power, W, of each active LSC layer and its cap, for each total power, W.

    Layers are numbered from 1, weakest state first, as in a solution's table.
    """
    link = dataclasses.replace(paper_link("lsc"), channel=_WATER_CHANNEL)
    strategy, gains = strategy_of(link), link.channel.layer_gains
    assert isinstance(strategy, Superposition)
    active = strategy.envelope
    totals = np.linspace(0, 0.05, 201) if powers is None else np.array(list(powers))
    rows = [
        (total, layer + 1, gains[layer], power, cap)
        for total, filled in zip(totals, active.fill(totals), strict=True)
        for layer, power, cap in zip(
            active.index, filled, active.ceiling - active.floor, strict=True
        )
    ]
    return pd.DataFrame(rows, columns=["total_power", "layer", "gain", "power", "cap"])


def _policy_table(
    field: str, values: Iterable[float], effort: Effort, **fixed: float
) -> pd.DataFrame:
    rows = [
        (strategy, float(value), *row)
        for value in values
        for strategy in STRATEGIES
        for row in _policy_rates(paper_link(strategy, **fixed, **{field: value}), effort)  # type: ignore[arg-type]
    ]
    return pd.DataFrame(rows, columns=["strategy", field, "curve", "average_rate", "margin"])


def _policy_rates(link: Link, effort: Effort) -> Iterator[tuple[str, float, float]]:
    """Yield each curve's name, its expected rate and its 95% margin of sampling error, bit/s.

    Only the offline optimum needs sampling. Its lead over `Optimal` varies far less from trace to
    trace than it does itself, so that lead is what is sampled.
    """
    optimal = policies.Optimal(link, LAW, FRAMES, tolerance=effort.tolerance)
    online = {
        "optimal online": optimal,
        "mean value": policies.MeanValue(link, LAW),
        "greedy": policies.Greedy(link),
    }
    rates = {
        name: expected_bits(link, p, LAW, FRAMES, levels=effort.levels) / FRAMES
        for name, p in online.items()
    }
    sampled = monte_carlo(link, {"optimal": optimal}, LAW, FRAMES, traces=effort.traces)
    lead = (sampled.bits[OFFLINE] - sampled.bits["optimal"]) / FRAMES
    low, high = dataclasses.replace(sampled, bits={"lead": lead}).interval["lead"]
    yield OFFLINE, rates["optimal online"] + float(lead.mean()), (high - low) / 2
    yield from ((name, rate, 0.0) for name, rate in rates.items())


def paper_figure(
    name: str,
    path: PathLike | None = None,
    *,
    quick: bool = False,
    width: Width = None,
    axes: Any = None,
    footnote: bool = True,
) -> tuple[pd.DataFrame, Figure]:
    """Compute one of the paper's figures, and return its data and its picture.

    Args:
        name: "shape", "resistance", "capacity" or "water-filling".
        path: Where to save the picture, if anywhere. A PDF embeds TrueType fonts.
        quick: Whether to take fewer points and traces.
        width: For print: "column" (3.5 inches), "page" (7.16) or a number of inches.
        axes: Two matplotlib axes of your own to draw into.
        footnote: False leaves off the note on what the paper does not give.

    Examples:
        >>> import lcopt
        >>> table, figure = lcopt.paper_figure("water-filling", width="column")
        >>> list(table.columns), float(figure.get_figwidth())
        (['total_power', 'layer', 'gain', 'power', 'cap'], 3.5)
    """
    checks.choice("figure", name, NAMES)
    canvas = Canvas(width, axes, footnote)
    if path is not None:
        check_picture(path)
    table, note = _data(name, checks.flag("quick", quick))
    (draw_water_filling if name == "water-filling" else draw_rates)(table, canvas)
    return table, canvas.finish(path, note)


def _data(name: str, quick: bool) -> tuple[pd.DataFrame, str]:
    """Return a figure's table and its footnote."""
    if name == "water-filling":
        return water_filling(), ""
    if name == "shape":
        table = against_shape(SHAPES[::3] if quick else SHAPES)
        return table, f"{_ASSUMED.format(SHAPE_STATES)}, 5 Ω."
    compute, few = {
        "resistance": (against_resistance, (0, 10, 50, 200)),
        "capacity": (against_capacity, (0, 0.03, 0.1, 0.5)),
    }[name]
    table = compute(few, effort=QUICK) if quick else compute()
    return table, f"{_ASSUMED.format(STATES)}. Only the offline curve is sampled."


def write_figures(
    folder: PathLike, *, quick: bool = False, suffix: str = "png", **look: Any
) -> Iterator[Path]:
    """Write every figure into `folder`, which is made if need be; yield each file when done."""
    place = Path(folder).expanduser()
    make_folder(place)
    check_targets([place / f"{name}.{end}" for name in NAMES for end in ("csv", suffix)], ())
    for name in NAMES:
        table, _ = paper_figure(name, place / f"{name}.{suffix}", quick=quick, **look)
        write_csv(table, place / f"{name}.csv")
        yield from (place / f"{name}.csv", place / f"{name}.{suffix}")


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

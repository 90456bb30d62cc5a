"""Write the paper's figures, each as a picture and as CSV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from lcopt.plots.figures import draw_rates, draw_water_filling
from lcopt.plots.style import Canvas, Width, check_picture
from lcopt.studies import figures
from lcopt.system import checks
from lcopt.write import PathLike, check_targets, make_folder, write_csv

NAMES = ("shape", "resistance", "capacity", "water-filling")

_ASSUMED = "Not given in the paper: {} states, frames of 1 s, a battery that starts empty"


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
        return figures.water_filling(), ""
    if name == "shape":
        table = figures.against_shape(figures.SHAPES[::3] if quick else figures.SHAPES)
        return table, f"{_ASSUMED.format(figures.SHAPE_STATES)}, 5 Ω."
    compute, few = {
        "resistance": (figures.against_resistance, (0, 10, 50, 200)),
        "capacity": (figures.against_capacity, (0, 0.03, 0.1, 0.5)),
    }[name]
    table = compute(few, effort=figures.QUICK) if quick else compute()
    return table, f"{_ASSUMED.format(figures.STATES)}. Only the offline curve is sampled."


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

"""Write the paper's figures, each as a picture and as CSV."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from lcopt.files.atomic import PathLike, check_targets, make_folder
from lcopt.files.spreadsheet import write_csv
from lcopt.plots.figures import plot_rates, plot_water_filling
from lcopt.plots.style import save_figure
from lcopt.studies import figures
from lcopt.system import checks

NAMES = ("shape", "resistance", "capacity", "water-filling")

_ASSUMED = "Not given in the paper: {} states, frames of 1 s, a battery that starts empty"


def make_figure(name: str, *, quick: bool = False) -> tuple[pd.DataFrame, Figure]:
    """Return the data and the picture of one of `NAMES`. `quick` takes fewer points and traces."""
    checks.choice("figure", name, NAMES)
    if name == "water-filling":
        table = figures.water_filling()
        return table, plot_water_filling(table)
    if name == "shape":
        table = figures.against_shape(figures.SHAPES[::3] if quick else figures.SHAPES)
        return table, plot_rates(table, f"{_ASSUMED.format(figures.SHAPE_STATES)}, 5 Ω.")
    if name == "resistance":
        table = (
            figures.against_resistance((0, 10, 50, 200), effort=figures.QUICK)
            if quick
            else figures.against_resistance()
        )
    else:
        table = (
            figures.against_capacity((0, 0.03, 0.1, 0.5), effort=figures.QUICK)
            if quick
            else figures.against_capacity()
        )
    note = f"{_ASSUMED.format(figures.STATES)}. Only the offline curve is sampled."
    return table, plot_rates(table, note)


def write_figures(folder: PathLike, *, quick: bool = False, suffix: str = "png") -> Iterator[Path]:
    """Write every figure into `folder`, which is made if need be; yield each file when done."""
    place = Path(folder).expanduser()
    make_folder(place)
    check_targets([place / f"{name}.{end}" for name in NAMES for end in ("csv", suffix)], ())
    for name in NAMES:
        table, figure = make_figure(name, quick=quick)
        write_csv(table, place / f"{name}.csv")
        yield place / f"{name}.csv"
        save_figure(figure, place / f"{name}.{suffix}")
        yield place / f"{name}.{suffix}"

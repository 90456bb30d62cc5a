"""Figures that share one look and touch no pyplot state, so they need no display."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, check_target, replacing

#: The Okabe–Ito colours, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


class _Figure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, as `pyplot.subplots` does. `size` is in inches."""
    size = size or (3.0 + 4.0 * columns, 1.8 + 2.2 * rows)
    figure = _Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in np.ravel(axes):
        style_axes(panel)
    return figure, axes


def style_axes(axes: Any) -> None:
    """Give one panel the shared look."""
    axes.set_prop_cycle(color=COLORS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)


def check_picture(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return `path` if a picture can be written there. Call it before long work."""
    target = check_target(path, inputs)
    if target.suffix.lower() not in _FORMATS:
        raise InputError(f"{target} names no picture format; end it in {', '.join(_FORMATS)}.")
    return target


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Write `figure`, whole or not at all, unless `path` is None. Return the figure."""
    if path is not None:
        target = check_picture(path)
        with replacing(target) as scratch:
            figure.savefig(scratch, format=target.suffix[1:].lower(), dpi=130)
    return figure


def plain(text: object) -> str:
    """Return a user's text as a label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")

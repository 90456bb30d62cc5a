"""The look that all pictures share, on a screen, in print and in a user's own axes.

Every public plot takes `path=None, *, width=None, axes=None, footnote=True`, and follows one plan:

    canvas = Canvas(width, axes, footnote)
    (panel,) = canvas.panels(1, size=(7.0, 4.0), print_height=2.4)
    panel.plot(x, y, label="greedy", **curve_style(0))
    panel.set(xlabel="Time (s)", ylabel=scale_axis(panel.yaxis, "Average rate", "bit/s"))
    canvas.legend(panel.lines)
    return canvas.finish(path, "What a caption would say.")

No figure touches pyplot's state, so none needs a display.
"""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.units import prefix
from lcopt.write import PathLike, check_target, replacing

#: The Okabe–Ito colours, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")

#: The widths of one column and of the whole text in a two-column IEEE journal, inches.
WIDTHS = {"column": 3.5, "page": 7.16}

#: A name in `WIDTHS` or inches, for print; None for a screen.
Width: TypeAlias = str | float | None

_DASHES = ("-", "--", "-.", ":", (0, (5, 1.2, 1, 1.2, 1, 1.2)))
_MARKERS = ("o", "s", "^", "v", "D", "x", "*")
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_LEAST_WIDTH, _MOST_WIDTH = 2.5, 40.0

#: Journals refuse matplotlib's default Type 3 fonts.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}

#: The mean width of a character, as a share of the font's size.
_CHARACTER = 0.56


class _Figure(Figure):
    """A figure that embeds TrueType fonts, and that a notebook shows without pyplot."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


class Canvas:
    """Where one picture is drawn: a new figure, or a user's axes, whose style is left alone.

    Attributes:
        inches: The width for print; None for a screen or a user's axes.
        font: The size of ordinary text, points.
        figure: The figure, once `panels` has been called.
    """

    figure: Figure

    def __init__(self, width: Width = None, axes: Any = None, footnote: bool = True) -> None:
        if width is not None and axes is not None:
            raise InputError(
                "width and axes are both given, but your own axes have their size already. "
                "Leave out width, and set the figsize of your figure."
            )
        self.inches = inches_of(width)
        self._axes, self._footnote = axes, checks.flag("footnote", footnote)
        self._above: list[Any] = []
        own = matplotlib.rcParams["font.size"]
        self.font: float = own if axes is not None else 8.0 if self.inches else 10.0

    @property
    def narrow(self) -> bool:
        """Whether the picture is too narrow for panels side by side."""
        return self.inches is not None and self.inches < 5.0

    @property
    def on_screen(self) -> bool:
        """Whether the picture is a figure of its own for a screen, with room to spare."""
        return self.inches is None and self._axes is None

    def panels(
        self,
        rows: int,
        columns: int = 1,
        *,
        size: tuple[float, float],
        print_height: float,
        names: Sequence[str] = (),
        **options: Any,
    ) -> list[Any]:
        """Return the panels, row by row.

        Args:
            rows: How many rows of panels a new figure has.
            columns: How many columns it has.
            size: Its width and height on a screen, inches.
            print_height: Its height in print, inches.
            names: What the panels show. If there are fewer than places, the last stay empty.
            **options: For `Figure.subplots`.
        """
        count = len(names) or rows * columns
        if self._axes is not None:
            self._panels = _own_axes(self._axes, count, names)
            self.figure = self._panels[0].figure.figure  # The second step leaves a subfigure.
            return self._panels
        inches = (self.inches, print_height) if self.inches else size
        self.figure = _Figure(figsize=inches, layout="constrained")
        places = list(self.figure.subplots(rows, columns, squeeze=False, **options).flat)
        self._panels = places[:count]
        for panel in self._panels:
            self._style(panel)
        for panel in places[count:]:
            panel.set_visible(False)
        return self._panels

    def title(self, panel: Any, text: str, loc: str = "center") -> None:
        """Put a title over `panel`, on as many lines as it needs."""
        room = panel.get_position().width * panel.figure.bbox.width / self.figure.dpi
        pad = 6.0
        if (legend := panel.get_legend()) and legend in self._above:
            pad += math.ceil(len(legend.get_texts()) / 3) * 1.3 * self.font
        panel.set_title(_wrap(text, room, self.font), loc=loc, fontsize=self.font, pad=pad)

    def label_outer(self, x: str, y: str) -> None:
        """Name the axes that panels share: x under the lowest, and y beside the leftmost."""
        boxes = [panel.get_position() for panel in self._panels]
        for panel, box in zip(self._panels, boxes, strict=True):
            if not any(other.x0 == box.x0 and other.y0 < box.y0 for other in boxes):
                panel.set_xlabel(x)
                panel.tick_params(labelbottom=True)
            if not any(other.y0 == box.y0 and other.x0 < box.x0 for other in boxes):
                panel.set_ylabel(y)

    def panel_legend(self, panel: Any) -> None:
        """Name one panel's parts, if any: beside it, or above it where there is no room beside."""
        if not panel.get_legend_handles_labels()[0]:
            return
        look = {"frameon": False, "fontsize": 0.85 * self.font, "bbox_to_anchor": (1, 1)}
        if self.on_screen:
            panel.legend(loc="upper left", reverse=True, **look)
            return
        tight = {"columnspacing": 0.8, "handletextpad": 0.4, "borderpad": 0, "borderaxespad": 0.1}
        self._above.append(
            panel.legend(loc="lower right", ncols=3, handlelength=1.4, **tight, **look)
        )

    def legend(self, handles: Sequence[Any], labels: Sequence[str] | None = None) -> None:
        """Name the curves above the picture; in a user's axes, inside the first of them."""
        labels = labels or [handle.get_label() for handle in handles]
        look: dict[str, Any] = {"frameon": False, "fontsize": 0.9 * self.font, "handlelength": 2.8}
        if self._axes is not None:
            self._panels[0].legend(handles, labels, **look)
            return
        entry = (_CHARACTER * max(map(len, labels)) + 4.8) * look["fontsize"] / 72
        rows = math.ceil(len(labels) / max(int(self.figure.get_figwidth() / entry), 1))
        look |= {"ncols": math.ceil(len(labels) / rows), "columnspacing": 1.2}
        self.figure.legend(handles, labels, loc="outside upper center", **look)
        self._grow(rows * 1.6 * look["fontsize"])

    def finish(self, path: PathLike | None, footnote: str = "") -> Figure:
        """Add the footnote unless it is turned off, and write the picture whole to any `path`."""
        if footnote and self._footnote:
            self._add_footnote(footnote)
        if self._axes is None:
            self.figure.align_ylabels()
        if path is not None:
            target, dpi = check_picture(path), 600 if self.inches else 130
            with replacing(target) as scratch, matplotlib.rc_context(_TRUETYPE):
                self.figure.savefig(scratch, format=target.suffix[1:].lower(), dpi=dpi)
        return self.figure

    def _add_footnote(self, text: str) -> None:
        size, last = 0.85 * self.font, self._panels[-1]
        look: dict[str, Any] = {"fontsize": size, "color": "0.3"}
        if self._axes is None:
            text = _wrap(text, self.figure.get_figwidth(), size)
            self.figure.supxlabel(text, **look)
            self._grow((text.count("\n") + 1) * 1.3 * size)
        else:
            text = _wrap(text, last.bbox.width / self.figure.dpi, size)
            below = {"xycoords": last.xaxis.label, "textcoords": "offset points"}
            last.annotate(text, (0.5, 0), (0, -3), ha="center", va="top", **below, **look)

    def _grow(self, points: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + points / 72)

    def _style(self, panel: Any) -> None:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(which="both", labelsize=self.font)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(self.font)
            axis.get_offset_text().set_fontsize(self.font)


def curve_style(index: int, *, markers: bool = True) -> dict[str, Any]:
    """Return the look of curve number `index`: a colour, and dashes and a marker for grey print."""
    style = {"color": COLORS[index % len(COLORS)], "linestyle": _DASHES[index % len(_DASHES)]}
    marker = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4, "fillstyle": "none"}
    return {**style, "linewidth": 1.2, **(marker if markers else {})}


def scale_axis(axis: Any, name: str, unit: str) -> str:
    """Show a drawn axis of SI values with the prefix that suits it; return its label.

    The label of values near 4e6 bit/s is "Average rate (Mbit/s)", and its ticks are near 4.
    """
    ends = [abs(end) for end in axis.get_view_interval()]
    size, letter = prefix(
        0.9 * max(ends) if axis.get_scale() == "linear" else math.prod(ends) ** 0.5
    )
    axis.set_major_formatter(lambda value, _: f"{value / size:.10g}".replace("-", "−"))
    if axis.get_scale() == "log":
        sparse = max(ends) < 10 * min(ends)
        axis.set_minor_formatter(lambda value, _: f"{value / size:.10g}" if sparse else "")
    return f"{name} ({letter}{unit})"


def inches_of(width: Width) -> float | None:
    """Return a checked `Width` in inches, or None for a screen."""
    if width is None:
        return None
    if isinstance(width, str):
        return WIDTHS[checks.choice("width, unless it is a number of inches,", width, WIDTHS)]
    inches = checks.number("width", width, "inches")
    if not _LEAST_WIDTH <= inches <= _MOST_WIDTH:
        raise InputError(
            f"width is {inches:g} inches; give {_LEAST_WIDTH:g} to {_MOST_WIDTH:g} inches (an inch "
            f"is 25.4 mm), or one of {', '.join(map(repr, WIDTHS))}."
        )
    return inches


def check_picture(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return `path` if a picture can be written there. Call it before long work."""
    target = check_target(path, inputs)
    if target.suffix.lower() not in _FORMATS:
        raise InputError(f"{target} names no picture format; end it in {', '.join(_FORMATS)}.")
    return target


def plain(text: object) -> str:
    """Return a user's text as a label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _own_axes(given: Any, count: int, names: Sequence[str]) -> list[Any]:
    found = list(np.ravel(np.asarray(given, dtype=object)))
    if not all(isinstance(each, Axes) for each in found):
        raise InputError(
            f"axes is of type {type(given).__name__}; give matplotlib axes, as pyplot.subplots "
            "returns them."
        )
    if len(found) != count:
        shown = f" ({', '.join(names)})" if names else ""
        raise InputError(
            f"This picture has {count} panel{'s' * (count > 1)}{shown}, but axes holds "
            f"{len(found)}; give one for each panel."
        )
    return found


def _wrap(text: str, inches: float, points: float) -> str:
    letters = max(int(72 * inches / (_CHARACTER * points)), 12)
    return "\n".join(textwrap.fill(line, letters) for line in text.splitlines())

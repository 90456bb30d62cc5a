"""The picture of a cross-validation: how the instances ended, and how much was lost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from lcopt.plots.style import COLORS, Canvas, plain
from lcopt.studies.trials import OUTCOMES, Trial, percent
from lcopt.write import PathLike

_BLUE, _RED, _GREEN, _ORANGE, _PINK, _, _BLACK = COLORS
_COLOR = dict(zip(OUTCOMES, (_GREEN, _ORANGE, _RED, _BLACK, "0.8", _PINK), strict=True))
_HATCH = dict(zip(OUTCOMES, (None, "////", "xxxx", None, None, "...."), strict=True))


def plot_losses(
    trials: Mapping[str, Sequence[Trial]], tolerance: float, path: PathLike | None, canvas: Canvas
) -> Figure:
    """Draw a row for each named algorithm: its outcomes, and a dot for each shortfall."""
    height = 0.7 + 0.2 * len(trials)
    beside = {"rows": 1, "columns": 2, "width_ratios": (2, 3), "print_height": height + 0.2}
    shape: dict[str, Any] = {"rows": 2, "print_height": 2 * height} if canvas.narrow else beside
    size = (10.0, 1.6 + 0.45 * len(trials))
    bars, dots = canvas.panels(size=size, names=("outcomes", "losses"), sharey=True, **shape)
    _draw_outcomes(bars, list(trials.values()))
    _draw_losses(dots, list(trials.values()), tolerance, canvas.font)
    for panel in (bars, dots):
        panel.set_yticks(range(len(trials)), [plain(name) for name in trials])
        panel.set_ylim(len(trials) - 0.4, -0.6)
    dots.minorticks_off()
    canvas.legend([*bars.containers, dots.lines[-1]])
    return canvas.finish(path, "Each dot is one feasible schedule that falls short.")


def _draw_outcomes(axes: Any, rows: list[Sequence[Trial]]) -> None:
    left = np.zeros(len(rows))
    for outcome, color in _COLOR.items():
        counts = np.array([sum(trial.outcome == outcome for trial in row) for row in rows])
        if counts.any():
            look = {"color": color, "hatch": _HATCH[outcome], "edgecolor": "0.1", "linewidth": 0}
            axes.barh(range(len(rows)), counts, 0.6, left, label=outcome, **look)
            left = left + counts
    axes.set_xlabel("Instances")


def _draw_losses(axes: Any, rows: list[Sequence[Trial]], tolerance: float, font: float) -> None:
    for place, row in enumerate(rows):
        losses = [trial.loss for trial in row if trial.outcome == "short"]
        spread = (np.arange(len(losses)) * 0.618 + 0.5) % 1 - 0.5  # Even, and the same each time.
        axes.scatter(losses, place + 0.6 * spread, s=12, color=_ORANGE, linewidths=0)
        if not losses:
            axes.text(tolerance, place, "  none short", va="center", color="0.4", fontsize=font)
    axes.axvline(tolerance, color=_BLUE, linestyle=":", label="tolerance")
    axes.set(xscale="log", xlim=(tolerance / 2, 2), xlabel="Bits lost, as a share of the optimum")
    axes.xaxis.set_major_locator(LogLocator(100))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))

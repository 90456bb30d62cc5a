"""The picture of a cross-validation: how the instances ended, and how much was lost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from lcopt.files.atomic import PathLike
from lcopt.plots.style import COLORS, new_figure, plain, save_figure
from lcopt.studies.trials import OUTCOMES, Trial, percent

_BLUE, _RED, _GREEN, _ORANGE, _PINK, _, _BLACK = COLORS
_COLOR = dict(zip(OUTCOMES, (_GREEN, _ORANGE, _RED, _BLACK, "0.8", _PINK), strict=True))


def plot_losses(
    trials: Mapping[str, Sequence[Trial]], tolerance: float, path: PathLike | None
) -> Figure:
    """Draw a row for each named algorithm: its outcomes, and a dot for each shortfall."""
    size = (10.0, 2.0 + 0.45 * len(trials))
    figure, (bars, dots) = new_figure(1, 2, size=size, sharey=True, width_ratios=(2, 3))
    _draw_outcomes(bars, list(trials.values()))
    _draw_losses(dots, list(trials.values()), tolerance)
    bars.set_yticks(range(len(trials)), [plain(name) for name in trials])
    bars.set_ylim(len(trials) - 0.4, -0.6)
    figure.legend(loc="outside upper center", ncols=len(OUTCOMES), frameon=False)
    return save_figure(figure, path)


def _draw_outcomes(axes: Any, rows: list[Sequence[Trial]]) -> None:
    left = np.zeros(len(rows))
    for outcome, color in _COLOR.items():
        counts = np.array([sum(trial.outcome == outcome for trial in row) for row in rows])
        if counts.any():
            axes.barh(range(len(rows)), counts, 0.6, left, color=color, label=outcome)
            left = left + counts
    axes.set_xlabel("Instances")


def _draw_losses(axes: Any, rows: list[Sequence[Trial]], tolerance: float) -> None:
    for place, row in enumerate(rows):
        losses = [trial.loss for trial in row if trial.outcome == "short"]
        spread = (np.arange(len(losses)) * 0.618 + 0.5) % 1 - 0.5  # Even, and the same each time.
        axes.scatter(losses, place + 0.6 * spread, s=12, color=_ORANGE, linewidths=0)
        if not losses:
            axes.text(tolerance, place, "  none short", va="center", color="0.4")
    axes.axvline(tolerance, color=_BLUE, linestyle=":", label="tolerance")
    axes.set(xscale="log", xlim=(tolerance / 2, 2), xlabel="Bits lost, as a share of the optimum")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    axes.tick_params(left=False)

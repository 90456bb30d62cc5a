"""Harvest as a power trace in time, and its resampling."""

import math
import os
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.series import timed_power
from lcopt.system.timeline import span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most steps that resampling makes: 190 years at one minute.
MOST_STEPS = 100_000_000
#: Times that stray from a grid by less than this share of a step were only rounded.
_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """Harvested power at equal steps.

    Attributes:
        power: The mean power over each step, W, shape (steps,).
        step: The length of a step, s.
        start: When the first step begins, if that is known.
        notes: What was decided when the trace was read from a file, one sentence each.
    """

    power: Array
    step: float
    start: datetime | None
    notes: tuple[str, ...]

    def __init__(
        self,
        power: ArrayLike,
        step: float,
        start: datetime | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        if start is not None and not isinstance(start, datetime):
            raise InputError(f"start is {start!r}; give a datetime, or None.")
        step = checks.number("step", step, "s", positive=True)
        if timed := timed_power(power, step):
            timeline, power = timed
            if not _on_grid(timeline.edges, step):
                raise InputError(
                    f"step is {step:g} s, but the index of the power has other steps (usually "
                    f"{timeline.usual:g} s). Pass the Series itself as the harvest."
                )
            start = start or timeline.start
        checks.settle(
            self,
            power=checks.vector("harvest", power, "W"),
            step=step,
            start=start,
            notes=tuple(notes),
        )

    @property
    def energy(self) -> float:
        """The total energy, J."""
        return float(self.power.sum() * self.step)

    def resample(self, step: float) -> "Trace":
        """Return the trace at another step in s, with its energy conserved. See `rebin`."""
        step = checks.number("step", step, "s", positive=True)
        if step == self.step:
            return self
        edges = np.arange(self.power.size + 1, dtype=np.float64) * self.step
        return Trace(rebin(edges, self.power, step), step, self.start, self.notes)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the power and the energy gathered so far; save the picture to `path`."""
        from lcopt.plots.trace import plot_trace

        return plot_trace(self, path)

    def __len__(self) -> int:
        return self.power.size

    def __repr__(self) -> str:
        since = f" from {self.start}" if self.start else ""
        return f"Trace({len(self):,} steps of {self.step:g} s{since}, {self.energy:.6g} J)"


def rebin(edges: Array, power: Array, step: float) -> Array:
    """Return the mean power, W, over equal steps of `step` s, with energy conserved.

    `power[i]` holds from `edges[i]` to `edges[i + 1]`, in s. A last step that the data fills
    only in part is dark for the rest.
    """
    elapsed = edges - edges[0]
    steps = max(1, math.ceil(elapsed[-1] / step * (1 - 1e-12)))
    if steps > MOST_STEPS:
        raise InputError(
            f"A step of {step:g} s cuts this trace into {steps:,} frames, above the limit of "
            f"{MOST_STEPS:,}. Use a longer frame_length, with timing='interleaved'."
        )
    # Summing overlaps, not differencing a running total, keeps dark steps at exactly 0.
    starts = np.arange(steps) * step
    cuts = np.union1d(elapsed, starts)
    source = np.searchsorted(elapsed, cuts[:-1], side="right") - 1
    target = np.searchsorted(starts, cuts[:-1], side="right") - 1
    return np.bincount(target, power[source] * np.diff(cuts), minlength=steps) / step


def on_equal_steps(
    edges: Array,
    power: Array,
    usual: float,
    step: float | None,
    start: datetime | None,
    notes: tuple[str, ...],
) -> Trace:
    """Return power that holds between `edges`, which are `usual` s apart or so, as a trace.

    The trace has the record's own step unless `step` is given.
    """
    mean = float(f"{edges[-2] / (power.size - 1):.9g}") if power.size > 1 else usual
    own = next((each for each in (step, usual, mean) if each and _on_grid(edges, each)), None)
    if own is None:
        step, lengths = step or usual, np.diff(edges)
        note = (
            f"Steps of {span(lengths.min())} to {span(lengths.max())} are resampled to "
            f"{span(step)}; each reading holds until the next."
        )
        return Trace(rebin(edges, power, step), step, start, (*notes, note))
    if step is None or step == own:
        return Trace(power, own, start, notes)
    note = f"Steps of {span(own)} are resampled to {span(step)}, with the energy conserved."
    return Trace(power, own, start, (*notes, note)).resample(step)


def _on_grid(edges: Array, step: float) -> bool:
    return bool(np.abs(edges - np.arange(edges.size) * step).max() <= _ROUNDING * step)


def as_trace(harvest: Any, frame_length: float | None) -> Trace:
    """Return any accepted form of harvest as a trace with one step for each frame.

    Plain numbers are one power in W for each frame, of 1 s unless `frame_length` is given. A
    pandas Series with a time index is a power in W from each time on.
    """
    if isinstance(harvest, Trace):
        return harvest.resample(frame_length or harvest.step)
    if timed := timed_power(harvest, frame_length):
        times, power = timed
        return on_equal_steps(
            times.edges, power, times.usual, frame_length, times.start, times.notes
        )
    return Trace(harvest, frame_length or 1.0)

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
from lcopt.system.per_frame import PerFrame, integrate, per_frame, spread
from lcopt.times.series import timed_power
from lcopt.times.timeline import span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most steps that resampling makes: 190 years at one minute.
MOST_STEPS = 100_000_000
#: Times that stray from a grid by less than this share of a step were only rounded.
_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """Harvested power, step by step.

    Attributes:
        power: The mean power over each step, W, shape (steps,).
        step: The length of a step, s: one number, or one for each step.
        start: When the first step begins, if that is known.
        notes: What was decided when the trace was read from a file, one sentence each.

    Examples:
        >>> import lcopt
        >>> lcopt.Trace([0.0, 0.002, 0.004, 0.0], step=60.0).resample(120.0)
        Trace(2 steps of 120 s, 0.36 J)
    """

    power: Array
    step: PerFrame
    start: datetime | None
    notes: tuple[str, ...]

    def __init__(
        self,
        power: ArrayLike,
        step: PerFrame,
        start: datetime | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        if start is not None and not isinstance(start, datetime):
            raise InputError(f"start is {start!r}; give a datetime, or None.")
        step = per_frame("step", step, "s", positive=True)
        if timed := timed_power(power, _last(step)):
            timeline, power = timed
            if not _on_grid(timeline.edges, step):
                raise InputError(
                    f"step is {describe_length(step)}, but the index of the power has other "
                    f"steps (usually {timeline.usual:g} s). Pass the Series itself as the "
                    "harvest."
                )
            start = start or timeline.start
        power = checks.vector("harvest", power, "W")
        spread("step", step, power.size)
        checks.settle(self, power=power, step=step, start=start, notes=tuple(notes))

    @property
    def energy(self) -> float:
        """The total energy, J."""
        return float(self.power @ self.step if np.ndim(self.step) else self.power.sum() * self.step)

    @property
    def _span(self) -> float:
        """The total time, s."""
        return float(self.step.sum() if np.ndim(self.step) else self.step * len(self))

    def resample(self, step: PerFrame) -> "Trace":
        """Return the trace at another step in s, or at a list of steps, with its energy conserved.

        A last step of equal ones that the trace fills only in part is dark for the rest.
        """
        step = per_frame("step", step, "s", positive=True)
        if np.array_equal(step, self.step):
            return self
        power = rebin(edges_of(self.step, len(self)), self.power, step)
        return Trace(power, step, self.start, self.notes)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the power and the energy so far, in two panels, as `Solution.plot` draws."""
        from lcopt.plots.style import Canvas
        from lcopt.plots.timeseries import plot_trace

        return plot_trace(self, path, Canvas(width, axes, footnote))

    def __len__(self) -> int:
        return self.power.size

    def __repr__(self) -> str:
        since = f" from {self.start}" if self.start else ""
        step = describe_length(self.step)
        return f"Trace({len(self):,} steps of {step}{since}, {self.energy:.6g} J)"


def edges_of(step: PerFrame, steps: int) -> Array:
    """Return when each step begins and the last ends, s from the start, shape (steps + 1,)."""
    return np.append(0.0, np.cumsum(step)) if np.ndim(step) else np.arange(steps + 1.0) * step


def rebin(edges: Array, power: Array, step: PerFrame) -> Array:
    """Return the mean power, W, over steps of `step` s, with energy conserved.

    `power[i]` holds from `edges[i]` to `edges[i + 1]`, in s. A last step that the data fills
    only in part is dark for the rest.
    """
    elapsed = edges - edges[0]
    if np.ndim(step):
        steps = np.size(step)
        if abs(np.sum(step) - elapsed[-1]) > _ROUNDING * step[-1]:
            raise InputError(
                f"frame_length adds up to {span(np.sum(step))}, but the harvest lasts "
                f"{span(elapsed[-1])}. Give lengths that cover it exactly, or cut the harvest."
            )
    else:
        steps = max(1, math.ceil(elapsed[-1] / step * (1 - 1e-12)))
    if steps > MOST_STEPS:
        raise InputError(
            f"A step of {describe_length(step)} cuts this trace into {steps:,} frames, above "
            f"the limit of {MOST_STEPS:,}. Use a longer frame_length, with "
            "timing='interleaved'."
        )
    between = edges_of(step, steps)
    between[-1] = max(between[-1], elapsed[-1])
    return integrate(elapsed, power, between) / step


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


def _on_grid(edges: Array, step: PerFrame) -> bool:
    if np.ndim(step):  # An index does not say when its last step ends.
        starts = edges_of(step, np.size(step))[:-1]
        same = starts.size == edges.size - 1
        return same and bool(np.abs(edges[:-1] - starts).max() <= _ROUNDING * np.min(step))
    return bool(np.abs(edges - np.arange(edges.size) * step).max() <= _ROUNDING * step)


def _last(step: PerFrame) -> float | None:
    return float(step[-1]) if np.ndim(step) else step


def describe_length(step: PerFrame) -> str:
    """Return the length of a step, or the range of lengths, for a message."""
    return f"{np.min(step):g} to {np.max(step):g} s" if np.ndim(step) else f"{step:g} s"


def as_trace(harvest: Any, frame_length: PerFrame) -> Trace:
    """Return any accepted form of harvested power as a trace with one step for each frame.

    Plain numbers are one power in W for each frame, of 1 s unless `frame_length` is given. A
    pandas Series with a time index is a power in W from each time on.
    """
    if isinstance(harvest, Trace):
        return harvest if frame_length is None else harvest.resample(frame_length)
    if timed := timed_power(harvest, _last(frame_length)):
        times, power = timed
        if not np.ndim(frame_length):
            return on_equal_steps(
                times.edges, power, times.usual, frame_length, times.start, times.notes
            )
        if not _on_grid(times.edges, frame_length):
            power = rebin(times.edges, power, frame_length)
        return Trace(power, frame_length, times.start, times.notes)
    power = checks.vector("harvest", harvest, "W")
    length = 1.0 if frame_length is None else frame_length
    spread("frame_length", length, power.size)
    return Trace(power, length)

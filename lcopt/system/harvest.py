"""Harvest as a power trace in time, and its resampling."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

#: The most steps that resampling makes: 190 years at one minute.
MOST_STEPS = 100_000_000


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
        checks.settle(
            self,
            power=checks.vector("harvest", power, "W"),
            step=checks.number("step", step, "s", positive=True),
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


def as_trace(harvest: Any, frame_length: float | None) -> Trace:
    """Return any accepted form of harvest as a trace with one step for each frame.

    Plain numbers are one power in W for each frame, of 1 s unless `frame_length` is given.
    """
    if not isinstance(harvest, Trace):
        return Trace(harvest, frame_length or 1.0)
    return harvest.resample(frame_length or harvest.step)

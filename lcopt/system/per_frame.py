"""Values that are one number for all frames, one for each frame, or a series in time."""

import dataclasses
import struct
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeAlias

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.series import elapsed_before, last_step, timed_power
from lcopt.times.timeline import later, seconds_between, span

#: As given: a number, a sequence or a pandas Series. Once checked: a float, a read-only array of
#: shape (K,), or a `Timed` that still waits for a harvest to be aligned with.
PerFrame: TypeAlias = Any

#: A series may fall short of the harvest by this share of its shortest step, which is rounding.
_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False)
class Timed:
    """Values in time, each of which holds until the next.

    Attributes:
        values: Shape (n,).
        edges: When each value begins and the last ends, s after `start`, shape (n + 1,).
        start: The date and time from which `edges` count; None for elapsed time.
    """

    values: Array
    edges: Array
    start: datetime | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Timed) and key(self) == key(other)

    def __hash__(self) -> int:
        return hash(key(self))

    def __repr__(self) -> str:
        return f"<{self.values.size:,} values {_stretch(self.start, *self.edges[[0, -1]])}>"

    def mean_over(self, field: str, edges: Array, start: datetime | None) -> Array:
        """Return the mean in each frame, for frames between `edges`, s after `start`."""
        own, same = self._against(field, edges, start)
        return integrate(own, self.values, edges) / np.diff(edges) if same is None else same

    def reduced(self, field: str, edges: Array, start: datetime | None, how: np.ufunc) -> Array:
        """Return the greatest or the least value in each frame, or with `np.add` all that begin."""
        own, same = self._against(field, edges, start)
        if same is not None:
            return same
        slack = _ROUNDING * min(np.diff(own).min(), np.diff(edges).min())
        begun = np.searchsorted(own[:-1], edges - slack)
        first = begun if how is np.add else np.searchsorted(own, edges + slack) - 1
        parts = zip(first.tolist(), begun[1:].tolist(), strict=False)
        return np.array([how.reduce(self.values[i:j]) for i, j in parts])

    def end_after(self, field: str, start: datetime | None) -> float:
        """Return when the last value ends, s after `start`."""
        return float(self.edges[-1]) + self._offset(field, start)

    def _against(
        self, field: str, edges: Array, start: datetime | None
    ) -> tuple[Array, Array | None]:
        """Return the own edges on the frames' clock, and the values if each is one frame's."""
        own, frames = self.edges + self._offset(field, start), edges.size - 1
        slack = _ROUNDING * min(np.diff(own).min(), np.diff(edges).min())
        first = int(np.searchsorted(own, edges[0] - slack))
        # An index does not say when its last step ends.
        known = edges[:-1] if self.values.size == frames > 1 else edges
        theirs = own[first : first + known.size]
        matches = first + frames < own.size and abs(theirs - known).max() <= slack
        if matches:
            return own, self.values[first : first + frames]
        if own[0] > edges[0] + slack or own[-1] < edges[-1] - slack:
            raise InputError(
                f"{field} runs {_stretch(start, own[0], own[-1])}, but the harvest runs "
                f"{_stretch(start, edges[0], edges[-1])}. Extend {field} to cover the harvest, "
                "or cut the harvest."
            )
        own[0], own[-1] = min(own[0], edges[0]), max(own[-1], edges[-1])
        return own, None

    def _offset(self, field: str, start: datetime | None) -> float:
        """Return how long after the harvest's `start` these values' own start is, s."""
        if self.start is None:
            return 0.0
        if start is None:
            raise InputError(
                f"{field} has dates, but the harvest has none. Give the harvest a time index or "
                f"a start, or give {field} as plain numbers, one for each frame."
            )
        if (self.start.tzinfo is None) != (start.tzinfo is None):
            zoned, naive = (field, "the harvest") if self.start.tzinfo else ("the harvest", field)
            raise InputError(
                f"The times of {zoned} have a time zone, but those of {naive} have none. Give "
                "both one, as with .tz_localize."
            )
        return seconds_between(start, self.start)


def per_frame(field: str, value: Any, unit: str = "", *, positive: bool = False) -> PerFrame:
    """Return `value` as one number or as a vector, with nothing negative, nor 0 if `positive`."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return checks.number(field, value, unit, positive=positive)
    values = checks.vector(field, value, unit)
    if positive and values.min() == 0:
        raise InputError(f"{field}[{values.argmin()}] is 0; give values above 0.")
    return values


def per_frame_or_timed(field: str, value: Any, unit: str = "", *, gaps: bool = False) -> PerFrame:
    """Return what `per_frame` does, or a `Timed` for a pandas Series with a time index."""
    if isinstance(value, Timed):
        checks.vector(field, value.values, unit)
        return value
    if timed := timed_power(value, None, field, unit, gaps=gaps):
        times, values = timed
        edges = checks.read_only(times.edges + elapsed_before(value))
        return Timed(checks.vector(field, values, unit), edges, times.start)
    return per_frame(field, value, unit)


def limit_by_frame(field: str, value: Any, unit: str = "") -> PerFrame:
    """Return a rule's limit or a weight. In a Series by time, each holds until the next."""
    if isinstance(value, Timed):
        return per_frame_or_timed(field, value, unit)
    index: Any = getattr(value, "index", None)
    kind = getattr(getattr(index, "left", index), "inferred_type", "")
    if kind.startswith(("date", "timedelta", "period")) and len(value) > 1:
        timed = per_frame_or_timed(field, value, unit, gaps=True)
        if (last := last_step(index)) is None:
            return timed
        return dataclasses.replace(timed, edges=np.append(timed.edges[:-1], timed.edges[-2] + last))
    return per_frame(field, value, unit)


def spread(field: str, value: PerFrame, frames: int) -> Array:
    """Return a checked `value` with shape (frames,). One number is broadcast, not copied."""
    if np.ndim(value) and np.size(value) != frames:
        raise InputError(
            f"{field} has {np.size(value):,} entries but there are {frames:,} frames; "
            "give one number, or one for each frame."
        )
    return np.broadcast_to(value, frames)


def compact(values: Array) -> Array:
    """Return values by frame as a read-only array of shape (K,), or (1,) if they are broadcast."""
    if type(values) is not np.ndarray or values.dtype != np.float64 or values.ndim != 1:
        values = np.array(values, dtype=np.float64, ndmin=1)
    values = values[:1] if values.strides == (0,) else values
    flags = values.flags
    if flags.c_contiguous and not flags.writeable:
        return values
    return checks.read_only(values.view() if flags.c_contiguous else values.copy())


def constant(value: float, frames: int) -> Array:
    """Return one number with shape (frames,), read-only. It is `np.broadcast_to`, made quick."""
    return np.ndarray(frames, np.float64, struct.pack("d", value), strides=(0,))


def integrate(edges: Array, values: Array, between: Array) -> Array:
    """Return the integral of `values`, which hold between `edges`, over each step of `between`."""
    # Summing overlaps, not differencing a running total, keeps dark steps at exactly 0.
    cuts = np.union1d(edges, between)
    cuts = cuts[(cuts >= max(edges[0], between[0])) & (cuts <= min(edges[-1], between[-1]))]
    source = np.searchsorted(edges, cuts[:-1], side="right") - 1
    target = np.searchsorted(between, cuts[:-1], side="right") - 1
    parts = values[source] * np.diff(cuts)
    return np.bincount(target, parts, minlength=between.size - 1).astype(np.float64, copy=False)


def key(value: Any) -> Any:
    """Return what stands for a checked value in comparisons and hashes."""
    if isinstance(value, Timed):
        return key(value.values), key(value.edges), value.start
    return value.tobytes() if isinstance(value, np.ndarray) else value


def _stretch(start: datetime | None, first: float, last: float) -> str:
    if start is None:
        return f"from {span(first)} to {span(last)}"
    return f"from {later(start, first)} to {later(start, last)}"

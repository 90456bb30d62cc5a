"""Harvest as packets of energy that arrive when frames open."""

import os
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.series import time_index_of
from lcopt.times.timeline import seconds_between

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, init=False)
class Packets:
    """Energy that enters the cell as each frame opens, with no charging loss.

    This is the literature's "store, then use". What does not fit in the battery is lost. Without
    `times`, one packet arrives as each of the link's frames opens. With them, the frames run
    from one arrival to the next, and the last until `end`.

    Attributes:
        energy: D, J, shape (K,).
        times: When each arrives, s, ascending, shape (K,); or None. Datetimes may be given in
            place of seconds, and the first is then the `start`.
        end: When the last frame ends, on the clock of `times`.
        start: The date and time of the first arrival, if that is known.
        notes: What was decided when the packets were read from a file, one sentence each.

    Examples:
        >>> import lcopt
        >>> lcopt.Packets([2, 9, 4], times=[0, 3, 8], end=12)
        Packets(3 packets over 12 s, 15 J)
    """

    energy: Array
    times: Array | None
    end: float | None
    start: datetime | None
    notes: tuple[str, ...]

    def __init__(
        self,
        energy: ArrayLike,
        times: Any = None,
        end: Any = None,
        start: datetime | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        if start is not None and not isinstance(start, datetime):
            raise InputError(f"start is {start!r}; give a datetime, or None.")
        times = time_index_of(energy) if times is None else times
        energy = checks.vector("energy", energy, "J")
        if times is None and end is not None:
            raise InputError(
                "end is set, but times is not. Give the times at which the packets arrive, or "
                "leave out end and set the link's frame_length."
            )
        if times is not None:
            times, end, first = _in_seconds(times, end)
            start = start or first
            _check_times(times, end, energy.size)
        checks.settle(self, energy=energy, times=times, end=end, start=start, notes=tuple(notes))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the packets and the energy so far, in two panels, as `Solution.plot` draws."""
        from lcopt.plots.style import Canvas
        from lcopt.plots.timeseries import plot_packets

        return plot_packets(self, path, Canvas(width, axes, footnote))

    def __len__(self) -> int:
        return self.energy.size

    def __repr__(self) -> str:
        over = "" if (lengths := lengths_of(self)) is None else f" over {lengths.sum():g} s"
        since = f" from {self.start}" if self.start else ""
        return f"Packets({len(self):,} packets{over}{since}, {self.energy.sum():.6g} J)"


def lengths_of(packets: Packets) -> Array | None:
    """Return the time from each arrival to the next, s, shape (K,); None without `times`."""
    return None if packets.times is None else np.diff(packets.times, append=packets.end or 0.0)


def _in_seconds(times: Any, end: Any) -> tuple[Array, float, datetime | None]:
    """Return the times and the end in s, and the first time if they are dates."""
    if end is None:
        raise InputError(
            "end is missing; with times, give the time at which the last frame ends, such as "
            "the deadline."
        )
    if np.ndim(times) != 1 or not len(times):
        raise InputError("times must be a flat list, with one time for each packet.")
    if not isinstance(first := _as_python(next(iter(times))), datetime | timedelta):
        return checks.array("times", times, 1), checks.real("end", end, "s"), None
    try:
        given = [_as_python(time) for time in (*times, end)]
        if isinstance(first, timedelta):
            seconds = [time.total_seconds() for time in given]
        else:
            seconds = [seconds_between(first, time) for time in given]
    except (TypeError, AttributeError):
        raise InputError(
            f"times begins with {first}, but another time or the end is of another kind. Give "
            "all as seconds, all as durations, or all as dates with or without a time zone."
        ) from None
    clock = first if isinstance(first, datetime) else None
    return checks.array("times", seconds[:-1], 1), checks.real("end", seconds[-1], "s"), clock


def _as_python(time: Any) -> Any:
    if isinstance(time, np.datetime64 | np.timedelta64):
        return time.astype(f"{type(time).__name__}[us]").item()
    return time.to_pydatetime(warn=False) if hasattr(time, "to_pydatetime") else time


def _check_times(times: Array, end: float, packets: int) -> None:
    if times.size != packets:
        raise InputError(
            f"times has {times.size:,} entries but there are {packets:,} packets; give one time "
            "for each."
        )
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"times[{k + 1}] is {times[k + 1]:g} s, which is not after times[{k}] at {times[k]:g} "
            "s. Sort the packets by time, and add up those that arrive together."
        )
    if end <= times[-1]:
        raise InputError(
            f"end is {end:g} s, but the last packet arrives at {times[-1]:g} s; give a later end, "
            "or leave out the packets that come too late."
        )

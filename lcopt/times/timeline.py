"""The times of a record's rows: their order, their usual step, typical years and gaps."""

import calendar
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.system.checks import Array

#: A gap is a step of more than this many usual ones: for a logger that keeps a beat, and otherwise.
_GAP_IF_STEADY, _GAP_IF_IRREGULAR = 1.5, 5.0
_DAY = 86400.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows in the order of time. Each holds until the next, and the last for the usual step.

    Attributes:
        seconds: When each row begins, s from the first, shape (rows,).
        start: When the first begins, if that is known.
        usual: The median step, s.
        gaps: The rows after which readings are lacking.
        backwards: Whether the record had its newest row first.
        place: Where a row is in the record, for messages.
        notes: What was decided.
    """

    seconds: Array
    start: datetime | None
    usual: float
    gaps: NDArray[np.intp]
    backwards: bool
    place: Callable[[int], str]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        seconds: Array,
        start: datetime | None,
        place: Callable[[int], str],
        *,
        step: float | None = None,
        max_gap: float | None = None,
        no_leap_day: bool = False,
        remedy: str,
    ) -> "Timeline":
        """Check the times of rows, in s from the first row, which is at `start`.

        Args:
            seconds: Shape (rows,).
            start: The first row's date and time, or None.
            place: Where a row is in the record.
            step: The length of a lone row, s.
            max_gap: The longest step that is no gap, s. By default it follows from the steps.
            no_leap_day: Whether the record's calendar may leave out 29 February.
            remedy: What to do about times that repeat or go back.
        """
        if seconds.size == 1:
            if step is None:
                raise InputError("One row does not show how long a step is; give more, or a step.")
            return cls(seconds, start, step, np.zeros(0, np.intp), False, place, ())
        notes, where = [], place
        steps = np.diff(seconds)
        backwards = bool(np.sum(steps < 0) > np.sum(steps > 0))
        if backwards:
            notes.append("The newest row came first, so the order is reversed.")
            start = start and later(start, seconds[-1])
            seconds, steps, last = seconds[::-1] - seconds[-1], -steps[::-1], seconds.size - 1

            def where(row: int) -> str:
                return place(last - row)

        usual = float(f"{np.quantile(steps, 0.5, method='lower'):.9g}")
        if start is not None and usual > 0:
            seconds, start = _join_months(seconds, start, usual, no_leap_day, notes)
            steps = np.diff(seconds)
        if (stuck := steps <= 0).any():
            row = int(stuck.argmax())
            how = f"goes back by {span(-steps[row])}" if steps[row] else "repeats"
            raise InputError(f"The time {how} at {where(row + 1)}. {remedy}")
        if max_gap is None:
            steady = np.mean(np.abs(steps - usual) <= 0.1 * usual) >= 0.5
            max_gap = usual * (_GAP_IF_STEADY if steady else _GAP_IF_IRREGULAR)
        gaps = np.flatnonzero(steps > max(max_gap, usual) * (1 + 1e-6))
        return cls(seconds, start, usual, gaps, backwards, where, tuple(notes))

    @property
    def edges(self) -> Array:
        """When each row begins and the last ends, s, shape (rows + 1,)."""
        return np.append(self.seconds, self.seconds[-1] + self.usual)

    @property
    def durations(self) -> Array:
        """How long each row lasts, without the gap that may follow it, s, shape (rows,)."""
        durations = np.diff(self.edges)
        durations[self.gaps] = self.usual
        return durations

    def in_order(self, values: Array) -> Array:
        """Return one value for each of the record's rows in the order of time."""
        return values[::-1] if self.backwards else values

    def describe_gap(self, which: int = 0) -> str:
        """Return a sentence that places one of the gaps."""
        row = int(self.gaps[which])
        since = f" from {later(self.start, self.seconds[row])}" if self.start else ""
        return (
            f"There is a gap before {self.place(row + 1)}: the time jumps by "
            f"{span(self.seconds[row + 1] - self.seconds[row])}{since}, where the usual step is "
            f"{span(self.usual)} ({self.gaps.size:,} in all)."
        )


def span(seconds: float) -> str:
    """Return a length of time in the unit that suits it."""
    for unit, size in (("days", _DAY), ("h", 3600.0), ("min", 60.0)):
        if seconds >= (2 if unit == "days" else 1) * size:
            return f"{seconds / size:.6g} {unit}"
    return f"{seconds:.6g} s"


def later(start: datetime, seconds: float) -> datetime:
    """Return the time `seconds` after `start`. Adding a timedelta would miss a change of clocks."""
    if start.tzinfo is None:
        return start + timedelta(seconds=float(seconds))
    return (start.astimezone(UTC) + timedelta(seconds=float(seconds))).astimezone(start.tzinfo)


def seconds_between(first: datetime, last: datetime) -> float:
    """Return the time from `first` to `last`, s. Subtracting would miss a change of clocks."""
    if first.tzinfo is not None and last.tzinfo is not None:
        first, last = first.astimezone(UTC), last.astimezone(UTC)
    return (last - first).total_seconds()


def _join_months(
    seconds: Array, start: datetime, usual: float, no_leap_day: bool, notes: list[str]
) -> tuple[Array, datetime]:
    """Close the jumps of a typical year, whose months come from different years."""
    steps = np.diff(seconds)
    excess = np.abs(steps - usual)
    years: list[int] = []
    leap_days: list[int] = []
    for row in np.flatnonzero((excess > 300 * _DAY) | (excess == _DAY))[:1000]:
        due, found = later(start, seconds[row] + usual), later(start, seconds[row + 1])
        if (due.month, due.day) == (2, 29):
            due += timedelta(days=1)
        same_day = (due.month, due.day, due.time()) == (found.month, found.day, found.time())
        if same_day and found.day == 1 and found.month > 1:
            (leap_days if due.year == found.year else years).append(int(row))
    if not years and not (no_leap_day and leap_days):
        return seconds, start
    shift = np.zeros(seconds.size)
    joined = np.array(years + leap_days)
    shift[joined + 1] = usual - steps[joined]
    seconds = seconds + np.cumsum(shift)
    if not years:
        notes.append("The record leaves out 29 February, so later times show one day early.")
        return seconds, start
    # In a leap year, every date after February would show one day early.
    if (
        calendar.isleap(start.year)
        and seconds[-1] < 365 * _DAY
        and start.strftime("%m%d") != "0229"
    ):
        start = start.replace(year=start.year - 1)
    notes.append(
        f"This is a typical year: its months are kept in the order given, and dated {start.year}."
    )
    return seconds, start

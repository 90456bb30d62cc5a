"""A file's table with the time of each row: what every reader of a series begins with."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables import solar
from lcopt.files.tables.gaps import WAYS
from lcopt.files.tables.source import Source
from lcopt.files.tables.time_columns import TimeColumns, find_time_columns
from lcopt.files.tables.times import TimeOptions, Times, read_times
from lcopt.system import checks
from lcopt.times.timeline import Timeline, later, span

_DISORDER = (
    "If the clocks went back, set timezone, such as 'Europe/Rome'. Otherwise mend the rows, set "
    "time to other columns, or set time to false and give step."
)


@dataclass(frozen=True, kw_only=True)
class RowOptions:
    """The options of `read_harvest` that do not depend on what the readings measure."""

    step: float | None = None
    time: Any = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    gaps: str = "refuse"
    max_gap: float | None = None
    missing: Any = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        checks.choice("gaps", self.gaps, WAYS)
        checks.settle(self, max_gap=positive("max_gap", self.max_gap, "s"), step=self.clock.step)

    @cached_property
    def clock(self) -> TimeOptions:
        """The options for times, checked."""
        return TimeOptions.of(self.time_unit, self.date_order, self.timezone, self.step)


def positive(option: str, value: float | None, unit: str) -> float | None:
    """Return an optional number that must be above 0."""
    return None if value is None else checks.number(option, value, unit, positive=True)


class Rows:
    """A table whose columns of time are known.

    Attributes:
        table: The table.
        columns: The columns that tell the time.
        defaults: The columns that the file's format prefers as the harvest.
        missing: The user's and the format's marks for a missing reading.
    """

    def __init__(self, source: Source, options: RowOptions, *, several: bool = False) -> None:
        self._source, self._options, self._clock = source, options, options.clock
        self._form, self._times = solar.recognise(source), None
        given = options.missing
        self.missing = [] if given is None else [*given] if _is_list(given) else [given]
        self.defaults: list[int] = []
        if self._form:
            self.table, times = solar.read_solar(source, self._form)
            self._times = times if options.time is None else None
            self.defaults = self._form.default_columns(self.table)
            self.missing.extend(self._form.marks)
            if self._times is None and self._clock.zone is None:
                zone = solar.stated_zone(source, self._form)
                self._clock = dataclasses.replace(self._clock, zone=zone)
        else:
            several = bool(several or options.time or options.time_unit)
            self.table = source.table(several=several, missing=given)
        self.columns = TimeColumns() if self._times else find_time_columns(self.table, options.time)

    @property
    def notes(self) -> tuple[str, ...]:
        """What has been decided so far."""
        return (*self._source.notes, *self.table.notes)

    @property
    def timed(self) -> bool:
        """Whether the file or the option `step` gives the rows times."""
        return bool(self._times or self.columns.indices or self._clock.step)

    @property
    def origin(self) -> float:
        """The elapsed time of the earliest row, s, once `timeline` has read it; else 0."""
        times = self._times
        return 0.0 if times is None else times.origin + min(0.0, float(times.seconds[-1]))

    def timeline(self, *readings: int, lone: float | None = None) -> Timeline:
        """Return the rows in the order of time.

        `readings` are the columns that will be read, and `lone` is the length of an only row, s.
        """
        table, clock, form = self.table, self._clock, self._form
        table.load([*self.columns.indices, *readings])
        if self._times is None and self.columns.indices:
            self._times = read_times(table, self.columns, clock)
        times = self._times or self._bare_times(readings[0])
        timeline = Timeline.of(
            times.seconds,
            times.start,
            table.place,
            step=clock.step or lone,
            max_gap=self._options.max_gap,
            no_leap_day=form is not None,
            remedy=_DISORDER,
        )
        table.notes.extend(timeline.notes)
        start = timeline.start
        if start and form and form.hour_ending:
            start = later(start, -timeline.usual)
            table.notes.append("Each time marks the end of its step.")
        if start and start.tzinfo and clock.zone:
            start = start.astimezone(clock.zone)
        return dataclasses.replace(timeline, start=start)

    def _bare_times(self, index: int) -> Times:
        table, step = self.table, self._clock.step
        if step is None:
            raise InputError(
                "No column is read as the time. Set step to the time between rows, or time to the "
                "column or columns that hold it."
            )
        table.notes.append(f"The rows have no times, and are taken to be {span(step)} apart.")
        values = np.nan_to_num(table.readings(index, self.missing))
        # Without times or a label, a spreadsheet's sum looks like one more reading. A few round
        # numbers, such as 1, 2, 3 and 6, add up by chance.
        if np.unique(values[:-1]).size >= 5 and 0 < values[-1] < 1e30:
            with np.errstate(over="ignore", invalid="ignore"):
                is_sum = abs(values[:-1].sum() / values[-1] - 1) < 1e-6
            if is_sum:
                raise InputError(
                    f"{table.cells(index).quote(values.size - 1)}, the sum of the rows above it. "
                    "Delete it if it is a total; if it is a reading, give the rows times."
                )
        return Times(np.arange(values.size, dtype=np.float64) * step)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)

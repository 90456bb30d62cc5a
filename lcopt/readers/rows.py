"""A file's table with the time of each row: what every reader of a series begins with.

Rows with the same time are dropped if they hold the same reading, or merged as asked. Time without
readings is refused with its place, or filled in the way that the user chose.
"""

import dataclasses
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.readers import solar
from lcopt.readers.cells import as_list
from lcopt.readers.source import FileOptions, Source
from lcopt.readers.table import MOST_ROWS, Table, pooled
from lcopt.readers.time_columns import TimeColumns, given_clock
from lcopt.readers.times import TimeOptions, Times, choose_clock, read_times
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline, later, span

#: Each value of the option `repeats`, and what it does to the rows.
_MERGED = {
    "same": "and their readings, dropped",
    "first": "dropped in favour of the first",
    "last": "kept in place of the earlier ones",
    "mean": "averaged",
    "sum": "added up",
}

#: Each value of the option `gaps` that fills them, and how.
_FILLED = {
    "zero": "with zero",
    "hold": "with the reading before",
    "linear": "along a line between the readings on either side",
}


@dataclass(frozen=True, kw_only=True)
class RowOptions(FileOptions):
    """The options of `read_harvest` that do not depend on what the readings measure."""

    step: float | None = None
    time: Any = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    gaps: str = "refuse"
    max_gap: float | None = None
    repeats: str = "same"

    def __post_init__(self) -> None:
        checks.choice("gaps", self.gaps, ("refuse", *_FILLED))
        checks.choice("repeats", self.repeats, _MERGED)
        if self.max_gap is not None:
            checks.settle(self, max_gap=checks.number("max_gap", self.max_gap, "s", positive=True))
        checks.settle(self, step=self.clock.step)

    @cached_property
    def clock(self) -> TimeOptions:
        """The options for times, checked."""
        return TimeOptions.of(self.time_unit, self.date_order, self.timezone, self.step)


def warn_if_pooled(table: Table, used: Collection[int], stacklevel: int) -> None:
    """Warn, and add a note, if a column other than those `used` seems to label several sources."""
    if said := pooled(table, used):
        table.notes.append(said)
        warnings.warn(said, stacklevel=stacklevel + 1)


class Rows:
    """A table whose columns of time are known.

    Attributes:
        table: The table.
        columns: The columns that tell the time.
        defaults: The columns that the file's format prefers as the harvest.
        missing: The user's and the format's marks for a missing reading.
        gaps: What to do about gaps and missing readings.
    """

    def __init__(self, source: Source, options: RowOptions, *, several: bool = False) -> None:
        self._source, self._options, self._clock = source, options, options.clock
        self._form, self._times = solar.recognise(source), None
        self._group: NDArray[np.intp] | None = None  # which rows share a time, if any do
        self.missing, self.gaps = as_list(options.missing), options.gaps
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
            self.table = source.table(several=bool(several or options.time or options.time_unit))
        if self._times or options.time is False:
            self.columns = TimeColumns()
        elif options.time is None:
            self.columns = choose_clock(self.table, self._clock)
        else:
            self.columns = given_clock(self.table, options.time)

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
        """The time of the earliest row, s, on a clock without dates; else 0."""
        times = self._own_times()
        return 0.0 if times is None or times.start else times.origin + float(times.seconds.min())

    def _own_times(self) -> Times | None:
        if self._times is None and self.columns.indices:
            self._times = read_times(self.table, self.columns, self._clock)
        return self._times

    def timeline(
        self, *readings: int, amounts: str | None = None, lone: float | None = None
    ) -> Timeline:
        """Return the rows in the order of time, each time once.

        Args:
            readings: The columns that will be read.
            amounts: "energy" or "packets" if the readings add up.
            lone: The step, s, where neither the file nor the user gives one.
        """
        table, clock, form, way = self.table, self._clock, self._form, self._options.repeats
        if way == "sum" and not amounts:
            raise InputError("repeats is 'sum', but only each step's energies add up; use 'mean'.")
        used = [*self.columns.indices, *readings]
        table.load(used)
        times = self._own_times() or self._bare_times(readings[0], clock.step or lone)
        seconds, place = times.seconds, table.place
        if (group := self._repeats(times, readings, amounts)) is not None:
            self._group, kept = group, np.unique(group, return_index=True)[1]
            seconds, place = seconds[kept], lambda row: table.place(int(kept[row]))
            done, count = f"{',' * (way != 'same')} {_MERGED[way]}", group.size - kept.size
            table.notes.append(f"Rows that repeat a time{done}: {count:,}.")
        try:
            timeline = Timeline.of(
                seconds,
                times.start,
                place,
                step=clock.step or lone,
                max_gap=self._options.max_gap,
                no_leap_day=form is not None,
                remedy=self._other_clock(),
            )
        except InputError as error:
            naive = seconds.size > 1 and times.start and not times.start.tzinfo
            clocks = " If the clocks went back, set timezone, such as 'Europe/Rome'."
            remedy = f" {said}" if (said := pooled(table, used)) else clocks if naive else ""
            raise InputError(f"{error}{remedy}") from None
        if form is None:
            warn_if_pooled(table, used, stacklevel=3)
        table.notes.extend(timeline.notes)
        start = timeline.start
        if start and form:
            lead = solar.lead(self._source, form, start, timeline.usual, table.notes)
            start = later(start, -lead)
            table.notes.extend(solar.flag_notes(table, form, readings[0]))
        if start and start.tzinfo and (zone := clock.zone or table.zone):
            start = start.astimezone(zone)
        return dataclasses.replace(timeline, start=start)

    def readings(self, index: int, *, decibels: bool = True) -> Array:
        """Return a column in the file's order. It has NaN only where `gaps` is to fill them."""
        values = self.table.readings(index, self.missing, decibels=decibels)
        cells, lacking = self.table.cells(index), np.isnan(values)
        if lacking.all():
            raise InputError(f"{cells.name} has no readings; choose another column.")
        if self.gaps == "refuse":
            remedy = "Set gaps to 'zero', 'hold' or 'linear' to fill them."
            cells.refuse(lacking, f", so a reading is missing ({lacking.sum():,} in all). {remedy}")
        return values

    def in_order(self, timeline: Timeline, values: Array) -> Array:
        """Return a value for each of the table's rows as one for each row of `timeline`.

        Of the values that share a time, a missing one counts only if it is the only one.
        """
        if self._group is None:
            return timeline.in_order(values)
        groups, way = pd.Series(values).groupby(self._group), self._options.repeats
        way = "first" if way == "same" else way
        merged = groups.sum(min_count=1) if way == "sum" else groups.agg(way)
        return timeline.in_order(merged.to_numpy())

    def filled(
        self, timeline: Timeline, values: Array, *, meter: bool = False
    ) -> tuple[Array, Array]:
        """Return edges in s and the values between them, with no gap and no NaN left."""
        # A meter has counted through a gap, so the power before it is the mean over it.
        way = "hold" if meter and self.gaps != "refuse" else self.gaps
        edges, gaps, usual = timeline.edges, timeline.gaps, timeline.usual
        if gaps.size and way == "refuse":
            lost = edges[gaps[0] + 1] - edges[gaps[0]] - usual
            naive = timeline.start is not None and timeline.start.tzinfo is None
            clocks = " If the clocks went forward, set timezone." if naive and lost == 3600 else ""
            raise InputError(
                f"{timeline.describe_gap()} {self._other_clock()}{clocks} If readings are lacking, "
                "set gaps to 'zero', 'hold' or 'linear' to fill them; if each holds until the "
                "next, set max_gap to the longest time for which one does."
            )
        missing = int(np.isnan(values).sum())
        if gaps.size:
            edges, values = _open_gaps(timeline, values)
        lacking = np.isnan(values)
        if not lacking.any():
            return edges, values
        if lacking.all():
            raise InputError("No row has all of its readings; choose other columns.")
        self.table.notes.append(
            f"Filled {_FILLED[way]}: {missing:,} missing readings and {gaps.size:,} gaps in time, "
            f"{np.diff(edges)[lacking].sum() / (edges[-1] - edges[0]):.3%} of the record."
        )
        if way == "zero":
            return edges, np.where(lacking, 0.0, values)
        if way == "hold":  # Rows before the first reading take that one.
            return edges, pd.Series(values).ffill().bfill().to_numpy(copy=True)
        return edges, np.interp(edges[:-1], edges[:-1][~lacking], values[~lacking])

    def _repeats(
        self, times: Times, readings: tuple[int, ...], amounts: str | None
    ) -> NDArray[np.intp] | None:
        """Number the rows by their time, in the file's order; or return None if none are merged.

        Rows that go back in time otherwise are left alone. `amounts` is "energy" if the readings
        add up, or "packets" if equal ones are usual too.
        """
        table, way = self.table, self._options.repeats

        def refusal(row: int, remedy: str) -> InputError:
            remedy = f"{remedy} {self._other_clock(finer=True)}"
            remedy = pooled(table, [*self.columns.indices, *readings]) or remedy
            return InputError(f"The time repeats at {table.place(row)}. {remedy}")

        seconds, steps = times.seconds, np.diff(times.seconds)
        if (steps > 0).all() or (steps < 0).all():
            return None
        group = pd.factorize(seconds)[0]
        kept = np.unique(group, return_index=True)[1]
        again = kept[group] != np.arange(seconds.size)
        if not again.any():
            return None
        if kept.size == 1:
            raise refusal(
                1, "Every row has that time. If none has a time of its own, set time to false."
            )
        adjacent = np.append(False, steps == 0)
        differs = np.zeros(seconds.size, bool)
        columns = [table.readings(at, self.missing) for at in readings]
        for values in columns:
            first = values[kept[group]]
            differs |= (values != first) & ~(np.isnan(values) & np.isnan(first))
        # Downloads that overlap repeat a run of dated rows exactly. A clock that restarts does not.
        overlap = again & ~adjacent
        if overlap.any() and (times.start is None or differs[overlap].any() or way == "sum"):
            return None
        if (way == "same" or overlap.any()) and _clocks_went_back(times, again, overlap):
            return None
        if way == "same":
            add = ", or to 'sum' if each is an energy of its own" if amounts else ""
            if differs.any():
                raise refusal(
                    int(differs.argmax()),
                    "The readings differ. If they are of one source at one time, set repeats to "
                    f"'first', 'last' or 'mean'{add}.",
                )
            steady = amounts and (4 * again.sum() > again.size or np.ptp(columns[0]) == 0)
            if steady or amounts == "packets":
                raise refusal(
                    int(again.argmax()), f"Set repeats to 'first' if a row was logged twice{add}."
                )
        return group

    def _other_clock(self, *, finer: bool = False) -> str:
        """Return a sentence that names the columns of the time, for a message about their order."""
        if not self.columns.indices:
            return "Check the rows' times."
        also = ", or lacks fractions of a second" if finer else ""
        return (
            f"The time comes from {self.table.listing(sorted(self.columns.indices))}; if that is "
            f"not the clock{also}, set time to the right columns."
        )

    def _bare_times(self, index: int, step: float | None) -> Times:
        table = self.table
        if step is None:
            raise InputError(
                "No column is read as the time. Set step to the time between rows, or time to the "
                "column or columns that hold it."
            )
        if self.timed:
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


def _clocks_went_back(times: Times, again: NDArray[np.bool_], overlap: NDArray[np.bool_]) -> bool:
    """Whether an hour without a zone repeats on a night when daylight saving may end."""
    if times.start is None or times.start.tzinfo is not None:
        return False
    steps = np.abs(np.diff(times.seconds))
    hourly = steps.any() and np.median(steps[steps > 0]) == 3600
    late = times.seconds[again if hourly else overlap] + 3600  # Some clocks change at midnight.
    moments = pd.Timestamp(times.start) + pd.to_timedelta(late, "s")
    nights = (moments.day_of_week == 6) & (moments.hour < 5) & moments.month.isin((3, 4, 9, 10, 11))
    return bool(nights.any() and (hourly or nights.all() or nights.sum() > 3 * (~nights).sum()))


def _open_gaps(timeline: Timeline, power: Array) -> tuple[Array, Array]:
    """Put rows of NaN into each gap, at about the usual step."""
    edges, gaps, usual = timeline.edges, timeline.gaps, timeline.usual
    lengths = np.diff(edges)[gaps] - usual
    added = np.maximum(1, np.rint(lengths / usual))
    if power.size + added.sum() > MOST_ROWS:
        raise InputError(
            f"{timeline.describe_gap(int(lengths.argmax()))} Filling would pass the limit of "
            f"{MOST_ROWS:,} rows; check that time, or read the parts one by one."
        )
    counts = added.astype(np.int64)
    gap = np.repeat(np.arange(gaps.size), counts)
    within = np.arange(gap.size) - (np.cumsum(counts) - counts)[gap]
    starts = edges[gaps][gap] + usual + within * (lengths / counts)[gap]
    return np.insert(edges, gaps[gap] + 1, starts), np.insert(power, gaps[gap] + 1, np.nan)

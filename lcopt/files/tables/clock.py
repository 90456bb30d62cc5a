"""Which clock to follow, where several columns could be the time."""

from dataclasses import dataclass, replace

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables.dates import ORDERS
from lcopt.files.tables.table import Table
from lcopt.files.tables.time_columns import (
    TimeColumns,
    is_named_time,
    possible_clocks,
    unit_seconds,
)
from lcopt.files.tables.times import TimeOptions, read_times
from lcopt.system.checks import Array


@dataclass(frozen=True)
class _Trial:
    """A clock over the first rows.

    Attributes:
        columns: Its columns.
        seconds: Each row's time since the first, s.
        dated: Whether it gives dates.
    """

    columns: TimeColumns
    seconds: Array
    dated: bool

    @property
    def usual(self) -> float:
        """The median step, s; negative if the newest row is first."""
        return float(np.quantile(np.diff(self.seconds), 0.5, method="nearest"))

    @property
    def ordered(self) -> bool:
        """Whether nearly every row moves on in the same direction."""
        return bool(np.mean(np.diff(self.seconds) * self.usual > 0) >= 0.75)

    @property
    def regular(self) -> bool:
        """Whether nearly every step is the usual one."""
        return bool(np.mean(np.abs(np.diff(self.seconds) / self.usual - 1) <= 0.01) >= 0.75)

    def agrees(self, other: "_Trial") -> bool:
        """Whether two clocks differ by no more than an offset, rounding and drift."""
        step = min(abs(self.usual), abs(other.usual))
        slack = max(step / 2, min(step, 1.0)) + 0.01 * np.abs(self.seconds)
        return bool((np.abs(self.seconds - other.seconds) <= slack).all())


def choose_clock(table: Table, options: TimeOptions) -> TimeColumns:
    """Return the columns that are named as the time and are regular, or ask if two disagree."""
    clocks = possible_clocks(table)
    # The user's unit is not meant for a number that states another.
    clocks.sort(key=lambda clock: _contradicts(table, clock, options.unit))
    if len(clocks) < 2 or len(table.sample[0]) < 3:
        return clocks[0] if clocks else TimeColumns()
    head = table.head()
    trials = [_try(head, clock, options, first=clock is clocks[0]) for clock in clocks]
    if trials[0] is None and is_named_time(table, clocks[0]):
        return clocks[0]  # Reading it says what is wrong with it.
    fit = [trial for trial in trials if trial and trial.ordered]
    fit = [trial for trial in fit if is_named_time(table, trial.columns)] or fit
    if not fit:
        return clocks[0]
    best = min(fit, key=lambda trial: (not trial.dated, not trial.regular))
    rivals = [t for t in fit if not t.agrees(best) and (t.regular or not best.regular)]
    if rivals:
        choices = " or ".join(_as_option(table, trial.columns) for trial in (best, *rivals))
        raise InputError(
            f"Several columns could be the time, and they disagree. Set time to {choices}, "
            "whichever says when each reading was taken."
        )
    return best.columns


def _contradicts(table: Table, columns: TimeColumns, unit: float | str | None) -> bool:
    count = columns.parts.get("count")
    return bool(unit) and count is not None and unit_seconds(table, count) not in (None, unit)


def _try(head: Table, columns: TimeColumns, options: TimeOptions, *, first: bool) -> _Trial | None:
    """Read a clock's first rows, in the order of day and month that suits them best."""
    options = replace(options, step=None, unit=options.unit if first else None)
    found = []
    for order in (options.order, *(() if options.order else ORDERS)):
        try:
            times = read_times(head, columns, replace(options, order=order))
        except InputError:
            continue
        found.append(_Trial(columns, times.seconds, times.start is not None))
        if order == options.order:
            break
    return min(found, key=lambda trial: np.ptp(trial.seconds), default=None)


def _as_option(table: Table, columns: TimeColumns) -> str:
    """Return a clock as the value of the option `time`."""
    names = [
        name if (name := table.names[at]) and table.names.count(name) == 1 else at + 1
        for at in columns.indices
        if at != columns.zone
    ]
    return repr(names[0] if len(names) == 1 else names)

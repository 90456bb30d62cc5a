"""Rows that have the same time: dropped if they hold the same reading, or merged as asked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.files.tables.times import Times
from lcopt.system.checks import Array

WAYS = ("same", "first", "last", "mean", "sum")

_DONE = {
    "same": "and their readings, dropped",
    "first": "dropped in favour of the first",
    "last": "kept in place of the earlier ones",
    "mean": "averaged",
    "sum": "added up",
}


@dataclass(frozen=True)
class Repeats:
    """Which rows share a time.

    Attributes:
        kept: The first row with each time, in the file's order.
        group: For each row, its place in `kept`.
        way: One of `WAYS`.
    """

    kept: NDArray[np.intp]
    group: NDArray[np.intp]
    way: str

    @property
    def note(self) -> str:
        """What is done, as a sentence."""
        count = self.group.size - self.kept.size
        return f"Rows that repeat a time{',' * (self.way != 'same')} {_DONE[self.way]}: {count:,}."

    def merge(self, values: Array) -> Array:
        """Return one value for each time. A missing one counts only if it is the only one."""
        groups = pd.Series(values).groupby(self.group)
        if self.way == "sum":
            return groups.sum(min_count=1).to_numpy()
        return groups.agg("first" if self.way == "same" else self.way).to_numpy()


def find_repeats(
    times: Times,
    readings: Callable[[], list[Array]],
    way: str,
    amounts: str | None,
    refusal: Callable[[int, str], InputError],
) -> Repeats | None:
    """Return the rows to merge, or None. Rows that go back in time otherwise are left alone.

    Args:
        times: The rows' times.
        readings: Returns the columns that are read.
        way: One of `WAYS`.
        amounts: "energy" if the readings add up, or "packets" if equal ones are usual too.
        refusal: Makes the error for a row whose time repeats, from the remedy.
    """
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
    for values in readings():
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
        steady = amounts and (4 * again.sum() > again.size or np.ptp(readings()[0]) == 0)
        if steady or amounts == "packets":
            raise refusal(
                int(again.argmax()), f"Set repeats to 'first' if a row was logged twice{add}."
            )
    return Repeats(kept, group, way)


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

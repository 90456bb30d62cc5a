"""Time without readings: refused with its place, or filled in the way that the user chose."""

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables.numbers import Cells
from lcopt.files.tables.table import MOST_ROWS
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline

WAYS = ("refuse", "zero", "hold", "linear")

_DONE = {
    "zero": "with zero",
    "hold": "with the reading before",
    "linear": "along a line between the readings on either side",
}


def refuse_missing(cells: Cells, values: Array, way: str) -> None:
    """Refuse a column's missing readings, which are NaN, unless `way` fills them."""
    lacking = np.isnan(values)
    if lacking.all():
        raise InputError(f"{cells.name} has no readings; choose another column.")
    if lacking.any() and way == "refuse":
        raise InputError(
            f"{cells.quote(int(lacking.argmax()))}, so a reading is missing "
            f"({lacking.sum():,} in all). Set gaps to 'zero', 'hold' or 'linear' to fill them."
        )


def fill_gaps(
    timeline: Timeline, power: Array, way: str, notes: list[str], clock: str
) -> tuple[Array, Array]:
    """Return edges in s and the power between them in W, with no gap and no NaN left.

    `clock` is a sentence on where the times come from.
    """
    edges, gaps, usual = timeline.edges, timeline.gaps, timeline.usual
    if gaps.size and way == "refuse":
        lost = edges[gaps[0] + 1] - edges[gaps[0]] - usual
        naive = timeline.start is not None and timeline.start.tzinfo is None
        clocks = " If the clocks went forward, set timezone." if naive and lost == 3600 else ""
        raise InputError(
            f"{timeline.describe_gap()} {clock}{clocks} If readings are lacking, set gaps to "
            "'zero', 'hold' or 'linear' to fill them; if each holds until the next, set max_gap to "
            "the longest time for which one does."
        )
    missing = int(np.isnan(power).sum())
    if gaps.size:
        edges, power = _open_gaps(timeline, power)
    lacking = np.isnan(power)
    if not lacking.any():
        return edges, power
    if lacking.all():
        raise InputError("No row has all of its readings; choose other columns.")
    notes.append(
        f"Filled {_DONE[way]}: {missing:,} missing readings and {gaps.size:,} gaps in time, "
        f"{np.diff(edges)[lacking].sum() / (edges[-1] - edges[0]):.3%} of the record."
    )
    known = np.flatnonzero(~lacking)
    if way == "zero":
        return edges, np.where(lacking, 0.0, power)
    if way == "hold":
        before = np.searchsorted(known, np.arange(power.size), side="right") - 1
        return edges, power[known[np.maximum(before, 0)]]
    return edges, np.interp(edges[:-1], edges[known], power[known])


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

"""A harvest from a weather file or a logger's export."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike
from lcopt.files.tables import labels, solar
from lcopt.files.tables.gaps import WAYS, fill_gaps
from lcopt.files.tables.harvest_columns import Wishes, choose_columns
from lcopt.files.tables.power import Conversion, read_power
from lcopt.files.tables.source import opened
from lcopt.files.tables.table import Table
from lcopt.files.tables.time_columns import TimeColumns, find_time_columns
from lcopt.files.tables.times import TimeOptions, Times, read_times
from lcopt.system import checks
from lcopt.system.harvest import Trace, on_equal_steps
from lcopt.times.timeline import Timeline, later, span

_DISORDER = (
    "If the clocks went back, set timezone, such as 'Europe/Rome'. Otherwise mend the rows, set "
    "time to other columns, or set time to false and give step."
)


def read_harvest(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    area: float | None = None,
    efficiency: float | None = None,
    step: float | None = None,
    current: str | int | None = None,
    current_unit: str | None = None,
    load: float | None = None,
    cumulative: bool | None = None,
    time: str | int | Sequence[str | int] | Literal[False] | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    gaps: str = "refuse",
    max_gap: float | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    negatives: str = "small",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Trace:
    """Read harvested power from a table, an xlsx workbook or a solar weather file.

    TMY2, TMY3, EPW, PVGIS, NSRDB, SURFRAD and MIDC files are recognised by content, and need only
    `area` and `efficiency`. What a file leaves open is refused with the option that settles it.

    Args:
        path: The file.
        column: The harvest's column: its name, a unique part of that, or its position from 1.
        unit: The column's unit, if the file gives none: "mW", "dBm", "Wh", "W/m^2", "V" and so on.
        area: The panel's area, m², for a unit such as W/m².
        efficiency: The share of the readings that is harvested, from 0 to 1.
        step: The trace's step, s. Rows without times are this far apart; others are resampled.
        current: The column of the current that goes with a voltage.
        current_unit: Its unit, if the file gives none.
        load: The resistance that a voltage was measured across, Ω.
        cumulative: Whether a column of energy is a running total.
        time: The column or columns of the time, or False to ignore the file's times.
        time_unit: The unit of a time that is a number: "s", "ms", "us", "ns", "min", "h", "d",
            "hhmm", "hhmmss" or "excel"; or "mm:ss" for a stopwatch.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        timezone: The zone of times that name none, such as "Europe/Rome" or "UTC+1".
        gaps: "refuse" gaps and missing readings, or fill them: "zero", "hold" or "linear".
        max_gap: The longest time between rows that is no gap, s.
        missing: Numbers or words that stand for no reading, beyond the usual ones such as −9999.
        negatives: "small" sets negative readings to zero only if they are small; "zero" always.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The text's encoding, such as "cp1251", if the guess is wrong.
        sheet: A workbook's sheet, by name or by position from 1.

    Returns:
        The power at equal steps. Its `notes` say what was decided.

    Raises:
        InputError: The file cannot be read, or not in one way only.
    """
    area, load = _positive("area", area, "m^2"), _positive("load", load, "ohm")
    max_gap = _positive("max_gap", max_gap, "s")
    if efficiency is not None:
        efficiency = checks.fraction("efficiency", efficiency, positive=True)
    if cumulative is not None and not isinstance(cumulative, bool):
        raise InputError(f"cumulative is {cumulative!r}; give true or false.")
    clock = TimeOptions.of(time_unit, date_order, timezone, step)
    wishes = Wishes(
        column=column,
        unit=None if unit is None else labels.given_unit("unit", unit),
        current=current,
        current_unit=(
            None if current_unit is None else labels.given_unit("current_unit", current_unit)
        ),
        load=load,
        area=area,
    )
    marks = [] if missing is None else missing if isinstance(missing, list | tuple) else [missing]
    conversion = Conversion(
        area=area,
        efficiency=efficiency,
        load=load,
        cumulative=cumulative,
        missing=list(marks),
        negatives=checks.choice("negatives", negatives, ("small", "zero")),
        gaps=checks.choice("gaps", gaps, WAYS),
    )
    with opened(path, decimal, encoding, sheet) as source:
        times, defaults = None, []
        if form := solar.recognise(source):
            table, times = solar.read_solar(source, form)
            times = times if time is None else None
            defaults = form.default_columns(table)
            conversion.missing.extend(form.marks)
            if times is None and clock.zone is None:
                clock = dataclasses.replace(clock, zone=solar.stated_zone(source, form))
        else:
            several = bool(time or time_unit or current or column in (2, "2"))
            table = source.table(several=several, missing=missing)
        columns = TimeColumns() if times else find_time_columns(table, time)
        main, other = choose_columns(table, columns.indices, defaults, wishes)
        table.load([*columns.indices, main.index, *([other.index] if other else [])])
        if times is None and columns.indices:
            times = read_times(table, columns, clock)
        if times is None:
            times = _bare_times(table, main.index, clock.step)
            _refuse_total(table, main.index, missing)
        timeline = Timeline.of(
            times.seconds,
            times.start,
            table.place,
            step=clock.step,
            max_gap=max_gap,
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
        power = read_power(table, main, other, timeline, conversion)
        # A meter has counted through a gap, so the power before it is the mean over it.
        way = "hold" if cumulative and gaps != "refuse" else gaps
        edges, power = fill_gaps(timeline, power, way, table.notes)
        notes = (*source.notes, *table.notes)
        return on_equal_steps(edges, power, timeline.usual, clock.step, start, notes)


def _positive(option: str, value: float | None, unit: str) -> float | None:
    return None if value is None else checks.number(option, value, unit, positive=True)


def _refuse_total(table: Table, index: int, missing: Any) -> None:
    """Refuse a spreadsheet's sum, which without times or a label looks like one more reading."""
    values = np.nan_to_num(table.readings(index, missing))
    # A few round numbers, such as 1, 2, 3 and 6, add up by chance.
    if np.unique(values[:-1]).size >= 5 and 0 < values[-1] < 1e30:
        with np.errstate(over="ignore", invalid="ignore"):
            is_sum = abs(values[:-1].sum() / values[-1] - 1) < 1e-6
        if is_sum:
            raise InputError(
                f"{table.cells(index).quote(values.size - 1)}, the sum of the rows above it. "
                "Delete it if it is a total; if it is a reading, give the rows times."
            )


def _bare_times(table: Table, index: int, step: float | None) -> Times:
    if step is None:
        raise InputError(
            "No column is read as the time. Set step to the time between rows, or time to the "
            "column or columns that hold it."
        )
    table.notes.append(f"The rows have no times, and are taken to be {span(step)} apart.")
    rows = sum(block.count("\n") + 1 for block in table.cells(index).blocks)
    return Times(np.arange(rows, dtype=np.float64) * step)

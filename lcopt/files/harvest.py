"""A harvest from a weather file or a logger's export."""

from collections.abc import Sequence
from typing import Literal

from lcopt.files.atomic import PathLike
from lcopt.files.tables.gaps import fill_gaps
from lcopt.files.tables.harvest_columns import Wishes, choose_columns
from lcopt.files.tables.power import read_power
from lcopt.files.tables.rows import RowOptions, Rows
from lcopt.files.tables.source import opened
from lcopt.system.harvest import Trace, on_equal_steps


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
    wishes = Wishes.of(
        column=column,
        unit=unit,
        current=current,
        current_unit=current_unit,
        load=load,
        area=area,
        efficiency=efficiency,
        cumulative=cumulative,
        negatives=negatives,
    )
    how = RowOptions(
        step=step,
        time=time,
        time_unit=time_unit,
        date_order=date_order,
        timezone=timezone,
        gaps=gaps,
        max_gap=max_gap,
        missing=missing,
    )
    with opened(path, decimal, encoding, sheet) as source:
        rows = Rows(source, how, several=wishes.several)
        columns = choose_columns(rows.table, rows.columns.indices, rows.defaults, wishes)
        timeline = rows.timeline(*(each.index for each in columns))
        power = read_power(rows, columns, timeline, wishes, gaps)
        # A meter has counted through a gap, so the power before it is the mean over it.
        way = "hold" if cumulative and gaps != "refuse" else gaps
        edges, power = fill_gaps(timeline, power, way, rows.table.notes)
        return on_equal_steps(edges, power, timeline.usual, how.step, timeline.start, rows.notes)

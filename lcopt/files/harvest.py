"""A harvest from a weather file or a logger's export."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from lcopt.files.atomic import PathLike
from lcopt.files.tables.harvest_columns import Wishes, choose_columns
from lcopt.files.tables.power import read_power
from lcopt.files.tables.rows import RowOptions, Rows
from lcopt.files.tables.source import opened
from lcopt.system.harvest import Trace, on_equal_steps


def read_harvest(
    path: PathLike | pd.DataFrame,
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
    where: Mapping[Any, Any] | None = None,
    voltage: float | None = None,
    luminous_efficacy: float | None = None,
    repeats: str = "same",
) -> Trace:
    """Read harvested power from a logger's file, a solar weather file or a DataFrame.

    A file may be text, xlsx, JSON, JSON Lines, `.mat`, `.npy` or `.npz`, alone or in a gzip or zip
    archive. TMY2, TMY3, EPW, PVGIS, NSRDB, SURFRAD, SRML and MIDC files are recognised by content,
    and need only `area` and `efficiency`. What a file leaves open is refused with the option that
    settles it.

    Args:
        path: The file, or a pandas DataFrame, whose index counts as its last column.
        column: The harvest's column: its name, a unique part of that, or its position from 1.
        unit: The column's unit, if the file gives none: "mW", "dBm", "Wh", "W/m^2", "V", "mA",
            "lux" and so on, perhaps with a factor, as in "0.1 W".
        area: The panel's area, m², for a unit such as W/m².
        efficiency: The share of the readings that is harvested, from 0 to 1.
        step: The trace's step, s. Rows without times are this far apart; others are resampled.
        current: The column of the current that goes with a voltage.
        current_unit: Its unit, if the file gives none.
        load: The resistance that a voltage was measured across, or a current through, Ω.
        cumulative: Whether a column of energy is a running total.
        time: The column or columns of the time, or False to ignore the file's times.
        time_unit: The unit of a time that is a number: "s", "ms", "us", "ns", "min", "h", "d",
            "hhmm", "hhmmss" or "excel"; or "mm:ss" for a stopwatch.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        timezone: The zone of times that name none, such as "Europe/Rome" or "UTC+1".
        gaps: "refuse" gaps and missing readings, or fill them: "zero", "hold" or "linear".
        max_gap: The longest time between rows that is no gap, s.
        missing: Numbers or words that stand for no reading, beyond the usual ones such as −9999.
        negatives: "small" sets negative readings to zero only if they are small; "zero" always;
            "flip" reverses the sign first, for a meter that counts the harvest as negative.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The text's encoding, such as "cp1251", if the guess is wrong.
        sheet: The table, in a file that has several: a workbook's sheet or a zip's file, by name
            or by position from 1, or the name of a JSON list or of an array.
        where: The rows to read, as columns with the value (or list of values) that each must
            have, such as `{"node": "A"}`.
        voltage: The fixed voltage at which a column of current flowed, V.
        luminous_efficacy: The light's lumens for each watt, lm/W, for a column in lux.
        repeats: What to do with rows that share a time. "same" drops them if their readings are
            equal, and refuses others. "first" and "last" keep one, in the file's order; "mean"
            averages them, and "sum" adds up energies.

    Returns:
        The power at equal steps. Its `notes` say what was decided.

    Raises:
        InputError: The file cannot be read, or not in one way only.

    Examples:
        >>> import pandas as pd
        >>> import lcopt
        >>> log = pd.DataFrame({"time (s)": [0, 60, 120], "current (mA)": [1.0, 2.0, 4.0]})
        >>> lcopt.read_harvest(log, voltage=3.0)
        Trace(3 steps of 60 s, 1.26 J)
    """
    wishes = Wishes.of(
        column=column,
        unit=unit,
        current=current,
        current_unit=current_unit,
        load=load,
        voltage=voltage,
        luminous_efficacy=luminous_efficacy,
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
        repeats=repeats,
        missing=missing,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        where=where,
    )
    with opened(path, how, column, current, time) as source:
        rows = Rows(source, how, several=wishes.several)
        columns = choose_columns(rows.table, rows.columns.indices, rows.defaults, wishes)
        indices = [each.index for each in columns]
        timeline = rows.timeline(*indices, amounts=wishes.amounts(columns[0]))
        power = read_power(rows, columns, timeline, wishes)
        edges, power = rows.filled(timeline, power, meter=bool(cumulative))
        return on_equal_steps(edges, power, timeline.usual, how.step, timeline.start, rows.notes)

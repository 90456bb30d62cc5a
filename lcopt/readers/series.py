"""Series in time from files: a harvest, and a scenario's path gain, sleep load and packets.

Each reader takes the options in `RowOptions`, as `read_harvest` describes them.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from lcopt.errors import InputError
from lcopt.readers.channel import choose_column, gains_in
from lcopt.readers.power import ColumnOptions, choose_columns, read_energy, read_power
from lcopt.readers.rows import RowOptions, Rows
from lcopt.readers.source import opened
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, on_equal_steps
from lcopt.system.packets import Packets
from lcopt.system.per_frame import Timed
from lcopt.times.timeline import Timeline, seconds_between, span
from lcopt.write import PathLike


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
    given = dict(locals())
    wanted = ColumnOptions.of(**_fields_in(given, ColumnOptions))
    how = RowOptions(**_fields_in(given, RowOptions))
    with opened(path, how, column, current, time) as source:
        rows = Rows(source, how, several=wanted.several)
        columns = choose_columns(rows.table, rows.columns.indices, rows.defaults, wanted)
        indices = [each.index for each in columns]
        timeline = rows.timeline(*indices, amounts=wanted.amounts(columns[0]))
        power = read_power(rows, columns, timeline, wanted)
        edges, power = rows.filled(timeline, power, meter=bool(cumulative))
        return on_equal_steps(edges, power, timeline.usual, how.step, timeline.start, rows.notes)


def keywords(reader: Callable[..., Any]) -> list[str]:
    """Return the options that a user may set for a reader of files."""
    own = list(inspect.signature(reader).parameters)[1:]
    shared = [field.name for field in dataclasses.fields(RowOptions)] if "options" in own else []
    # A packet's row says when it came, so the time between two is never a gap.
    hidden = ("options", "origin", *(["max_gap"] if reader is read_packets else []))
    return [name for name in own + shared if name not in hidden]


def start_of(path: PathLike, **options: Any) -> float:
    """Return when the harvest that these options read starts, s, on a clock without dates."""
    how = RowOptions(**_fields_in(options, RowOptions))
    with opened(path, how, options.get("column"), options.get("current"), how.time) as source:
        return Rows(source, how, several=options.get("column") in (2, "2")).origin


def read_path_gain(
    path: PathLike,
    *,
    column: str | int | None = None,
    quantity: str | None = None,
    unit: str | None = None,
    transmit_power: float | None = None,
    noise_power: float | None = None,
    origin: Callable[[], float] = float,
    **options: Any,
) -> Timed | Array:
    """Return a column of path loss, gain, RSSI or SNR as linear power gains in time.

    The arguments are those of `read_channel`. Rows with no times and no `step` give an array, with
    one gain for each frame. For times without dates, `origin` returns when the harvest starts on
    their clock, s.
    """
    how = RowOptions(**options)
    with opened(path, how, column, how.time) as source:
        rows = Rows(source, how, several=column in (2, "2"))
        table = rows.table
        index = choose_column(table, column, quantity, rows.columns.indices)
        timeline = rows.timeline(index, lone=None if rows.timed else 1.0)
        values = rows.readings(index)
        powers = {"transmit_power": transmit_power, "noise_power": noise_power}
        gains, _ = gains_in(table, index, values, quantity, unit, lost="outage", **powers)
        gains = rows.in_order(timeline, np.where(np.isnan(values), np.nan, gains))
        return _series(rows, timeline, gains, origin)


def read_load(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    voltage: float | None = None,
    current: str | int | None = None,
    current_unit: str | None = None,
    cumulative: bool | None = None,
    negatives: str = "small",
    origin: Callable[[], float] = float,
    **options: Any,
) -> Timed | Array:
    """Return a column of power, of energy, or of current at a `voltage` in V, as W in time.

    The arguments are those of `read_harvest`, and times are taken as in `read_path_gain`.
    """
    given, how = dict(locals()), RowOptions(**options)
    wanted = ColumnOptions.of(role="load", **_fields_in(given, ColumnOptions))
    with opened(path, how, column, current, how.time) as source:
        rows = Rows(source, how, several=wanted.several)
        columns = choose_columns(rows.table, rows.columns.indices, [], wanted)
        if columns[0].unit.kind == "energy" and not rows.timed:
            raise InputError("The load is an energy, but the rows have no times; set step or time.")
        timeline = rows.timeline(
            *(each.index for each in columns),
            amounts=wanted.amounts(columns[0]),
            lone=None if rows.timed else 1.0,
        )
        power = read_power(rows, columns, timeline, wanted)
        return _series(rows, timeline, power, origin, meter=bool(cumulative))


def read_packets(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    end: float | datetime | None = None,
    efficiency: float | None = None,
    **options: Any,
) -> Packets:
    """Return a column of energy as packets, each of which arrives at its row's time.

    `end` is when the last frame ends: a datetime if the rows have dates, or else s on the file's
    clock. It may be left out if the packets come at equal steps. Rows with no times and no `step`
    give one packet for each of the link's frames.
    """
    how = RowOptions(**options, max_gap=1e30)
    wanted = ColumnOptions.of(role="packets", column=column, unit=unit, efficiency=efficiency)
    if how.gaps not in ("refuse", "zero"):
        raise InputError(f"gaps is {how.gaps!r}, but a missing packet can only be 'zero'.")
    with opened(path, how, column, how.time) as source:
        rows = Rows(source, how, several=wanted.several)
        main = choose_columns(rows.table, rows.columns.indices, [], wanted)[0]
        if how.step and rows.columns.indices and "count" not in rows.columns.parts:
            raise InputError("step is set, but the packets have times of their own; leave it out.")
        timeline = rows.timeline(main.index, amounts="packets", lone=1.0)
        energy = np.nan_to_num(read_energy(rows, main, timeline, wanted))
        if not rows.timed:
            return Packets(energy, end=end, notes=rows.notes)
        times = timeline.seconds + rows.origin
        return Packets(energy, times, _end(rows, timeline, end), timeline.start, rows.notes)


def _fields_in(given: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Return those of the `given` arguments that are fields of the dataclass `kind`."""
    return {each.name: given[each.name] for each in dataclasses.fields(kind) if each.name in given}


def _series(
    rows: Rows, timeline: Timeline, values: Array, origin: Callable[[], float], meter: bool = False
) -> Timed | Array:
    edges, values = rows.filled(timeline, values, meter=meter)
    if not rows.timed:
        return checks.read_only(values)
    if timeline.start is None and rows.columns.indices:
        edges = edges + (rows.origin - origin())
    return Timed(checks.read_only(values), checks.read_only(edges), timeline.start)


def _end(rows: Rows, timeline: Timeline, end: float | datetime | None) -> float:
    """Return when the last frame ends, s on the clock of the packets' times."""
    start, steps = timeline.start, np.diff(timeline.seconds)
    if end is None:
        if not steps.size or np.ptp(steps) > 2e-3 * timeline.usual:
            raise InputError(
                "The packets do not come at equal steps, so nothing shows how long the last frame "
                "is. Set end to the time at which it ends."
            )
        rows.table.notes.append(f"The last frame lasts {span(timeline.usual)}, like the others.")
        return float(timeline.edges[-1]) + rows.origin
    if isinstance(end, datetime) != (start is not None):
        wanted = "a date and time" if start else "a time in s, on the file's clock"
        raise InputError(f"end is {end}, which is not like the packets' times; give {wanted}.")
    if start is None or not isinstance(end, datetime):
        return checks.real("end", end, "s")
    if end.tzinfo and not start.tzinfo:
        raise InputError("end has a time zone, but the packets have none; set timezone too.")
    return seconds_between(start, end if end.tzinfo else end.replace(tzinfo=start.tzinfo))

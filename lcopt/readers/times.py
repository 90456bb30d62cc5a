"""The time of each row, and which clock to follow where several columns could tell it."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo

import numpy as np

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.cells import (
    DAY,
    ORDERS,
    SECOND,
    Cells,
    Integers,
    Stamps,
    as_datetime,
    full_year,
    instants,
    is_zone,
    order_in,
    parse_stamps,
    wall_clock,
    zone_in,
    zone_of,
)
from lcopt.readers.table import Table, join
from lcopt.readers.time_columns import (
    MIDNIGHT,
    TimeColumns,
    fraction_unit,
    is_named_time,
    possible_clocks,
    unit_seconds,
)
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.timeline import later

_HOUR = r"h[or]|hh\b|heure|stu"
_CODES = ("hhmm", "hhmmss", "mm:ss", "excel")
#: A bare number is taken for a Unix time only if it lies between 2000 and 2040.
_EPOCH = (946_684_800, 2_208_988_800)
_EXCEL_1970 = 25569
_UNIT_NAMES = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1: "s", 60: "min", 3600: "h", 86400: "days"}


@dataclass(frozen=True)
class Times:
    """When each row begins.

    Attributes:
        seconds: Since the first row, s, shape (rows,).
        start: The first row's date and time, if the file tells them.
        origin: The first row's elapsed time, s, if the file counts one.
    """

    seconds: Array
    start: datetime | None = None
    origin: float = 0.0

    @classmethod
    def of(cls, nanoseconds: Integers, zone: tzinfo | None) -> "Times":
        """Return the times of instants that are counted from 1970."""
        return cls((nanoseconds - nanoseconds[0]) / SECOND, as_datetime(nanoseconds[0], zone))


@dataclass(frozen=True)
class TimeOptions:
    """The user's options for times, checked. `unit` is a length in s, or one of `_CODES`."""

    unit: float | str | None
    order: str | None
    zone: tzinfo | None
    step: float | None

    @classmethod
    def of(
        cls, unit: str | None, order: str | None, zone: str | None, step: float | None
    ) -> "TimeOptions":
        """Check the options `time_unit`, `date_order`, `timezone` and `step`."""
        size = None
        if unit is not None:
            size = labels.tick_in(str(unit)) or checks.choice(
                "time_unit", str(unit).lower(), ("s", "ms", "us", "ns", "min", "h", "d", *_CODES)
            )
        place = zone if zone is None or isinstance(zone, tzinfo) else zone_of(str(zone))
        if zone is not None and place is None:
            raise InputError(
                f"timezone is {zone!r}; give a name such as 'Europe/Rome' or an offset such as "
                "'UTC+1'."
            )
        return cls(
            size,
            None if order is None else checks.choice("date_order", order, ORDERS),
            place,
            None if step is None else checks.number("step", step, "s", positive=True),
        )


def read_times(table: Table, columns: TimeColumns, options: TimeOptions) -> Times:
    """Return the rows' times, and add what was decided to the table's notes."""
    if (index := columns.parts.get("fraction")) is None:
        return _whole_times(table, columns, options)
    parts = {part: at for part, at in columns.parts.items() if at != index}
    size = fraction_unit(table, index) or 1.0
    if size == 1 and isinstance(options.unit, float) and "count" not in parts:
        size, options = options.unit, replace(options, unit=None)
    if "count" in parts and not options.unit:
        options = replace(options, unit=1.0)
    times = _whole_times(table, replace(columns, parts=parts), options)
    extra = _numbers(table, index) * size
    remedy = "Set time_unit to its unit, such as 'ms'" if size == 1 else "Mend it"
    why = f", which is no part of a second. {remedy}."
    table.cells(index).refuse((extra < 0) | (extra >= 1), why)
    table.notes.append(f"Parts of a second come from {table.label(index)}.")
    start = times.start and later(times.start, extra[0])
    return Times(np.round(times.seconds + extra - extra[0], 9), start, times.origin + extra[0])


def _whole_times(table: Table, columns: TimeColumns, options: TimeOptions) -> Times:
    if "count" in columns.parts:
        return _from_count(table, columns.parts["count"], options)
    header = " ".join(map(table.heading, columns.indices))
    table.notes.append(f"The time comes from {table.listing(sorted(columns.indices))}.")
    parts = {part: _numbers(table, at) for part, at in columns.parts.items()}
    if columns.text:
        found = parse_stamps(_as_one(table, columns.text))
    else:
        found = Stamps(next(iter(parts.values())).size)
    if columns.zone is not None:
        found.set_zones(slice(None), list(table.cells(columns.zone)))
    for part in sorted(parts.keys() & {"minute", "second"}):
        table.cells(columns.parts[part]).refuse(
            (parts[part] < 0) | (parts[part] >= 61),
            f", which is no {part} of a clock. Set time to the column or columns that hold the "
            "time.",
        )
    if "hour" in parts:
        found.clock += _time_of_day(table, columns, parts, options.unit)
    if "serial" in parts:
        odd = (parts["serial"] < 2e4) | (parts["serial"] > 6e4)
        why = ", which is no date. Mend it, or set time to other columns."
        table.cells(columns.parts["serial"]).refuse(odd, why)
        found.date[0], found.date[1:] = 1970, 1
        found.clock += (parts["serial"].astype(np.int64) - _EXCEL_1970) * DAY
    if not found.date.any() and not _set_date(found, parts):
        return _without_date(table, columns, found, parts, options)
    order = options.order or order_in(header)
    shown = columns.text or sorted(columns.parts.values())
    wall = wall_clock(found, order, lambda row: table.cells(*shown).quote(row), table.notes)
    if parts.keys() >= {"month", "day"} and "year" not in parts:
        return Times((wall - wall[0]) / SECOND)
    zone = zone_in(header)
    return Times.of(*instants(wall, found, zone, options.zone, table.notes))


def _as_one(table: Table, columns: list[int]) -> Cells:
    """Join a date and a clock, without the midnight that the date may have of its own."""
    joined = table.cells(*columns)
    if len(columns) == 1 or table.kinds[columns[0]] != "stamp":
        return joined
    date = [MIDNIGHT.sub("", block) for block in table.cells(columns[0]).blocks]
    return replace(joined, blocks=join([date, table.cells(*columns[1:]).blocks]))


def _numbers(table: Table, index: int) -> Array:
    values = table.numbers(index)
    why = "; give every row a time, or delete the row."
    table.cells(index).refuse(~(np.abs(values) < 1e20), why)
    return values


def _set_date(found: Stamps, parts: dict[str, Array]) -> bool:
    """Store a date that is split over columns, if there is one."""
    whole = {part: np.clip(values, -1, 9999).astype(np.int64) for part, values in parts.items()}
    if "month" in whole and ("day" in whole or "doy" not in whole):
        month, day = whole["month"], whole.get("day", np.ones_like(whole["month"]))
        if "year" in whole:
            year = full_year(whole["year"])
        else:
            turns = np.concatenate([[0], np.cumsum(np.diff(month) == -11)])
            leap_day = (month == 2) & (day == 29)
            year = turns + (2004 - turns[leap_day.argmax()] if leap_day.any() else 2001)
        found.date[:] = year, month, day
        return True
    if "year" in whole and (part := "doy" if "doy" in whole else "day") in whole:
        found.date[0], found.date[1:] = full_year(whole["year"]), 1
        found.clock += np.rint((np.clip(parts[part], 0, 367) - 1) * 86400e3).astype(int) * 10**6
        return True
    return False


def _time_of_day(
    table: Table, columns: TimeColumns, parts: dict[str, Array], unit: float | str | None
) -> Integers:
    """Return the time since midnight, ns, from an hour that may be written as HHMM."""
    index, value = columns.parts["hour"], parts["hour"]
    name, whole = table.heading(index).lower(), bool((value == np.rint(value)).all())
    padded = {len(cell) for cell in table.sample[index] if re.match(r"0\d", cell)}
    alone = len(columns.indices) == 1
    dotted = all(re.fullmatch(r"\d\d?\.[0-5]\d", cell) for cell in table.sample[index])
    if dotted and "minute" not in parts and unit in (None, "hhmm"):
        # 06.30 is half past six if the steps are more even that way.
        code = np.rint(value * 100)
        spread = [np.unique(np.diff(x)).size for x in (code // 100 * 60 + code % 100, code)]
        if unit or whole or spread[0] < spread[1]:
            value, unit = code, "hhmm"
    if unit is None and "minute" in parts:
        unit = 3600.0
    elif unit is None and ("hhmmss" in name or padded == {6}):
        unit = "hhmmss"
    elif unit is None:
        unit = unit_seconds(table, index) or (3600.0 if re.match(_HOUR, name) else None)
        coded = re.search(r"hh:?mm|hrmn|hour.?min", name) or padded == {4}
        # Hours that run on past 24 go up one by one, or have no date beside them.
        hundreds = unit in (None, 3600.0) and whole and value.max() > 24 and not alone
        if coded or hundreds or (unit is None and whole and is_zone(table.names[index])):
            unit = "hhmm"
    if isinstance(unit, float):
        seconds = value * unit + 60 * parts.get("minute", 0) + parts.get("second", 0)
        wrong = np.abs(seconds) > 1e9
    else:
        digits = value if unit == "hhmmss" else value * 100
        hour, minute, second = digits // 10000, digits // 100 % 100, digits % 100
        seconds = 3600 * hour + 60 * minute + second + parts.get("second", 0)
        wrong = (minute > 59) | (second >= 60) | (hour > 24) | (value < 0)
        wrong |= unit not in ("hhmm", "hhmmss")
        table.notes.append(f"{table.label(index)} is read as {str(unit).upper()}.")
    remedy = "Set time_unit to 'h', 'min', 's', 'hhmm' or 'hhmmss'."
    table.cells(index).refuse(wrong, f", which is not clear as a time of day. {remedy}")
    return np.rint(seconds * 1e6).astype(np.int64) * 1000


def _without_date(
    table: Table, columns: TimeColumns, found: Stamps, parts: dict[str, Array], options: TimeOptions
) -> Times:
    """Return elapsed times from a clock, and perhaps a count of days."""
    header = " ".join(map(table.heading, columns.text))
    seconds = found.clock / SECOND
    if options.unit == "mm:ss" or re.search(r"(?<![h:])\bmm?:ss\b(?!\.)", header.lower()):
        return Times((seconds - seconds[0]) / 60, origin=seconds[0] / 60)
    if any(re.fullmatch(r"\d+:\d\d", table.sample[at][0]) for at in columns.text):
        stopwatch = re.search("elapsed|runtime|uptime|stopwatch", header.lower())
        settled = options.unit == "hhmm" or re.search(r"h:?m", header.lower())
        if (stopwatch or found.clock.max() > DAY) and not settled:
            raise InputError(
                f"{table.cells(*columns.text).quote(int(found.clock.argmax()))}, which may be "
                "hours and minutes or minutes and seconds. Set time_unit to 'hhmm' or 'mm:ss'."
            )
        table.notes.append("Times are hours and minutes; time_unit 'mm:ss' reads a stopwatch.")
    if (day := parts.get("doy", parts.get("day"))) is not None:
        seconds = seconds + 86400 * day
    elif found.clock.max() <= DAY:
        steps = np.diff(seconds)
        forward = np.sum(steps > 0) >= np.sum(steps < 0)
        midnights = (steps if forward else -steps) <= -43200
        if midnights.any():
            table.notes.append("There are no dates, so the rows are taken as consecutive days.")
            seconds[1:] += (86400 if forward else -86400) * np.cumsum(midnights)
    return Times(seconds - seconds[0], origin=seconds[0])


def _from_count(table: Table, index: int, options: TimeOptions) -> Times:
    """Read a lone number: a Unix time, a spreadsheet's date, an elapsed time or a row number."""
    values, label = _numbers(table, index), table.label(index)
    elapsed, name = values - values[0], table.heading(index).lower()
    unit = options.unit or unit_seconds(table, index)
    if unit is None and "date" in name and values.min() > 2e4 and values.max() < 6e4:
        unit = "excel"
    if unit == "excel":
        if not (values.min() > 60 and values.max() < 1e5):
            raise InputError(f"time_unit is 'excel', but {label} does not hold such dates.")
        table.notes.append(f"The time comes from {label}, as a spreadsheet's count of days.")
        wall = _tidy_ticks((values - _EXCEL_1970) * 86400)
        return Times.of(*instants(wall, Stamps(1), "", options.zone, table.notes))
    if isinstance(unit, str):
        return read_times(table, TimeColumns(parts={"hour": index}), options)
    steps = np.abs(np.diff(values))
    usual = float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0
    declared = re.search("unix|epoch|posix", name)
    earliest = 1e8 if declared else _EPOCH[0]
    for size in [unit] if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if earliest <= values.min() * size and values.max() * size < _EPOCH[1]:
            clash = options.step and usual and abs(options.step / (usual * size) - 1) > 0.1
            if clash and not (unit or declared or re.search("stamp|date|utc", name)):
                raise InputError(
                    f"{label} looks like a Unix time at steps of {usual * size:g} s, but step is "
                    f"{options.step:g} s. Set time_unit to the column's unit."
                )
            table.notes.append(f"The time comes from {label}, a Unix time in {_unit_name(size)}.")
            start = as_datetime(round(values[0] * size * 1e6) * 1000, options.zone or UTC)
            return Times(np.round(elapsed * size, 6), start)
    if unit and options.unit is None and values.min() * unit > 100 * _EPOCH[1]:
        raise InputError(
            f"{label} is said to be in {_unit_name(unit)}, but it then counts thousands of years. "
            "Set time_unit to its unit, such as 'ms' for a Unix time of 13 digits."
        )
    if unit:
        table.notes.append(f"The time comes from {label}, in {_unit_name(unit)}.")
        return Times(elapsed * unit, origin=values[0] * unit)
    even = not steps.size or (usual > 0 and np.mean(np.abs(steps - usual) <= 0.1 * usual) >= 0.5)
    if options.step is None or not even:
        also = ", or step to the time between rows" if even else ""
        raise InputError(
            f"The time seems to be in {label}, but nothing gives its unit. Set time_unit to 's', "
            f"'ms', 'us', 'min', 'h' or 'excel'{also}. If it is no time, set time to false."
        )
    table.notes.append(f"A step of {usual:g} in {label} is taken as {options.step:g} s.")
    return Times(elapsed * (options.step / usual) if usual else elapsed)


def _unit_name(size: float) -> str:
    return _UNIT_NAMES.get(size, f"units of {size:g} s")


def _tidy_ticks(seconds: Array) -> Integers:
    """Return ns, without the noise that a date has when it is written as a fraction of a day."""
    shortest = np.abs(np.diff(seconds)).min(initial=np.inf)
    for tick in (60.0, 1.0, 1e-3):
        ticks = np.rint(seconds / tick)
        if np.abs(seconds - ticks * tick).max() < 0.01 * tick and shortest > tick / 2:
            break
    return ticks.astype(np.int64) * round(tick * SECOND)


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
    names = [table.key(at) for at in columns.indices if at != columns.zone]
    return repr(names[0] if len(names) == 1 else names)

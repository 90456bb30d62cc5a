"""Which columns tell the time, and what part of it each one is."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.cells import is_zone, zone_in
from lcopt.readers.layout import TIMES
from lcopt.readers.table import Table

_PARTS = {
    "year": r"year|yr|yyyy|yy|jahr|année|año|anno",
    "month": r"month|mon|mo|mth|mm|monat|mois|mes",
    "day": r"day|dy|dd|dom|day of month|tag|jour|d[ií]a",
    "doy": r"doy|jday|yday|julian ?day|day ?of ?year",
    "hour": r"hour|hr|hh|hour of day|hhmm|hrmn|hour ?min(?:ute)?|stunde|heure|hora",
    "minute": r"minute|min|mi|mn|mm",
    "second": r"second|sec|ss|sekunde",
}
_TIME = re.compile(
    r"(?<![a-z])(?:time|timestamp|stamp|date|datetime|elapsed|epoch|unix|unixtime|uptime|runtime"
    r"|zeit|uhrzeit|zeitstempel|datum|temps|tiempo|fecha|utc)(?![a-z])|^ts?$|时间|時間|время"
)
#: Names of a column that holds only a part of a second, and the size of its unit, s.
_FRACTIONS = {
    r"ms|msecs?|milli(?:second)?s?": 1e-3,
    r"[uμ]s|[uμ]secs?|micro(?:second)?s?": 1e-6,
    r"ns|nsecs?|nano(?:sec(?:ond)?)?s?": 1e-9,
    r"frac.*|sub ?sec.*|sec(?:ond)?s? frac.*": 1.0,
}
#: A column with one of these words tells when something else happened than the reading.
_EVENT = re.compile(
    r"(?<![a-z])(?:max(?:imum)?|minimum|peak|tmx|tmn|gust|sun ?(?:rise|set)|of min)(?![a-z])"
    r"|\b(?:time min|min time)\b"
)
#: A number rivals a date only under a name that means the time and nothing else.
_ONLY_TIME = re.compile(
    r"(?:(?:elapsed|relative|unix|epoch|utc|time|timestamp|ts?|zeit|[muμn]?s|secs?|seconds) ?)+"
)
_READING_TIME = re.compile(
    r"(?:(?:local|reading|sampl\w+|measur\w+|log\w*|record\w*|obs\w*|start|end) )?\w+(?: of day)?"
)
_DATE = re.compile(r"date|datum|fecha|data|日期|日付|дата")
#: The clock that a spreadsheet puts after a bare date.
MIDNIGHT = re.compile(r"[ T]0?0:00(?::00(?:\.0+)?)? *$", re.MULTILINE)
_LENGTH = re.compile(r"duration|interval|period|delta|^dt$|\b(?:on|off|air) ?time|time on air")
_DATED = re.compile(r"(?<![\d:a-fA-F])\d\d?:\d\d(?!:\w\w:)|\d[-/]\d\d?[-/]\d")
_COUNTER = re.compile(
    r"|#|n|no\.?|nr\.?|(?:entry )?id|idx|index|row|sample|record|step|frame|unnamed: ?0"
)
_COMPACT = re.compile(
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
)


@dataclass
class TimeColumns:
    """The columns that give each row's time. With none, the rows are bare readings.

    Attributes:
        text: Columns that, joined, are a date, a clock time or both.
        parts: Columns of numbers by their part: a key of `_PARTS`, "serial" for a spreadsheet's
            date, "fraction" for a part of a second, or "count" for a lone number.
        zone: A column that names each row's zone.
    """

    text: list[int] = field(default_factory=list)
    parts: dict[str, int] = field(default_factory=dict)
    zone: int | None = None

    @property
    def indices(self) -> list[int]:
        """All of the columns."""
        return [*self.text, *self.parts.values(), *([] if self.zone is None else [self.zone])]


def possible_clocks(table: Table) -> list[TimeColumns]:
    """Return each set of columns that looks like a time, the likeliest first."""
    everything = list(range(len(table.names)))
    columns = [at for at in everything if not _is_event(table, at)]
    stamps, dated, clocks = ([at for at in columns if _kind(table, at) == k][:8] for k in TIMES)
    rest = [at for at in columns if at not in stamps]
    subsets = [columns, *([at] for at in stamps), rest]
    for alike in (dated, clocks):
        subsets += [[at for at in rest if at == one or at not in alike] for one in alike[1:]]
    found = list(filter(None, (_among(table, subset) for subset in subsets)))
    counts = [at for at in columns if _ONLY_TIME.fullmatch(_words(table, at))]
    counts = [at for at in counts if table.kinds[at] == "number"]
    counts = [at for at in counts if _trend(table, at) or _divides(table, at + 1, at)]
    if not any(_moves(table, clock) for clock in found):
        lone = _count(table, [at for at in columns if table.kinds[at] not in TIMES])
        named = lone.parts and is_named_time(table, lone)
        found += [lone] if named or (lone.indices and not found) else []
    parts = {at for clock in found for at in clock.indices}
    found += [TimeColumns(parts={"count": at}) for at in counts if at not in parts]
    distinct: list[TimeColumns] = []
    for clock in found:
        _add_suffixes(table, clock)
        if not any(set(clock.indices) <= set(other.indices) for other in distinct):
            distinct.append(clock)
    # A time that never changes, such as the date of the export, comes last.
    return sorted(distinct, key=lambda clock: not _moves(table, clock))


def _moves(table: Table, clock: TimeColumns) -> bool:
    return any(map(table.varies, clock.indices))


def given_clock(table: Table, time: Any) -> TimeColumns:
    """Return the columns that the option `time` names."""
    given = time if isinstance(time, list | tuple) and time else [time]
    columns = [table.find("time", column) for column in given]
    if len(columns) > 1 and _is_fraction(table, columns[-1], columns[:-1]):
        found = _given(table, columns[:-1])
        found.parts["fraction"] = columns[-1]
    else:
        found = _given(table, columns)
    _add_suffixes(table, found)
    return found


def is_named_time(table: Table, columns: TimeColumns) -> bool:
    """Whether the header calls a clock the time. Parts such as "hour" and "day" count."""
    names = [_words(table, at) for at in columns.indices]
    return len(columns.parts) > 1 or any(_TIME.search(n) or _ONLY_TIME.fullmatch(n) for n in names)


def fraction_unit(table: Table, index: int) -> float | None:
    """Return the unit, s, of a column that is named as a part of a second."""
    name = re.sub(r"^(?:time(?:stamp)?|stamp|tv)[ .]", "", _words(table, index))
    size = next((size for spelt, size in _FRACTIONS.items() if re.fullmatch(spelt, name)), None)
    return (unit_seconds(table, index) or size) if size == 1 else size


def _is_fraction(table: Table, index: int, before: list[int]) -> bool:
    """Whether the last column that the user names is a part of a second."""
    values = table.rough(index)
    seconds = any(_kind(table, at) in ("stamp", "clock") for at in before) or len(before) == 6
    below_one = seconds and min(values) >= 0 and max(values) < 1
    return table.kinds[index] == "number" and (below_one or bool(fraction_unit(table, index)))


def _is_event(table: Table, index: int) -> bool:
    name = f"{_words(table, index)} {table.units[index].lower()}"
    return _EVENT.search(name) is not None and _kind(table, index) in TIMES


def is_bookkeeping(table: Table, index: int) -> bool:
    """Whether a column of numbers only counts the rows, or dates them as 202401311300 does."""
    return _is_counter(table, index) or _kind(table, index) in TIMES


def _is_counter(table: Table, index: int) -> bool:
    return bool(_COUNTER.fullmatch(_words(table, index))) and _trend(table, index, even=True)


def is_ramp(table: Table, index: int) -> bool:
    """Whether a column rises by equal steps for long, as a time does and readings do not."""
    return len(table.sample[index]) >= 8 and _trend(table, index, even=True)


def unit_seconds(table: Table, index: int) -> float | None:
    """Return the unit of time that the header gives a column, s."""
    endings = [ending for _, ending in labels.endings(table.names[index])]
    found = next(filter(None, map(labels.seconds_in, table.stated(index) + endings)), None)
    # Under another name, as in "power (10 min)", such a unit is the length of an average.
    ticks = table.stated(index) if _TIME.search(_words(table, index)) else []
    return found or next(filter(None, map(labels.tick_in, ticks)), None)


def _words(table: Table, index: int) -> str:
    """Return a column's name in lower case, without what is in brackets or after a comma."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", labels.tidy(table.names[index]))
    return re.split(r"[(\[,]", name.lower().replace("_", " "))[0].strip()


def _kind(table: Table, index: int) -> str:
    """Return a column's kind, with numbers such as 20240131 counted as dates."""
    cells = table.sample[index]
    compact = table.kinds[index] == "number" and all(map(_COMPACT.fullmatch, cells))
    if compact and (_TIME.search(_words(table, index)) or not table.stated(index)):
        return "date" if len(cells[0]) == 8 else "stamp"
    if table.kinds[index] == "stamp" and all(map(MIDNIGHT.search, cells)):
        return "date"
    return table.kinds[index]


def _trend(table: Table, index: int, *, even: bool = False) -> bool:
    """Whether a column's first numbers nearly all rise or all fall, by equal steps if `even`."""
    if table.kinds[index] != "number":
        return False
    steps = np.diff(table.rough(index))
    if steps.size == 0:
        return not even
    usual = np.quantile(steps, 0.5, method="lower")
    if even:
        return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.1 * usual) >= 0.5)
    return bool(usual != 0 and np.mean(steps * np.sign(usual) > 0) >= 0.75)


def _among(table: Table, columns: list[int]) -> TimeColumns | None:
    """Find a time made of text, of named parts, or of both."""
    # A column that never changes, such as the date of the export, comes last.
    ranked = sorted(columns, key=lambda at: not table.varies(at))
    stamps, date, clock = ([at for at in ranked if _kind(table, at) == kind] for kind in TIMES)
    if stamps:
        zoned = [at for at in stamps if table.varies(at) and zone_in(table.heading(at))]
        return TimeColumns((zoned or stamps)[:1])
    date, clock = date[:1], clock[:1]
    daily = bool(date) and len(set(table.sample[date[0]])) == len(table.sample[date[0]]) > 2
    if daily and clock:
        # With one row a day, a clock that is not called the time is something like the sunrise.
        name = _words(table, clock[0])
        plain = _READING_TIME.fullmatch(name) or not table.varies(clock[0]) or zone_in(name)
        clock = clock if not name or (plain and _TIME.search(name)) else []
    if date and clock:
        return TimeColumns(date + clock)
    parts = _named_parts(table, [at for at in columns if at not in date])
    dated = "doy" in parts or "day" in parts or parts.keys() == {"year", "month"}
    if date or not dated:
        parts = {part: at for part, at in parts.items() if part in ("hour", "minute", "second")}
    if not date and not dated and (clock or "hour" in parts):
        # A date that is passed over would hide the days that are missing.
        for at in columns:
            if _DATE.fullmatch(_words(table, at)) and at not in (*clock, *parts.values()):
                if table.kinds[at] == "number":
                    parts["serial"] = at
                elif table.kinds[at] == "text":
                    date = [at]
                break
    if clock:
        parts = {part: at for part, at in parts.items() if part not in ("hour", "minute", "second")}
    elif (date or dated) and "hour" not in parts:
        parts = {part: at for part, at in parts.items() if part not in ("minute", "second")}
        for at in columns:
            if at not in (*date, *parts.values()) and _is_time_of_day(table, at, daily=daily):
                if table.rough(at)[0] > 1e8:
                    return TimeColumns(parts={"count": at})
                parts["hour"] = at
                break
    elif "hour" not in parts:
        return None
    return TimeColumns(date + clock, parts)


def _is_time_of_day(table: Table, index: int, *, daily: bool) -> bool:
    """Whether a number beside a date, of which there is one a row if `daily`, tells the time."""
    name = _words(table, index)
    if table.kinds[index] != "number" or re.search("uptime|runtime", name):
        return False
    if daily and (_trend(table, index, even=True) or not _ONLY_TIME.fullmatch(name)):
        return is_zone(table.names[index])
    return bool(_TIME.search(name)) or is_zone(table.names[index])


def _named_parts(table: Table, columns: list[int]) -> dict[str, int]:
    names = [_words(table, at) for at in columns]
    if "max" in names and "min" in names:  # The last "Min" is then the least reading.
        least = len(names) - 1 - names[::-1].index("min")
        beside = "max" in names[max(0, least - 2) : least + 3]
        columns = [at for at in columns if not (beside and at == columns[least])]
    found: dict[str, list[int]] = {}
    for at in columns:
        name = " ".join(w for w in _words(table, at).strip("#").split() if not is_zone(w))
        for part, spelt in _PARTS.items() if table.kinds[at] == "number" else ():
            in_turn = name != "mm" or (part == "minute") == ("hour" in found)
            if in_turn and re.fullmatch(rf"(?:{spelt})s?", name):
                if max(table.rough(at)) <= 60 or part not in ("minute", "second"):
                    found.setdefault(part, []).append(at)
                break
    # An elapsed "sec" may stand beside the clock's "ss". The clock's parts stand together.
    parts: dict[str, int] = {}
    last = float(np.median([each[0] for each in found.values() if len(each) == 1] or [0]))
    for part in (part for part in _PARTS if part in found):
        last = parts[part] = found[part][int(np.argmin(np.abs(np.array(found[part]) - last - 0.5)))]
    return parts


def _count(table: Table, columns: list[int]) -> TimeColumns:
    """Find a lone number that tells the time, or at least counts the rows."""
    named = [
        at
        for at in columns
        if (
            _TIME.search(_words(table, at))
            or (unit_seconds(table, at) and _trend(table, at))
            or _divides(table, at + 1, at)
        )
        and not _LENGTH.search(_words(table, at))
        and not any(map(labels.parse_unit, table.stated(at)))
    ]
    usable = [at for at in named if table.kinds[at] == "number"]
    usable.sort(key=lambda at: (not _trend(table, at), unit_seconds(table, at) is None))
    if usable:
        # In "sec,usec", the second column only divides the first.
        whole = [at for at in named if at + 1 == usable[0] and _divides(table, usable[0], at)]
        return TimeColumns(parts={"count": (whole or usable)[0]})
    texts = (at for at in columns if table.kinds[at] == "text")
    if unknown := named or [at for at in texts if all(map(_DATED.search, table.sample[at]))]:
        return TimeColumns(unknown[:1])  # Reading it will say that this time is not understood.
    filled = [at for at in columns if table.kinds[at] != "missing"]
    if len(filled) > 1:
        first = filled[0]
        unnamed = not any(table.names) and _trend(table, first)
        if unnamed or _is_counter(table, first):
            return TimeColumns(parts={"count": first})
        for at in (at for at in filled if not table.names[at] and _trend(table, at)):
            if table.rough(at)[0] > 9e8:  # a Unix time
                return TimeColumns(parts={"count": at})
    return TimeColumns()


def _given(table: Table, columns: list[int]) -> TimeColumns:
    kinds = [_kind(table, at) for at in columns]
    found = _among(table, columns)
    if found and sorted(found.indices) == sorted(columns):
        return found
    if "number" not in kinds:
        return TimeColumns(columns)
    if kinds == ["number"]:
        return TimeColumns(parts={"count": columns[0]})
    clock = ["hour", "minute", "second"]
    if kinds[0] == "date" and set(kinds[1:]) == {"number"} and len(columns) <= 4:
        return TimeColumns(columns[:1], dict(zip(clock, columns[1:], strict=False)))
    if set(kinds) == {"number"} and 3 <= len(columns) <= 5:
        second, third = (max(table.rough(at)) for at in columns[1:3])
        if second > 12 or third > 31:  # no month and day, so a day of the year and a clock
            return TimeColumns(parts=dict(zip(["year", "doy", *clock], columns, strict=False)))
    if set(kinds) == {"number"} and 3 <= len(columns) <= 6:
        return TimeColumns(parts=dict(zip(["year", "month", "day", *clock], columns, strict=False)))
    raise InputError(
        f"time names {table.listing(columns)}, which do not make a time. Give one column, a date "
        "and a time of day, or year, month, day, hour, minute and second in that order."
    )


def _add_suffixes(table: Table, found: TimeColumns) -> None:
    """Take in columns of AM and PM, of zones, and of parts of a second."""
    finest = [found.parts[part] for part in ("second", "count") if part in found.parts]
    finest = finest or found.text[-1:]
    for at, cells in enumerate(table.sample):
        if at in found.indices:
            continue
        after = at == max(found.indices) + 1
        named = re.fullmatch(r"tz|(?:time ?)?zone|(?:utc )?offset", _words(table, at))
        if found.text and all(cell.upper() in ("AM", "PM") for cell in cells):
            found.text.append(at)
        elif (named or (after and table.kinds[at] == "text")) and all(map(is_zone, cells)):
            found.zone = None if "count" in found.parts else at
        elif "fraction" not in found.parts and any(_divides(table, at, each) for each in finest):
            found.parts["fraction"] = at


def _divides(table: Table, index: int, seconds: int) -> bool:
    """Whether a column holds the parts of the seconds that another column repeats."""
    size = fraction_unit(table, index) if index < len(table.names) else None
    if size is None or table.kinds[index] != "number":
        return False
    whole = table.sample[seconds]
    within = size == 1 or all(0 <= value * size < 1 for value in table.rough(index))
    pairs = set(zip(whole, table.sample[index], strict=True))
    timely = table.kinds[seconds] in TIMES or _ONLY_TIME.fullmatch(_words(table, seconds))
    timely = timely or re.fullmatch(rf"(?:tv )?(?:{_PARTS['second']})s?", _words(table, seconds))
    named = size == 1 and "sec" in _words(table, index) and ":" in whole[0]
    return bool(within and timely and (named or len(set(whole)) < len(pairs)))

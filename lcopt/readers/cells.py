"""The text of a table's cells as numbers, dates and instants.

Numbers may have decimal commas, groups of thousands, and marks for a missing value.

A column of times has millions of cells but few shapes, such as "0/00/0000 00:00". Each shape is
matched once, and the digits of all its cells are then read as arrays. Unlike a format for
`strptime`, this takes "24:00" and zones by name, and leaves the order of day and month to be
settled when the parts become instants.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

_NUMBER = re.compile(
    r"[-+]?(?:\d+[.,]?\d*|[.,]\d+|[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"
    r"|[1-9]\d{0,2}(?:[.'’\xa0\u202f]\d{3})+(?:[.,]\d*)?)(?:[eEdD][-+]?\d+)?"
)
_MISSING = re.compile(
    r"|[-–—?*.]+|[-+]?(?:nan|inf|infinity)|n/?a|n\.a\.|null|none|nil|missing|lost|no data|timeout"
    r"|err(?:or)?|ovf|unavailable|unknown|#[a-z/0]+[!?]|#n/?[a-z]|#na[mn]e?|#+|<na>",
    re.IGNORECASE,
)
#: For each mark, what shows that it sets off decimals, since thousands never look so.
_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:(?!\d{{3}}(?![\deE]))\d|(?<=[{other} '\xa0\u202f]\d{{3}}.)|(?<=\d{{4}}.)"
        rf"|(?<!\d.)\d|(?<=0.)(?<!\d0.))"
    )
    for mark, other in (".,", ",.")
}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c", "---.,")
#: Numbers that loggers write for "no reading". No harvest or level in dB is this negative.
_LOW_MARKS = (-999, -999.9, -999.99, -6999, -7999, -9900, -9990, -9999, -9999.9, -9999.99)
_LOWER_MARKS = (-7777, -8888, -32767, -32768, -99999, -99999.9, -999999, -9999999, -(2**31))
#: These could be readings, so they count as marks only where they stand far above the rest.
_HIGH_MARKS = (
    *(999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999),
    *(2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 9.9e37, 9.91e37),
)
#: The hint of a file that is laid out as decimal commas are, but shows no decimal mark.
UNSURE = "?"


@dataclass(frozen=True)
class Cells:
    """One column as text. Joined into blocks, it takes a tenth of the memory of single strings.

    Attributes:
        name: The column, as messages call it.
        blocks: Runs of cells, each joined by line breaks.
        place: Where in the file a row is, such as "line 12".
    """

    name: str
    blocks: list[str]
    place: Callable[[int], str]

    def __iter__(self) -> Iterator[str]:
        for block in self.blocks:
            yield from block.split("\n")

    def __len__(self) -> int:
        return sum(block.count("\n") + 1 for block in self.blocks)

    def quote(self, row: int) -> str:
        """Return the start of a message about one cell."""
        cell = next(islice(self, row, None)).strip()
        found = f"is {cell[:60]!r}" if cell else "is empty"
        return f"On {self.place(row)}, {self.name} {found}"

    def refuse(self, wrong: NDArray[np.bool_], why: str) -> None:
        """Refuse the first cell that is `wrong`, if any is. `why` follows its `quote`."""
        if wrong.any():
            raise InputError(f"{self.quote(int(wrong.argmax()))}{why}")


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number with either decimal mark."""
    return len(cell) < 400 and _NUMBER.fullmatch(_signed(cell)) is not None


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is empty, or a word for "no reading"."""
    return _MISSING.fullmatch(cell) is not None


def decimal_shown(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of these numbers, if they show one and only one."""
    text = "\n".join(cells)
    shown = [mark for mark in ".," if _DECIMAL[mark].search(text)]
    return shown[0] if len(shown) == 1 else None


def rough_value(cell: str) -> float:
    """Return a cell's value for judging a column's role, or NaN."""
    return _one(cell, "," if "," in cell and "." not in cell else ".") or 0.0


def parse_numbers(
    cells: Cells, decimal: str | None, hint: str | None, words: frozenset[str] = frozenset()
) -> Array:
    """Return a column's numbers, with NaN where a cell is empty or a word for "no reading".

    Args:
        cells: The column.
        decimal: The decimal mark, if the user gave it.
        hint: The mark that the table's other columns use.
        words: Further cells that mean "no reading", in lower case.
    """
    mark = decimal or _decimal_mark(cells, hint)
    parts: list[Array] = []
    for block in cells.blocks:
        values = _plain(block, mark)
        if values is None:
            texts = block.split("\n")
            known = dict.fromkeys(texts, math.nan)
            for text in known:
                if is_missing(cell := text.strip()) or cell.lower() in words:
                    continue
                if (value := _one(cell, mark)) is None:
                    row = sum(map(len, parts)) + texts.index(text)
                    raise InputError(f"{cells.quote(row)}, {_why(cell, mark)}")
                known[text] = value
            values = np.array([known[text] for text in texts], dtype=np.float64)
        parts.append(values)
    result = np.concatenate(parts)
    result[np.isinf(result)] = np.nan
    return result


def as_list(option: Any) -> list[Any]:
    """Return an option that takes one value or several as a list, which is empty for None."""
    return [] if option is None else [*option] if isinstance(option, list | tuple) else [option]


def missing_marks(missing: Any) -> tuple[list[float], frozenset[str]]:
    """Return the option `missing` as numbers and as words."""
    given = as_list(missing)
    texts = [mark.strip() for mark in given if isinstance(mark, str)]
    numbers = [checks.real("missing", mark) for mark in given if not isinstance(mark, str)]
    numbers += [rough_value(text) for text in texts if is_number(text)]
    return numbers, frozenset(text.lower() for text in texts if not is_number(text))


def blank_marks(values: Array, extra: Iterable[float], *, decibels: bool) -> Array:
    """Return `values` with NaN for each number that stands for "no reading"."""
    marked = np.isin(values, list(extra))
    low = np.isin(values, [*_LOW_MARKS, *_LOWER_MARKS, *(() if decibels else (-99, -99.9, -99.99))])
    if low.any():  # An alternating voltage passes through such numbers.
        lowest = np.fmin.reduce(values[~(low | marked)], initial=0.0)
        marked |= low & (decibels | (values < 2 * lowest))
    high = np.isin(values, _HIGH_MARKS)
    if high.any():
        rest = values[~(high | marked | np.isnan(values))]
        # Sunshine passes 999 W/m², so the lowest marks must stand out further.
        lead = np.where(values < 1000, 20, 3)
        marked |= high & (values > lead * (rest.max() if rest.size else math.inf))
    return np.where(marked, np.nan, values)


def _decimal_mark(cells: Cells, hint: str | None) -> str:
    unsure, hint = hint == UNSURE, None if hint == UNSURE else hint
    used = [mark for mark in ".," if any(mark in block for block in cells.blocks)]
    shown = [mark for mark in used if any(map(_DECIMAL[mark].search, cells.blocks))]
    if len(shown) == 2:
        return hint or "."  # The first cell with the other mark is then refused.
    if shown or hint or not used:
        return shown[0] if shown else hint or "."
    # Every mark has three digits after it. Points are decimals unless 987 stands beside 1.234.
    whole = re.compile(r"^ *[1-9]\d\d *$", re.MULTILINE)
    if used == ["."] and not unsure and not any(map(whole.search, cells.blocks)):
        return "."
    row = next(row for row, cell in enumerate(cells) if used[-1] in cell)
    raise InputError(
        f"{cells.quote(row)}, where {used[-1]!r} may set off decimals or thousands. "
        "Set decimal to '.' or ',', whichever is the file's decimal mark."
    )


def _plain(block: str, mark: str) -> Array | None:
    """Convert a block of ordinary numbers at numpy's speed, or return None."""
    if "_" in block or (mark == "," and "." in block):
        return None
    try:
        return np.array(block.replace(mark, ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None


def _one(text: str, mark: str) -> float | None:
    text = _signed(text if text.isascii() else unicodedata.normalize("NFKC", text))
    group = r"[, '’]" if mark == "." else r"[. '’]"
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?![\d ])", text):
        text = re.sub(group, "", grouped[0]) + text[grouped.end() :]
    if not re.fullmatch(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", text):
        return None
    return float(text.replace(mark, ".").lower().replace("d", "e"))


def _signed(text: str) -> str:
    """Bring the minus of "−5", "5-" and "(5)" to the front."""
    text = text.translate(_PLAIN_SIGNS)
    if text.endswith("-"):
        return "-" + text[:-1]
    return "-" + text[1:-1] if text.startswith("(") and text.endswith(")") else text


def _why(text: str, mark: str) -> str:
    if is_number(text):
        return f"but the decimal mark is {mark!r}. Use one mark throughout, or set decimal."
    return "which is not a number. Mend it, or set missing to it if it stands for no reading."


Integers = NDArray[np.int64]
SECOND = 1_000_000_000

_MONTHS = (
    "jan|ene|gen|jän",
    "feb|fév|fev",
    "mar|mär|mrz",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zéû]{{0,7}}"
_GAP = r"(?:[-/._ \\|年月년월]|\. |[년월] )"
_DATES = (
    rf"(?P<year>0000)(?:{_GAP}|:)(?P<month>00?|{_MONTH})(?:{_GAP}|:)(?P<day>00?)[.日일]?",
    rf"(?P<first>00?)(?P<gap>{_GAP})(?P<second>00?)(?P=gap)(?P<third>0000|00)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th)?{_GAP}?(?P<month>{_MONTH}),?{_GAP}?(?P<year>0000|00)",
    rf"(?P<month>{_MONTH}){_GAP}(?P<day>00?)(?:st|nd|rd|th)?,?{_GAP}(?P<year>0000|00)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
)
_SECONDS = r"(?P<sec>00?)(?:[.,:](?P<fraction>0+))?"
_CLOCKS = (
    rf"(?P<hour>00?)(?P<mark>[-:.h_])(?P<minute>00?)(?:(?P=mark){_SECONDS})?(?: ?uhr)?",
    r"(?P<hour>00)(?P<minute>00)(?:(?P<sec>00)(?:\.(?P<fraction>0+))?)?",
    r"(?P<hour>0)(?P<minute>00)",
    r"(?P<hour>00?)h?",
    r"(?P<hour>00) (?P<minute>00)(?: (?P<sec>00))?",
)
_HALF = r"(?:\s*(?P<half>[ap])(?:\.? ?m\.?|\b))?"
_ZONE = (
    r"(?:\s*[(\[]?(?P<zone>(?:utc|gmt)? ?[-+]00?(?::?00)?|[a-z]+(?:/[-a-z_]+)+|z|utc|[a-z]{1,4}t"
    r"|me[sz]z?|msk)[)\]]?(?: ?[(\[][a-z/_ ]+[)\]]| [a-z]{3,5})?)?"
)
_UNTIL = r"(?:/0000-00-00t.*)?"  # The end of an ISO interval
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FORMS = [
    (stamp_kind, re.compile(rf"\s*{pattern}\s*", re.IGNORECASE))
    for stamp_kind, pattern in (
        *(("date", _WEEKDAY + date + _ZONE) for date in _DATES),
        *(
            ("stamp", rf"{_WEEKDAY}{date}(?:,?\s+(?:- |at )?|[t_:-]){clock}{_HALF}{_ZONE}{_UNTIL}")
            for date in _DATES
            for clock in _CLOCKS
        ),
        *(("stamp", _DATES[-1] + clock + _ZONE) for clock in (_CLOCKS[1], "(?P<hour>00)")),
        *(("stamp", rf"{_CLOCKS[0]}{_HALF},?\s+{date}{_ZONE}") for date in _DATES[:-1]),
        (
            "stamp",
            rf"{_WEEKDAY}(?P<month>{_MONTH}) +(?P<day>00?) {_CLOCKS[0]}{_ZONE} (?P<year>0000)",
        ),
        ("date", r"(?P<year>0000)[-/](?P<month>00)"),
        (
            "clock",
            rf"(?:(?P<days>0{{1,4}}) days?,? )?(?P<hour>0{{1,5}}):(?P<minute>00?)(?::{_SECONDS})?"
            + _HALF
            + _ZONE,
        ),
        ("clock", r"(?P<minute>0{1,5}):(?P<sec>00)[.,](?P<fraction>0+)"),
        ("clock", r"(?P<hour>00?)(?P<minute>00) ?(?P<zone>(?-i:[A-Z]{2,4}T|UTC|Z))"),
        ("clock", r"(?P<hour>00?)\s*(?P<half>[ap])m"),
    )
]
_SHAPE = str.maketrans("123456789", "0" * 9)
_LONGEST = 80


class Stamps:
    """The parts of each row's time, shape (rows,) unless stated. All are 0 until they are set.

    Attributes:
        date: Year, month and day, or where `open` the three numbers as written; shape (3, rows).
            All are 0 where the cell has no date.
        open: Whether the order of the date's numbers is yet to be settled.
        clock: The time since midnight, ns.
        zone: An index into `zones`.
        zones: The zones as written. The first is "", for none.
    """

    def __init__(self, rows: int) -> None:
        self.date, self.open = np.zeros((3, rows), np.int16), np.zeros(rows, bool)
        self.clock = np.zeros(rows, np.int64)
        self.zone, self.zones = np.zeros(rows, np.int32), {"": 0}

    def set_zones(self, rows: Integers | slice, labels: Iterable[str]) -> None:
        """Record the zone that each of `rows` names."""
        codes, distinct = pd.factorize(np.array(labels, dtype=object))
        known = [self.zones.setdefault(label.strip(), len(self.zones)) for label in distinct]
        self.zone[rows] = np.array(known)[codes]


def stamp_kind(cell: str) -> str | None:
    """Return "stamp", "date" or "clock" for a cell that has the shape of one."""
    found = _match(cell.translate(_SHAPE)) if len(cell) <= _LONGEST else None
    return found[0] if found else None


def parse_stamps(cells: Cells) -> Stamps:
    """Take each cell of a column apart."""
    stamps = Stamps(len(cells))
    done = 0
    dated = None
    for block in cells.blocks:
        texts = np.array(block.split("\n"), dtype=object)
        codes, shapes = pd.factorize(np.array(block.translate(_SHAPE).split("\n"), dtype=object))
        order = np.argsort(codes, kind="stable")
        for shape, rows in zip(shapes, np.split(order, np.bincount(codes).cumsum()), strict=False):
            found = _match(shape) if len(shape) <= _LONGEST else None
            if found and dated is None:
                dated = found[0] != "clock"
            if found is None or dated != (found[0] != "clock"):
                raise InputError(
                    f"{cells.quote(done + rows[0])}, which is not a time that lcopt knows, such as "
                    "2024-01-31 13:00. Mend it, or set time to another column."
                )
            wrong = _fill(stamps, done + rows, texts[rows].astype(f"U{len(shape)}"), found[1])
            if wrong.any():
                row = done + rows[wrong.argmax()]
                raise InputError(f"{cells.quote(row)}, which is no time of day; mend it.")
        done += texts.size
    return stamps


@lru_cache(maxsize=4096)
def _match(shape: str) -> tuple[str, re.Match[str]] | None:
    if "0" not in shape:
        return None
    return next(((k, found) for k, form in _FORMS if (found := form.fullmatch(shape))), None)


def _fill(
    stamps: Stamps, rows: Integers, texts: NDArray[np.str_], shape: re.Match[str]
) -> NDArray[np.bool_]:
    """Store the parts of cells that share a shape. Return which have an impossible clock."""
    letters = texts.view(np.uint32).reshape(texts.size, -1)
    parts = {name: text for name, text in shape.groupdict().items() if text}

    def number(name: str) -> Integers:
        value = np.zeros(texts.size, np.int64)
        for place in range(*shape.span(name))[:9] if name in parts else ():
            value = 10 * value + (letters[:, place] - ord("0"))
        return value

    if "first" in parts:
        stamps.date[:, rows] = number("first"), number("second"), number("third")
        stamps.open[rows] = True
    elif "year" in parts:
        year, name = number("year"), parts["month"].lower()
        stamps.date[0, rows] = year if len(parts["year"]) == 4 else full_year(year)
        named = [month for month, names in enumerate(_MONTHS, 1) if re.match(names, name)]
        stamps.date[1, rows] = named[0] if named else number("month")
        stamps.date[2, rows] = number("day") if "day" in parts else 1
    hour, minute, second = number("hour"), number("minute"), number("sec")
    wrong = (second > 60) | ((minute > 59) & ("hour" in parts))
    if "half" in parts:
        wrong |= hour > 12
        hour = hour % 12 + (12 if parts["half"] in "pP" else 0)
    if "first" in parts or "year" in parts:
        wrong |= hour > 24
    fraction = number("fraction") * 10 ** max(0, 9 - len(parts.get("fraction", "")))
    whole = ((number("days") * 24 + hour) * 60 + minute) * 60 + second
    stamps.clock[rows] = whole * SECOND + fraction
    if "zone" in parts:
        written = np.ascontiguousarray(letters[:, slice(*shape.span("zone"))])
        stamps.set_zones(rows, written.view(f"U{len(parts['zone'])}").ravel())
    return wrong


def full_year(year: Integers) -> Integers:
    """Return years of two digits as 1969 to 2068, as POSIX does, and others as they are."""
    return np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))


DAY = 86400 * SECOND
#: For each order, where the year, the month and the day stand.
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}

_SPOKEN = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_HOURS = {
    **dict.fromkeys(("UTC", "UT", "GMT", "Z", "WET"), 0.0),
    **{"WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "AST": -4, "ADT": -3, "MSK": 3, "SAST": 2},
    **{"JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
#: Alone, these name several zones. Beside their summer or winter twin they are clear.
_SHARED_NAMES = ("CST", "AST", "BST", "IST")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?")


def zone_of(label: str) -> tzinfo | None:
    """Return the zone for an offset, an abbreviation or a name such as "Europe/Rome"."""
    if label.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[label.upper()]))
    if (found := _OFFSET.fullmatch(label.upper())) and int(found[2]) < 15:
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset)
    try:
        return ZoneInfo(label) if re.fullmatch(r"\w+(?:/[-+\w]+)+", label) else None
    except (KeyError, ValueError, OSError):
        return None


def is_zone(label: str) -> bool:
    """Whether a cell or a column's name is a time zone."""
    return label.upper() in _SHARED_NAMES or zone_of(label) is not None


def zone_in(header: str) -> str:
    """Return the zone that a header names, as "Time (UTC+1)" does, or ""."""
    words = re.findall(r"(?:UTC|GMT) ?[-+][\d:]+|[A-Z]{3,4}(?![A-Z])", header.upper())
    return next((word for word in words if is_zone(word) and word.lower() != "west"), "")


def order_in(header: str) -> str | None:
    """Return the order that a header spells out, as "Date (MM/DD/YYYY)" does."""
    spelt = {"dmy": r"[dt]{2}\Wmm\W[yja]{2}", "mdy": r"mm\Wdd\Wyy", "ymd": r"yy\Wmm\Wdd"}
    return next((order for order in spelt if re.search(spelt[order], header.lower())), None)


def _days_since_1970(
    year: Integers, month: Integers, day: Integers
) -> tuple[Integers, NDArray[np.bool_]]:
    """Return the days since 1970, and which of the dates exist."""
    months = ((year.astype(np.int64) - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (m.astype("datetime64[D]").astype(np.int64) for m in (months, months + 1))
    valid = (year >= 1900) & (year < 2190) & (month >= 1) & (month <= 12)
    return first + day - 1, valid & (day >= 1) & (day <= following - first)


def wall_clock(
    stamps: Stamps, order: str | None, quote: Callable[[int], str], notes: list[str]
) -> Integers:
    """Return each row's time as its clock shows it, ns since 1970."""
    is_open = bool(stamps.open.any())
    choices = [order] if order and is_open else list(ORDERS) if is_open else ["ymd"]
    readings, failures = {}, []
    for choice in choices:
        year, month, day = np.where(stamps.open, stamps.date[list(ORDERS[choice])], stamps.date)
        count, valid = _days_since_1970(np.where(stamps.open, full_year(year), year), month, day)
        if valid.all():
            readings[choice] = count * DAY + stamps.clock
        else:
            failures.append(int(valid.argmin()))
    if not readings:
        how = f" {_SPOKEN[order]}" if order and is_open else " in the order of the others" * is_open
        raise InputError(f"{quote(max(failures))}, which is no date{how}; mend it.")
    chosen = _likeliest(readings)
    if len(chosen) > 1:
        options = [f"{c!r} ({pd.Timestamp(readings[c][0]):%d %B %Y})" for c in chosen]
        raise InputError(
            f"{quote(0)}, and no date shows the order of day, month and year. "
            f"Set date_order to {' or '.join(options)}."
        )
    if is_open:
        why = ", the only order in which the rows follow on" * (len(readings) > 1)
        notes.append(f"Dates are read {_SPOKEN[chosen[0]]}{why}.")
    return readings[chosen[0]]


def _likeliest(readings: dict[str, Integers]) -> list[str]:
    """Rule out an order in which a record of minutes or hours would leap a month at midnight."""
    if len(readings) == 1 or next(iter(readings.values())).size < 2:
        return list(readings)
    steps = {order: np.abs(np.diff(times)) for order, times in readings.items()}
    smooth = [o for o, step in steps.items() if step.max() < 20 * DAY and np.median(step) < DAY]
    left = smooth or [o for o, step in steps.items() if np.median(step) < 300 * DAY] or list(steps)
    same = all(np.array_equal(readings[left[0]], readings[order]) for order in left)
    return left[:1] if same else left


def instants(
    wall: Integers, stamps: Stamps, header_zone: str, given: tzinfo | None, notes: list[str]
) -> tuple[Integers, tzinfo | None]:
    """Return wall-clock times as ns since 1970 in UTC with their zone, or as they are with None.

    A zone in the cells or an offset in the header is a fact of the file, and `given` then only
    chooses how times are shown.
    """
    names = list(stamps.zones)
    used = {int(code): names[code] for code in np.flatnonzero(np.bincount(stamps.zone))}
    if len(used) > 1:
        zones = {code: zone_of(label) for code, label in used.items()}
        fixed = {code: zone for code, zone in zones.items() if isinstance(zone, timezone)}
        if len(fixed) == len(used):
            offsets = np.zeros(len(names), np.int64)
            for code, offset in fixed.items():
                offsets[code] = int(offset.utcoffset(None).total_seconds()) * SECOND
            notes.append(f"Each time is in its own zone ({', '.join(list(used.values())[:6])}).")
            return wall - offsets[stamps.zone], given or fixed[int(stamps.zone[0])]
        if given is None:
            listed = ", ".join(repr(label) if label else "none" for label in used.values())
            raise InputError(
                f"The times name several zones ({listed[:100]}), not all with a known offset. "
                "Set timezone to the place's zone, such as 'Europe/Rome'."
            )
        return _localise(wall, given), given
    label = next(iter(used.values()))
    if not label and (given is None or header_zone.startswith(("UTC", "GMT"))):
        label = header_zone
    zone = None if label.upper() in _SHARED_NAMES else zone_of(label)
    if zone is None and given is None:
        if label:
            notes.append(f"{label!r} does not identify one zone, so times are kept as written.")
        return wall, None
    notes.append(f"Times are in {label if zone else given}.")
    return _localise(wall, zone or given), given or zone


def _localise(wall: Integers, zone: tzinfo | None) -> Integers:
    backwards = wall[0] > wall[-1]
    index = pd.DatetimeIndex((wall[::-1] if backwards else wall).view("datetime64[ns]"))
    placed = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed.hasnans:
        try:
            placed = index.tz_localize(zone, ambiguous="infer", nonexistent="raise")
        except Exception as error:  # pandas 2 raises pytz's own classes
            raise InputError(
                f"The times near {index[placed.isna()][0]} do not follow the change of the "
                f"clocks in {zone}. If the logger's clock never changes, set timezone to its "
                "offset, such as 'UTC+1'."
            ) from error
    result: Integers = placed.as_unit("ns").asi8
    return result[::-1] if backwards else result


def as_datetime(nanoseconds: int, zone: tzinfo | None) -> datetime:
    """Return an instant from `instants` as a datetime."""
    utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(nanoseconds) // 1000)
    return utc.astimezone(zone) if zone else utc.replace(tzinfo=None)

"""Dates and clock times written as text.

A column has millions of cells but few shapes, such as "0/00/0000 00:00". Each shape is matched
once, and the digits of all its cells are then read as arrays. Unlike a format for `strptime`,
this takes "24:00" and zones by name, and leaves the order of day and month to be settled later.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.files.tables.numbers import Cells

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
    (kind, re.compile(rf"\s*{pattern}\s*", re.IGNORECASE))
    for kind, pattern in (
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


@dataclass
class Stamps:
    """The parts of each row's time, shape (rows,) unless stated.

    Attributes:
        date: Year, month and day, or where `open` the three numbers as written; shape (3, rows).
            All are 0 where the cell has no date.
        open: Whether the order of the date's numbers is yet to be settled.
        clock: The time since midnight, ns.
        zone: An index into `zones`.
        zones: The zones as written. The first is "", for none.
    """

    date: NDArray[np.int16]
    open: NDArray[np.bool_]
    clock: Integers
    zone: NDArray[np.int32]
    zones: dict[str, int] = field(default_factory=lambda: {"": 0})

    @classmethod
    def empty(cls, rows: int) -> "Stamps":
        """Return parts with no date and no zone, at midnight."""
        date, clock = np.zeros((3, rows), np.int16), np.zeros(rows, np.int64)
        return cls(date, np.zeros(rows, bool), clock, np.zeros(rows, np.int32))

    def set_zones(self, rows: Integers | slice, labels: Iterable[str]) -> None:
        """Record the zone that each of `rows` names."""
        codes, distinct = pd.factorize(np.array(labels, dtype=object))
        known = [self.zones.setdefault(label.strip(), len(self.zones)) for label in distinct]
        self.zone[rows] = np.array(known)[codes]


def kind(cell: str) -> str | None:
    """Return "stamp", "date" or "clock" for a cell that has the shape of one."""
    found = _match(cell.translate(_SHAPE)) if len(cell) <= _LONGEST else None
    return found[0] if found else None


def parse(cells: Cells) -> Stamps:
    """Take each cell of a column apart."""
    stamps = Stamps.empty(len(cells))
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

"""From the parts of a date to an instant: the order of day and month, and time zones."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.files.tables.stamps import SECOND, Integers, Stamps, full_year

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


def days(year: Integers, month: Integers, day: Integers) -> tuple[Integers, NDArray[np.bool_]]:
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
        count, valid = days(np.where(stamps.open, full_year(year), year), month, day)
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


def moment(nanoseconds: int, zone: tzinfo | None) -> datetime:
    """Return an instant from `instants` as a datetime."""
    utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(nanoseconds) // 1000)
    return utc.astimezone(zone) if zone else utc.replace(tzinfo=None)

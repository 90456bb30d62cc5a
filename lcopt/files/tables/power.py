"""From a column's readings to harvested power in W."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables.harvest_columns import Column
from lcopt.files.tables.table import Table
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline

#: Negative readings are a sensor's offset if they stay within these shares of the positive ones.
_NEGATIVE_PEAK, _NEGATIVE_SUM = 0.2, 0.25
#: A column of energy that rises this often and never falls may be a running total.
_METER_RISES = 10


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """The user's options for the values, as `read_harvest` describes them."""

    area: float | None
    efficiency: float | None
    load: float | None
    cumulative: bool | None
    missing: list[Any]
    negatives: str
    gaps: str


def read_power(
    table: Table, main: Column, current: Column | None, timeline: Timeline, how: Conversion
) -> Array:
    """Return each row's power, W, in the order of time. It is NaN where a reading is missing."""
    unit, label = main.unit, table.label(main.index)
    factor = _factor(main, label, how)
    values = _readings(table, main, how)
    said = f"The harvest is {label}, in {unit}"
    if current is not None:
        values = values * _readings(table, current, how)
        said += f", times {table.label(current.index)}, in {current.unit}"
    elif how.load is not None:
        values = values**2 / how.load
        said += f", squared and divided by a load of {how.load:g} ohm"
    values = timeline.in_order(values)
    if unit.kind == "energy":
        meter = _is_meter(values, table.names[main.index], label, how.cumulative)
        values = _from_meter(values, timeline, label) if meter else values / timeline.durations
        said += " as a running total" if meter else " for each step"
    elif how.cumulative:
        raise InputError(f"cumulative is set, but {label} is no energy; leave cumulative out.")
    if how.area is not None:
        said += f", on {how.area:g} m^2"
    if how.efficiency is not None:
        said += f", at an efficiency of {how.efficiency:g}"
    table.notes.append(said + ".")
    return values * factor


def _factor(main: Column, label: str, how: Conversion) -> float:
    if main.unit.area and (how.area is None or how.efficiency is None):
        lacking = [name for name in ("area", "efficiency") if getattr(how, name) is None]
        raise InputError(
            f"{label} is in {main.unit}, so set {' and '.join(lacking)}: the panel's area in m^2 "
            "and the share of the light that it converts, such as 0.15."
        )
    if not main.unit.area and how.area is not None:
        raise InputError(f"area is set, but {label} is in {main.unit}; leave area out.")
    return (how.area or 1.0) * (how.efficiency or 1.0)


def _readings(table: Table, column: Column, how: Conversion) -> Array:
    """Return a column in SI units and in the file's order, with no negative entry."""
    # −99 is a mark in a column of watts, but a reading in one of dBm.
    marks = how.missing if column.unit.decibels else [*how.missing, -99, -99.9, -99.99]
    values = table.readings(column.index, marks)
    lacking = np.isnan(values)
    if lacking.all():
        raise InputError(f"{table.label(column.index)} has no readings; choose another column.")
    if lacking.any() and how.gaps == "refuse":
        raise InputError(
            f"{table.cells(column.index).quote(int(lacking.argmax()))}, so a reading is missing "
            f"({lacking.sum():,} in all). Set gaps to 'zero', 'hold' or 'linear' to fill them."
        )
    if (huge := values > (300 if column.unit.decibels else 1e30)).any():
        raise InputError(
            f"{table.cells(column.index).quote(int(huge.argmax()))}, which no harvester gives. "
            "Mend it, or set missing to it if it stands for no reading."
        )
    if column.unit.decibels:
        return 10 ** (values / 10) * column.unit.scale
    negative, positive = -values[values < 0], values[values > 0]
    if negative.size:
        peak = positive.max(initial=0)
        large = negative.max() > _NEGATIVE_PEAK * peak
        if how.negatives == "small" and (large or negative.sum() > _NEGATIVE_SUM * positive.sum()):
            raise InputError(
                f"{table.cells(column.index).quote(int(np.nanargmin(values)))}, and its "
                f"{negative.size:,} negative readings are large beside the positive ones (up to "
                f"{peak:g}). The leads may be reversed. If not, set negatives to 'zero', or set "
                "missing to a number that stands for no reading."
            )
        table.notes.append(
            f"Negative readings of {table.label(column.index)} set to zero: {negative.size:,} "
            f"(the lowest was {-negative.max():g})."
        )
    return (np.maximum(values, 0.0) + 0.0) * column.unit.scale  # Adding 0 clears −0.


def _is_meter(energy: Array, name: str, label: str, cumulative: bool | None) -> bool:
    if cumulative is not None:
        return cumulative
    known = energy[~np.isnan(energy)]
    steps = np.diff(known)
    rises, falls = int(np.sum(steps > 0)), steps < 0
    slips = falls & (known[1:] > 0.05 * known[:-1])  # A meter's last digit may flicker.
    only_resets = -steps[slips].sum() <= 0.01 * steps[steps > 0].sum()
    words = ("total", "cum", "meter", "count", "today", "lifetime")
    named = any(word in name.lower() for word in words)
    # A meter that has run for long hardly changes, beside what it shows.
    least = 1 if named else 3 if np.ptp(known) < 0.05 * known.min() else _METER_RISES
    if only_resets and rises >= max(least, 4 * int(falls.sum())):
        raise InputError(
            f"{label} {'nearly always' if falls.any() else 'only'} rises, as a meter does. Set "
            "cumulative to true if it is a running total, or to false if it is each step's energy."
        )
    return False


def _from_meter(total: Array, timeline: Timeline, label: str) -> Array:
    """Return the power between a meter's readings. A fall to near 0 is a reset."""
    known = np.flatnonzero(~np.isnan(total))
    before, after = total[known[:-1]], total[known[1:]]
    if (partly := (after < before) & (after > 0.5 * before)).any():
        raise InputError(
            f"{label} falls on {timeline.place(int(known[partly.argmax() + 1]))} without starting "
            "again from 0, so it is no running total. Mend it, or set cumulative to false."
        )
    power = np.full(total.size, np.nan)
    power[known[:-1]] = np.where(after < before, after, after - before)
    power[known[:-1]] /= np.diff(timeline.seconds[known])
    # Nothing is known to have been gained before the first reading or after the last.
    power[: known[0]] = power[known[-1] :] = 0.0
    return power

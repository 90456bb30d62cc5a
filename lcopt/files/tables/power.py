"""From a column's readings to harvested power in W."""

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables.gaps import refuse_missing
from lcopt.files.tables.harvest_columns import Column, Wishes
from lcopt.files.tables.rows import Rows
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline

#: Negative readings are a sensor's offset if they stay within these shares of the positive ones.
_NEGATIVE_PEAK, _NEGATIVE_SUM = 0.2, 0.25
#: A column of energy that rises this often and never falls may be a running total.
_METER_RISES = 10


def read_power(rows: Rows, columns: list[Column], timeline: Timeline, how: Wishes) -> Array:
    """Return each row's power, W, in the order of time. It is NaN where a reading is missing."""
    table, main = rows.table, columns[0]
    unit, label = main.unit, table.label(main.index)
    factor = _factor(main, label, how)
    values = _readings(rows, main)
    said = f"The {how.role} is {label}, in {unit}"
    if len(columns) > 1:
        values = values * _readings(rows, columns[1])
        said += f", times {table.label(columns[1].index)}, in {columns[1].unit}"
    elif how.load is not None:
        across = unit.kind == "voltage"
        if (values < 0).any():
            table.notes.append(f"Negative readings, which are power too: {np.sum(values < 0):,}.")
        values = values**2 / how.load if across else values**2 * how.load
        said += f", squared and {'divided' if across else 'multiplied'} by a load of "
        said += f"{how.load:g} ohm"
    elif how.voltage is not None:
        values = values * how.voltage
        said += f", at {how.voltage:g} V"
    elif how.luminous_efficacy is not None:
        values = values / how.luminous_efficacy
        said += f", at {how.luminous_efficacy:g} lm/W"
    values = rows.in_order(timeline, _without_negatives(rows, columns, values, how.negatives))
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


def read_energy(rows: Rows, main: Column, timeline: Timeline, how: Wishes) -> Array:
    """Return each row's energy, J, in the order of time. It is NaN where a reading is missing."""
    values, label = _readings(rows, main), rows.table.label(main.index)
    if (values < 0).any():
        quote = rows.table.cells(main.index).quote(int((values < 0).argmax()))
        raise InputError(f"{quote}, but no packet is negative; mend it.")
    share = "" if how.efficiency is None else f", at an efficiency of {how.efficiency:g}"
    rows.table.notes.append(f"The packets are {label}, in {main.unit}{share}.")
    return rows.in_order(timeline, values) * (how.efficiency or 1.0)


def _factor(main: Column, label: str, how: Wishes) -> float:
    if main.unit.kind == "illuminance" and how.luminous_efficacy is None:
        raise InputError(
            f"{label} is light, and {main.unit.text!r} is not a unit of harvest until the kind of "
            "light is known. Set luminous_efficacy to the lumens in each watt of that light."
        )
    if main.unit.area and (how.area is None or how.efficiency is None):
        lacking = [name for name in ("area", "efficiency") if getattr(how, name) is None]
        raise InputError(
            f"{label} is in {main.unit}, so set {' and '.join(lacking)}: the panel's area in m^2 "
            "and the share of the light that it converts, such as 0.15."
        )
    if not main.unit.area and how.area is not None:
        raise InputError(f"area is set, but {label} is in {main.unit}; leave area out.")
    return (how.area or 1.0) * (how.efficiency or 1.0)


def _readings(rows: Rows, column: Column) -> Array:
    """Return a column in SI units, with its signs and in the file's order."""
    table, unit = rows.table, column.unit
    values = table.readings(column.index, rows.missing, decibels=unit.decibels)
    refuse_missing(table.cells(column.index), values, rows.gaps)
    if (huge := values * unit.factor > 300 if unit.decibels else np.abs(values) > 1e30).any():
        raise InputError(
            f"{table.cells(column.index).quote(int(huge.argmax()))}, which no harvester gives. "
            "Mend it, or set missing to it if it stands for no reading."
        )
    return (10 ** (values * unit.factor / 10) if unit.decibels else values) * unit.scale


def _without_negatives(rows: Rows, columns: list[Column], values: Array, way: str) -> Array:
    """Return a power or an energy with its negative entries at 0, if they are a sensor's offset."""
    cells = rows.table.cells(*(column.index for column in columns))
    if way == "flip":
        values = -values
        rows.table.notes.append(f"The sign of {cells.name} is reversed.")
    negative, positive = -values[values < 0], values[values > 0]
    if negative.size:
        large = negative.max() > _NEGATIVE_PEAK * positive.max(initial=0)
        if way != "zero" and (large or negative.sum() > _NEGATIVE_SUM * positive.sum()):
            remedy = "The leads may be reversed there. If nothing was harvested then, set "
            remedy += "negatives to 'zero'"
            if negative.sum() > 4 * positive.sum() and 4 * negative.size > values.size:
                remedy = "The leads may be reversed; if they are, set negatives to 'flip'"
                remedy = (
                    "Their sign has been reversed; leave negatives out" if way == "flip" else remedy
                )
            raise InputError(
                f"{cells.quote(int(np.nanargmin(values)))}, and its {negative.size:,} negative "
                f"readings are large beside the positive ones. {remedy}. If a number stands for no "
                "reading, set missing to it."
            )
        scale = np.prod([column.unit.scale for column in columns])
        rows.table.notes.append(
            f"Negative readings of {cells.name} set to zero: {negative.size:,} "
            f"(the lowest was {-negative.max() / scale:g})."
        )
    return np.maximum(values, 0.0) + 0.0  # Adding 0 clears −0.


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
            "again from 0, so it is no running total. Mend that row if it is a meter's slip."
        )
    power = np.full(total.size, np.nan)
    power[known[:-1]] = np.where(after < before, after, after - before)
    power[known[:-1]] /= np.diff(timeline.seconds[known])
    # Nothing is known to have been gained before the first reading or after the last.
    power[: known[0]] = power[known[-1] :] = 0.0
    return power

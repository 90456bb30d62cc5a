"""From a table to power in W: which columns hold it, in what unit, and their conversion.

A unit comes from the file or from the user, and the two must agree.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.labels import Unit
from lcopt.readers.rows import Rows
from lcopt.readers.table import Table
from lcopt.readers.time_columns import is_bookkeeping, is_ramp
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.times.timeline import Timeline

_LIKELY = re.compile(r"power|pwr|harvest|energ|irrad|solar|watt|(?<![a-z])(?:ghi|pv|p)(?![a-z])")
#: A node's log has other powers too, which are taken only if nothing else could be meant.
_UNLIKELY = re.compile(
    r"rssi|signal|noise|transmit|consum|verbrauch"
    r"|(?<![a-z])(?:tx|rated|nominal|limit|range|set ?point)"
)
_DRAWN = re.compile(r"load|sleep|consum|verbrauch")
_GAINED = re.compile(r"harvest|irrad|solar|rssi|noise|(?<![a-z])(?:ghi|pv)(?![a-z])")
_MEASURES = {"area": "m^2", "load": "ohm", "voltage": "V", "luminous_efficacy": "lm/W"}
#: The options that turn other readings into a power, and the readings that each goes with.
_GOES_WITH = {
    "load": ("voltage", "current"),
    "voltage": ("current",),
    "current": ("voltage",),
    "current_unit": ("voltage",),
    "luminous_efficacy": ("illuminance",),
}

_UNIT_COLUMN = re.compile(r"units?(?:.of.measure\w*)?|uom|einheit|unité|unidad", re.IGNORECASE)
#: Units that plainly measure something else. Other words in brackets may be mere remarks.
_FOREIGN = re.compile(r"%|°.|deg.*|m?ah|h?pa|m/s|[uμ]mol.*|[km]?[wj]h?/.+", re.IGNORECASE)

#: Negative readings are a sensor's offset if they stay within these shares of the positive ones.
_NEGATIVE_PEAK, _NEGATIVE_SUM = 0.2, 0.25
#: A column of energy that rises this often and never falls may be a running total.
_METER_RISES = 10


@dataclass(frozen=True)
class Column:
    """A column of readings, by its index, and its unit."""

    index: int
    unit: Unit


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """The user's options for the readings, as `read_harvest` describes them.

    `role` is what the readings are: "harvest", "load" or "packets".
    """

    role: str = "harvest"
    column: Any = None
    unit: Unit | None = None
    current: Any = None
    current_unit: Unit | None = None
    load: float | None = None
    voltage: float | None = None
    area: float | None = None
    efficiency: float | None = None
    luminous_efficacy: float | None = None
    cumulative: bool | None = None
    negatives: str = "small"

    @classmethod
    def of(cls, **given: Any) -> "ColumnOptions":
        """Check the options as the user gave them."""
        checks.choice("negatives", given.get("negatives", "small"), ("small", "zero", "flip"))
        given = {option: value for option, value in given.items() if value is not None}
        for option in given.keys() & _MEASURES:
            given[option] = checks.number(option, given[option], _MEASURES[option], positive=True)
        for option in given.keys() & {"unit", "current_unit"}:
            given[option] = labels.given_unit(option, given[option])
        if given.get("luminous_efficacy", 0) > 683:
            raise InputError(
                f"luminous_efficacy is {given['luminous_efficacy']:g} lm/W, but no light has more "
                "than 683."
            )
        if "efficiency" in given:
            given["efficiency"] = checks.fraction("efficiency", given["efficiency"], positive=True)
        if not isinstance(given.get("cumulative", False), bool):
            raise InputError(f"cumulative is {given['cumulative']!r}; give true or false.")
        return cls(**given)

    def amounts(self, column: Column) -> str | None:
        """Return "energy" if the readings of `column` add up over rows, or else None."""
        return "energy" if column.unit.kind == "energy" and not self.cumulative else None

    @property
    def several(self) -> bool:
        """Whether the options show that the table has more than one column."""
        return bool(self.current or self.column in (2, "2"))


def choose_columns(
    table: Table, times: Collection[int], defaults: list[int], wanted: ColumnOptions
) -> list[Column]:
    """Return the column of the readings, and after a voltage that of its current, if one is used.

    Args:
        table: The table.
        times: The columns that tell the time.
        defaults: The columns that the file's format prefers.
        wanted: The user's options.
    """
    usable = [at for at in range(len(table.names)) if at not in times]
    numeric = [at for at in usable if table.kinds[at] == "number" and not is_bookkeeping(table, at)]
    if (flags := {at for at in numeric if _is_flag(table, at)}) != set(numeric):
        usable = [at for at in usable if at not in flags]
    if wanted.column is not None:
        index = _named(table, "column", wanted.column, times)
    elif wanted.current is not None and (wanted.voltage or wanted.load):
        index = _named(table, "current", wanted.current, times)
        unit = wanted.unit or wanted.current_unit
        wanted = replace(wanted, unit=unit, current=None, current_unit=None)
    else:
        index = _only(table, defaults or _candidates(table, usable, wanted), "column", wanted.role)
    main = Column(index, _settle_unit(table, index, wanted.unit, "unit"))
    label, kind = table.label(index), main.unit.kind
    given = [option for option in _GOES_WITH if getattr(wanted, option) is not None]
    for option in given:
        if kind not in _GOES_WITH[option]:
            kinds = " or ".join(_GOES_WITH[option])
            raise InputError(f"{option} is set, but {label} is no {kinds}; leave {option} out.")
    if len(given) > 1 and given != ["current", "current_unit"]:
        raise InputError(f"Both {given[0]} and {given[1]} are set; keep one of them.")
    if wanted.role == "packets" and (kind != "energy" or main.unit.area):
        raise InputError(f"{label} is in {main.unit}, but a packet is an energy, such as J.")
    if kind == "current" and not given:
        remedy = "Set voltage to the fixed voltage at which it flowed"
        if wanted.role != "load":
            remedy += ", or load to the resistance that it flowed through"
        if voltages := [at for at in usable if _kind_of(table, at) == "voltage"]:
            remedy += f". If it goes with {table.listing(voltages)}, set column to that voltage "
            remedy += "and current to this column"
        raise InputError(f"{label} is a current, which alone gives no power. {remedy}.")
    if kind != "voltage" or wanted.load is not None:
        return [main]
    if wanted.current is not None:
        other = _named(table, "current", wanted.current, times)
    elif currents := [at for at in usable if at != index and _kind_of(table, at) == "current"]:
        other = _only(table, currents, "current", "current")
        if len({_owner(table, index), _owner(table, other)} - {""}) > 1:
            raise InputError(
                f"{label} and {table.label(other)} may be measured at different points. If their "
                f"product is the {wanted.role}, set current to the second."
            )
    else:
        raise InputError(
            f"{label} is a voltage. Set load to the resistance that it was measured across, or "
            "current to the column of the current."
        )
    current = Column(other, _settle_unit(table, other, wanted.current_unit, "current_unit"))
    if current.unit.kind != "current":
        raise InputError(f"{table.label(other)} is in {current.unit}; set current to a current.")
    return [main, current]


def _owner(table: Table, index: int) -> str:
    """Return what a voltage or current is of: "panel" for "Panel voltage (V)"."""
    words = re.findall(r"[a-z]+", re.split(r"[(\[,]", table.names[index].lower())[0])
    general = r"volt.*|curr.*|spannung|strom|[mu]?[vai]|u|amps?|reading|value"
    return " ".join(word for word in words if not re.fullmatch(general, word))


def _named(table: Table, option: str, wanted: Any, times: Collection[int]) -> int:
    index = table.find(option, wanted)
    if index in times:
        raise InputError(
            f"{option} is {wanted!r}, but {table.label(index)} is read as the time (positions "
            "count from 1). Choose another column, or set time to false."
        )
    return index


def _only(table: Table, found: list[int], option: str, what: str) -> int:
    if not found:
        columns = table.listing(range(len(table.names)))
        raise InputError(f"None of {columns} holds readings beside the time; set {option}.")
    if len(found) > 1:
        raise InputError(
            f"The {what} could be any of {table.listing(found)}. Set {option} to a name, a unique "
            "part of one, or a position."
        )
    return found[0]


def _candidates(table: Table, usable: list[int], wanted: ColumnOptions) -> list[int]:
    units = {at: _stated_unit(table, at) for at in usable}
    voltages, currents, lights = (
        [at for at in usable if _kind_of(table, at) == kind]
        for kind in ("voltage", "current", "illuminance")
    )
    numeric = [at for at in usable if table.kinds[at] == "number"]
    numeric = [at for at in numeric if not is_bookkeeping(table, at)] or numeric
    kind = wanted.unit.kind if wanted.unit else None
    if wanted.luminous_efficacy or kind == "illuminance":
        return lights or numeric
    if wanted.voltage or kind == "current":
        return currents or numeric
    if wanted.load or wanted.current is not None or kind == "voltage":
        taken = None if wanted.current is None else table.find("current", wanted.current)
        alone = currents if wanted.load and not kind else []
        return voltages or alone or [at for at in numeric if at != taken]
    likely = []
    for at, unit in units.items():
        if wanted.role != "load" and _UNLIKELY.search(table.names[at].lower()):
            continue
        if unit is not None:
            if unit.kind == "energy" or (unit.kind == "power" and wanted.role != "packets"):
                likely.append(at)
        elif _LIKELY.search(table.names[at].lower()) and not _kind_of(table, at):
            other_unit = any(map(labels.looks_like_unit, table.stated(at)))
            if not other_unit and (table.kinds[at] != "text" or not numeric):
                likely.append(at)
    if wanted.area is not None:
        likely = [at for at in likely if (unit := units[at]) is None or unit.area] or likely
    if likely == [0] and units[0] is None and is_ramp(table, 0):
        return numeric  # It may be the time, under a title such as "Power log, roof".
    if wanted.role == "load":  # A node's log often has its harvest too.
        drawn = [at for at in likely + currents if _DRAWN.search(table.names[at].lower())]
        likely = drawn or [at for at in likely if not _GAINED.search(table.names[at].lower())]
    if likely or kind:
        return likely or voltages or numeric
    if voltages and currents:
        return voltages
    return (lights if wanted.area else []) or voltages + lights or currents or numeric


def _is_flag(table: Table, index: int) -> bool:
    """Whether a column holds a setting, such as "2W" for two wires, and no readings."""
    name = table.names[index].lower()
    if index not in table.suffixed or _LIKELY.search(name) or labels.kind_in_name(name):
        return False
    return all(
        len(values := set(cells)) == 1 or values == {"2", "4"}
        for cells in (table.sample[index], table.cells(index))
    )


def _stated_unit(table: Table, index: int) -> Unit | None:
    """Return the unit that a column's header gives, or else a column of units beside it."""
    beside = _beside(table, index) if table.kinds[index] == "number" else None
    return _file_unit(table, index)[0] or (
        beside[1] if beside and abs(beside[0] - index) == 1 else None
    )


def _kind_of(table: Table, index: int) -> str | None:
    """Return what a column measures, such as "voltage", if its unit or its name says."""
    unit = _stated_unit(table, index)
    return unit.kind if unit else labels.kind_in_name(table.names[index])


def _file_unit(table: Table, index: int) -> tuple[Unit | None, bool]:
    """Return a column's unit, and whether it is set apart as one and not just a name's ending."""
    for text in table.stated(index):
        unit = labels.parse_unit(text, capitals=table.capitals)
        if unit and not _is_rating(table, index, unit):
            return unit, True
    name = re.sub(r" ?\(\d[^()]*\)$", "", table.names[index])
    return labels.unit_in_name(name, capitals=table.capitals), False


def _is_rating(table: Table, index: int, unit: Unit) -> bool:
    """Whether the "10W" of "Panel (10W)" may be a size. Whole counts above it show a unit."""
    if not unit.may_be_rating or unit.text == table.units[index]:
        return False
    name, values = table.names[index], table.rough(index)
    counts = all(value % 1 == 0 for value in values) and max(map(abs, values)) > unit.factor
    shown = f"[{unit.text}]" in labels.tidy(name) or (counts and labels.speaks_of(name, unit.kind))
    return not (shown and re.fullmatch("10*", f"{unit.factor:g}"))


def _settle_unit(table: Table, index: int, given: Unit | None, option: str) -> Unit:
    """Return a column's unit, from the file or from the `option` that the user has `given`."""
    label = table.label(index)
    if factor := labels.factor_in(table.heading(index)):
        if given is None:
            raise InputError(
                f"{label} has the factor {factor!r}, which may have been applied or be still to "
                f"apply. Set {option} to what the number 1 stands for, with a factor if it has "
                "one, as in '0.1 W'."
            )
        return given
    found, apart = _file_unit(table, index)
    in_name = map(labels.parse_unit, labels.stated(table.names[index]))
    named = next((unit for unit in in_name if unit and not unit.may_be_rating), None)
    if found and named and str(found).lower() != str(named).lower():
        if str(given) not in (str(found), str(named)):
            raise InputError(
                f"The file gives {label} in {found.text!r} too. Set {option} to the right one."
            )
        return given or found
    if found is None:
        found, apart = _unit_beside(table, index), True
    if given is not None:
        for text in table.stated(index) if found is None else ():
            if _FOREIGN.fullmatch(text):
                raise InputError(
                    f"{option} is {given.text!r}, but the file gives {label} in {text!r}. Convert "
                    "the readings and mend the header, or choose another column."
                )
        if found is not None and str(found) != str(given):
            settled = found.doubtful and str(found).lower() == str(given).lower()
            if not settled and (apart or len(found.text) > 1):
                raise table.contradicts(option, given.text, index, repr(found.text))
        return given
    if found is None:
        raise InputError(f"The readings are in {label}, but {_no_unit(table, index, option)}")
    if found.doubtful:
        raise InputError(
            f"{label} is in {found.text!r}, but the header may have lost its letter case. "
            f"Set {option} to {labels.either_case(found)}."
        )
    return found


def _no_unit(table: Table, index: int, option: str) -> str:
    """Return the end of a message that suggests no unit but those that the file mentions."""
    stated = table.stated(index)
    if rated := next(filter(None, map(labels.parse_unit, stated)), None):
        return (
            f"{rated.text!r} may be its unit or a rating. Set {option} to '{rated}' if the number "
            "1 stands for that much, or else to the unit of the readings."
        )
    if foreign := next(filter(_FOREIGN.fullmatch, stated), None):
        return f"{foreign!r} is not a unit of harvest. Choose another column, or convert these."
    what = f"{stated[0]!r} is not a unit of harvest" if stated else "it has no unit"
    mentioned = ", ".join(map(repr, labels.units_among(table.around)[:6]))
    hint = f"the text around the table mentions {mentioned}" if mentioned else "it is never guessed"
    return f"{what}. Set {option} to the unit in which they were logged; {hint}."


def _beside(table: Table, index: int) -> tuple[int, Unit] | None:
    """Return the column that gives this one's unit in each row, as in "12.5,mW", and that unit."""
    columns = [at for at, name in enumerate(table.names) if _UNIT_COLUMN.fullmatch(name)]
    plain = {at for at, kind in enumerate(table.kinds) if kind == "number"} - table.suffixed
    before = all(at + 1 in plain for at in columns) and any(at - 1 not in plain for at in columns)
    if len(columns) > 1 and before:  # Each unit stands before its number.
        if (beside := index - 1) not in columns:
            return None
    elif table.names[index + 1 : index + 2] == [""] or index + 1 in columns:
        beside = index + 1
    elif len(columns) == 1 and (columns[0] == 0 or table.kinds[columns[0] - 1] != "number"):
        beside = columns[0]  # One that follows other numbers is theirs.
    else:
        return None
    unit = labels.parse_unit(table.sample[beside][0]) if table.kinds[beside] == "text" else None
    if unit is None or (abs(beside - index) > 1 and unit.kind == "current"):
        return None  # "A" may name a device.
    return beside, unit


def _unit_beside(table: Table, index: int) -> Unit | None:
    """Return the unit that another column gives, once every row is seen to have it."""
    if (found := _beside(table, index)) is None:
        return None
    beside, unit = found
    cells = table.cells(beside)
    for row, cell in enumerate(cells):
        if cell != unit.text and labels.tidy(cell) != unit.text:
            raise InputError(
                f"{cells.quote(row)}, but it began as {unit.text!r}; give all rows one unit."
            )
    return unit


def read_power(rows: Rows, columns: list[Column], timeline: Timeline, how: ColumnOptions) -> Array:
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


def read_energy(rows: Rows, main: Column, timeline: Timeline, how: ColumnOptions) -> Array:
    """Return each row's energy, J, in the order of time. It is NaN where a reading is missing."""
    values, label = _readings(rows, main), rows.table.label(main.index)
    rows.table.cells(main.index).refuse(values < 0, ", but no packet is negative; mend it.")
    share = "" if how.efficiency is None else f", at an efficiency of {how.efficiency:g}"
    rows.table.notes.append(f"The packets are {label}, in {main.unit}{share}.")
    return rows.in_order(timeline, values) * (how.efficiency or 1.0)


def _factor(main: Column, label: str, how: ColumnOptions) -> float:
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
    values = rows.readings(column.index, decibels=unit.decibels)
    huge = values * unit.factor > 300 if unit.decibels else np.abs(values) > 1e30
    remedy = "Mend it, or set missing to it if it stands for no reading."
    table.cells(column.index).refuse(huge, f", which no harvester gives. {remedy}")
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
                if way == "flip":
                    remedy = "Their sign has been reversed; leave negatives out"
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

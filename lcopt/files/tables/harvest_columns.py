"""Which columns hold the harvest, and in what unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from lcopt.errors import InputError
from lcopt.files.tables import labels
from lcopt.files.tables.labels import Unit
from lcopt.files.tables.table import Table
from lcopt.files.tables.time_columns import is_bookkeeping, is_ramp
from lcopt.system import checks

_LIKELY = re.compile(r"power|pwr|harvest|energ|irrad|solar|watt|(?<![a-z])(?:ghi|pv|p)(?![a-z])")
#: A node's log has other powers too, which are taken only if nothing else could be meant.
_UNLIKELY = re.compile(r"rssi|signal|noise|transmit|consum|verbrauch|(?<![a-z])tx")
_DRAWN = re.compile(r"load|sleep|consum|verbrauch")
_GAINED = re.compile(r"harvest|irrad|solar|rssi|noise|(?<![a-z])(?:ghi|pv)(?![a-z])")
_UNIT_COLUMN = re.compile(r"units?(?:.of.measure\w*)?|uom|einheit|unité|unidad", re.IGNORECASE)
#: Units that plainly measure something else. Other words in brackets may be mere remarks.
_FOREIGN = re.compile(r"k?lu?x|%|°.|deg.*|m?ah|h?pa|m/s|[uμ]mol.*|[km]?[wj]h?/.+", re.IGNORECASE)
_MEASURES = {"area": "m^2", "load": "ohm", "voltage": "V", "luminous_efficacy": "lm/W"}
#: The options that turn other readings into a power, and the readings that each goes with.
_GOES_WITH = {
    "load": ("voltage", "current"),
    "voltage": ("current",),
    "current": ("voltage",),
    "current_unit": ("voltage",),
    "luminous_efficacy": ("illuminance",),
}


@dataclass(frozen=True)
class Column:
    """A column of readings, by its index, and its unit."""

    index: int
    unit: Unit


@dataclass(frozen=True, kw_only=True)
class Wishes:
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
    def of(cls, **given: Any) -> "Wishes":
        """Check the options as the user gave them."""
        checks.choice("negatives", given.get("negatives", "small"), ("small", "zero"))
        given = {option: value for option, value in given.items() if value is not None}
        for option in given.keys() & _MEASURES:
            given[option] = checks.number(option, given[option], _MEASURES[option], positive=True)
        for option in given.keys() & {"unit", "current_unit"}:
            given[option] = labels.given_unit(option, given[option])
        if "efficiency" in given:
            given["efficiency"] = checks.fraction("efficiency", given["efficiency"], positive=True)
        if not isinstance(given.get("cumulative", False), bool):
            raise InputError(f"cumulative is {given['cumulative']!r}; give true or false.")
        return cls(**given)

    @property
    def several(self) -> bool:
        """Whether the options show that the table has more than one column."""
        return bool(self.current or self.column in (2, "2"))


def choose_columns(
    table: Table, times: Collection[int], defaults: list[int], wishes: Wishes
) -> list[Column]:
    """Return the column of the readings, and after a voltage that of its current, if one is used.

    Args:
        table: The table.
        times: The columns that tell the time.
        defaults: The columns that the file's format prefers.
        wishes: The user's options.
    """
    usable = [at for at in range(len(table.names)) if at not in times]
    if wishes.column is not None:
        index = _named(table, "column", wishes.column, times)
    elif wishes.current is not None and (wishes.voltage or wishes.load):
        index = _named(table, "current", wishes.current, times)
        wishes = replace(wishes, unit=wishes.unit or wishes.current_unit)
        wishes = replace(wishes, current=None, current_unit=None)
    else:
        index = _only(table, defaults or _candidates(table, usable, wishes), "column", wishes.role)
    main = Column(index, _unit(table, index, wishes.unit, "unit"))
    label, kind = table.label(index), main.unit.kind
    given = [option for option in _GOES_WITH if getattr(wishes, option) is not None]
    for option in given:
        if kind not in _GOES_WITH[option]:
            kinds = " or ".join(_GOES_WITH[option])
            raise InputError(f"{option} is set, but {label} is no {kinds}; leave {option} out.")
    if len(given) > 1 and given != ["current", "current_unit"]:
        raise InputError(f"Both {given[0]} and {given[1]} are set; keep one of them.")
    if wishes.role == "packets" and (kind != "energy" or main.unit.area):
        raise InputError(f"{label} is in {main.unit}, but a packet is an energy, such as J.")
    if kind == "current" and not given:
        voltages = [at for at in usable if _kind(table, at) == "voltage"]
        remedy = "Set voltage to the fixed voltage at which it flowed"
        if voltages:
            remedy = f"Set column to the voltage ({table.listing(voltages)}), and current to this"
        elif wishes.role != "load":
            remedy += ", or load to the resistance that it flowed through"
        raise InputError(f"{label} is a current, which alone gives no power. {remedy}.")
    if kind != "voltage" or wishes.load is not None:
        return [main]
    if wishes.current is not None:
        other = _named(table, "current", wishes.current, times)
    elif currents := [at for at in usable if at != index and _kind(table, at) == "current"]:
        other = _only(table, currents, "current", "current")
        if len({_owner(table, index), _owner(table, other)} - {""}) > 1:
            raise InputError(
                f"{label} and {table.label(other)} may be measured at different points. If their "
                f"product is the {wishes.role}, set current to the second."
            )
    else:
        raise InputError(
            f"{label} is a voltage. Set load to the resistance that it was measured across, or "
            "current to the column of the current."
        )
    current = Column(other, _unit(table, other, wishes.current_unit, "current_unit"))
    if current.unit.kind != "current":
        raise InputError(f"{table.label(other)} is in {current.unit}; set current to a current.")
    return [main, current]


def _owner(table: Table, index: int) -> str:
    """Return what a voltage or current is of: "panel" for "Panel voltage (V)"."""
    words = re.findall(r"[a-z]+", re.split(r"[(\[,]", table.names[index].lower())[0])
    general = r"volt.*|curr.*|spannung|strom|[mu]?[vai]|u|amps?"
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


def _candidates(table: Table, usable: list[int], wishes: Wishes) -> list[int]:
    units = {at: _file_unit(table, at)[0] for at in usable}
    voltages, currents, lights = (
        [at for at in usable if _kind(table, at) == kind]
        for kind in ("voltage", "current", "illuminance")
    )
    numeric = [at for at in usable if table.kinds[at] == "number"]
    numeric = [at for at in numeric if not is_bookkeeping(table, at)] or numeric
    kind = wishes.unit.kind if wishes.unit else None
    if wishes.luminous_efficacy or kind == "illuminance":
        return lights or numeric
    if wishes.voltage or kind == "current":
        return currents or numeric
    if wishes.load or wishes.current is not None or kind == "voltage":
        taken = None if wishes.current is None else table.find("current", wishes.current)
        alone = currents if wishes.load and not kind else []
        return voltages or alone or [at for at in numeric if at != taken]
    likely = []
    for at, unit in units.items():
        if wishes.role != "load" and _UNLIKELY.search(table.names[at].lower()):
            continue
        if unit is not None:
            if unit.kind == "energy" or (unit.kind == "power" and wishes.role != "packets"):
                likely.append(at)
        elif _LIKELY.search(table.names[at].lower()) and not _kind(table, at):
            other_unit = any(map(labels.looks_like_unit, table.stated(at)))
            if not other_unit and (table.kinds[at] != "text" or not numeric):
                likely.append(at)
    if wishes.area is not None:
        likely = [at for at in likely if (unit := units[at]) is None or unit.area] or likely
    if likely == [0] and units[0] is None and is_ramp(table, 0):
        return numeric  # It may be the time, under a title such as "Power log, roof".
    if wishes.role == "load":  # A node's log often has its harvest too.
        drawn = [at for at in likely + currents if _DRAWN.search(table.names[at].lower())]
        likely = drawn or [at for at in likely if not _GAINED.search(table.names[at].lower())]
    return likely or voltages or currents + lights or numeric


def _kind(table: Table, index: int) -> str | None:
    unit = _file_unit(table, index)[0]
    return unit.kind if unit else labels.kind_in_name(table.names[index])


def _file_unit(table: Table, index: int) -> tuple[Unit | None, bool]:
    """Return a column's unit, and whether it is set apart as one and not just a name's ending."""
    capitals = table.capitals
    for text in table.stated(index):
        if unit := labels.parse_unit(text, capitals=capitals):
            return unit, True
    return labels.unit_in_name(table.names[index], capitals=capitals), False


def _unit(table: Table, index: int, given: Unit | None, option: str) -> Unit:
    label = table.label(index)
    if factor := labels.factor_in(table.heading(index)):
        if given is None:
            raise InputError(
                f"{label} has the factor {factor!r}, which may have been applied or be still to "
                f"apply. Set {option} to the unit of the numbers as they stand, or rescale them."
            )
        return given
    found, apart = _file_unit(table, index)
    named = next(filter(None, map(labels.parse_unit, labels.stated(table.names[index]))), None)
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
                raise InputError(
                    f"{option} is {given.text!r}, but the file gives {label} in {found.text!r}. "
                    f"Leave {option} out, or mend the header."
                )
        return given
    if found is None:
        stated = table.stated(index)
        what = f"{stated[0]!r} is not a unit of harvest" if stated else "it has no unit"
        example = "'mA'" if option == "current_unit" else "'W', 'mW', 'W/m^2', 'J' or 'V'"
        raise InputError(f"The readings are in {label}, but {what}. Set {option}, as {example}.")
    if found.doubtful:
        raise InputError(
            f"{label} is in {found.text!r}, but the header may have lost its letter case. "
            f"Set {option} to {labels.either_case(found)}."
        )
    return found


def _unit_beside(table: Table, index: int) -> Unit | None:
    """Return the unit that another column repeats in every row, as in "12.5 mW"."""
    columns = [at for at, name in enumerate(table.names) if _UNIT_COLUMN.fullmatch(name)]
    if table.names[index + 1 : index + 2] == [""] or index + 1 in columns:
        beside = index + 1
    elif len(columns) == 1 and (columns[0] == 0 or table.kinds[columns[0] - 1] != "number"):
        beside = columns[0]  # One that follows other numbers is theirs.
    else:
        return None
    unit = labels.parse_unit(table.sample[beside][0])
    if unit is None or (beside != index + 1 and unit.kind == "current"):  # "A" may name a device.
        return None
    cells = table.cells(beside)
    for row, cell in enumerate(cells):
        if cell.strip() != table.sample[beside][0]:
            raise InputError(
                f"{cells.quote(row)}, but it began as {unit.text!r}; give all rows one unit."
            )
    return unit

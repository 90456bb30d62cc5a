"""Which columns hold the harvest, and in what unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from lcopt.errors import InputError
from lcopt.files.tables import labels
from lcopt.files.tables.column_units import kind_of, settle_unit, stated_unit
from lcopt.files.tables.labels import Unit
from lcopt.files.tables.table import Table
from lcopt.files.tables.time_columns import is_bookkeeping, is_ramp
from lcopt.system import checks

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
    numeric = [at for at in usable if table.kinds[at] == "number" and not is_bookkeeping(table, at)]
    if (flags := {at for at in numeric if _is_flag(table, at)}) != set(numeric):
        usable = [at for at in usable if at not in flags]
    if wishes.column is not None:
        index = _named(table, "column", wishes.column, times)
    elif wishes.current is not None and (wishes.voltage or wishes.load):
        index = _named(table, "current", wishes.current, times)
        wishes = replace(wishes, unit=wishes.unit or wishes.current_unit)
        wishes = replace(wishes, current=None, current_unit=None)
    else:
        index = _only(table, defaults or _candidates(table, usable, wishes), "column", wishes.role)
    main = Column(index, settle_unit(table, index, wishes.unit, "unit"))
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
        remedy = "Set voltage to the fixed voltage at which it flowed"
        if wishes.role != "load":
            remedy += ", or load to the resistance that it flowed through"
        if voltages := [at for at in usable if kind_of(table, at) == "voltage"]:
            remedy += f". If it goes with {table.listing(voltages)}, set column to that voltage "
            remedy += "and current to this column"
        raise InputError(f"{label} is a current, which alone gives no power. {remedy}.")
    if kind != "voltage" or wishes.load is not None:
        return [main]
    if wishes.current is not None:
        other = _named(table, "current", wishes.current, times)
    elif currents := [at for at in usable if at != index and kind_of(table, at) == "current"]:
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
    current = Column(other, settle_unit(table, other, wishes.current_unit, "current_unit"))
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


def _candidates(table: Table, usable: list[int], wishes: Wishes) -> list[int]:
    units = {at: stated_unit(table, at) for at in usable}
    voltages, currents, lights = (
        [at for at in usable if kind_of(table, at) == kind]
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
        elif _LIKELY.search(table.names[at].lower()) and not kind_of(table, at):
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
    if likely or kind:
        return likely or voltages or numeric
    if voltages and currents:
        return voltages
    return (lights if wishes.area else []) or voltages + lights or currents or numeric


def _is_flag(table: Table, index: int) -> bool:
    """Whether a column holds a setting, such as "2W" for two wires, and no readings."""
    name = table.names[index].lower()
    if index not in table.suffixed or _LIKELY.search(name) or labels.kind_in_name(name):
        return False
    return all(
        len(values := set(cells)) == 1 or values == {"2", "4"}
        for cells in (table.sample[index], table.cells(index))
    )

"""A column's unit: where the file gives it, and whether the user's agrees."""

import re

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers
from lcopt.files.tables.labels import Unit
from lcopt.files.tables.table import Table

_UNIT_COLUMN = re.compile(r"units?(?:.of.measure\w*)?|uom|einheit|unité|unidad", re.IGNORECASE)
#: Units that plainly measure something else. Other words in brackets may be mere remarks.
_FOREIGN = re.compile(r"%|°.|deg.*|m?ah|h?pa|m/s|[uμ]mol.*|[km]?[wj]h?/.+", re.IGNORECASE)


def stated_unit(table: Table, index: int) -> Unit | None:
    """Return the unit that a column's header gives, or else a column of units beside it."""
    beside = _beside(table, index) if table.kinds[index] == "number" else None
    return _file_unit(table, index)[0] or (
        beside[1] if beside and abs(beside[0] - index) == 1 else None
    )


def kind_of(table: Table, index: int) -> str | None:
    """Return what a column measures, such as "voltage", if its unit or its name says."""
    unit = stated_unit(table, index)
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
    name, values = table.names[index], [numbers.rough(cell) for cell in table.sample[index]]
    counts = all(value % 1 == 0 for value in values) and max(map(abs, values)) > unit.factor
    shown = f"[{unit.text}]" in labels.tidy(name) or (counts and labels.speaks_of(name, unit.kind))
    return not (shown and re.fullmatch("10*", f"{unit.factor:g}"))


def settle_unit(table: Table, index: int, given: Unit | None, option: str) -> Unit:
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
                raise InputError(
                    f"{option} is {given.text!r}, but the file gives {label} in {found.text!r}. "
                    f"Leave {option} out, or mend the header."
                )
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

"""The options of `read_harvest` as flags, for each command that reads a harvest file."""

import argparse
from typing import Any

from lcopt.errors import InputError
from lcopt.units import quantity

#: Each keyword's placeholder and help.
_FLAGS = {
    "column": ("NAME", "the harvest's column: a name, part of one, or a position from 1"),
    "unit": ("UNIT", "its unit, if the file gives none: W, mW, dBm, J, Wh, W/m^2, V, ..."),
    "area": ("AREA", "the panel's area, such as '10 cm^2'; a bare number is in m^2"),
    "efficiency": ("SHARE", "the share that is harvested, such as 0.15"),
    "step": ("TIME", "the time between rows that have none, such as '1 min'; others are resampled"),
    "current": ("NAME", "the column of the current that goes with a voltage"),
    "current_unit": ("UNIT", "its unit, if the file gives none"),
    "load": ("OHMS", "the resistance that a voltage or current was measured at: '30 kohm'"),
    "cumulative": ("true|false", "whether a column of energy is a running total"),
    "time": ("NAME", "the time's column; repeat it for several, or give 'false' to ignore times"),
    "time_unit": ("UNIT", "for a time that is a number: s, ms, us, ns, min, h, d, hhmm or excel"),
    "date_order": ("dmy|mdy|ymd", "the order of day, month and year, if the dates do not show it"),
    "timezone": ("ZONE", "the zone of times that name none, such as Europe/Rome or UTC+1"),
    "gaps": ("WAY", "refuse gaps and missing readings (default), or fill: zero, hold or linear"),
    "max_gap": ("TIME", "the longest time between rows that is no gap, such as '10 min'"),
    "missing": ("MARK", "a further number or word that stands for no reading; may be repeated"),
    "negatives": (
        "WAY",
        "set negative readings to zero if small (default); or zero always, or flip",
    ),
    "decimal": ("MARK", "the decimal mark, '.' or ',', if the numbers do not show it"),
    "encoding": ("NAME", "the text's encoding, such as cp1251, if the guess is wrong"),
    "sheet": ("NAME", "the sheet of a workbook, the file in a zip, or the list in JSON"),
    "where": ("NAME=VALUE", "read only the rows with this value in this column; may be repeated"),
    "voltage": ("VOLTS", "the fixed voltage at which a column of current flowed, such as '3.3 V'"),
    "luminous_efficacy": ("LM/W", "the light's lumens for each watt, for a column in lux"),
    "repeats": ("WAY", "for rows that share a time: same (default), first, last, mean or sum"),
}
_UNITS = {
    "area": "m^2",
    "efficiency": "",
    "step": "s",
    "load": "ohm",
    "max_gap": "s",
    "voltage": "V",
    "luminous_efficacy": "lm/W",
}
_REPEATED = ("time", "missing", "where")
_TRUTH = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each keyword of `read_harvest`."""
    group = parser.add_argument_group("reading the harvest file")
    for name, (placeholder, text) in _FLAGS.items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            dest=f"harvest_{name}",
            action="append" if name in _REPEATED else "store",
            metavar=placeholder,
            help=text,
        )


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `read_harvest` for the flags that were given."""
    given = {n: value for n in _FLAGS if (value := getattr(args, f"harvest_{n}")) is not None}
    for name in given.keys() & _UNITS:
        given[name] = quantity(name, given[name], _UNITS[name])
    if "cumulative" in given:
        given["cumulative"] = _TRUTH.get(given["cumulative"].lower(), given["cumulative"])
    if [word.lower() for word in given.get("time", ())] == ["false"]:
        given["time"] = False
    if "where" in given:
        given["where"] = _conditions(given["where"])
    return given


def _conditions(words: list[str]) -> dict[str, list[str]]:
    """Return the values of each column. Two for one column are alternatives."""
    found: dict[str, list[str]] = {}
    for word in words:
        column, equals, value = word.partition("=")
        if not equals or not column.strip():
            raise InputError(f"--where is {word!r}; give a column and its value, as in node=A.")
        found.setdefault(column.strip(), []).append(value)
    return found

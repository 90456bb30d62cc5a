"""The ready-made rules and objectives that a scenario names.

A file can reach only the functions in the `__all__` of `lcopt.rules` and `lcopt.objectives`, and
can pass them only numbers.
"""

import inspect
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from lcopt.errors import InputError
from lcopt.files.datasheet import Voltages
from lcopt.files.scenario_battery import read_voltages
from lcopt.files.scenario_lists import numbers
from lcopt.files.sections import Section

#: The unit of every argument of a ready-made rule or objective; None for a count of frames.
ARGUMENT_UNITS = {
    "energy": "J",
    "power": "W",
    "rate": "bit/s",
    "bits": "bit",
    "cost": "bit/J",
    "fraction": "",
    "weights": "",
    "window": None,
    "deadline": None,
}
#: The rules on the cell itself, whose limit may be a current or a charge at its voltage.
_ON_THE_CELL = ("reserve", "final_reserve", "battery_throughput", "charge_limit", "discharge_limit")


def read_rules(top: Section) -> dict[str, Callable[..., Any]]:
    """Return the rules of the [rules.NAME] tables. NAME is the rule, unless `rule` gives that."""
    tables = top.section("rules")
    if not tables.entries:
        return {}
    from lcopt import rules

    voltages = read_voltages(top.section("battery"))
    return {
        name: _build(tables.section(name), rules, "rule", name, voltages) for name in tables.entries
    }


def read_objective(top: Section) -> Callable[..., Any] | None:
    """Return the objective that [objective] names, or None for the total bits."""
    section = top.section("objective")
    if not section.entries:
        return None
    from lcopt import objectives

    if "name" not in section:
        raise InputError(f"objective.name is missing; choose from {', '.join(objectives.__all__)}.")
    return _build(section, objectives, "name", None, Voltages())


def _build(
    section: Section, module: ModuleType, key: str, default: str | None, voltages: Voltages
) -> Any:
    factory = getattr(module, section.word(key, module.__all__, default))
    parameters = inspect.signature(factory).parameters
    section.allow([key, *parameters])
    section.require(name for name, given in parameters.items() if given.default is given.empty)
    if factory.__name__ in _ON_THE_CELL:
        arguments = {name: _at_voltage(section, name, voltages) for name in parameters}
    else:
        arguments = section.read({name: ARGUMENT_UNITS[name] for name in parameters})
    with section.blamed():
        return factory(**arguments)


def _at_voltage(section: Section, key: str, voltages: Voltages) -> Any:
    convert = partial(voltages.convert, unit=ARGUMENT_UNITS[key] or "")
    if isinstance(section.entries[key], list):
        return numbers(section, key, convert).tolist()
    return convert(section.field(key), section.entries[key])

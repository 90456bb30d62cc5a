"""The battery or the capacitor that a scenario's [battery] describes."""

import dataclasses
import math
from typing import Any

from lcopt.errors import InputError
from lcopt.files import datasheet, units
from lcopt.files.datasheet import Voltages
from lcopt.files.records import LOSS_MODELS
from lcopt.files.sections import Section
from lcopt.system import checks
from lcopt.system.battery import BATTERY_QUANTITIES, Battery
from lcopt.system.losses import Losses

#: For each loss model, its keys in [battery] and their units, in the order of its class's fields.
LOSS_KEYS: dict[str, dict[str, str]] = {
    "lossless": {},
    "resistive": {"resistance": "ohm", "voltage": "V"},
    "asymmetric_resistive": {
        "charge_resistance": "ohm",
        "discharge_resistance": "ohm",
        "voltage": "V",
    },
    "constant_efficiency": {"charge_efficiency": "", "discharge_efficiency": ""},
    "piecewise_linear": {"charge_curve": "W", "discharge_curve": "W"},
}
VOLTAGE_KEYS = ("voltage", "max_voltage", "min_voltage")
BATTERY_KEYS = (*(each.name for each in BATTERY_QUANTITIES), "losses", *VOLTAGE_KEYS)


def read_battery(section: Section) -> Battery:
    """Return the store that [battery] describes."""
    voltages = read_voltages(section)
    losses = _losses(section, voltages)
    fields: dict[str, Any] = {}
    for each in BATTERY_QUANTITIES:
        if each.name in section:
            fields[each.name] = battery_value(section, each.name, each.unit)
    with section.blamed():
        return Battery(losses=losses, **fields)


def battery_value(section: Section, key: str, unit: str) -> float:
    """Return the value of one key of [battery] in its SI `unit`, however it is written."""
    field, value, voltages = section.field(key), section.entries[key], read_voltages(section)
    if key == "capacity" and (farads := _farads(section)) is not None:
        return voltages.capacitor_energy(farads, voltages.full or 0.0)
    if key == "leakage":
        return datasheet.leakage(field, value, _capacity(section), voltages)
    if key == "initial" and units.measures(value, "V"):
        return _level_at_voltage(section, voltages)
    if key == "initial" and units.measures(value, ""):
        if math.isinf(capacity := _capacity(section)):
            raise InputError("battery.initial is a share of the capacity; give a finite capacity.")
        return units.quantity(field, value, "") * capacity
    return voltages.convert(field, value, unit)


def read_voltages(section: Section) -> Voltages:
    """Return the voltages in [battery]. A capacitor's `voltage` is by default midway."""
    given = {
        key: checks.number(section.field(key), value, "V", positive=key != "min_voltage")
        for key, value in section.read(dict.fromkeys(VOLTAGE_KEYS, "V")).items()
    }
    nominal, full, empty = (given.get(key) for key in VOLTAGE_KEYS)
    capacity = section.entries.get("capacity")
    if full is None and empty is None and _farads(section) is None:
        return Voltages(nominal)
    if not any(units.measures(capacity, unit) for unit in ("F", "J")):
        raise InputError(
            "battery.max_voltage and min_voltage describe a capacitor; give the capacity with its "
            'unit, as in "10 F". For a battery, give voltage in their place.'
        )
    if full is None or empty is None:
        raise InputError(
            f"battery.capacity is {capacity!r}, and a capacitor needs two voltages; give both "
            "max_voltage, when it is full, and min_voltage, at which the node stops."
        )
    if empty >= full:
        raise InputError(
            f"battery.min_voltage is {empty:g} V; give less than the max_voltage of {full:g} V."
        )
    return Voltages((full + empty) / 2 if nominal is None else nominal, full, empty)


def _farads(section: Section) -> float | None:
    if not units.measures(value := section.entries.get("capacity"), "F"):
        return None
    return checks.number("battery.capacity", units.quantity("battery.capacity", value, "F"), "F")


def _capacity(section: Section) -> float:
    return battery_value(section, "capacity", "J") if "capacity" in section else math.inf


def _level_at_voltage(section: Section, voltages: Voltages) -> float:
    value = section.entries["initial"]
    if voltages.full is None or voltages.empty is None:
        raise InputError(
            f"battery.initial is {value!r}, and only a capacitor's voltage tells its energy; give "
            'an energy, or a share such as "50 %".'
        )
    voltage = units.quantity("battery.initial", value, "V")
    if not voltages.empty <= voltage <= voltages.full:
        raise InputError(
            f"battery.initial is {value!r}; give a voltage from min_voltage to max_voltage, "
            f"{voltages.empty:g} to {voltages.full:g} V."
        )
    share = voltages.capacitor_energy(1.0, voltage) / voltages.capacitor_energy(1.0, voltages.full)
    return share * _capacity(section)


def _losses(section: Section, voltages: Voltages) -> Losses:
    own = {name: [k for k in keys if k not in BATTERY_KEYS] for name, keys in LOSS_KEYS.items()}
    section.allow([*BATTERY_KEYS, *(key for keys in own.values() for key in keys)])
    implied = (name for name, keys in own.items() if any(key in section for key in keys))
    name = section.word("losses", LOSS_KEYS, next(implied, "lossless"))
    for other, keys in own.items():
        for key in keys if other != name else ():
            if key in section:
                raise InputError(
                    f"battery.{key} belongs to the loss model {other!r}, but this battery's is "
                    f"{name!r}; keep the keys of one model."
                )
    given = section.read(LOSS_KEYS[name])
    if voltages.nominal is not None:
        given["voltage"] = voltages.nominal
    if name != "constant_efficiency":
        section.require(key for key in LOSS_KEYS[name] if key not in given)
    fields = zip(LOSS_KEYS[name], dataclasses.fields(LOSS_MODELS[name]), strict=True)
    with section.blamed():
        losses: Losses = LOSS_MODELS[name](**{f.name: given[k] for k, f in fields if k in given})
    return losses

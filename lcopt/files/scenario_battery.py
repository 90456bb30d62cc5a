"""The battery or the capacitor that a scenario's [battery] describes.

Figures may be written as a datasheet prints them, such as "5 uA", "10 F" or "3 %/month".
"""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any

from lcopt import units
from lcopt.errors import InputError
from lcopt.files.records import LOSS_MODELS
from lcopt.files.sections import Section
from lcopt.system import checks
from lcopt.system.battery import BATTERY_QUANTITIES, Battery, Datasheet, with_datasheet
from lcopt.system.losses import Losses

#: k·T0 at the 290 K to which a noise figure refers, W/Hz.
THERMAL_NOISE = 1.380649e-23 * 290.0

#: What becomes a power or an energy when it is multiplied by a voltage.
_AT_A_VOLTAGE = {"W": ("A", "a current", "W"), "J": ("C", "a charge", "J or Wh")}
_PER_TIME = re.compile(r"(.*?)\s*(?:/|\bper\b|\bin\b)\s*(.+)", re.DOTALL)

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


@dataclass(frozen=True)
class Voltages:
    """The store's voltages, V. Each is None if it is not given.

    Attributes:
        nominal: That at which currents and charges are counted.
        full: That of a full capacitor.
        empty: That at which the node stops, so that a capacitor counts as empty.
    """

    nominal: float | None = None
    full: float | None = None
    empty: float | None = None

    def convert(self, field: str, value: Any, unit: str) -> float:
        """Return `value` in `unit`. A current may stand for a power, and a charge for an energy."""
        if unit not in _AT_A_VOLTAGE or not units.measures(value, _AT_A_VOLTAGE[unit][0]):
            return units.quantity(field, value, unit)
        other, kind, wanted = _AT_A_VOLTAGE[unit]
        if self.nominal is None:
            raise InputError(
                f"{field} is {value!r}, {kind}; add battery.voltage, or give {wanted}."
            )
        return units.quantity(field, value, other) * self.nominal

    def capacitor_energy(self, farads: float, voltage: float) -> float:
        """Return the energy that can be used at `voltage`: C·(V² − V_empty²)/2, J."""
        return farads * (voltage**2 - (self.empty or 0.0) ** 2) / 2


def noise_density(field: str, figure: float, floor: float = THERMAL_NOISE) -> float:
    """Return N0, W/Hz, of a receiver whose noise `figure`, dB, is on top of `floor`, W/Hz."""
    return floor * units.from_decibels(checks.number(field, figure, "dB"))


def power_ratio(field: str, value: Any) -> float:
    """Return a ratio of powers, which is linear unless it is written in dB."""
    if units.measures(value, "dB"):
        return units.from_decibels(units.quantity(field, value, "dB"))
    return units.quantity(field, value, "")


def leakage_rate(field: str, value: Any, capacity: float, voltages: Voltages) -> float:
    """Return the rate of self-discharge, 1/s.

    A share p that is lost in a time T, as in "3 %/month" or "20 % in 72 h", is the rate
    −ln(1 − p)/T. A current I is the rate at which a full store loses I·V. A number, bare or as
    in "1e-6 /s", is the rate itself.
    """
    if not isinstance(value, str):
        return units.quantity(field, value, "1/s")
    if units.measures(value, "A"):
        if not 0 < capacity < math.inf:
            raise InputError(f"{field} is {value!r}, a current; give battery.capacity too.")
        at_full = Voltages(voltages.full or voltages.nominal)
        return at_full.convert(field, value, "W") / capacity
    found = _PER_TIME.fullmatch(value.strip()) if len(value) <= units.LONGEST else None
    amount, period = (found[1].removesuffix(" 1"), found[2]) if found else (value, None)
    number, unit = units.split(field, amount, "1/s")
    if period is None and unit == "%":
        raise InputError(
            f'{field} is {value!r}, with no time; say how long that takes, as in "{number:g} '
            '%/month", or give a bare number, which is a rate in 1/s.'
        )
    if period is None:
        return units.convert(field, number, unit, "s^-1", shown=value) if unit else number
    period = period if period[0] in "0123456789." else f"1 {period}"
    if unit not in ("", "%") or not units.measures(period, "s"):
        raise InputError(f'{field} is {value!r}; give a share and a time, as in "3 %/month".')
    seconds = checks.number(
        f"The time in {field}", units.quantity(field, period, "s"), positive=True
    )
    if unit == "%" and not 0 <= number < 100:
        raise InputError(f"{field} is {value!r}; give a share from 0 to under 100 %.")
    return (-math.log1p(-number / 100) if unit else number) / seconds


def read_battery(section: Section) -> Battery:
    """Return the store that [battery] describes."""
    voltages = read_voltages(section)
    losses = _losses(section, voltages)
    fields: dict[str, Any] = {}
    for each in BATTERY_QUANTITIES:
        if each.name in section:
            fields[each.name] = battery_value(section, each.name, each.unit)
    with section.blamed():
        battery = Battery(losses=losses, **fields)
    leakage, initial = (section.entries.get(key) for key in ("leakage", "initial"))
    power = battery.leakage * battery.capacity if units.measures(leakage, "A") else None
    return with_datasheet(battery, Datasheet(power, _start_share(section, initial, voltages)))


def battery_value(section: Section, key: str, unit: str) -> float:
    """Return the value of one key of [battery] in its SI `unit`, however it is written."""
    field, value, voltages = section.field(key), section.entries[key], read_voltages(section)
    if key == "capacity" and (farads := _farads(section)) is not None:
        return voltages.capacitor_energy(farads, voltages.full or 0.0)
    if key == "leakage":
        return leakage_rate(field, value, _capacity(section), voltages)
    if key == "initial" and (share := _start_share(section, value, voltages)) is not None:
        if math.isinf(capacity := _capacity(section)):
            raise InputError("battery.initial is a share of the capacity; give a finite capacity.")
        return share * capacity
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


def _start_share(section: Section, value: Any, voltages: Voltages) -> float | None:
    """Return the share of the capacity that a start in percent or in volts is; None for joules."""
    if units.measures(value, ""):
        return units.quantity(section.field("initial"), value, "")
    if not units.measures(value, "V"):
        return None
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
    return voltages.capacitor_energy(1.0, voltage) / voltages.capacitor_energy(1.0, voltages.full)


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

"""Figures as a datasheet prints them, such as "5 uA", "10 F" or "3 %/month", in SI units."""

import math
import re
from dataclasses import dataclass
from typing import Any

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.system import checks

#: k·T0 at the 290 K to which a noise figure refers, W/Hz.
THERMAL_NOISE = 1.380649e-23 * 290.0

#: What becomes a power or an energy when it is multiplied by a voltage.
_AT_A_VOLTAGE = {"W": ("A", "a current", "W"), "J": ("C", "a charge", "J or Wh")}
_PER_TIME = re.compile(r"(.*?)\s*(?:/|\bper\b|\bin\b)\s*(.+)", re.DOTALL)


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


def ratio(field: str, value: Any) -> float:
    """Return a ratio of powers, which is linear unless it is written in dB."""
    if units.measures(value, "dB"):
        return units.from_decibels(units.quantity(field, value, "dB"))
    return units.quantity(field, value, "")


def leakage(field: str, value: Any, capacity: float, voltages: Voltages) -> float:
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

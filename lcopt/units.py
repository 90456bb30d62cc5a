"""Quantities with units, such as "20 mW", as SI numbers.

pint evaluates any expression that it is given, so it never sees a user's text. The text is split
here into one number and a short product of unit names, and pint looks up one name at a time.
"""

import math
import re
from functools import cache
from typing import Any

from lcopt.errors import InputError
from lcopt.system import checks

#: The most characters in a quantity.
LONGEST = 80
_PREFIXES = ("p", "n", "µ", "m", "", "k", "M", "G", "T")
_QUANTITY = re.compile(r"([-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|inf\b)) ?(.*)")
_FACTOR = re.compile(r"( ?/ ?| ?\* ?| |^)([A-Za-zµΩ_]+|%)(?:(?:\^|\*\*)?(-?[1-4]))?")
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u03bc": "µ", "\u2126": "Ω", "·": "*", "²": "^2", "³": "^3"}
)
#: Names that engineers write and pint lacks, or reads as something else.
_ALIASES = {
    "b": "bit",
    "kb": "kbit",
    "Mb": "Mbit",
    "Gb": "Gbit",
    "KJ": "kJ",
    "KW": "kW",
    "KWh": "kWh",
    "KHz": "kHz",
    "Ohm": "ohm",
    "Ohms": "ohm",
    "mOhm": "mohm",
    "kOhm": "kohm",
}
#: The power that each unit's 0 stands for, dBW.
_DECIBEL_POWERS = {"dBm": -30.0, "dBW": 0.0}
_EXAMPLES = {
    "W": "20 mW",
    "J": "2 kJ",
    "s": "15 min",
    "Hz": "125 kHz",
    "W/Hz": "-174 dBm/Hz",
    "m^2": "10 cm^2",
    "bit": "2 kbit",
    "bit/s": "2 kbit/s",
    "1/s": "3 %/month",
    "s^-1": "3 %/month",
    "lm/W": "120 lm/W",
    "": "15 %",
}


def quantity(field: str, value: Any, unit: str) -> float:
    """Return a number, or a text such as "20 mW", as a float in `unit`.

    A bare number is already in `unit`, which is an SI unit, "dB", or "" for a pure number.
    The result may be negative or infinite: whoever uses it checks its range.
    """
    if type(value) is int and value.bit_length() > 1000:
        raise InputError(f"{field} is too large a number; write inf for no limit.")
    if isinstance(value, list) and any(isinstance(item, list) for item in value):
        raise InputError(f"{field} is nested too deeply; give numbers.")
    if not isinstance(value, str):
        return checks.real(field, value, unit, infinite=True)
    number, given = split(field, value, unit)
    return convert(field, number, given, unit, shown=value) if given else number


def quantities(field: str, values: Any, unit: str) -> Any:
    """Return `quantity` of a value, or of each entry of a list, or of a list of lists."""
    if not isinstance(values, list):
        return quantity(field, values, unit)
    if field.endswith("]") and "][" in field:
        raise InputError(f"{field} is nested too deeply; give numbers.")
    return [
        value if type(value) is float else quantities(f"{field}[{index}]", value, unit)
        for index, value in enumerate(values)
    ]


def split(field: str, text: str, unit: str = "") -> tuple[float, str]:
    """Return the number in `text` and the unit after it. `unit` only chooses the example."""
    found = _QUANTITY.fullmatch(_tidy(text)) if len(text) <= LONGEST else None
    if found and re.match(r",[0-9]|[0-9]", found[2]):
        raise InputError(
            f"{field} is {text!r}; write decimals with a point, and no separator of thousands."
        )
    if not found or (found[2] and _factors(found[2]) is None):
        shown = text if len(text) <= LONGEST else text[:LONGEST] + "..."
        raise InputError(f"{field} is {shown!r}; give one number and a unit, {_example(unit)}.")
    return float(found[1]), found[2]


def convert(field: str, number: float, given: str, unit: str, *, shown: str | None = None) -> float:
    """Return `number` of the unit `given` in `unit`. A refusal quotes `shown`, or else `given`."""
    refusal = f"{field} is {given if shown is None else shown!r}"
    factors = _factors(_tidy(given)) if len(given) <= LONGEST else None
    if factors is None:
        raise InputError(f"{refusal}, which is no unit; write it {_example(unit)}.")
    decibels = [(name.lower(), power) for name, power in factors] == [("db", 1)]
    if decibels != (unit == "dB"):
        raise InputError(f"{refusal}; give {_wanted(unit)}, {_example(unit)}.")
    if decibels:
        return number
    if factors[0][0] in _DECIBEL_POWERS and factors[0][1] == 1:
        number = from_decibels(number + _DECIBEL_POWERS[factors[0][0]])
        factors = (("W", 1), *factors[1:])
    for name, _ in factors:
        if _lookup(name) is None:
            known = ["mW", "uW", "dBm", "mJ", "Wh", "Hz", "kHz", "MHz", "ohm", "V", "min", "bit"]
            hint = "" if name.lower() in ("mw", "mj", "mhz") else checks.suggest(name, known)
            raise InputError(
                f"{refusal}, but {name!r} is not a known unit (letter case matters); "
                f"give {_wanted(unit)}, {_example(unit)}.{hint}"
            )
    (scale, base), (wanted_scale, wanted_base) = _reduce(factors), _reduce(_factors(unit) or ())
    if base != wanted_base:
        raise InputError(f"{refusal}; give {_wanted(unit)}, {_example(unit)}.")
    # Rounding makes "9 mJ" the same float as 0.009, where 9 × 0.001 is one step above it.
    return float(f"{number * scale / wanted_scale:.15g}") if scale != wanted_scale else number


def measures(value: Any, unit: str) -> bool:
    """Whether `value` is a text whose own unit converts to `unit`."""
    try:
        if not isinstance(value, str) or not split("", value)[1]:
            return False
        quantity("", value, unit)
    except InputError:
        return False
    return True


def prefix(value: float) -> tuple[float, str]:
    """Return the SI prefix that suits `value`, with its size: (0.001, "m") for 0.03."""
    power = math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    return (1000.0**power, _PREFIXES[power + 4]) if abs(power) <= 4 else (1.0, "")


def from_decibels(decibels: float) -> float:
    """Return 10^(decibels/10), or infinity if no float holds it."""
    return 10 ** (decibels / 10) if decibels < 3000 else math.inf


def _tidy(text: str) -> str:
    return " ".join(text.translate(_SPELLINGS).split())


def _wanted(unit: str) -> str:
    return {"": "a pure number", "dB": "a value in dB"}.get(unit, f"a unit that converts to {unit}")


def _example(unit: str) -> str:
    return f'as in "{_EXAMPLES.get(unit, f"3 {unit}")}"'


def _factors(text: str) -> tuple[tuple[str, int], ...] | None:
    """Return "W/m^2" as (("W", 1), ("m", -2)), or None if `text` is no product of names."""
    factors, at = [], 0
    while at < len(text):
        found = _FACTOR.match(text, at)
        if not found or (at == 0 and found[1]):
            return None
        factors.append((found[2], int(found[3] or 1) * (-1 if "/" in found[1] else 1)))
        at = found.end()
    return tuple(factors) or None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _lookup(name: str) -> tuple[float, dict[str, float]] | None:
    """Return one unit as a multiple of base units, or None if it is unknown or not a multiple."""
    import pint

    registry = _registry()
    try:
        canonical = registry.get_name("percent" if name == "%" else _ALIASES.get(name, name))
        zero, one = (registry.Quantity(x, canonical).to_root_units() for x in (0.0, 1.0))
    except (pint.PintError, ValueError):
        return None
    return (float(one.magnitude), dict(one.unit_items())) if zero.magnitude == 0 else None


def _reduce(factors: tuple[tuple[str, int], ...]) -> tuple[float, dict[str, float]]:
    """Multiply known units out. Base units tell bit/s from Hz, which dimensions do not."""
    scale, base = 1.0, dict[str, float]()
    for name, power in factors:
        size, parts = _lookup(name) or (math.nan, {})
        scale *= size**power
        for part, exponent in parts.items():
            base[part] = base.get(part, 0) + exponent * power
    return scale, {part: exponent for part, exponent in base.items() if exponent}

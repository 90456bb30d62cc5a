"""Units in the spellings that loggers use, and where a column's name carries one."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

from lcopt import units
from lcopt.errors import InputError

_PREFIXES = {symbol: symbol for symbol in ("", "p", "n", "u", "m", "k")} | {"μ": "u", "mu": "u"}
_PREFIXES |= {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
_BASES = {
    "Wh": r"w[ .*·-]?h(?:rs?)?|watt[ -]?hours?",
    "J": r"j|joules?|w[ .*·]?s",
    "W": r"w(?:att?s?|ac|dc)?",
    "V": r"v(?:olts?|dc|rms)?(?: (?:dc|rms))?",
    "A": r"a(?:mps?|mperes?|dc|rms)?(?: (?:dc|rms))?",
}
_LENGTH = r"cm|mm|m|ft|in|met(?:er|re)s?"
_UNIT = re.compile(
    rf"(?P<prefix>{'|'.join(_PREFIXES)})[ -]?"
    rf"(?:{'|'.join(f'(?P<{base}>{spelt})' for base, spelt in _BASES.items())})"
    rf"(?: ?(?:/|per|_) ?\(?(?:(?P<a>{_LENGTH}) ?(?:\^|\*\*)?2|(?:sq\.?|square) ?(?P<b>{_LENGTH}))"
    rf"\)?|[ .*·⋅_]*(?P<c>{_LENGTH})(?:(?:\^|\*\*)?[({{]?-2[)}}]?|2))?",
    re.IGNORECASE,
)
_RATE = re.compile(r"(.+?)(?:(?: ?/ ?| per )([a-z]+)|[ .·]([a-z]+)\^?-1)", re.IGNORECASE)
#: A factor, as in "P (W) x10" or "snr_x4", does not say whether to multiply or to divide by it.
_FACTOR = re.compile(
    r"(?:(?<![^\W_])[x×]|(?<![*])\*) ?\d+(?:[.,e^-]+\d+)?|[)\]] ?/ ?\d+|(?<=[(\[])[\d.]+ ?[x×]"
    r"|\b(?:ten|hundred|thousand)(?:th)?s\b",
    re.IGNORECASE,
)
#: A factor before a unit does: each count is "10 nV", "1e-3 W", "10^-3 W" or "1/10 W".
_SCALED = re.compile(
    r"(?:1/(?P<over>[1-9]\d{0,8})|10(?:\^|\*\*|(?=-))(?P<power>[-+]?\d\d?)"
    r"|(?P<times>\d{0,12}[.,]?\d{1,12}(?:e[-+]?\d\d?)?))[ *·]*(?P<unit>[^\W\d].*)",
    re.IGNORECASE,
)
#: Units of illuminance: their spellings, and their size in lx.
_LIGHT = {
    "lx": (r"lu?x|lm/m\^?2", 1.0),
    "klx": (r"k ?lu?x|kilolux", 1e3),
    "lm/ft^2": (r"lu?m(?:ens?)?/ft\^?2|f(?:oo)?t[ -]?candles?", 1 / 0.3048**2),
}
_KINDS = {"W": "power", "Wh": "energy", "J": "energy", "V": "voltage", "A": "current"}
_SI = {"power": "W", "energy": "J", "voltage": "V", "current": "A"}
#: The words for each kind. After one of them, even a lone letter is a unit, as in "power_w".
_STEMS = {
    "power": r"power|pwr|harvest|^p\b|leistung|puissance|potencia",
    "energy": r"energ|harvest|^e\b",
    "voltage": r"volt|^[vu]\b|spannung|tension",
    "current": r"curr|^i\b|strom|courant",
    "illuminance": r"light|illum",
}
_SECONDS = {
    r"ns|nsecs?|nanos(?:econds?)?": 1e-9,
    r"[uμ]s|[uμ]secs?|micros(?:econds?)?": 1e-6,
    r"ms|msecs?|millis(?:econds?)?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|<([^<>]*)>|\{([^{}]*)\}")
_OTHER_UNITS = re.compile(
    r"[-=:_ ]+|%|°.?|deg.{0,6}|[cfk]|k?lu?x|[hk]?pa|m?bar|m/s|[mck]?m|db[a-z]?|k?hz|m?ah|k?ohms?"
    r"|ts|rn|avg|smp|tot|min|max|std|units?|text|local|linear|[dmyhs]{2,4}(?:[-/.: ][dmyhs]{2,4})+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unit:
    """A unit in which a harvest can be logged.

    Attributes:
        text: As it was written.
        kind: "power", "energy", "voltage", "current" or "illuminance".
        symbol: Its standard spelling, such as "uW" or "dBm", without the area.
        area: The length whose square it is divided by, such as "cm", or "".
        doubtful: Whether lost letter case leaves open if it is milli or mega.
        period: The unit of time that an energy is divided by, such as "day", or "".
        factor: How many of the unit each count is, such as 10 for "10nV".
    """

    text: str
    kind: str
    symbol: str
    area: str = ""
    doubtful: bool = False
    period: str = ""
    factor: float = 1.0

    @property
    def may_be_rating(self) -> bool:
        """Whether it may give a device's size, as "10W" and "3.3V" do, and be no unit at all."""
        if self.factor == 1 and not self.text[:1].isdigit():
            return False
        decade = math.log10(self.factor)
        return abs(decade - round(decade)) > 1e-9 or (decade >= 0 and self.symbol[0] not in "pnu")

    @property
    def decibels(self) -> bool:
        """Whether readings are 10·log10 of a multiple of `scale`."""
        return self.symbol.startswith("dB")

    @property
    def scale(self) -> float:
        """One of this unit in W, J, V or A, for each m² if it has an area; or in lx."""
        if self.kind == "illuminance":
            return self.factor * _LIGHT[self.symbol][1]
        per, si_per = (f"/{self.area}^2", "/m^2") if self.area else ("", "")
        one = 0.0 if self.decibels else 1.0
        si = "J" if self.period else _SI[self.kind]
        size = units.convert("unit", one, self.symbol + per, si + si_per)
        return (1.0 if self.decibels else self.factor) * size / (seconds_in(self.period) or 1.0)

    def __str__(self) -> str:
        area = self.area and self.kind != "illuminance" and f"{self.area}^2"
        plain = "/".join(filter(None, (self.symbol, area or "", self.period)))
        return plain if self.factor == 1 else f"{self.factor:g} {plain}"


def tidy(text: str) -> str:
    """Return text with plain brackets, digits and minus signs, and single spaces."""
    if "Â" in text:  # UTF-8 that was once opened as cp1252
        text = re.sub("Â(?=[µ²°])", "", text)
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u2212", "-").split())


def parse_unit(text: str, *, capitals: bool = False) -> Unit | None:
    """Return the unit that `text` spells, or None.

    With `capitals`, the text comes from a header in capitals, where "MW" may have been "mW".
    """
    text = tidy(text)
    factor, plain = split_factor(text)
    if plain != text:
        unit = parse_unit(plain, capitals=capitals)
        return unit and replace(unit, text=text, factor=factor)
    for symbol, (spelt, _) in _LIGHT.items():
        if re.fullmatch(spelt, text, re.IGNORECASE):
            return Unit(text, "illuminance", symbol, "m")
    if text.lower() in ("dbm", "dbw"):
        return Unit(text, "power", "dBm" if text.lower() == "dbm" else "dBW")
    if (rate := _RATE.fullmatch(text)) and (size := seconds_in(rate[2] or rate[3])):
        energy = parse_unit(rate[1], capitals=capitals)
        if energy is None or energy.kind != "energy" or size < 1:
            return None
        period = {1: "s", 60: "min", 3600: "h", 86400: "day"}[int(size)]
        return replace(energy, text=text, kind="power", period=period)
    if (found := _UNIT.fullmatch(re.sub(r"/(?:m\*m|qm)$", "/m2", text))) is None:
        return None
    base = next(base for base in _BASES if found[base])
    prefix, doubtful = _PREFIXES[found["prefix"].casefold()], False
    length = (found["a"] or found["b"] or found["c"] or "").lower()
    if found["prefix"] in ("P", "N") or (prefix == "p" and base == "V"):
        return None  # Pa is pascals, PV a panel, and NW the way that it faces.
    if found["prefix"] in ("p", "u", "U") and found.start(base) > 1:
        return None  # "p W" and "U V" are a name and its unit.
    if found["prefix"] in ("m", "M") and base not in "VA":
        prefix = found["prefix"]
        sunshine = base != "W" and length == "m" and not text.isupper()  # MJ/m2 is common.
        respelt = found[base][0].islower() or found.start(base) > 1
        capitals = capitals or found[base].endswith(("H", "HR"))
        doubtful = respelt or (capitals and prefix == "M" and not sunshine)
    if length and base in "VA":
        return None
    return Unit(text, _KINDS[base], prefix + base, "m" if "met" in length else length, doubtful)


def split_factor(text: str) -> tuple[float, str]:
    """Return a unit such as "0.1 dB" as its factor and the rest; any other with the factor 1."""
    if (found := _SCALED.fullmatch(text)) is None:
        return 1.0, text
    if found["times"]:
        factor = float(found["times"].replace(",", "."))
    else:
        factor = 1 / int(found["over"]) if found["over"] else 10.0 ** int(found["power"])
    thousands = re.fullmatch(r"[1-9]\d*,\d{3}", found["times"] or "")
    return (factor, found["unit"]) if factor and not thousands else (1.0, text)


def is_level(text: str) -> bool:
    """Whether `text` is dB, dBm or dBW, perhaps with a factor."""
    return split_factor(text)[1].lower() in ("db", "dbm", "dbw")


def units_among(lines: Iterable[str]) -> list[str]:
    """Return the units of harvest that lines of prose mention."""
    words = (word.strip(".") for line in lines for word in re.findall(r"[\w/^.-]+", tidy(line)))
    units = (parse_unit(word) for word in words if 1 < len(word) < 20)
    return list(dict.fromkeys(unit.text for unit in units if unit and not unit.may_be_rating))


def given_unit(option: str, text: object) -> Unit:
    """Return the unit that the user set."""
    unit = parse_unit(text) if isinstance(text, str) else None
    if unit is None:
        raise InputError(
            f"{option} is {text!r}; give a unit of power (W, mW, dBm), energy (J, Wh), either "
            "for an area (W/m^2, kWh/m^2), voltage (V), current (mA) or illuminance (lux)."
        )
    if unit.doubtful:
        raise InputError(f"{option} is {text!r}; write {either_case(unit)}.")
    return unit


def either_case(unit: Unit) -> str:
    """Return the two readings of a doubtful unit."""
    milli, mega = (replace(unit, symbol=prefix + unit.symbol[1:]) for prefix in "mM")
    return f"'{milli}' for milli or '{mega}' for mega"


def seconds_in(text: str) -> float | None:
    """Return the length of the unit of time that `text` spells, s, or None."""
    text = tidy(text).casefold()
    return next((size for spelt, size in _SECONDS.items() if re.fullmatch(spelt, text)), None)


def tick_in(text: str) -> float | None:
    """Return the length of a unit of time that may have a factor, such as "10 ms", s, or None."""
    factor, plain = split_factor(tidy(text))
    return (size := seconds_in(plain)) and factor * size


def stated(name: str) -> list[str]:
    """Return the parts of a name that are set apart as a unit would be, likeliest first."""
    name = tidy(name)
    parts = [next(filter(None, found), "") for found in _BRACKETS.findall(name)][::-1]
    if parts and (per := re.search(r"[)\]] ?(?:/|per )([^()\[\]]+)$", name)):
        # What follows the brackets belongs to the unit, as in "P (W) per m2".
        whole = f"{parts[0]}/{per[1].strip()}"
        if parse_unit(whole) or per[1].strip().lower() in ("kwp", "wp", "area"):
            return [whole]
    if after := re.search(r",(.*)", name) or re.search(r"(?: / ?| in |^[\w ]+/)(.*)", name):
        parts += [after[1], re.sub(r" [(\[].*", "", after[1])]
    # The unit may share its brackets with a remark, as in "(mW, mean)".
    return [
        piece.strip()
        for part in parts
        for piece in re.split(r"(?<!\b0),|,(?!\d)", part)
        if piece.strip()
    ]


def endings(name: str) -> list[tuple[str, str]]:
    """Return each way to cut a name into a stem and a last few words, longest ending first."""
    name = re.sub(r"[ _](?:avg|mean|raw)$", "", tidy(name), flags=re.IGNORECASE)
    name = re.sub(r"(?i)(milli|micro|nano|kilo|mega)[_.]", r"\1 ", name.rstrip("."))
    # A capital starts a word only if a unit is spelt out: the W of "powermW" does not.
    word = r"[ _.:]+|(?<=[a-z]{3})(?=(?:Milli|Micro|Nano|Kilo|Mega)[JWVjwv]|Watt|Joule)"
    cuts = [found.end() for found in re.finditer(word, name)][-4:]
    return [(name[:cut].replace("_", " ").strip().lower(), name[cut:]) for cut in [0, *cuts]]


def unit_in_name(name: str, *, capitals: bool = False) -> Unit | None:
    """Return the unit that a name ends in, as "power_mW" does, or that it consists of."""
    for stem, ending in endings(name):
        unit = parse_unit(ending.replace("_per_", "/"), capitals=capitals or name.isupper())
        if unit is None:
            continue
        if unit.factor == 1 and re.search(r"(?:^| )(?:10+|0[. ]0*1|1e-?\d+)$", stem.rstrip(".")):
            return None  # "power_0.1_W" may have a factor, and "panel_10_W" a number or a rating.
        if unit.may_be_rating or (unit.factor != 1 and re.search(r"\d\W*$", stem)):
            continue
        if re.search(r"(?: [mkuμn]|milli|micro|nano|kilo|mega)$", stem):
            return None  # The stem may end in the unit's prefix.
        named = re.search(_STEMS[unit.kind], stem) is not None
        # "panel_a" and "site_pa" carry no unit, and a column "A" is not in amperes.
        clear = len(ending) > 1 and (unit.kind != "current" or not ending.islower())
        clear &= ending not in ("WS", "ws", "UV", "uv", "nw")  # wind, light and north-west
        if named or clear or (not stem and ending in ("W", "V", "J")):
            return unit
    return None


def factor_in(heading: str) -> str | None:
    """Return the factor that a heading puts on its numbers, such as "x10"."""
    found = _FACTOR.search(tidy(heading))
    return found[0].lstrip(")] ") if found else None


def kind_in_name(name: str) -> str | None:
    """Return "voltage" or "current" if the name speaks of one."""
    return next((kind for kind in ("voltage", "current") if speaks_of(name, kind)), None)


def speaks_of(name: str, kind: str) -> bool:
    """Whether a name has a word for a kind of unit, such as "power"."""
    return re.search(_STEMS[kind], tidy(name).lower().replace("_", " ")) is not None


def in_capitals(header: list[str]) -> bool:
    """Whether every word of a header starts with a capital, as if a program had made it so."""
    words = [re.sub(r"^\W+", "", word) for word in re.split(r"[\s_]+", " ".join(header))]
    return any(len(word) > 3 for word in words) and not any(word[:1].islower() for word in words)


def split_unit(cell: str) -> tuple[str, str]:
    """Return a cell such as "12.5 mW" as its number and its unit; any other with no unit."""
    found = re.fullmatch(r"([-+\d.,eE]*\d) ?([^\W\d].{0,11})", cell)
    if found and (parse_unit(found[2]) or re.fullmatch(r"dB|[mµμun]?s|min", found[2])):
        return found[1], found[2]
    return cell, ""


def unbracket(cell: str) -> str:
    """Return a cell of a units row without its brackets."""
    cell = tidy(cell)
    return cell[1:-1].strip() if _BRACKETS.fullmatch(cell) else cell


def looks_like_unit(cell: str) -> bool:
    """Whether a cell belongs in a row of units."""
    bare = unbracket(cell)
    known = parse_unit(bare) or seconds_in(bare) or _OTHER_UNITS.fullmatch(bare)
    return bool(known) or bare != tidy(cell)

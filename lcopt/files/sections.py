"""TOML as editors save it, and its tables with messages that name the key.

A table may list values: a harvest's power, packets of energy, or a series in time.
"""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

import numpy as np

from lcopt import units
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, edges_of
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame, Timed, per_frame, spread
from lcopt.times.timeline import seconds_between

#: What a line that TOML refuses may contain, and the remedy.
_REMEDIES = (
    (r"^```", "Delete the lines that start with ```."),
    (r"[“”„‘’]", 'Use straight quotes (").'),
    (r'"[^"]*\\', "Write a path with / or in single quotes."),
    (r"=\s*[-+]?[0-9]+,[0-9]", "Write decimals with a point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?(\.[0-9]|[0-9]+\.(?![0-9]))", "Put a digit on both sides of the point."),
    (r"=\s*[^\s\"'\[{]", 'Put a word, or a number with a unit, in quotes, as in "20 mW".'),
)

#: From a key's dotted name and its value as written to a number in the key's unit.
Convert = Callable[[str, Any], float]

POWER_KEYS = ("power", "unit", "step", "start")
PACKET_KEYS = ("packets", "unit", "times", "end", "start")
SERIES_KEYS = ("values", "unit", "step", "times", "end", "start")


@dataclass(frozen=True)
class Section:
    """One table of a TOML file.

    Attributes:
        name: Its dotted name, or "" for the top of the file.
        entries: Its keys and values.
    """

    name: str
    entries: Mapping[str, Any]

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def field(self, key: str) -> str:
        """Return the dotted name of `key`."""
        return f"{self.name}.{key}" if self.name else key

    def section(self, key: str) -> "Section":
        """Return the table under `key`, which is empty if there is none."""
        entries, name = self.entries.get(key, {}), self.field(key)
        if not isinstance(entries, dict):
            raise InputError(f"{name} must be a table: write [{name}], and its keys below that.")
        return Section(name, entries)

    def allow(self, keys: Iterable[str], case: str = "") -> None:
        """Refuse any key but `keys`. `case` says what narrows them, as in " with a file"."""
        known = list(keys)
        for key in self.entries:
            if key not in known:
                place = f"[{self.name}]" if self.name else "The top of the file"
                raise InputError(
                    f"{self.field(key)} is not a known key.{checks.suggest(key, known)} "
                    f"{place}{case} takes {', '.join(known) or 'no keys'}."
                )

    def require(self, keys: Iterable[str]) -> None:
        """Refuse the table unless it has all of `keys`."""
        for key in keys:
            if key not in self:
                raise InputError(f"{self.field(key)} is missing; add it under [{self.name}].")

    def word(self, key: str, options: Iterable[str], default: str | None = None) -> str:
        """Return one of `options`, in whatever letter case it was written."""
        value = self.entries.get(key, default)
        if isinstance(value, str):
            value = unicodedata.normalize("NFKC", value).strip().lower()
        return checks.choice(self.field(key), value, options)

    def count(self, key: str, default: int | None = None) -> int:
        """Return a whole number of 1 or more, which may be written as "10" or 10.0 too."""
        value = self.entries.get(key, default)
        if isinstance(value, str | float) and re.fullmatch(r" *[0-9]{1,15}(\.0)? *", str(value)):
            value = int(float(value))
        return checks.count(self.field(key), value)

    def flag(self, key: str) -> bool:
        """Return true or false, and false if `key` is absent."""
        value = self.entries.get(key, False)
        if not isinstance(value, bool):
            raise InputError(f"{self.field(key)} is {value!r}; write true or false, unquoted.")
        return value

    def read(self, unit_by_key: Mapping[str, str | None]) -> dict[str, Any]:
        """Return those keys that are present, each in its unit; as written if that is None."""
        return {
            key: self.entries[key]
            if unit is None
            else units.quantities(self.field(key), self.entries[key], unit)
            for key, unit in unit_by_key.items()
            if key in self
        }

    def blamed(self) -> AbstractContextManager[None]:
        """Name this table in any refusal of the values that were read from it."""
        return naming(f"In [{self.name}]")


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before any refusal in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def parse_toml(text: str) -> Section:
    """Return the top of a TOML file. The caller adds the file's name to any refusal."""
    text = text.replace("\u00a0", " ")
    try:
        return Section("", tomllib.loads(text))
    except RecursionError:
        raise InputError("Its lists are nested too deeply to be a scenario.") from None
    except ValueError as error:
        place = re.search(r"at line ([0-9]+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:100]
        remedy = next((say for sign, say in _REMEDIES if re.search(sign, line)), "")
        if "overwrite" in str(error) or "twice" in str(error):
            remedy = "Give each key and each table once."
        remedy = remedy or "'lcopt init' writes a scenario to start from."
        raise InputError(f"It is not valid TOML: {error}: {line!r}. {remedy}") from None


def in_unit(unit: str) -> Convert:
    """Return the conversion of plain quantities to `unit`."""
    return lambda field, value: units.quantity(field, value, unit)


def numbers(section: Section, key: str, convert: Convert, unit: Any = None) -> Array:
    """Return the list under `key`, converted. `unit` is that of its bare numbers, if not SI."""
    field, values = section.field(key), section.entries[key]
    if not isinstance(values, list):
        raise InputError(f"{field} is {values!r}; give a list of values.")
    if unit is not None:
        convert(section.field("unit"), f"1 {unit}")
        values = [f"{value!r} {unit}" if type(value) in (int, float) else value for value in values]
    return np.array(
        [
            value if type(value) is float else convert(f"{field}[{index}]", value)
            for index, value in enumerate(values)
        ]
    )


def listed_power(section: Section, frame_length: PerFrame) -> Trace:
    """Return the power that [harvest] lists. Its step is by default the `frame_length`."""
    section.allow(POWER_KEYS, " with its power listed")
    watts = numbers(section, "power", in_unit("W"), section.entries.get("unit"))
    step = section.read({"step": "s"}).get("step", 1.0 if frame_length is None else frame_length)
    if "step" not in section and watts.size:
        spread("frame_length", step, watts.size)
    start = moment(section, "start")
    with section.blamed():
        return Trace(watts, step, start)


def listed_packets(section: Section) -> Packets:
    """Return the packets that [harvest] lists."""
    if not isinstance(section.entries["packets"], list):
        raise InputError(
            "harvest.packets is no list; give a list of energies, or a file and packets = true."
        )
    section.allow(PACKET_KEYS, " with its packets listed")
    joules = numbers(section, "packets", in_unit("J"), section.entries.get("unit"))
    checks.vector(section.field("packets"), joules, "J")
    times, end, start = _clock(section)
    with section.blamed():
        return Packets(joules, times, end, start)


def listed_series(section: Section, convert: Convert) -> Timed:
    """Return values that each hold for a `step`, or from one of `times` to the next."""
    section.allow(["file", *SERIES_KEYS])
    if "values" not in section or ("step" in section) == ("times" in section):
        raise InputError(
            f"{section.name} needs a file and its column, or values with either a step or times "
            "and an end."
        )
    values = numbers(section, "values", convert, section.entries.get("unit"))
    times, end, start = _clock(section)
    if times is None or end is None:
        step = per_frame(section.field("step"), section.read({"step": "s"})["step"], positive=True)
        spread(section.field("step"), step, values.size)
        return Timed(values, edges_of(step, values.size), start)
    edges = checks.array(section.field("times"), np.append(times, end), 1)
    if times.size != values.size:
        raise InputError(
            f"{section.field('times')} has {times.size:,} entries but there are {values.size:,} "
            "values; give one time for each."
        )
    if (np.diff(edges) <= 0).any():
        raise InputError(
            f"{section.field('times')} is out of order; give rising times, and an end after them."
        )
    return Timed(values, edges, start)


def harvest_entries(harvest: Trace | Packets) -> dict[str, Any]:
    """Return the [harvest] that lists exactly `harvest`."""
    if isinstance(harvest, Trace):
        listed = {"step": entry(harvest.step), "power": entry(harvest.power)}
    else:
        listed = {"packets": entry(harvest.energy), "times": entry(harvest.times)}
        listed["end"] = harvest.end
    return _with_start(listed, harvest.start)


def entry(value: PerFrame) -> Any:
    """Return a number, an array or a `Timed` as TOML writes it."""
    if isinstance(value, Timed):
        *times, end = value.edges.tolist()
        return _with_start({"values": entry(value.values), "times": times, "end": end}, value.start)
    return value.tolist() if isinstance(value, np.ndarray) else value


def _with_start(entries: dict[str, Any], start: datetime | None) -> dict[str, Any]:
    entries["start"] = start and datetime.fromisoformat(start.isoformat())
    return {key: value for key, value in entries.items() if value is not None}


def _clock(section: Section) -> tuple[Array | None, float | None, datetime | None]:
    """Return `times` and `end` in s, and the date from which they count, if there is one."""
    start = moment(section, "start")
    if "times" not in section and "end" not in section:
        return None, None, start
    section.require(["times", "end"])
    times, end = section.entries["times"], section.entries["end"]
    if not (isinstance(times, list) and times and is_date(times[0])):
        last = units.quantity(section.field("end"), end, "s")
        return numbers(section, "times", in_unit("s")), last, start
    if start is not None:
        raise InputError(f"{section.field('times')} holds dates, so leave out start.")
    dates = [_date(f"{section.field('times')}[{i}]", each) for i, each in enumerate(times)]
    dates.append(_date(section.field("end"), end))
    if len({each.tzinfo is None for each in dates}) > 1:
        raise InputError(f"Give all of {section.field('times')} and end a time zone, or none.")
    seconds = np.array([seconds_between(dates[0], each) for each in dates])
    return seconds[:-1], float(seconds[-1]), dates[0]


def is_date(value: Any) -> bool:
    """Whether `value` is a date, or a text that begins like one."""
    return isinstance(value, date) or (isinstance(value, str) and value[4:8:3] == "--")


def moment(section: Section, key: str) -> datetime | None:
    """Return the date and time under `key`, or None if there is no such key."""
    return _date(section.field(key), section.entries[key]) if key in section else None


def _date(field: str, value: Any) -> datetime:
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{field} is {value!r}; give a time such as 2024-06-01T06:00:00."
        ) from None

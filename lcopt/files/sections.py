"""TOML as editors save it, and its tables with messages that name the key."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.system import checks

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

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this table in any refusal of the values that were read from it."""
        try:
            yield
        except InputError as error:
            raise InputError(f"In [{self.name}]: {error}") from None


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

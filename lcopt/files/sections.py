"""TOML as editors save it, and its tables with messages that name the key."""

import codecs
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.system import checks

#: About three million frames written out in full. Longer traces belong in a file of their own.
MOST_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What a line that TOML refuses may contain, and the remedy.
_REMEDIES = (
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
        value = value.strip().lower() if isinstance(value, str) else value
        return checks.choice(self.field(key), value, options)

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


def read_toml(path: Path) -> Section:
    """Return the top of the TOML file at `path`. The caller adds the path to any refusal."""
    text = re.sub(r"\r+\n?", "\n", _decode(_read_bytes(path)))
    text = text.replace("\u00a0", " ").lstrip("\ufeff").rstrip("\x1a")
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


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError("There is no such file. 'lcopt init' writes a scenario.") from None
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}. Give a TOML file.") from None
    if len(data) > MOST_BYTES:
        raise InputError(
            f"It is above the limit of {MOST_BYTES >> 20} MiB for a scenario. Keep a long harvest "
            "in a file of its own, and name that under [harvest]."
        )
    return data


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"It is cut short or not {encoding}. Save it as UTF-8.") from None
    # Keys and numbers are ASCII in every Windows code page. A letter that this one gets wrong is
    # in a comment or a label, or else makes a unit or a file name that is refused as unknown.
    return data.decode("cp1252", errors="replace")

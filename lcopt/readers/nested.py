"""JSON and JSON Lines as a DataFrame.

One list gives the rows, and each row also has the values of the objects around it. So a LoRaWAN
uplink gives a row for each gateway that heard it, with the uplink's time.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.layout import TIMES, cell_kind, names_readings
from lcopt.readers.table import MOST_COLUMNS

MOST_DEPTH = 32
#: Parsed, JSON takes many times its size in memory, so its limits are lower than a table's.
MOST_BYTES, MOST_VALUES = 250_000_000, 10_000_000

_START = re.compile(rb'\s*(?:\[\s*){0,9}\{\s*["}]|\s*\[\s*\[')
_LIST = re.compile(rb'\s*\[\s*(?:[-\d"\]]|null|NaN)')
_REMARKS = re.compile(rb"(?:(?://|#|```)[^\n]*\n){0,100}")
#: MQTT clients and event streams put a word before each record.
_TOPIC = re.compile(rb'^([\w/@:.+$-]{1,300}) \{(?=")', re.MULTILINE)
_BLANK = re.compile(r"[\s,\x1e]*")
#: An object, with its plain values under their dotted paths, and its lists of objects likewise.
Flat = dict[str, Any]


def frame_of(
    data: bytes, sheet: Any, column: str | None, names: Sequence[str], notes: list[str]
) -> pd.DataFrame | None:
    """Return the rows of UTF-8 text, or None if it is not JSON.

    If it has several lists, `sheet` picks one, or else the user's `column` and other `names` do.
    """
    if (values := _parse(data)) is None:
        return None
    if isinstance(values[0], dict) and values[0].get("kind") == "lcopt sweep":
        raise InputError("This is the store of a sweep; give a table of readings.")
    top = _objects(values[0] if len(values) == 1 and isinstance(values[0], list) else values, "", 0)
    lists = _Lists(top)
    path = lists.choose(sheet, column, names)
    rows, cells, skipped = list[Flat](), 0, 0
    for record in top:
        before = len(rows)
        for row in lists.rows(record, path, {}):
            rows.append(row)
            _check_values(cells := cells + len(row))
        skipped += len(rows) == before
    paths = list(dict.fromkeys(key for row in rows for key in row))
    _check_values(len(rows) * len(paths) // 4 if len(paths) <= MOST_COLUMNS else MOST_VALUES + 1)
    # Some services give the units apart, as in {"units": {"ghi": "W/m2"}}.
    apart = {p: rows[0].get(p) for p in paths if re.search(r"units?\.[^.]+$", p, re.IGNORECASE)}
    units = {p.rpartition(".")[2]: str(unit) for p, unit in apart.items() if _is_unit(unit)}
    paths = [p for p in paths if p not in apart or not _is_unit(apart[p])]
    frame = pd.DataFrame(rows, columns=paths, dtype=object)
    frame.columns = [re.sub(r".*#\d+$", "", name) for name in short_names(paths)]
    frame.attrs |= {"paths": paths, "units": [units.get(name, "") for name in frame.columns]}
    within = path.strip(".")
    notes.append("The file is JSON" + (f", with a row for each of {within!r}." if within else "."))
    if skipped:
        notes.append(f"Records without {within!r} skipped: {skipped:,}.")
    return frame


def is_json(head: bytes) -> bool:
    """Whether text starts as only JSON does."""
    return _START.match(head) is not None


def short_names(paths: Sequence[str]) -> list[str]:
    """Return the shortest ending of each dotted path that no other path has."""

    def endings(path: str) -> list[str]:
        words = re.split(r"(?<!\d)\.|\.(?!\d)", path)
        return [".".join(words[at:]) for at in reversed(range(len(words)))]

    counts = Counter(ending for path in paths for ending in endings(path))
    return [next((e for e in endings(path) if counts[e] == 1), path) for path in paths]


def fits(name: str, path: str) -> bool:
    """Whether a name that the user gave may mean the value at `path`."""
    return name.casefold() in path.casefold()


def too_deep() -> InputError:
    """Return the error for values that are nested past the limit."""
    return InputError(f"Values are nested more than {MOST_DEPTH} deep; give a flatter file.")


def _is_unit(text: Any) -> bool:
    return isinstance(text, str) and cell_kind(text) != "number" and labels.tidy(text) != ""


def _check_values(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f"The JSON is past the limit of {MOST_BYTES / 1e6:g} MB, {MOST_VALUES:,} values and "
            f"{MOST_COLUMNS:,} names; give a part of it, or convert it to CSV."
        )


def _parse(data: bytes) -> list[Any] | None:
    """Return the values that follow one another in the text. Numbers stay as they are written."""
    if (above := _REMARKS.match(data)) and above.end() and _START.match(data, above.end()):
        data = b"\n" * above[0].count(b"\n") + data[above.end() :].rstrip().removesuffix(b"```")
    if _TOPIC.match(data):
        data = _TOPIC.sub(rb'{"topic": "\1", ', data)
    sure = is_json(data)
    # A log's lines may start with a time in brackets.
    if not sure and not (_LIST.match(data) and data[-64:].rstrip().endswith(b"]")):
        return None
    marks = sum(map(data.count, (b",", b"[", b"{")))
    _check_values(marks if len(data) <= MOST_BYTES else MOST_VALUES + 1)
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    text, values, at = data.decode(errors="replace"), [], 0
    try:
        while (blank := _BLANK.match(text, at)) and blank.end() < len(text):
            value, at = decoder.raw_decode(text, blank.end())
            values.append(value)
    except RecursionError:
        raise too_deep() from None
    except json.JSONDecodeError as error:
        if not sure:
            return None
        raise InputError(
            f"The JSON is cut short or damaged on line {error.lineno:,} ({error.msg}); mend it."
        ) from None
    return values if sure or all(isinstance(value, list) for value in values) else None


def _objects(items: list[Any], path: str, depth: int, names: Any = None) -> list[Flat]:
    """Return a list's entries as objects. An entry that is a list of values is a row of `names`."""
    if depth > MOST_DEPTH:
        raise too_deep()
    if items[1:] and _is_names(items[0]) and isinstance(items[1], list) and not _is_names(items[1]):
        names, items = items[0], items[1:]
    found = []
    for item in items:
        if isinstance(item, list) and not _is_plain(item):
            found += _objects(item, path, depth + 1)
        elif isinstance(item, list):
            keys = (
                names if names and len(names) == len(item) else (f"#{n}" for n in range(len(item)))
            )
            found.append(
                {f"{path}.{key}".lstrip("."): v for key, v in zip(keys, item, strict=True)}
            )
        else:
            found.append(_flat(item, path, depth + 1) if isinstance(item, dict) else {path: item})
    return found


def _is_plain(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(each, list | dict) for each in value)


def _is_names(value: Any) -> bool:
    words = isinstance(value, list) and all(isinstance(each, str) for each in value)
    return words and bool(value) and all(cell_kind(each) in ("text", "missing") for each in value)


def _is_keyed(value: Any) -> bool:
    """Whether an object is a series, whose keys are times or row numbers."""
    many = isinstance(value, dict) and len(value) > 1
    return many and all(cell_kind(key) in ("number", *TIMES) for key in value)


def _flat(value: dict[str, Any], path: str, depth: int) -> Flat:
    if depth > MOST_DEPTH:
        raise too_deep()
    if _is_keyed(value):
        value = {"value": value}
    flat: Flat = {}
    columns: dict[Any, dict[str, list[Any]]] = defaultdict(dict)  # by their length or their keys
    for key, inner in value.items():
        place = f"{path}.{key}".lstrip(".")
        if _is_keyed(inner):
            rising = list(inner) == [str(row) for row in range(len(inner))]
            group = columns[tuple(inner)]
            group |= {key: list(inner.values())} | ({} if rising else {"time": list(inner)})
        elif isinstance(inner, dict):
            flat |= _flat(inner, place, depth + 1)
        elif isinstance(inner, list) and inner and _is_plain(inner):
            columns[len(inner)][key] = inner
        elif isinstance(inner, list):
            names = next(filter(_is_names, value.values()), None)
            flat[place] = _objects(inner, place, depth + 1, names)
        else:
            flat[place] = inner
    for group in columns.values():
        rows = [dict(zip(group, row, strict=True)) for row in zip(*group.values(), strict=True)]
        place = f"{path}.{next(iter(group))}".lstrip(".")
        # Columns beside a list of as many rows, such as its index, belong to those rows.
        twins = [
            each for each in flat.values() if isinstance(each, list) and len(each) == len(rows)
        ]
        if len(twins) == 1 and list(group) == ["index"]:
            for twin, row in zip(twins[0], rows, strict=True):
                twin |= row
        else:
            flat[place] = [_flat(row, path, depth + 1) for row in rows]
    return flat


class _Lists:
    """The lists of objects in a document, by their paths. The outermost has the path ""."""

    def __init__(self, top: list[Flat]) -> None:
        self._sizes: Counter[str] = Counter()
        self._fields: dict[str, dict[str, bool]] = defaultdict(dict)  # whether each has numbers
        self._outer: dict[str, list[str]] = {"": []}
        self._several: set[str] = set()  # those with more than one entry somewhere
        self._survey(top, "")

    def _survey(self, objects: list[Flat], path: str) -> None:
        self._sizes[path] += len(objects)
        if len(objects) > 1:
            self._several.add(path)
        fields = self._fields[path]
        for key, value in (item for each in objects for item in each.items()):
            if isinstance(value, list):
                self._outer.setdefault(key, [*self._outer[path], path])
                self._survey(value, key)
            elif not fields.get(key):
                fields[key] = isinstance(value, str) and cell_kind(value) == "number"
        _check_values(MOST_VALUES + 1 if len(fields) + len(self._sizes) > MOST_COLUMNS else 0)

    def _shows(self, path: str, name: str, *, numeric: bool = False) -> bool:
        fields = (
            item for each in (*self._outer[path], path) for item in self._fields[each].items()
        )
        return any(fits(name, key) and numbers >= numeric for key, numbers in fields)

    def choose(self, sheet: Any, column: str | None, names: Sequence[str]) -> str:
        """Return the list whose entries are the rows."""
        lists = [path for path in self._sizes if any(self._fields[path].values())]
        lists = [path for path in lists if self._sizes[path] > 1] or lists
        if not lists:
            raise InputError("The JSON holds no numbers; give a file of readings.")
        found = [path for path in lists if all(self._shows(path, name) for name in names)]
        if sheet is not None:
            found = [path for path in lists if f".{path}".endswith(f".{sheet}")]
        elif column and found:
            found = [path for path in found if self._shows(path, column, numeric=True)] or found
            found = [path for path in found if set(self._outer[path]).isdisjoint(found)]
        else:
            outer = {each for path in found or lists for each in self._outer[path]}
            found = [path for path in found or lists if path not in outer]
            own = {p: [key.rpartition(".")[2] for key in self._fields[p]] for p in found}
            found = [path for path in found if names_readings(own[path])] or found
        if len(found) != 1:
            listed = ", ".join(repr(path) for path in (found or lists)[:24] if path)
            raise InputError(
                f"The JSON's lists of numbers are {listed}. Set sheet to the one with the "
                "readings, or column to their name."
                if listed
                else f"sheet is {sheet!r}, but the JSON is one table; leave it out."
            )
        return found[0]

    def rows(self, record: Flat, path: str, around: Flat) -> Iterator[Flat]:
        """Yield the entries of the list `path`, with the values of the objects around them."""
        row = around | self._values(record)
        if not path:
            yield row
        elif isinstance(entries := record.get(path), list):
            # A packet that no gateway heard has an empty list, and its readings are missing.
            for entry in entries or [{}]:
                yield from self.rows(entry, "", row)
        else:
            for entries in (value for value in record.values() if isinstance(value, list)):
                for entry in entries:
                    yield from self.rows(entry, path, row)

    def _values(self, record: Flat) -> Flat:
        """Return an object's plain values, with those of lists that never have a second entry."""
        found: Flat = {}
        for key, value in record.items():
            if not isinstance(value, list):
                found[key] = value
            elif value and key not in self._several:
                found |= self._values(value[0])
        return found

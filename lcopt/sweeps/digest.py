"""A fingerprint of a sweep's inputs that is the same in every process.

A pickle will not do: it holds file names, line numbers, caches and the order of sets. Here a
user's function counts as its code and every value that it can reach, so that editing a rule, or
a constant that the rule reads, makes another sweep. Installed code counts by its name alone.
Whatever cannot be seen into is reported, since nothing can show that it is unchanged.

Stores hold this hash, so the parts of a value are a stored format.
"""

import dataclasses
import hashlib
import io
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from lcopt.sweeps.user_code import (
    Hidden,
    Parts,
    class_parts,
    function_parts,
    has_own_methods,
    installed,
    is_installed_name,
    module_parts,
)
from lcopt.system.link import QUANTITIES
from lcopt.system.ready_made import ReadyMade

_LOCKS = (type(threading.Lock()), type(threading.RLock()))

#: The rules that version 1 of the store knows as one function, with the view's field as a keyword.
_POWER_LIMITS = {
    "peak_power": "phase_radiated",
    "charge_limit": "stored",
    "discharge_limit": "drawn",
}


class Digest(NamedTuple):
    """A hash, and the things that it could not see into."""

    text: str
    hidden: tuple[str, ...]


def digest(value: Any) -> Digest:
    """Return a hash of `value` by content."""
    hasher = _Hasher()
    return Digest(hasher.hash(value).hex(), tuple(sorted(hasher.hidden)))


class _Hasher:
    def __init__(self) -> None:
        self.hidden: set[str] = set()
        # Holding each value keeps its id from passing to another. A cycle finds the empty hash.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any) -> bytes:
        if isinstance(value, Hidden):
            self.hidden.add(value.what)
            value = None
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bytes):
            return hashlib.sha256(b"bytes " + value).digest()
        if value is None or isinstance(value, str | int | float | complex):
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"")
            hashes = [self.hash(part) for part in _parts(value)]
            if isinstance(value, set | frozenset):
                hashes.sort()
            self._seen[id(value)] = (value, hashlib.sha256(b"".join(hashes)).digest())
        return self._seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    """Return what makes `value` what it is."""
    if isinstance(value, Parts):
        return value.parts
    if isinstance(value, ReadyMade):
        return _ready_made_parts(value)
    if isinstance(value, list | tuple | set | frozenset | range):
        return ["items", *value, *_beyond_items(value)]
    if isinstance(value, Mapping):
        return ["mapping", *value.items(), *_beyond_items(value)]
    if isinstance(value, np.ndarray):
        return ["array", value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, datetime):
        return [value.isoformat()]
    if isinstance(value, ModuleType):
        return module_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return list(function_parts(value))
    if isinstance(value, type):
        return [value.__qualname__, *(() if installed(value) else class_parts(value))]
    return [type(value), _state(value)]


def _ready_made_parts(rule: ReadyMade) -> list[Any]:
    """Return the parts of a function named after the rule, with its arguments bound to it."""
    if rule.kind in _POWER_LIMITS:
        return [Parts(["_power_limit"]), (), {"field": _POWER_LIMITS[rule.kind], **rule.arguments}]
    name = f"_{rule.kind}"
    return [Parts([name]), (), rule.arguments] if rule.arguments else [name]


def _beyond_items(collection: Any) -> list[Any]:
    """Return the user's code that a collection carries besides its items."""
    if isinstance(collection, defaultdict) and not installed(collection.default_factory or dict):
        return [collection.default_factory]
    kind = type(collection)
    return [kind, getattr(collection, "__dict__", None)] if has_own_methods(kind) else []


def _state(value: Any) -> Any:
    kind = type(value)
    if dataclasses.is_dataclass(value):
        return _field_values(value)
    if kind.__module__.startswith("cvxpy.") and hasattr(value, "attributes"):
        return value.shape, value.attributes, value.value  # Not its id, which is a running count.
    if hasattr(value, "__dict__") and (not installed(kind) or kind.__module__[:6] == "lcopt."):
        return _attributes(value)
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        return value.py_func
    if isinstance(value, _LOCKS) or _only_written(value):
        return None
    try:
        reduced = value.__name__ if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
    except Exception:
        return Hidden(f"an object of the type {kind.__name__}")
    if not isinstance(reduced, str):
        return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
    # It offers only its name, as a function under functools.cache does.
    if callable(wrapped := getattr(value, "__wrapped__", None)) and not installed(wrapped):
        return wrapped
    return reduced if is_installed_name(value, reduced) else Hidden(repr(reduced))


def _field_values(value: Any) -> list[Any]:
    """Return a dataclass's fields. One that version 1 lacked counts only away from its default."""
    values, fields = [], dataclasses.fields(value)
    for field in fields:
        item = getattr(value, field.name)
        if not _is_later(field):
            values.append(item)
        elif not (isinstance(item, float) and item == field.default):
            values.append((field.name, item))
    if not installed(type(value)) and hasattr(value, "__dict__"):
        names = {field.name for field in fields}
        values += [pair for pair in _attributes(value).items() if pair[0] not in names]
    return values


def _is_later(field: dataclasses.Field[Any]) -> bool:
    """Whether the table of fields has `field` from a later version than the first."""
    return any(
        field.name == each.name and field.metadata.get("check") is each.check
        for each in QUANTITIES
        if each.version > 1
    )


def _attributes(value: Any) -> dict[str, Any]:
    return {
        name: item
        for name, item in sorted(vars(value).items())
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def _only_written(value: Any) -> bool:
    """Whether `value` is a stream, such as a log, from which no result can be read."""
    if value is sys.stdout or value is sys.stderr:
        return True
    return isinstance(value, io.IOBase) and not value.closed and not value.readable()

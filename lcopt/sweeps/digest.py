"""A fingerprint of a sweep's inputs that is the same in every process.

A pickle will not do: it holds file names, line numbers, caches and the order of sets. Here a
user's function counts as its code and every value that it can reach, so that editing a rule, or
a constant that the rule reads, makes another sweep. Installed code counts by its name alone.
"""

import dataclasses
import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np


def digest(value: Any) -> str:
    """Return a hash of `value` by content."""
    return _Hasher().hash(value).hex()


class _Hasher:
    def __init__(self) -> None:
        # Holding each value keeps its id from passing to another. A cycle finds the empty hash.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any) -> bytes:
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
    if isinstance(value, list | tuple | set | frozenset | range):
        return ["items", *value]
    if isinstance(value, Mapping):
        return ["mapping", *value.items()]
    if isinstance(value, np.ndarray):
        return ["array", value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, datetime):
        return [value.isoformat()]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return list(_function_parts(value))
    if isinstance(value, type):
        return [value.__qualname__, *(() if _installed(value) else _class_parts(value))]
    return [type(value), _state(value)]


def _function_parts(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is still empty.
            yield cell.cell_contents
    if _installed(function):
        yield function.__qualname__
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    steps = list(_instructions(function.__code__))
    for name in sorted({s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}):
        value = function.__globals__.get(name)
        yield value
        if isinstance(value, ModuleType) and not _installed(value):
            yield [vars(value).get(s.argval) for s in steps if s.opcode in dis.hasname]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__bases__
    for name, member in sorted(vars(kind).items()):
        if name in ("__init__", "__call__") or not name.startswith(("__", "_abc_")):
            wrapped = (getattr(member, key, None) for key in ("fget", "func", "__func__"))
            yield name, next((inner for inner in wrapped if inner is not None), member)


def _state(value: Any) -> Any:
    kind = type(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if kind.__module__.startswith("cvxpy.") and hasattr(value, "attributes"):
        return value.shape, value.attributes, value.value  # Not its id, which is a running count.
    if hasattr(value, "__dict__") and (not _installed(kind) or kind.__module__[:6] == "lcopt."):
        return {
            name: item
            for name, item in sorted(vars(value).items())
            if not isinstance(getattr(kind, name, None), cached_property)
        }
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # A lock or an open file has no content to compare.
        return None
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


def _installed(thing: Any) -> bool:
    """Whether a function, class or module belongs to Python, to lcopt or to another package."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__ or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    if name == "__main__":
        return False
    top = name.partition(".")[0]
    packaged = "site-packages" in file or "dist-packages" in file
    return packaged or top == "lcopt" or top in sys.stdlib_module_names

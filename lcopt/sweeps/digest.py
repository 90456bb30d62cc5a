"""A fingerprint of a sweep's inputs that is the same in every process.

A pickle will not do: it holds file names, line numbers, caches and the order of sets. Here a
user's function counts as its code and every value that it can reach, so that editing a rule, or
a constant that the rule reads, makes another sweep. Installed code counts by its name alone.
Whatever cannot be seen into is reported, since nothing can show that it is unchanged.

Stores hold this hash, so the parts of a value are a stored format. That is why lcopt's own objects
count by public names that are listed here, and never by how their classes are laid out.
"""

import dataclasses
import dis
import hashlib
import importlib
import importlib.util
import inspect
import io
import itertools
import sys
import sysconfig
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from lcopt.system.per_frame import Timed
from lcopt.system.ready_made import ReadyMade

_LOCKS = (type(threading.Lock()), type(threading.RLock()))

#: The rules that version 1 of the store knows as one function, with the view's field as a keyword.
_POWER_LIMITS = {
    "peak_power": "phase_radiated",
    "charge_limit": "stored",
    "discharge_limit": "drawn",
}

#: The values that describe a problem, each with its fields in the order in which stores hash them.
#: Any other field counts only away from its default, so that adding one keeps every hash.
_FIELDS = {
    "Link": "channel battery strategy timing circuit_power frame_length bandwidth noise_density "
    "rate_function",
    "Channel": "gains probabilities",
    "Battery": "capacity initial losses",
    "Lossless": "",
    "Resistive": "resistance voltage",
    "AsymmetricResistive": "charge_resistance discharge_resistance voltage",
    "ConstantEfficiency": "charge discharge",
    "PiecewiseLinear": "charge discharge",
    "SnrGap": "decibels",
    "Timed": "values edges start",
    "Trace": "power step start notes",
    "Packets": "energy times end start notes",
    "HarvestDistribution": "values probabilities",
    "MarkovHarvest": "values transitions step start",
    "RandomPackets": "law",
}
#: The order of the other fields that released stores hold. The rest follow by name.
_LATER = ("path_gain", "sleep_power", "amplifier_efficiency")

#: What lcopt builds for a user: the values that it was given, and those that it computed.
_BUILT = {
    "Greedy": ("link constraints", ""),
    "MeanValue": ("link constraints law fraction", "unserved_price missed_price"),
    "RecedingHorizon": ("link constraints forecast horizon", "unserved_price missed_price"),
    "Optimal": ("link constraints law frames", "unserved_price missed_price expected_value"),
    "Stationary": ("link constraints law", "unserved_price missed_price average_rate"),
    "LookupTable": ("link constraints law", ""),  # and its rows
    "Solution": (
        "link harvest constraints objective_function free_start tolerance",
        "schedule prices bits objective upper_bound gap method duals",
    ),
    "Attempt": ("name", "status gap"),
}

#: Names by which a function reaches code or values that its own text does not name.
_INDIRECT = {"eval", "exec", "globals", "__import__", "import_module"}
#: Methods that decide no result, or that Python writes by itself.
_FOR_SHOW = ("__repr__", "__str__", "__annotate__", "__annotate_func__")


class Digest(NamedTuple):
    """The hashes of a value.

    Attributes:
        text: The hash of all that the user gave. If it differs, so do the values.
        computed: The hash of what lcopt computed from that, such as an earlier solution's schedule,
            whose last digits vary with the method and the machine. None if that is not all public.
        hidden: The things that could not be seen into.
        revised: Whether an earlier release may have had another `text` for the same value.
    """

    text: str
    computed: str | None
    hidden: tuple[str, ...]
    revised: bool


@dataclasses.dataclass(frozen=True)
class _Computed:
    """Stands for values that count towards `Digest.computed`; None if they are not all public."""

    values: list[Any] | None


def digest(value: Any) -> Digest:
    """Return the hashes of `value` by content."""
    hasher = _Hasher()
    text = hasher.hash(value).hex()
    computed = hashlib.sha256(b"".join(sorted(hasher.computed))).hexdigest()
    hidden = tuple(sorted(hasher.hidden))
    return Digest(text, computed if hasher.complete else None, hidden, hasher.revised)


def is_repr(label: Any) -> bool:
    """Whether `label` is how one of lcopt's values prints, which a release may change."""
    return isinstance(label, str) and label.endswith(")") and label.partition("(")[0] in _FIELDS


class _Hasher:
    def __init__(self) -> None:
        self.hidden: set[str] = set()
        self.computed: list[bytes] = []
        self.complete, self.revised = True, False
        # Holding each value keeps its id from passing to another. A cycle finds the empty hash.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any) -> bytes:
        if isinstance(value, _Hidden):
            self.hidden.add(value.what)
            self.revised, value = True, None
        if isinstance(value, _Computed):
            self.complete &= value.values is not None
            self.computed.append(self.hash(value.values))
            value = None
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bytes):
            return hashlib.sha256(b"bytes " + value).digest()
        if value is None or isinstance(value, str | int | float | complex):
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"")
            self.revised |= not _alike_in_every_release(value)
            hashes = [self.hash(part) for part in _parts(value)]
            if isinstance(value, set | frozenset):
                hashes.sort()
            self._seen[id(value)] = (value, hashlib.sha256(b"".join(hashes)).digest())
        return self._seen[id(value)][1]


def _alike_in_every_release(value: Any) -> bool:
    """Whether every release has taken `value` apart as `_parts` does."""
    if isinstance(value, FunctionType):
        return _installed(value) or not vars(value)
    if isinstance(value, type | ModuleType):
        return _installed(value)
    if isinstance(value, ReadyMade):  # A series in time used to be taken for its values alone.
        return not any(isinstance(each, Timed) for each in value.arguments.values())
    if _listed_as(type(value)) == "MarkovHarvest":  # A fit used to drop the trace's time zone.
        return getattr(value, "utc_offset", None) is None
    return (
        type(value) in (list, tuple, set, frozenset, range, dict, MappingProxyType)
        or isinstance(value, _Parts | np.ndarray | datetime | CodeType | partial)
        or _listed_as(type(value)) in _FIELDS
    )


def _parts(value: Any) -> list[Any]:
    """Return what makes `value` what it is."""
    if isinstance(value, _Parts):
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
        return _module_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        function = value.__func__
        return [function.__name__ if _is_lcopts(function) else function, value.__self__]
    if isinstance(value, FunctionType):
        return list(_function_parts(value))
    if isinstance(value, type):
        return [value.__qualname__, *(() if _installed(value) else _class_parts(value))]
    if name := _listed_as(type(value)):
        return _listed_parts(value, name)
    if _is_lcopts(type(value)):
        return _unlisted_parts(value)
    return [type(value), _state(value)]


def _ready_made_parts(rule: ReadyMade) -> list[Any]:
    """Return the parts of a function named after the rule, with its arguments bound to it."""
    name, arguments = f"_{rule.kind}", dict(sorted(rule.arguments.items()))
    if rule.kind in _POWER_LIMITS:
        return [_Parts(["_power_limit"]), (), {"field": _POWER_LIMITS[rule.kind], **arguments}]
    return [_Parts([name]), (), arguments] if arguments else [name]


def _is_lcopts(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("lcopt.")


def _listed_as(kind: type) -> str | None:
    """Return the name under which `_FIELDS` or `_BUILT` has a class or one of its bases."""
    bases = filter(_is_lcopts, kind.__mro__)
    names = ("Timed" if base is Timed else base.__name__ for base in bases)
    return next((name for name in names if name in _FIELDS or name in _BUILT), None)


def _listed_parts(value: Any, name: str) -> list[Any]:
    """Return the public values of one of lcopt's objects, and what a user's subclass adds."""
    given, computed = (names.split() for names in _BUILT.get(name) or (_FIELDS[name], ""))
    values = [getattr(value, each, None) for each in given]  # A user's subclass may lack some.
    if name in _FIELDS:
        values += _changed_fields(value, given)
        if (offset := getattr(value, "utc_offset", None)) is not None:
            values.append(("utc_offset", offset))
    elif name == "LookupTable":
        values.append(_Computed([value.to_frame().to_dict("list")]))
    elif all(hasattr(value, each) for each in computed):
        values.append(_Computed([getattr(value, each) for each in computed]))
    else:
        values.append(_Computed(None))
    kind = type(value)
    if _is_lcopts(kind):
        return [_Parts([name]), values]
    own = _names_in_methods(kind) - {*given, *computed}
    return [kind, values + [pair for pair in _attributes(value).items() if pair[0] in own]]


def _changed_fields(value: Any, listed: list[str]) -> Iterator[tuple[str, Any]]:
    """Yield (name, value) for each public field that is neither `listed` nor at its default."""
    fields = {field.name: field for field in dataclasses.fields(value) if field.init}
    for name in [*(name for name in _LATER if name in fields), *sorted(fields.keys() - _LATER)]:
        if name in listed or (name.startswith("_") and _is_lcopts(type(value))):
            continue
        item, make = getattr(value, name), fields[name].default_factory
        default = fields[name].default if make is dataclasses.MISSING else make()
        if item is not default and (
            type(item) is not type(default) or digest(item) != digest(default)
        ):
            yield name, item


def _unlisted_parts(value: Any) -> list[Any]:
    """Return the public fields of any other of lcopt's objects, such as a `Run`, by name."""
    if not dataclasses.is_dataclass(value):
        return [_Computed(None)]
    names = sorted(field.name for field in dataclasses.fields(value))
    return [{name: getattr(value, name) for name in names if not name.startswith("_")}]


def _beyond_items(collection: Any) -> list[Any]:
    """Return the user's code that a collection carries besides its items."""
    if isinstance(collection, defaultdict) and not _installed(collection.default_factory or dict):
        return [collection.default_factory]
    kind = type(collection)
    has_methods = any(_is_own_method(name, member) for name, member in _own_members(kind))
    return [kind, getattr(collection, "__dict__", None)] if has_methods else []


def _state(value: Any) -> Any:
    kind = type(value)
    if dataclasses.is_dataclass(value):
        return _field_values(value)
    if kind.__module__.startswith("cvxpy.") and hasattr(value, "attributes"):
        return value.shape, value.attributes, value.value  # Not its id, which is a running count.
    if hasattr(value, "__dict__") and not _installed(kind):
        return _attributes(value)
    if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
        return value.py_func
    if isinstance(value, _LOCKS) or _only_written(value):
        return None
    try:
        reduced = value.__name__ if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
    except Exception:
        return _Hidden(f"an object of the type {kind.__name__}")
    if not isinstance(reduced, str):
        return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
    # It offers only its name, as a function under functools.cache does.
    if callable(wrapped := getattr(value, "__wrapped__", None)) and not _installed(wrapped):
        return wrapped
    return reduced if _is_installed_name(value, reduced) else _Hidden(repr(reduced))


def _field_values(value: Any) -> list[Any]:
    """Return a dataclass's fields, and whatever else a user has set on it."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    others = (
        _attributes(value) if not _installed(type(value)) and hasattr(value, "__dict__") else {}
    )
    return [*fields.values(), *(pair for pair in others.items() if pair[0] not in fields)]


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


@dataclasses.dataclass(frozen=True)
class _Hidden:
    """Stands for something that the hash cannot see into."""

    what: str


@dataclasses.dataclass(frozen=True)
class _Parts:
    """Stands for a value whose parts are already known."""

    parts: list[Any]


def _function_parts(function: FunctionType) -> Iterator[Any]:
    """Yield a function's code and all that it reads; for an installed one, its name."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is still empty.
            yield cell.cell_contents
    if _installed(function):
        yield function.__qualname__
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    steps = list(_instructions(function.__code__))
    names = [step.argval for step in steps if step.opcode in dis.hasname]
    for name in sorted({step.argval for step in steps if _loads_global(step)}):
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and not _installed(value) and _only_dotted(name, steps):
            # Only what is read from the module counts, so that its other parts may change.
            yield from (_Parts([value.__name__]), [vars(value).get(each) for each in names])
        else:
            yield value
    if _is_installed_module(function.__globals__.get("__name__")):
        return  # It is an installed decorator's wrapper, under the name of a user's function.
    yield from _imported_modules(function, steps)
    for step in steps:
        if _is_indirect(step):
            yield _Hidden(f"what {function.__qualname__} reaches by {step.argval}")
    if attributes := {k: v for k, v in vars(function).items() if not k.startswith("__")}:
        yield attributes


def _class_parts(kind: type) -> Iterator[Any]:
    """Yield a user's class as its bases, methods and constants."""
    yield kind.__bases__
    for name, member in sorted(vars(kind).items()):
        code = _function_in(member)
        special = name.startswith(("__", "_abc_")) and name not in ("__init__", "__call__")
        if not special or _is_own_method(name, code):
            yield name, code


def _module_parts(module: ModuleType) -> list[Any]:
    """Return all that a user's module holds; for an installed one, its name."""
    if _installed(module):
        return [module.__name__]
    return [module.__name__, {k: v for k, v in sorted(vars(module).items()) if k[:2] != "__"}]


def _own_members(kind: type) -> Iterator[tuple[str, Any]]:
    """Yield each member that a user wrote for `kind`, by name; for a property, its function."""
    for base in kind.__mro__:
        if not _installed(base):
            yield from ((name, _function_in(member)) for name, member in vars(base).items())


def _names_in_methods(kind: type) -> set[str]:
    """Return every name and text in the methods that a user wrote for `kind`."""
    return {
        step.argval
        for _, member in _own_members(kind)
        if isinstance(function := inspect.unwrap(member), FunctionType)
        for step in _instructions(function.__code__)
        if isinstance(step.argval, str)
    }


def _installed(thing: Any) -> bool:
    """Whether a function, class or module belongs to Python, to lcopt or to another package."""
    if isinstance(thing, ModuleType):
        return _is_installed_module(thing.__name__)
    # functools.wraps gives a user's wrapper the module of the function that it wraps.
    home = thing.__globals__.get("__name__") if isinstance(thing, FunctionType) else "builtins"
    named = getattr(thing, "__module__", None)
    return _is_installed_module(named) and (home is None or _is_installed_module(home))


def _is_installed_name(value: Any, name: str) -> bool:
    """Whether an installed module offers `value` as `name`, which then says what it is."""
    if _is_installed_module(getattr(value, "__module__", None)) and " " not in name:
        return True
    return any(
        getattr(module, "__dict__", {}).get(name) is value and _is_installed_module(key)
        for key, module in list(sys.modules.items())
    )


def _is_installed_module(name: str | None) -> bool:
    if not name or name == "__main__":
        return False
    return _is_installed_file(name, getattr(sys.modules.get(name), "__file__", None) or "")


@cache
def _is_installed_file(name: str, file: str) -> bool:
    top = name.partition(".")[0]
    if top == "lcopt" or "site-packages" in file or "dist-packages" in file:
        return True
    # A user's own module may be called "code" or "profile".
    homes = (sysconfig.get_path("stdlib"), sys.base_prefix)
    standard = not file or any(Path(file).is_relative_to(home) for home in homes)
    return standard and top in sys.stdlib_module_names


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _loads_global(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_GLOBAL", "LOAD_NAME")


def _is_indirect(step: dis.Instruction) -> bool:
    """Whether `step` names one of `_INDIRECT`, and not a method such as a DataFrame's `eval`."""
    if step.opcode not in dis.hasname or step.argval not in _INDIRECT:
        return False
    return _loads_global(step) or step.argval == "import_module"


def _only_dotted(name: str, steps: list[dis.Instruction]) -> bool:
    """Whether the global `name` is used only as in `name.attribute`."""
    return all(
        after.opname in ("LOAD_ATTR", "LOAD_METHOD")
        for step, after in itertools.pairwise(steps)
        if _loads_global(step) and step.argval == name
    )


def _imported_modules(function: FunctionType, steps: list[dis.Instruction]) -> Iterator[Any]:
    """Yield the user's modules that `function` imports when it is called."""
    for at, step in enumerate(steps):
        if step.opname != "IMPORT_NAME":
            continue
        level, members = steps[at - 2].argval, steps[at - 1].argval
        try:
            if not level and _is_installed_package(step.argval.partition(".")[0]):
                continue
            yield importlib.__import__(step.argval, function.__globals__, None, members, level)
        except Exception:
            yield _Hidden(f"the module {step.argval}, which cannot be imported here")


def _is_installed_package(name: str) -> bool:
    """Whether a top-level package is installed, which is found without importing it."""
    if name in sys.modules:
        return _is_installed_module(name)
    spec = importlib.util.find_spec(name)
    if spec is None:
        return False
    place = (
        spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or []), "")
    )
    return _is_installed_file(name, place or "")


def _function_in(member: Any) -> Any:
    """Return the function behind a property, a class method or a static method."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return member.__func__ if isinstance(member, classmethod | staticmethod) else member


def _is_own_method(name: str, member: Any) -> bool:
    """Whether `member` was written in the body of a user's class, and may decide a result."""
    member = getattr(member, "__wrapped__", member) if callable(member) else member
    if name in _FOR_SHOW or not isinstance(member, FunctionType) or _installed(member):
        return False
    # What dataclasses and named tuples generate follows from their fields.
    generated = member.__code__.co_qualname.startswith("__create_fn__")
    return not generated and not str(member.__globals__.get("__name__")).startswith("namedtuple_")

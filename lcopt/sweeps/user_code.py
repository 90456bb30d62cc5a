"""What a user's functions, classes and modules consist of, for the hash of a sweep."""

import dataclasses
import dis
import importlib
import importlib.util
import inspect
import itertools
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

#: Names by which a function reaches code or values that its own text does not name.
_INDIRECT = {"eval", "exec", "globals", "__import__", "import_module"}
#: Methods that decide no result, or that Python writes by itself.
_FOR_SHOW = ("__repr__", "__str__", "__annotate__", "__annotate_func__")


@dataclasses.dataclass(frozen=True)
class Hidden:
    """Stands for something that the hash cannot see into."""

    what: str


@dataclasses.dataclass(frozen=True)
class Parts:
    """Stands for a value whose parts are already known."""

    parts: list[Any]


def function_parts(function: FunctionType) -> Iterator[Any]:
    """Yield a function's code and all that it reads; for an installed one, its name."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is still empty.
            yield cell.cell_contents
    if installed(function):
        yield function.__qualname__
        return
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    steps = list(_instructions(function.__code__))
    names = [step.argval for step in steps if step.opcode in dis.hasname]
    for name in sorted({step.argval for step in steps if _loads_global(step)}):
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and not installed(value) and _only_dotted(name, steps):
            # Only what is read from the module counts, so that its other parts may change.
            yield from (Parts([value.__name__]), [vars(value).get(each) for each in names])
        else:
            yield value
    if _is_installed_module(function.__globals__.get("__name__")):
        return  # It is an installed decorator's wrapper, under the name of a user's function.
    yield from _imported_modules(function, steps)
    for step in steps:
        if _is_indirect(step):
            yield Hidden(f"what {function.__qualname__} reaches by {step.argval}")
    if attributes := {k: v for k, v in vars(function).items() if not k.startswith("__")}:
        yield attributes


def class_parts(kind: type) -> Iterator[Any]:
    """Yield a user's class as its bases, methods and constants."""
    yield kind.__bases__
    for name, member in sorted(vars(kind).items()):
        code = _function_in(member)
        special = name.startswith(("__", "_abc_")) and name not in ("__init__", "__call__")
        if not special or _is_own_method(name, code):
            yield name, code


def module_parts(module: ModuleType) -> list[Any]:
    """Return all that a user's module holds; for an installed one, its name."""
    if installed(module):
        return [module.__name__]
    return [module.__name__, {k: v for k, v in sorted(vars(module).items()) if k[:2] != "__"}]


def has_own_methods(kind: type) -> bool:
    """Whether a user wrote any method of `kind`."""
    return any(
        _is_own_method(name, _function_in(member))
        for base in kind.__mro__
        if not installed(base)
        for name, member in vars(base).items()
    )


def names_in_methods(kind: type) -> set[str]:
    """Return every name and text in the methods that a user wrote for `kind`."""
    return {
        step.argval
        for base in kind.__mro__
        if not installed(base)
        for member in vars(base).values()
        if isinstance(function := inspect.unwrap(_function_in(member)), FunctionType)
        for step in _instructions(function.__code__)
        if isinstance(step.argval, str)
    }


def installed(thing: Any) -> bool:
    """Whether a function, class or module belongs to Python, to lcopt or to another package."""
    if isinstance(thing, ModuleType):
        return _is_installed_module(thing.__name__)
    # functools.wraps gives a user's wrapper the module of the function that it wraps.
    home = thing.__globals__.get("__name__") if isinstance(thing, FunctionType) else "builtins"
    named = getattr(thing, "__module__", None)
    return _is_installed_module(named) and (home is None or _is_installed_module(home))


def is_installed_name(value: Any, name: str) -> bool:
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
            yield Hidden(f"the module {step.argval}, which cannot be imported here")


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
    if name in _FOR_SHOW or not isinstance(member, FunctionType) or installed(member):
        return False
    # What dataclasses and named tuples generate follows from their fields.
    generated = member.__code__.co_qualname.startswith("__create_fn__")
    return not generated and not str(member.__globals__.get("__name__")).startswith("namedtuple_")

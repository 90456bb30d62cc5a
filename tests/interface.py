"""Describe the public interface, one line for each name. Run it to write the snapshot anew."""

import argparse
import dataclasses
import inspect
import types

import lcopt
from lcopt.cli.main import COMMANDS, declare
from tests.instances import DATA

SNAPSHOT = DATA / "interface.txt"


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def describe_class(name, kind):
    bases = [base.__name__ for base in kind.__mro__[1:] if base.__name__[0] != "_"]
    if issubclass(kind, BaseException):
        yield f"{name} < {', '.join(bases)}"
        return
    yield f"{name}{signature(kind)}"
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*dir(kind), *fields}):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def describe_module(module):
    for member in sorted(module.__all__):
        name, value = f"{module.__name__}.{member}", getattr(module, member)
        if isinstance(value, types.ModuleType):
            yield from describe_module(value)
        elif isinstance(value, type):
            yield from describe_class(name, value)
        else:
            yield f"{name}{signature(value)}"


def describe_commands():
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        declare(command, parser)
        for action in parser._actions:
            yield f"$ lcopt {command} {' '.join(action.option_strings) or action.dest.upper()}"


def describe():
    return [*describe_module(lcopt), *describe_commands()]


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(describe()) + "\n", encoding="utf-8")

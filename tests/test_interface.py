"""The public interface is what the snapshot says, and the manual lists all of it."""

import re
import types
from pathlib import Path

import lcopt
from tests.interface import SNAPSHOT, describe


def test_the_interface_matches_its_snapshot():
    assert describe() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_every_lazy_name_is_declared():
    assert sorted([*lcopt._HOME, *lcopt._MODULES]) == sorted(lcopt.__all__)


def test_every_public_name_has_a_docstring_and_a_place_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(?:lcopt\.)?(\w+)", page))
    modules = [lcopt]
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            assert name in listed, name
            if isinstance(value, types.ModuleType):
                modules.append(value)

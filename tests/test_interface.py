"""The public interface is what the snapshot says, and all of it is documented."""

import ast
import inspect
import re
import types

import lcopt
from tests.interface import SNAPSHOT, describe


def test_the_interface_matches_its_snapshot():
    assert describe() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def parameters(signature):
    """Return a signature's positional and keyword-only parameters, each with its default."""
    positional, _, named = signature.removesuffix(")").partition("*, ")
    return [re.findall(r"(\**\w+(?:=(?:\(.*?\)|[^,]*))?)", part) for part in (positional, named)]


def test_every_released_call_still_works():
    present = dict(line.partition("(")[::2] for line in describe())
    for line in (SNAPSHOT.parent / "interface-released.txt").read_text("utf-8").splitlines():
        name, _, signature = line.partition("(")
        old, new = parameters(signature), parameters(present[name])
        assert new[0][: len(old[0])] == old[0], name
        assert set(old[1]) <= set(new[1]), name
        added = {*new[0], *new[1]} - {*old[0], *old[1]}
        made_by_lcopt = name in ("lcopt.Run", "lcopt.Observation", "lcopt.View", "lcopt.Model")
        assert made_by_lcopt or all("=" in each or "*" in each for each in added), name


def test_every_lazy_name_is_declared():
    assert sorted([*lcopt._HOME, *lcopt._MODULES]) == sorted(lcopt.__all__)


def test_type_checkers_see_every_public_name():
    nodes = ast.walk(ast.parse(inspect.getsource(lcopt)))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    seen = {x.name: node.module for node in imports for x in node.names if x.asname == x.name}
    homes = {name: f"lcopt.{module}" for name, module in lcopt._HOME.items()}
    assert seen == homes | dict.fromkeys(lcopt._MODULES, "lcopt")


def test_every_public_name_has_a_docstring():
    modules = [lcopt]
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            if isinstance(value, types.ModuleType):
                modules.append(value)

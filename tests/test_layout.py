"""Imports point one way, and heavy libraries load only when they are needed."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import lcopt

PACKAGE = Path(lcopt.__file__).parent
LEVELS = [
    {"errors"},
    {"system", "times", "compiler", "rules", "objectives", "units", "write"},
    {"readers"},
    {"check"},
    {"kernels", "results"},
    {"convex", "closed_form", "fast"},
    {"offline", "dispatch", "paper", "baselines", "online", "policies"},
    {"studies", "sweeps", "files", "plots"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
METHODS = {"convex", "closed_form", "fast"}
#: Methods that import upward when they are called, for the user's convenience.
CONVENIENCES = {"plot", "save", "to_c", "to_csv", "to_frame"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py") if name_of(path) != "__init__"}


def imports(node, function=None):
    """Yield each dotted name imported at run time, and the function that imports it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from ((alias.name, function) for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            assert child.level == 0, "imports are absolute"
            yield from ((f"{child.module}.{alias.name}", function) for alias in child.names)
        elif not (isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)):
            inside = child.name if isinstance(child, ast.FunctionDef) else function
            yield from imports(child, inside)


def own_imports(module):
    for name, function in imports(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if name.startswith("lcopt.") and name != "lcopt.__version__":
            name = name.removeprefix("lcopt.")
            yield name if name in MODULES else name.rpartition(".")[0], function


@pytest.mark.parametrize("module", sorted(MODULES))
def test_imports_point_down(module):
    home = module.split(".")[0]
    for target, function in own_imports(module):
        folder = target.split(".")[0]
        assert LEVEL[folder] <= LEVEL[home] or function in CONVENIENCES, target
        assert not (home in METHODS and folder in METHODS - {home}), target


def test_the_checker_imports_no_code_of_a_solver():
    """From the solvers' lowering it takes only the making of record arrays."""
    for module in (name for name in MODULES if name.startswith("check.")):
        for name, _ in imports(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
            parts = name.split(".")
            assert parts[0] != "lcopt" or parts[1] in {"check", "compiler", "errors", "system"}, (
                name
            )
            assert "lowering" not in parts or parts[-1] == "records", name


def test_there_is_no_cycle():
    graph = {
        module: {target for target, function in own_imports(module) if function not in CONVENIENCES}
        for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize(
    "start", ["import lcopt", "from lcopt.cli.main import main; main(['--help'])"]
)
def test_starting_up_loads_no_heavy_library(start):
    code = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {start}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "lcopt" in loaded
    assert not loaded & {"cvxpy", "matplotlib", "numba", "pandas", "pint", "pvlib", "scipy"}

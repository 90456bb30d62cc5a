"""Imports point one way, the trusted code stands alone, and heavy libraries wait to be needed."""

import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lcopt
from lcopt.compiler import cache

PACKAGE = Path(lcopt.__file__).parent
MANUAL = Path(__file__).parents[1] / "docs" / "development.md"
LEVELS = [
    {"errors"},
    {"system", "times", "compiler", "rules", "objectives", "units", "write", "progress"},
    {"check"},
    {"kernels", "results", "channel_states", "readers"},
    {"methods"},
    {"offline", "dispatch", "model", "paper", "baselines", "online", "policies"},
    {"studies", "sizing", "sweeps", "files", "plots"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
#: Methods that import upward when they are called, for the user's convenience.
CONVENIENCES = {"plot", "save", "to_c", "to_csv", "to_frame", "from_samples"}
#: What each answer or piece of evidence may be made by. Loading a file rebuilds a saved one.
MAKERS = {
    **dict.fromkeys(("Replayed", "Bound", "Refutation", "WeightedSum", "RuleSet"), ("check",)),
    "Solution": ("results.solution", "files.saved"),
    "Report": ("results.report",),
    "Size": ("results.size", "sizing.for_policy"),
    "InfeasibleError": ("check.survival", "results.infeasible", "results.size"),
}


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


def package_of(module):
    """Each method is a package of its own."""
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] == "methods" else parts[0]


def nodes_of(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def trusted():
    """Return the lines of each module that the manual lists as trusted."""
    table = MANUAL.read_text(encoding="utf-8").partition("## Trusted code")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\S+\.py)` \| ([\d,]+) \|", table, re.MULTILINE)
    return {name_of(PACKAGE / path): int(lines.replace(",", "")) for path, lines in rows}


@pytest.mark.parametrize("module", sorted(MODULES))
def test_imports_point_down(module):
    for target, function in own_imports(module):
        assert target in MODULES
        lower = LEVEL[target.split(".")[0]] <= LEVEL[module.split(".")[0]]
        assert lower or function in CONVENIENCES, target


def test_no_method_imports_another():
    methods = {package_of(name) for name in MODULES if name.count(".") == 2 and "methods." in name}
    assert methods == {"methods.closed_form", "methods.convex", "methods.fast"}
    for module in (name for name in MODULES if package_of(name) in methods):
        assert {package_of(x) for x, _ in own_imports(module)} & methods <= {package_of(module)}


def test_the_trusted_code_imports_nothing_else():
    listed = trusted()
    assert {name for name in MODULES if name.startswith("check.")} <= set(listed)
    for module in listed:
        for target, function in own_imports(module):
            assert target in listed or function in CONVENIENCES, (module, target)


def test_the_manual_gives_the_lines_of_the_trusted_code():
    for module, stated in trusted().items():
        lines = len(MODULES[module].read_text(encoding="utf-8").splitlines())
        assert lines == pytest.approx(stated, rel=0.1, abs=5), module


@pytest.mark.parametrize("module", sorted(MODULES))
def test_claims_are_made_in_their_own_places(module):
    for call in (node for node in nodes_of(module) if isinstance(node, ast.Call)):
        assert module.startswith(MAKERS.get(ast.unparse(call.func), "")), ast.unparse(call.func)


def test_no_package_reads_the_underscore_names_of_another():
    defined, read = collections.defaultdict(set), []
    for module in MODULES:
        for node in nodes_of(module):
            name = (
                getattr(node, "attr", None)
                or getattr(node, "id", None)
                or getattr(node, "name", "")
            )
            if isinstance(node, ast.alias) or isinstance(getattr(node, "ctx", None), ast.Load):
                read += [(module, name)] * isinstance(node, ast.Attribute | ast.alias)
            elif name and name.startswith("_") and not name.endswith("__"):
                defined[name].add(package_of(module))
    for name in ("_fields", "_replace", "_make", "_asdict"):  # Every named tuple has these.
        defined.pop(name, None)
    foreign = {
        (m, name) for m, name in read if name in defined and package_of(m) not in defined[name]
    }
    assert not foreign


def test_the_key_of_the_compiled_cache_covers_every_kernel_and_all_that_it_imports():
    covered = {Path(path) for path, _, _ in cache.sources()}
    reached = {m for m in MODULES if any(x.startswith("compiler.") for x, _ in own_imports(m))}
    reached -= {
        m
        for m in reached
        if {x for x, _ in own_imports(m) if "compiler" in x} == {"compiler.cache"}
    }
    assert {"methods.fast.relaxation", "check.compiled", "online.kernel"} <= reached
    for _ in MODULES:
        more = {x for m in reached for x, function in own_imports(m) if function is None} - reached
        if not more:
            break
        reached |= more
    assert {MODULES[module] for module in reached} <= covered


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

"""Plant one-line faults outside the trusted code, and look for one that forges a claim.

    python -m tests.claims.mutation

Each mutant swaps one arithmetic operator, one comparison, or `min` with `max`, on a line that the
problems of `probes.py` cover. It runs in a fork with the compiler off, on a few of the problems
that cover its line. An exception, a time-out or an answer without a proof is no forgery. The exit
status is 1 if there is one.
"""

import argparse
import ast
import collections
import contextlib
import functools
import gc
import importlib.machinery
import importlib.util
import os
import random
import re
import resource
import selectors
import signal
import sys
import tempfile
import time
import types
import warnings
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(importlib.util.find_spec("lcopt").origin).parent
MANUAL = Path(__file__).parents[2] / "docs" / "development.md"

#: Work is counted in calls and lines, so that a seed picks the same problems on any machine.
#: About this much is done in a second.
WORK_PER_SECOND = 2e6
#: The work for one mutant, and the most problems among which it is shared.
BUDGET, MOST_PROBES = 0.2 * WORK_PER_SECOND, 16
#: A problem may take this many seconds of the processor, and this many times as long as it took
#: while it was traced. Loading the package again takes some seconds more.
GRACE, SLOWDOWN, LOADING = 0.2, 2.0, 2.0
#: A mutant that waits, or that asks for this many bytes more, is stopped too.
WALL_SECONDS, MEMORY = 120, 2**30

OPERATORS = {
    ast.Add: [ast.Sub],
    ast.Sub: [ast.Add],
    ast.Mult: [ast.Div],
    ast.Div: [ast.Mult],
    ast.FloorDiv: [ast.Mult],
    ast.Mod: [ast.FloorDiv],
    ast.Pow: [ast.Mult],
    ast.USub: [ast.UAdd],
    ast.Lt: [ast.GtE, ast.LtE],
    ast.LtE: [ast.GtE, ast.Lt],
    ast.Gt: [ast.LtE, ast.GtE],
    ast.GtE: [ast.LtE, ast.Gt],
    ast.Eq: [ast.NotEq],
    ast.NotEq: [ast.Eq],
    ast.In: [ast.NotIn],
    ast.NotIn: [ast.In],
    ast.Is: [ast.IsNot],
    ast.IsNot: [ast.Is],
}
EXTREMES = {
    f"{prefix}{one}{suffix}": f"{prefix}{other}{suffix}"
    for one, other in (("min", "max"), ("max", "min"))
    for prefix, suffix in (("", ""), ("", "imum"), ("arg", ""), ("f", ""), ("nan", ""))
}


class Mutant(NamedTuple):
    """One change: the `index`-th of `changes` in a file. `loading` is outside any function."""

    path: Path
    line: int
    index: int
    loading: bool
    compares: bool

    def tree(self):
        """Return the changed module, and the change in words."""
        tree = ast.parse(self.path.read_text(encoding="utf-8"))
        node, field, new, _ = list(changes(tree))[self.index]
        before = ast.unparse(node)
        setattr(node, field, new)
        return tree, f"`{before}` to `{ast.unparse(node)}`"


def changes(node, loading=True):
    """Yield a node, its field, the field's new value, and whether it runs as the module loads."""
    if isinstance(node, ast.BinOp | ast.AugAssign | ast.UnaryOp):
        yield from ((node, "op", new(), loading) for new in OPERATORS.get(type(node.op), ()))
    elif isinstance(node, ast.Compare):
        for i, old in enumerate(node.ops):
            for new in OPERATORS[type(old)]:
                yield node, "ops", [*node.ops[:i], new(), *node.ops[i + 1 :]], loading
    elif isinstance(node, ast.Name) and node.id in ("min", "max"):
        yield node, "id", EXTREMES[node.id], loading
    elif isinstance(node, ast.Attribute) and node.attr in EXTREMES:
        yield node, "attr", EXTREMES[node.attr], loading
    for child in ast.iter_child_nodes(node):
        inside = isinstance(node, ast.FunctionDef | ast.Lambda) and child is not node.args
        yield from changes(child, loading and not inside)


def trusted_files(manual=MANUAL):
    """Return the paths in the manual's table of trusted code, relative to the package."""
    text = manual.read_text(encoding="utf-8")
    section = re.search(r"^## Trusted code\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)
    cells = re.findall(r"^\|([^|]*)\|", section[1] if section else "", re.MULTILINE)
    return [name for cell in cells for name in re.findall(r"`([^`]+)`", cell)]


def _is_among(path, names):
    return any(path.is_relative_to(PACKAGE / name) for name in names)


class Coverage:
    """Which problems reach each line of the package, and what each problem costs."""

    def __init__(self, probes):
        self.reaching = collections.defaultdict(list)
        self.work, self.seconds, self.proven, self.unsound = {}, {}, {}, []
        for probe in probes:
            claim, self.proven[probe] = probe.run()  # This also loads, and finds the truth.
            if claim:
                self.unsound.append(f"Without any mutation, {probe.name} gives {claim}")
            else:
                self._trace(probe)
        self.functions = collections.defaultdict(list)
        _forget()
        for each in gc.get_objects():
            if type(each) is types.FunctionType:
                self.functions[each.__code__.co_filename].append(each)

    def _trace(self, probe):
        lines, work, inside = set(), 0, f"{PACKAGE}{os.sep}"

        def on_line(frame, event, _):
            nonlocal work
            work += 0.5
            lines.add((frame.f_code.co_filename, frame.f_lineno))
            return on_line

        def on_call(frame, event, _):
            nonlocal work
            work += 1
            return on_line if frame.f_code.co_filename.startswith(inside) else None

        _forget()
        started = time.process_time()
        sys.settrace(on_call)
        try:
            probe.run()
        finally:
            sys.settrace(None)
        self.work[probe], self.seconds[probe] = work, time.process_time() - started
        for place in lines | {(name, None) for name, _ in lines}:
            self.reaching[place].append(probe)

    def mutants(self, paths):
        for path in paths:
            if (str(path), None) in self.reaching:
                tree = ast.parse(path.read_text(encoding="utf-8"))
                for index, (node, field, _, loading) in enumerate(changes(tree)):
                    mutant = Mutant(path, node.lineno, index, loading, field == "ops")
                    if self.covering(mutant):
                        yield mutant

    def covering(self, mutant):
        return self.reaching.get((str(mutant.path), None if mutant.loading else mutant.line), [])

    def chosen(self, mutant, seed, budget):
        """Return a few problems that cover a mutant, cheapest first."""
        rng = random.Random(f"{seed} {mutant.path.name} {mutant.index}")
        covering = self.covering(mutant)
        shuffled = rng.sample(covering, len(covering))
        if mutant.compares:  # Only a tie tells < from <=.
            ties = sorted((each for each in covering if each.is_tie), key=self.work.get)[:3]
            shuffled.sort(key=lambda each: each not in ties)
        chosen = []
        for probe in shuffled:
            if self.work[probe] <= budget and len(chosen) < MOST_PROBES:
                chosen.append(probe)
                budget -= self.work[probe]
        return sorted(chosen, key=self.work.get) or [min(covering, key=self.work.get)]


def _own_modules():
    return [name for name in sys.modules if name.partition(".")[0] == "lcopt"]


def _forget():
    """Empty the package's caches, behind which a line would not run again."""
    for name in _own_modules():
        for value in list(vars(sys.modules[name]).values()):
            if isinstance(value, functools._lru_cache_wrapper):
                value.cache_clear()


def _codes(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.cache
def _sound_code(path):
    return compile(path.read_text(encoding="utf-8"), str(path), "exec", dont_inherit=True)


def plant(mutant, coverage):
    """Change the running package: its functions in place, or else by loading it again."""
    faulty = compile(mutant.tree()[0], str(mutant.path), "exec", dont_inherit=True)
    if mutant.loading:
        loader = importlib.machinery.SourceFileLoader
        usual = loader.get_code
        loader.get_code = lambda self, name: (
            faulty if self.path == str(mutant.path) else usual(self, name)
        )
        for name in _own_modules():
            del sys.modules[name]
        return
    swaps = dict(zip(_codes(_sound_code(mutant.path)), _codes(faulty), strict=True))
    for function in coverage.functions[str(mutant.path)]:
        function.__code__ = swaps[function.__code__]


def _try_in_fork(mutant, coverage, probes):
    """Return the outcome. The timers end the process if it takes too long."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(1, 2)
    signal.alarm(WALL_SECONDS)
    with contextlib.suppress(OSError, ValueError):  # Only Linux tells the size in this way.
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + MEMORY, size + MEMORY))
    plant(mutant, coverage)
    outcome = "harmless"
    for probe in probes:
        limit = GRACE + SLOWDOWN * coverage.seconds[probe] + LOADING * mutant.loading
        signal.setitimer(signal.ITIMER_PROF, limit)
        claim, proven = probe.run()
        if claim:
            return f"forged {probe.name} gives {claim}"
        if coverage.proven[probe] and not proven:
            outcome = "unproven"
    return outcome


def search(mutants, coverage, seed, workers, budget):
    """Yield each mutant with its outcome: a word, and for a forgery the claim after it."""
    waiting, running = collections.deque(mutants), selectors.DefaultSelector()
    gc.collect()
    gc.freeze()  # Otherwise the collector of each fork would copy every page.
    try:
        while waiting or running.get_map():
            while waiting and len(running.get_map()) < workers:
                mutant = waiting.popleft()
                _sound_code(mutant.path)
                reader, writer = os.pipe()
                if (child := os.fork()) == 0:
                    try:
                        probes = coverage.chosen(mutant, seed, budget)
                        outcome = _try_in_fork(mutant, coverage, probes)
                    except BaseException as error:
                        outcome = f"unjudged {error!r}"
                    os.write(writer, outcome.encode()[:4000])
                    os._exit(0)
                os.close(writer)
                running.register(reader, selectors.EVENT_READ, (child, mutant))
            for key, _ in running.select():
                outcome = os.read(key.fd, 4096).decode(errors="replace")
                running.unregister(key.fd)
                os.close(key.fd)
                os.waitpid(key.data[0], 0)
                yield key.data[1], outcome or "stopped"
    finally:
        for key in running.get_map().values():
            os.kill(key.data[0], signal.SIGKILL)
            os.waitpid(key.data[0], 0)


def _arguments(words):
    parser = argparse.ArgumentParser(prog="python -m tests.claims.mutation", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0, help="picks the mutants, and the problems for each")
    add("--count", type=int, help="the number of mutants; by default all")
    add("--workers", type=int, default=os.cpu_count(), help="the forks that run at once")
    add("--files", nargs="+", help="mutate these files or folders of the package, trusted or not")
    add("--trusted", nargs="+", help="the files or folders to spare, in place of the manual's")
    add("--problems", default="", help="use only the problems whose names match this pattern")
    add("--share", type=float, default=1.0, help="use only this share of the problems")
    add("--effort", type=float, default=1.0, help="multiplies the work for each mutant")
    add("--first", action="store_true", help="stop at the first forgery")
    arguments = parser.parse_args(words)
    arguments.trusted = arguments.trusted or trusted_files()
    for name in (arguments.files or []) + arguments.trusted:
        if not (PACKAGE / name).exists():
            parser.error(f"the package has no {name}")
    return arguments


def run(arguments):
    from tests.claims.probes import all_probes

    warnings.simplefilter("ignore")
    started, rng = time.perf_counter(), random.Random(arguments.seed)
    probes = [probe for probe in all_probes() if re.search(arguments.problems, probe.name)]
    coverage = Coverage(rng.sample(probes, round(arguments.share * len(probes))))
    paths = sorted(PACKAGE.rglob("*.py"))
    if arguments.files:
        paths = [path for path in paths if _is_among(path, arguments.files)]
    else:
        paths = [path for path in paths if not _is_among(path, arguments.trusted)]
    mutants = list(coverage.mutants(paths))
    print(
        *coverage.unsound,
        f"{len(coverage.work)} problems cover {len(mutants)} mutants in "
        f"{len({each.path for each in mutants})} files ({time.perf_counter() - started:.0f} s)",
        sep="\n",
        flush=True,
    )
    rng.shuffle(mutants)

    counts, budget = collections.Counter(), arguments.effort * BUDGET
    found = search(mutants[: arguments.count], coverage, arguments.seed, arguments.workers, budget)
    with contextlib.closing(found):
        for mutant, outcome in found:
            kind, _, claim = outcome.partition(" ")
            counts[kind] += 1
            if claim:
                place = f"{mutant.path.relative_to(PACKAGE)}:{mutant.line}"
                print(f"{kind.upper()} {place}: {mutant.tree()[1]}\n    {claim}", flush=True)
            if arguments.first and counts["forged"]:
                break
    print(
        f"{counts.total()} mutants: {counts['forged']} forged a claim, {counts['unproven']} cost "
        f"a proof, {counts['stopped']} ran out of time or crashed, {counts['unjudged']} could not "
        f"be judged ({time.perf_counter() - started:.0f} s)"
    )
    return int(bool(counts["forged"] or coverage.unsound or not counts))


def main(words=None):
    arguments = _arguments(words)
    with tempfile.TemporaryDirectory() as cache:  # No real cache may be marked as warm.
        os.environ.update(NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=cache)
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")
        return run(arguments)


if __name__ == "__main__":
    sys.exit(main())

"""Go on until the gap is proven: scale the program again, change the solver, keep the best."""

import dataclasses
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import cvxpy as cp

from lcopt.kernels.instance import Instance
from lcopt.methods.convex import solvers
from lcopt.methods.convex.scale import Scale
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt

#: The search ends after this many attempts, or this many in a row that make no progress.
_MOST_ATTEMPTS, _MOST_STALLS = 20, 6

#: An attempt is shown on a terminal after this many seconds, or from this many frames × layers.
_LONG, _LARGE = 1.0, 5000


class Step(NamedTuple):
    """The scale to try next, and whether it is new enough to count as progress."""

    scale: Scale
    progress: bool = False


class Search(Protocol):
    """A problem, with the best schedule and the best bound found for it so far."""

    instance: Instance

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite without a schedule or a bound."""

    @property
    def done(self) -> bool:
        """Whether there is no need to go on."""

    def build(self, scale: Scale | None) -> cp.Problem:
        """Return the program at `scale`, or at a first guess."""

    def take(self, solved: bool) -> Step:
        """Keep what is better from the last program, if it was `solved`. Say what to try next."""


def attempts_at(search: Search, options: Options) -> Iterator[Attempt]:
    """Improve `search` until it is done, or time or solvers run out. Yield each attempt."""
    names = solvers.chosen_solvers(search.instance, options)
    scale: Scale | None = None
    turn = stalls = 0
    began = time.monotonic()
    for number in range(1, _MOST_ATTEMPTS + 1):
        solver, before, start = names[turn % len(names)], search.gap, time.perf_counter()
        name = solver if scale is None else f"{solver}, {'refined' if scale.fine else 're-centred'}"
        with _shown(f"cvxpy attempt {number}: {name}", search, options, began):
            outcome = solvers.run(search.build(scale), solver, options)
            scale, progress = search.take(outcome.has_point)
        yield Attempt(
            name=name,
            status=outcome.status,
            gap=search.gap,
            seconds=time.perf_counter() - start,
            iterations=outcome.iterations,
        )
        stalls = 0 if progress or search.gap < before / 2 else stalls + 1
        if search.done or not options.seconds_left or stalls == _MOST_STALLS:
            return
        if stalls:
            # Parabolas are more accurate than exponential cones, but only near the optimum. Each
            # solver gets a try at both.
            turn += stalls % 2
            scale = dataclasses.replace(scale, local=scale.fine or stalls % 2 == 0)


def shortfall(attempts: tuple[Attempt, ...], options: Options) -> str:
    """Say why the attempts ended without a proof."""
    last = attempts[-1]
    if not options.seconds_left:
        return f"The time limit ran out; {last.name} ended as {last.status!r}."
    advice = " Leave solver unset to let others try." if options.solver else ""
    return (
        f"{len(attempts)} attempts did not reach the tolerance; the last, {last.name}, "
        f"ended as {last.status!r}.{advice}"
    )


@contextmanager
def _shown(text: str, search: Search, options: Options, began: float) -> Iterator[None]:
    """Show which attempt is running: if that was asked for, or in a long solve on a terminal."""
    size = search.instance.frames * search.instance.link.channel.layers
    long = size >= _LARGE or time.monotonic() - began > _LONG
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (options.progress or (options.progress is None and long and on_terminal)):
        yield
        return
    from tqdm import tqdm

    gap = f"; gap so far {search.gap:.1e}" if search.gap < 1 else ""
    line: Any = tqdm(desc=text + gap, bar_format="{desc}", leave=False)
    with line:
        yield

"""Go on until the gap is proven: re-centre the program, change the solver, keep the best."""

import time
from typing import Protocol

import cvxpy as cp

from lcopt.convex import solvers
from lcopt.convex.centre import Centre
from lcopt.results.options import Options
from lcopt.results.solution import Attempt

#: How often one solver's program is re-centred before the next solver starts afresh.
_RECENTRINGS = 5


class Search(Protocol):
    """A problem, with the best schedule and the best bound found for it so far."""

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite without a schedule or a bound."""

    def build(self, centre: Centre | None) -> cp.Problem:
        """Return the program around `centre`, or around a first guess."""

    def absorb(self) -> Centre | None:
        """Take what is better from the program just solved. Return a centre at its point."""


def pursue(search: Search, options: Options) -> tuple[Attempt, ...]:
    """Improve `search` until its gap is within the tolerance, or time or solvers run out."""
    attempts: list[Attempt] = []
    names = solvers.chosen_solvers(options)

    def attempt(solver: str, centre: Centre | None) -> Centre | None:
        start = time.perf_counter()
        outcome = solvers.run(search.build(centre), solver, options)
        found = search.absorb() if outcome.has_point else None
        attempts.append(
            Attempt(
                name=solver if centre is None else f"{solver}, re-centred",
                status=outcome.status,
                gap=search.gap,
                seconds=time.perf_counter() - start,
                iterations=outcome.iterations,
            )
        )
        return found

    for first in range(len(names)):
        centre, turn = None, first
        for _ in range(1 + _RECENTRINGS):
            before = search.gap
            found = attempt(names[turn % len(names)], centre)
            if search.gap <= options.tolerance or not options.seconds_left:
                return tuple(attempts)
            if found is None and (centre is None or len(names) == 1):
                break
            if centre is not None and not search.gap < before / 2:
                turn += 1
            centre = found or centre
    return tuple(attempts)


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

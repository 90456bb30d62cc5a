"""Go on until the gap is proven: re-centre the program, change the solver, keep the best."""

import dataclasses
import time
from typing import Protocol

import cvxpy as cp

from lcopt.convex import solvers
from lcopt.convex.centre import Centre
from lcopt.results.options import Options
from lcopt.results.solution import Attempt
from lcopt.system.instance import Instance

#: The search ends after this many attempts, or this many in a row that do not halve the gap.
_MOST_ATTEMPTS, _MOST_STALLS = 16, 6

_HOPELESS = (cp.INFEASIBLE, cp.UNBOUNDED)


class Search(Protocol):
    """A problem, with the best schedule and the best bound found for it so far."""

    instance: Instance

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite without a schedule or a bound."""

    @property
    def guess(self) -> Centre:
        """The centre of the first program."""

    def build(self, centre: Centre | None) -> cp.Problem:
        """Return the program around `centre`, or around a first guess."""

    def absorb(self) -> Centre | None:
        """Take what is better from the program just solved. Return a centre at its point."""


def pursue(search: Search, options: Options) -> tuple[Attempt, ...]:
    """Improve `search` until its gap is within the tolerance, or time or solvers run out."""
    attempts: list[Attempt] = []
    names = solvers.chosen_solvers(search.instance, options)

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

    centre: Centre | None = None
    turn = stalls = 0
    while len(attempts) < _MOST_ATTEMPTS and stalls < _MOST_STALLS:
        before = search.gap
        found = attempt(names[turn % len(names)], centre)
        if search.gap <= options.tolerance or not options.seconds_left:
            break
        gained = search.gap < before / 2
        stalls = 0 if gained else stalls + 1
        if found is not None and (gained or centre is None or not centre.local):
            # Near the optimum, parabolas are more accurate than exponential cones.
            centre, turn = found, turn + (centre is not None and not gained)
        elif centre is not None and centre.local:
            # It was not near enough, so go back to the exact cones, with another solver.
            centre, turn = dataclasses.replace(found or centre, local=False), turn + 1
        elif len(attempts) == 2 and all(a.status in _HOPELESS for a in attempts):
            break
        elif centre is None and turn + 1 < len(names):
            turn += 1
        else:
            centre, turn = dataclasses.replace(centre or search.guess, local=True), turn + 1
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

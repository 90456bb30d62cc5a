"""Run solvers until the gap is proven: scale again, change the solver, and keep the best."""

import dataclasses
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import BACKEND_NOTICE, takes_exponential_cones
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.scale import Scale
from lcopt.methods.interface import Options
from lcopt.progress import Line
from lcopt.results.solution import Attempt
from lcopt.system import checks

#: Past this many frames × layers ECOS goes first, since Clarabel's iterations grow with the size.
_LARGE = 2000

#: A solver is asked for this accuracy, and no more.
_FINEST = 1e-10
#: On a large program the last digits cost more iterations than all the others, and ECOS may never
#: reach them. So it is first asked for this share of the tolerance, and at least `_COARSEST`.
_SHARE_OF_TOLERANCE, _COARSEST = 1e-2, 1e-8

_ACCURACIES = {
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "ECOS": ("abstol", "reltol", "feastol"),
}
_SETTINGS: dict[str, dict[str, Any]] = {
    # The program is scaled already, and Clarabel's own scaling of it costs digits.
    "CLARABEL": {"max_iter": 200, "accept_unknown": True, "equilibrate_enable": False},
    # When ECOS stalls, it hands over its best point, around which to re-centre.
    "ECOS": {"max_iters": 100, "abstol_inacc": 1e-2, "reltol_inacc": 1e-2, "feastol_inacc": 1e-3},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
}

_TIME_LIMIT = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


class Outcome(NamedTuple):
    """How a solver ended: its status in cvxpy's words, and its count of iterations."""

    status: str
    iterations: int | None = None

    @property
    def has_point(self) -> bool:
        """Whether the variables and duals were filled in, however roughly."""
        return self.status in cp.settings.SOLUTION_PRESENT


def _is_large(instance: Instance) -> bool:
    return instance.frames * instance.link.channel.layers > _LARGE


def chosen_solvers(instance: Instance, options: Options) -> tuple[str, ...]:
    """Return the solvers to try in turn: the one that was named, or the defaults."""
    if not isinstance(options.solver_options, Mapping):
        raise InputError(f"solver_options is {options.solver_options!r}; give a dict.")
    if options.solver is None:
        if options.solver_options:
            raise InputError(
                "solver_options are given but no solver, and each solver has its own; "
                "name one, such as solver='CLARABEL'."
            )
        # ECOS cannot be stopped at a time limit.
        ecos_first = _is_large(instance) and math.isinf(options.deadline)
        return ("ECOS", "CLARABEL") if ecos_first else ("CLARABEL", "ECOS")
    name = options.solver.upper() if isinstance(options.solver, str) else options.solver
    if isinstance(name, str) and name in _SETTINGS:
        return (name,)
    able = [solver for solver in cp.installed_solvers() if takes_exponential_cones(solver)]
    return (checks.choice("solver", name, able),)


def run(problem: cp.Problem, solver: str, options: Options, accuracy: float = _FINEST) -> Outcome:
    """Solve `problem`. A solver that fails gives a status, not an exception."""
    settings = _SETTINGS.get(solver, {}) | dict.fromkeys(_ACCURACIES.get(solver, ()), accuracy)
    if solver in _TIME_LIMIT and math.isfinite(options.deadline):
        settings[_TIME_LIMIT[solver]] = max(options.seconds_left, 1e-3)
    settings.update(options.solver_options)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # The status goes into the record of attempts, and the proof judges the point.
            warnings.filterwarnings("ignore", message=r"\s*Solution may be inaccurate")
            warnings.filterwarnings("ignore", message=BACKEND_NOTICE)
            warnings.filterwarnings("ignore", message=".*not DPP")
            problem.solve(solver=solver, warm_start=False, **settings)
    except cp.SolverError:
        return Outcome("failed")
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        if not options.solver_options:
            raise
        raise InputError(
            f"solver_options is {dict(options.solver_options)!r}, which {solver} refuses "
            f"({error}); see that solver's manual for its settings."
        ) from error
    return Outcome(problem.status, problem.solver_stats.num_iters)


#: The search ends after this many attempts, or this many in a row that make no progress.
_MOST_ATTEMPTS, _MOST_STALLS = 20, 6


class Step(NamedTuple):
    """The scale to try next, and whether it is new enough to count as progress."""

    scale: Scale
    progress: bool = False


class Search(Protocol):
    """A problem, with the best schedule and the best bound found for it so far."""

    instance: Instance
    tolerance: float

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
    names = chosen_solvers(search.instance, options)
    scale: Scale | None = None
    turn = stalls = 0
    began, accuracy = time.monotonic(), _FINEST
    if _is_large(search.instance):
        accuracy = min(max(_SHARE_OF_TOLERANCE * search.tolerance, _FINEST), _COARSEST)
    for number in range(1, _MOST_ATTEMPTS + 1):
        solver, before, start = names[turn % len(names)], search.gap, time.perf_counter()
        name = solver if scale is None else f"{solver}, {'refined' if scale.fine else 're-centred'}"
        gap = f"; gap so far {before:.1e}" if before < 1 else ""
        with Line(options.progress, began) as line:
            line.show(f"cvxpy attempt {number}: {name}{gap}")
            outcome = run(search.build(scale), solver, options, accuracy)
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
            turn, accuracy = turn + stalls % 2, _FINEST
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

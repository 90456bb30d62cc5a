"""Choose the methods for an instance, and try them until one gives a proof."""

import dataclasses
import functools
import math
import time
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from lcopt.check.limits import can_lower, can_lower_objective
from lcopt.check.survival import check_alive
from lcopt.compiler import cache
from lcopt.errors import InputError, SolverError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import idle_schedule
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution, amended, certify
from lcopt.system.ready_made import ReadyMade

#: Each module has `solve(instance, options)`, which raises `UnsupportedError` to refuse.
MODULES = {
    "closed-form": "lcopt.methods.closed_form.method",
    "fast": "lcopt.methods.fast.method",
    "cvxpy": "lcopt.methods.convex.method",
}

#: Up to this `_conic_work`, cvxpy takes a few seconds at most, so it is not worth the wait for the
#: compiler. Above it, one wait spares every later run.
_WORTH_COMPILING = 5_000
#: Up to these frames, a closed form is done sooner than compiled kernels are loaded.
_WORTH_LOADING = 5_000


def solve(instance: Instance, method: str, options: Options) -> Solution:
    """Solve by `method`; for "auto", by the quickest method that gives a proof."""
    order, note = _choose(instance, method, options)
    if order[0] != "fast" or instance.silence:  # The fast method's own walk is quicker.
        check_alive(instance, free_start=options.free_start)
    if options.constraints and "cvxpy" in order:
        without_rules = functools.partial(_without_rules, instance, options)
        options = dataclasses.replace(options, without_rules=functools.cache(without_rules))
    if instance.silence and not options.custom:
        idle, prices = idle_schedule(instance), np.zeros((instance.frames, 1))
        best = certify(instance, idle, prices, method=order[0], tolerance=options.tolerance)
    else:
        best = _try_in_turn(instance, order, options)
    if note:
        best = amended(best, reason=f"{note} {best.reason or ''}".strip())
    if options.custom:
        best = amended(
            best,
            constraints=dict(options.constraints),
            objective_function=options.objective,
            free_start=options.free_start,
        )
    return best


def _choose(instance: Instance, method: str, options: Options) -> tuple[list[str], str | None]:
    """Return the methods to try, and why the first is not the one that a user would expect."""
    refused = _only_for_cvxpy(options, method)
    if refused and method not in ("auto", "cvxpy"):
        others = "'cvxpy'" if _only_for_cvxpy(options, "fast") else "'fast', 'cvxpy'"
        raise UnsupportedError(
            f"The {method} method cannot honour {refused}; use method={others} or 'auto'."
        )
    if refused or method in ("cvxpy", "closed-form"):
        return ["cvxpy" if refused else method], None

    if refusal := _module("fast").refusal(instance):  # A user's own physics has no closed form.
        return ["cvxpy"], f"{refusal} cvxpy ran."
    if method == "fast":
        return ["fast"], None
    exact = not options.custom and _module("closed-form").refusal(instance) is None
    if exact and instance.frames <= _WORTH_LOADING:
        return ["closed-form", "cvxpy", "fast"], None
    if cache.is_warm():
        return ["fast", "cvxpy"], None
    if exact:
        return ["closed-form", "fast", "cvxpy"], None
    small = _conic_work(instance) * (3 if options.custom else 1) <= _WORTH_COMPILING
    return ["cvxpy", "fast"] if small else ["fast", "cvxpy"], None


def _without_rules(instance: Instance, options: Options) -> Solution | None:
    """Solve with the same objective and start but no rules, if that needs no conic solver."""
    free = Options(
        tolerance=options.tolerance,
        deadline=options.deadline,
        progress=False,
        objective=options.objective,
        free_start=options.free_start,
    )
    first = _choose(instance, "auto", free)[0][0]
    try:
        return None if first == "cvxpy" else solve(instance, first, free)
    except (UnsupportedError, SolverError):
        return None


def _conic_work(instance: Instance) -> int:
    """A rough measure of cvxpy's time. An LTM layer, with its own phase, costs five of LSC's."""
    layers = instance.link._layers
    each = layers.envelope.index.size + 1 if layers.superposed else 5 * layers.noise.size
    return instance.frames * each


def _only_for_cvxpy(options: Options, method: str) -> str:
    """Name the options that the closed-form method does not take, or for any other the fast one."""
    if not isinstance(options.constraints, Mapping):
        raise InputError(
            f"constraints is a {type(options.constraints).__name__}; give a dict that names each "
            "rule, such as {'reserve': lambda v: v.level[-1] >= 0.01}."
        )
    lowers = method != "closed-form"
    rules = options.constraints.items()
    asked = [f"the rule {name!r}" for name, rule in rules if not (lowers and can_lower(rule))]
    if options.objective is not None and not (lowers and can_lower_objective(options.objective)):
        asked.append(
            f"the objective {options.objective!r}"
            if isinstance(options.objective, ReadyMade)
            else "another objective"
        )
    asked += ["free_start"] * (options.free_start and not lowers)
    asked += [f"solver={options.solver!r}"] * (options.solver is not None)
    asked += ["solver_options"] * bool(options.solver_options)
    return ", ".join(asked)


def _try_in_turn(instance: Instance, order: list[str], options: Options) -> Solution:
    """Return the first certified solution, or else the one with the least gap."""
    best: Solution | None = None
    attempts: list[Attempt] = []
    failures: list[Exception] = []
    for method in order:
        started = time.perf_counter()
        try:
            found: Solution = _module(method).solve(instance, options)
        except (UnsupportedError, SolverError) as error:
            failures.append(error)
            gap, seconds = best.gap if best else math.inf, time.perf_counter() - started
            attempts.append(Attempt(name=method, status=str(error), gap=gap, seconds=seconds))
            continue
        attempts += found.attempts
        best = found if best is None or found.gap < best.gap else best
        interrupted = any(attempt.status == "interrupted" for attempt in found.attempts)
        if best.certified or interrupted or not options.seconds_left:
            break
    if best is None:
        raise failures[0]
    if len(attempts) == len(best.attempts):
        return best
    return amended(best, attempts=tuple(attempts))


def _module(method: str) -> Any:
    return import_module(MODULES[method])

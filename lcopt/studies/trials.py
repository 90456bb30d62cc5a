"""Run anybody's algorithm on one instance, and judge what it returns."""

import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lcopt.check.certificate import TOLERANCE, signed_gap
from lcopt.check.replay import replay
from lcopt.errors import InputError, SolverError, UncertifiedWarning, UnsupportedError
from lcopt.offline import solve
from lcopt.online.decisions import InfeasibleDecisionError
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.schedule import Schedule

#: The outcomes that show a fault, from the least grave.
FAILURES = ("short", "infeasible", "crashed")
OUTCOMES = ("optimal", *FAILURES, "declined", "unproven")


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """What an algorithm did on one instance.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The harvested power in each frame, W, shape (K,); or the `Packets`.
        outcome: "optimal", "short", "infeasible" or "crashed"; "declined" if the algorithm
            raised `UnsupportedError`; "unproven" if lcopt's own bounds were too far apart to say.
        bits: The replayed bits of a feasible schedule; else None.
        optimum: The bits of lcopt's schedule; None if there was nothing to compare.
        loss: (optimum − bits)/optimum, at least 0; None likewise.
        cause: The first constraint that was broken, or the type of the exception; else "".
        message: What happened, in words.
        source: The harvest as a `Trace` with its clock, or as `Packets`.
    """

    link: Link
    harvest: Array | Packets
    outcome: str
    bits: float | None = None
    optimum: float | None = None
    loss: float | None = None
    cause: str = ""
    message: str = ""
    source: Trace | Packets | None = None

    @property
    def failed(self) -> bool:
        """Whether the algorithm is shown to be at fault."""
        return self.outcome in FAILURES

    def __repr__(self) -> str:
        return f"Trial({self.outcome}: {self.message})"


def run_trial(
    scheduler: Callable[[Instance], Any], instance: Instance, *, method: str, tolerance: float
) -> Trial:
    """Run `scheduler`, replay its schedule, and compare it with the optimum found by `method`."""
    source = instance.source
    harvest = source if isinstance(source, Packets) else source.power
    trial = partial(Trial, link=instance.link, harvest=harvest, source=source)
    try:
        answer = scheduler(instance)
    except UnsupportedError as refusal:
        return trial(outcome="declined", message=str(refusal))
    except InfeasibleDecisionError as error:
        return trial(outcome="infeasible", cause="decision", message=str(error))
    except (Exception, SystemExit) as error:
        return trial(outcome="crashed", cause=type(error).__name__, message=describe_error(error))

    schedule = getattr(answer, "schedule", answer)
    if not isinstance(schedule, Schedule):
        message = f"It returned {type(answer).__name__}; return an lcopt.Schedule."
        return trial(outcome="crashed", cause="no_schedule", message=message)
    try:
        played = replay(instance, schedule)
    except InputError as error:
        return trial(outcome="infeasible", cause="shape", message=str(error))
    if played.violations:
        first = played.violations[0]
        return trial(outcome="infeasible", cause=first.constraint, message=str(first))

    finer = min(tolerance, TOLERANCE) / 10
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UncertifiedWarning)  # It is judged just below.
            best = solve(instance.link, instance.source, method, tolerance=finer)
    except SolverError as error:
        return trial(outcome="unproven", bits=played.bits, message=str(error))
    loss = max(signed_gap(played.bits, best.bits), 0.0)
    trial = partial(trial, bits=played.bits, optimum=best.bits, loss=loss)
    message = f"{played.bits:,.8g} bits against an optimum of {best.bits:,.8g}"
    if loss > tolerance:
        return trial(outcome="short", message=f"{message}, a loss of {percent(loss)}")
    if signed_gap(played.bits, best.upper_bound) <= tolerance:
        return trial(outcome="optimal", message=message)
    return trial(outcome="unproven", message=f"{message}, bounded only by {best.upper_bound:,.8g}")


def describe_error(error: BaseException) -> str:
    """Name an exception, and the last place outside lcopt that it passed through."""
    package = Path(__file__).parents[1]
    places = traceback.extract_tb(error.__traceback__)
    outside = [p for p in places if p.line and not Path(p.filename).is_relative_to(package)]
    where = f" ({Path(outside[-1].filename).name}, line {outside[-1].lineno})" if outside else ""
    return f"{type(error).__name__}: {error}{where}"


def percent(share: float) -> str:
    """Return a share as a percentage with three digits."""
    return f"{100 * share:.3g}%"

"""One trial: run anybody's algorithm on one instance, judge what it returns, and describe that.

The algorithm may be an offline one, an online policy or a policy's builder.
"""

import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lcopt.check.claims import TOLERANCE, signed_gap
from lcopt.check.replay import replay
from lcopt.errors import InputError, SolverError, UncertifiedWarning, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.offline import solve
from lcopt.online.breaches import InfeasibleDecisionError
from lcopt.online.simulator import simulate
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import QUANTITIES, Link
from lcopt.system.packets import Packets
from lcopt.system.rate import SnrGap
from lcopt.system.schedule import Schedule

#: The outcomes that show a fault, from the least grave.
FAILURES = ("short", "infeasible", "crashed")
OUTCOMES = ("optimal", *FAILURES, "declined", "unproven")

Algorithm = Callable[..., Any]

_KINDS = (
    "give a function of a link and a harvest, an online policy, or a function of `link` alone "
    "that builds a policy"
)

_LATER = [each for each in QUANTITIES if each.version > 1]
_MOST_LISTED = 12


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


def as_scheduler(algorithm: Any) -> Callable[[Instance], Any]:
    """Return the function that runs `algorithm` on an instance. Its parameters tell its kind."""
    if not callable(algorithm):
        raise InputError(f"algorithm is {algorithm!r}; {_KINDS}.")
    if own_link(algorithm) and getattr(algorithm, "constraints", None):
        raise InputError(
            "The policy keeps rules, but cross_validate compares with the optimum under none. "
            "Build it without them, or use lcopt.monte_carlo with the same constraints."
        )
    try:
        signature = inspect.signature(algorithm)
    except (TypeError, ValueError):  # Compiled code may not say what it takes.
        return partial(_run_offline, algorithm)
    first = next(iter(signature.parameters), "")
    one, two = _accepts(signature, 1), _accepts(signature, 2)
    if one and (isinstance(algorithm, type) or (first == "link" and not two)):
        return lambda instance: simulate(instance.link, algorithm(instance.link), instance.source)
    if one and (first in ("observation", "obs") or own_link(algorithm) or not two):
        return lambda instance: simulate(instance.link, algorithm, instance.source)
    if two and not (isinstance(algorithm, type) and "__call__" in dir(algorithm)):
        return partial(_run_offline, algorithm)
    raise InputError(
        f"{name_of(algorithm)} takes ({', '.join(signature.parameters)}); {_KINDS}. "
        "functools.partial can fix the other arguments."
    )


def own_link(algorithm: Any) -> Link | None:
    """Return the one link that a policy was built for; None for anything else."""
    link = getattr(algorithm, "link", None)
    return link if isinstance(link, Link) else None


def name_of(algorithm: Any) -> str:
    """Return the name of a function, or of a policy's class."""
    while isinstance(algorithm, partial):
        algorithm = algorithm.func
    return str(getattr(algorithm, "__name__", type(algorithm).__name__))


def _accepts(signature: inspect.Signature, arguments: int) -> bool:
    try:
        signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


def _run_offline(algorithm: Algorithm, instance: Instance) -> Any:
    source = instance.source
    return algorithm(instance.link, source if isinstance(source, Packets) else source.power.copy())


def describe_instance(trial: Trial) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of a trial's instance."""
    link, battery = trial.link, trial.link.battery
    yield "link", f"{link.strategy}, {link.timing}, frames of {_listed(link.frame_length)} s"
    if isinstance(trial.harvest, Packets):
        yield "packets", f"{_listed(trial.harvest.energy)} J"
    else:
        yield "harvest", f"{_listed(trial.harvest)} W"
    yield "gains", _listed(link.channel.gains)
    yield "probabilities", _listed(link.channel.probabilities)
    yield "circuit power", f"{link.circuit_power:g} W"
    yield "battery", f"{battery.initial:g} of {battery.capacity:g} J, {battery.losses!r}"
    yield "noise", f"{link.noise_density:g} W/Hz over {link.bandwidth:g} Hz"
    if link.rate_function != SnrGap():
        yield "rate function", repr(link.rate_function)
    for each in _LATER:
        if not each.is_default(link):
            yield each.name.replace("_", " "), f"{_listed(each.of(link))} {each.unit}".strip()


def table_row(trial: Trial) -> dict[str, Any]:
    """Return a trial's figures in SI units. A field that varies by frame gives its mean."""
    assert trial.source is not None
    link, instance = trial.link, Instance(trial.link, trial.source)
    arrived = float(instance.harvest @ instance.length + instance.packets.sum())
    return {
        **{name: getattr(trial, name) for name in ("outcome", "loss", "bits", "optimum")},
        **{name: getattr(link, name) for name in ("strategy", "timing", "circuit_power")},
        "frames": instance.frames,
        "states": link.channel.gains.size,
        "mean_harvest": arrived / instance.total_time,
        "capacity": link.battery.capacity,
        "initial": link.battery.initial,
        "losses": repr(link.battery.losses),
        "message": trial.message,
        "packets": isinstance(trial.harvest, Packets),
        "frame_length": float(np.mean(link.frame_length)),
        **{each.name: float(np.mean(each.of(link))) for each in _LATER},
    }


def _listed(values: Any) -> str:
    numbers = np.ravel(values)
    rest = f" and {numbers.size - _MOST_LISTED:,} more" if numbers.size > _MOST_LISTED else ""
    return ", ".join(f"{value:g}" for value in numbers[:_MOST_LISTED]) + rest

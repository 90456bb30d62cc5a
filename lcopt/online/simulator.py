"""The simulator. It owns the battery, and shows a policy only the present and the past."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.replay import Violation, replay
from lcopt.errors import InfeasibleError, InputError
from lcopt.online.frame import Decisions, length_of, level_after, refuse_new
from lcopt.online.harvest_models import DAY, time_of_day
from lcopt.online.observation import Decision, Observation, only
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.schedule import Schedule, with_level

__all__ = ["Decision", "Observation", "Run", "simulate"]

Policy = Callable[[Observation], Decision]


class InfeasibleDecisionError(InputError, InfeasibleError):
    """A policy asked for what the physics does not allow."""


class Moment(NamedTuple):
    """The part of an `Observation` that all traces of a batch share."""

    link: Link
    frame: int
    time_of_day: float | None

    @classmethod
    def of(cls, link: Link, frame: int, start: float | None) -> "Moment":
        """Return frame `frame` of a run that began at the time of day `start`, s."""
        return cls(link, frame, None if start is None else (start + frame * length_of(link)) % DAY)


class BatchPolicy(ABC):
    """A policy that needs no past, and decides for many harvests and levels at once."""

    @abstractmethod
    def _decide(self, moment: Moment, harvest: Array, level: Array) -> Decisions:
        """Return the decisions at n harvests, W, and levels, J."""

    def __call__(self, observation: Observation) -> Decision:
        """Return the decision for one frame."""
        seen = checks.instance_of("observation", observation, Observation)
        harvest, level = np.array([[seen.harvest], [seen.level]], dtype=np.float64)
        return only(self._decide(Moment(seen.link, seen.frame, seen.time_of_day), harvest, level))


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What a policy did on one trace.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The harvest, with one step for each frame.
        schedule: The decisions, and the replayed level. `lcopt.verify` gives their distance from
            the offline optimum.
        frame_bits: The expected bits of each frame, replayed, shape (K,).
    """

    link: Link
    harvest: Trace
    schedule: Schedule
    frame_bits: Array

    @property
    def bits(self) -> float:
        """The expected bits of all frames."""
        return float(self.frame_bits.sum())

    @property
    def average_rate(self) -> float:
        """The expected bits over the whole time, bit/s."""
        return self.bits / (len(self.harvest) * self.harvest.step)

    def __repr__(self) -> str:
        return (
            f"Run({len(self.harvest):,} frames of {self.harvest.step:g} s, "
            f"{self.bits:.8g} bits, {self.average_rate:.6g} bit/s)"
        )


def simulate(link: Link, policy: Policy, harvest: Any) -> Run:
    """Run a policy on a harvest that it learns one frame at a time.

    Args:
        link: The radio.
        policy: One of `lcopt.policies`, or any function from an `Observation` to a `Decision`.
        harvest: As for `solve`: a power in W for each frame, or a `Trace`.

    Raises:
        InfeasibleError: A decision breaks the physics; the message names the frame. It is an
            `InputError` too.
    """
    return run_all([Instance.of(link, harvest)], checked_policy(policy))[0]


def trace_of(instance: Instance) -> Trace:
    """Return the harvest of an instance that the policies can take."""
    refuse_new(instance.beyond_the_paper)
    assert isinstance(instance.source, Trace)
    return instance.source


def checked_policy(policy: Any, field: str = "policy") -> Policy:
    """Return `policy` if it can be called as one."""
    if isinstance(policy, type) or not callable(policy):
        found = f"the class {policy.__name__}" if isinstance(policy, type) else repr(policy)
        raise InputError(
            f"{field} is {found}; give one that is built, such as lcopt.policies.Greedy(link), "
            "or a function from an Observation to a Decision."
        )
    return policy


def batches(policy: Policy, link: Link) -> bool:
    """Whether `policy` is shipped, unchanged and made for the physics of `link`."""
    if not isinstance(policy, BatchPolicy) or type(policy).__call__ is not BatchPolicy.__call__:
        return False
    own: Link = vars(policy)["link"]
    battery = dataclasses.replace(link.battery, initial=0.0)
    same = dataclasses.replace(own.battery, initial=0.0) == battery
    return same and link == dataclasses.replace(
        own, battery=link.battery, frame_length=link.frame_length
    )


def decide_all(policy: Any, moment: Moment, harvest: Array, level: Array) -> Decisions:
    """Return a `BatchPolicy`'s decisions, working out each distinct case once."""
    if harvest.size == 1:
        return policy._decide(moment, harvest, level)
    cases, case = np.unique(harvest + 1j * level, return_inverse=True)
    distinct = policy._decide(moment, cases.real.copy(), cases.imag.copy())
    return Decisions(*(field[case] for field in distinct))


def decide_one(policy: Policy, seen: Observation, energy_scale: float) -> Decisions:
    """Ask any policy for a decision, and replay it. `energy_scale`, J, sets the slack."""
    link, frame = seen.link, seen.frame
    try:
        decision = policy(seen)
    except Exception as error:
        error.add_note(f"The policy was deciding frame {frame}.")
        raise
    if not isinstance(decision, Decision):
        raise InputError(
            f"In frame {frame} the policy returned {type(decision).__name__}; return an "
            "lcopt.Decision, such as observation.transmit(power) or observation.leave(level)."
        )
    decisions = Decisions(*(getattr(decision, name)[None] for name in Decisions._fields))
    for name, field in decisions._asdict().items():
        size, kind = (link.channel.layers, "layer") if "layer" in name else (link.phases, "phase")
        if field.size != size:
            raise InputError(
                f"In frame {frame} the decision's {name} has {field.size} entries; "
                f"give {size}, one for each {kind} of this link."
            )
    alone = Instance(starting_at(link, seen.level), Trace([seen.harvest], length_of(link)))
    checks.settle(alone, energy_scale=max(energy_scale, seen.level))
    _refuse(replay(alone, Schedule(*decisions)).violations, frame)
    return decisions


def starting_at(link: Link, level: float) -> Link:
    """Return `link` with its battery at `level`, J."""
    moved = dataclasses.replace(link, battery=dataclasses.replace(link.battery, initial=level))
    checks.settle(moved, _layers=link._layers)
    return moved


def run_all(instances: Sequence[Instance], policy: Policy, start: float | None = None) -> list[Run]:
    """Run `policy` on instances that differ only in their harvest's values.

    `start` is the time of day of the first frame, s, for traces that have no clock of their own.
    """
    refuse_new(instances[0].beyond_the_paper)
    together = batches(policy, instances[0].link)
    if not together and len(instances) > 1:  # A user's policy may keep notes on its one trace.
        return [run for instance in instances for run in run_all([instance], policy, start)]
    first, harvests = instances[0], np.array([instance.harvest for instance in instances])
    link, start = first.link, time_of_day(trace_of(first)) if first.source.start else start
    widths = (link.phases, link.phases, link.phases, link.channel.layers)
    record = [np.empty((*harvests.shape, width)) for width in widths]
    level = np.full(len(instances), link.battery.initial)
    past = np.zeros(first.frames)  # Filled as time passes, so that no view of it holds the future.
    for frame, harvest in enumerate(harvests.T):
        moment, shown = Moment.of(link, frame, start), np.maximum(level, 0.0)
        if together:
            decisions = decide_all(policy, moment, harvest, shown)
        else:
            seen = Observation(
                **moment._asdict(),
                harvest=float(harvest[0]),
                level=float(shown[0]),
                past=checks.read_only(past[:frame]),
            )
            decisions = decide_one(policy, seen, first.energy_scale)
            past[frame] = harvest[0]
        for table, field in zip(record, decisions, strict=True):
            table[:, frame] = field
        level = level_after(link, level, decisions)
    return [
        _replayed(instance, Schedule(*(table[n] for table in record)))
        for n, instance in enumerate(instances)
    ]


def _replayed(instance: Instance, schedule: Schedule) -> Run:
    played = replay(instance, schedule)
    _refuse(played.violations, 0)
    return Run(
        link=instance.link,
        harvest=trace_of(instance),
        schedule=with_level(schedule, played.level),
        frame_bits=checks.read_only(played.layer_bits.sum(axis=1)),
    )


def _refuse(violations: tuple[Violation, ...], offset: int) -> None:
    if violations:
        first = dataclasses.replace(violations[0], frame=violations[0].frame + offset)
        raise InfeasibleDecisionError(
            f"The policy's decision is not feasible in {first}. Build the policy for this link, "
            "or decide with observation.transmit or observation.leave, which are always feasible."
        )

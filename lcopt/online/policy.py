"""What a policy is, and how one is asked for its decisions."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lcopt.check.replay import replay
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.online.compliance import refuse_breaches, refuse_violations
from lcopt.online.decisions import Decisions, silence_unserved, unserved_power
from lcopt.online.node import Node
from lcopt.online.observation import Decision, Observation, only
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import Link
from lcopt.system.schedule import Schedule

Policy = Callable[[Observation], Decision]


class Moment(NamedTuple):
    """The part of an `Observation` that all traces of a batch share.

    Attributes:
        node: The link and the rules that are being run, which need not be the policy's own.
        frame: The frame's number.
        time_of_day: When it starts, s after midnight, if that is known.
        packets: Whether arrivals are packets in J, and not powers in W.
    """

    node: Node
    frame: int
    time_of_day: float | None
    packets: bool

    @classmethod
    def of(cls, seen: Observation) -> "Moment":
        """Return the moment of an observation."""
        return cls(seen._node, seen.frame, seen.time_of_day, seen.packet is not None)

    def power(self, arrival: Array) -> Array:
        """Return the harvested power, W, that goes with n arrivals."""
        return np.zeros(arrival.size) if self.packets else arrival

    def observed(self, arrival: float, level: float, past: Any) -> Observation:
        """Return what a policy sees at this moment."""
        seen = Observation(
            link=self.node.link,
            frame=self.frame,
            harvest=0.0 if self.packets else arrival,
            level=level,
            past=past,
            time_of_day=self.time_of_day,
            packet=arrival if self.packets else None,
            constraints=self.node.constraints,
        )
        checks.settle(seen, _node=self.node)
        return seen


class BatchPolicy(ABC):
    """A policy that needs no past, and decides for many arrivals and levels at once."""

    _node: Node

    @property
    def link(self) -> Link:
        """The link that the policy was built for."""
        return self._node.link

    @property
    def constraints(self) -> dict[str, Any]:
        """The rules that it keeps, by name."""
        return dict(self._node.constraints)

    @abstractmethod
    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        """Return the decisions at n harvests, W, or packets, J; and at n opening levels, J."""

    def __call__(self, observation: Observation) -> Decision:
        """Return the decision for one frame."""
        seen = checks.instance_of("observation", observation, Observation)
        arrival, level = np.array([[seen._arrival], [seen.level]], dtype=np.float64)
        return only(decide_all(self, Moment.of(seen), arrival, level))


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
    own = policy._node.settled_by(link).link
    battery = dataclasses.replace(link.battery, initial=0.0)
    same = dataclasses.replace(own.battery, initial=0.0) == battery
    return same and link == dataclasses.replace(own, battery=link.battery)


def decide_all(policy: Any, moment: Moment, arrival: Array, level: Array) -> Decisions:
    """Return a `BatchPolicy`'s decisions, working out each distinct case once."""
    if arrival.size == 1:
        decisions = policy._decide(moment, arrival, level)
    else:
        cases, case = np.unique(arrival + 1j * level, return_inverse=True)
        distinct = policy._decide(moment, cases.real.copy(), cases.imag.copy())
        decisions = Decisions(*(field[case] for field in distinct))
    link, now = moment.node.link, moment.node.at(moment.frame)
    return silence_unserved(link, now, moment.power(arrival), level, decisions)


def decide_one(policy: Policy, seen: Observation, energy_scale: float) -> Decisions:
    """Ask any policy for a decision, and replay it. `energy_scale`, J, sets the slack."""
    node, frame = seen._node, seen.frame
    try:
        decision = policy(seen)
    except Exception as error:
        error.add_note(f"The policy was deciding frame {frame}.")
        raise
    link, now, decisions = node.link, node.at(frame), _checked_shape(decision, seen)
    power, level = np.array([[seen.harvest], [seen.level]], dtype=np.float64)
    if unserved_power(link, now, power, level)[0] > 0:
        return silence_unserved(link, now, power, level, decisions)
    battery = dataclasses.replace(link.battery, initial=seen.level, leakage=0.0)
    fields: Any = {"frame_length": now.length, "path_gain": now.gain, "sleep_power": now.load}
    alone = Instance(dataclasses.replace(link, battery=battery, **fields), Trace(power, now.length))
    checks.settle(alone.link, _layers=link._layers)
    checks.settle(alone, energy_scale=max(energy_scale, seen.level))
    played = replay(alone, Schedule(*decisions))
    refuse_violations(played.violations, frame)
    refuse_breaches(node, [frame], decisions, played.phase_level, alone.energy_scale)
    return decisions


def decide_each(
    policy: Policy, moment: Moment, arrival: Array, level: Array, energy_scale: float, remedy: str
) -> Decisions:
    """Ask any policy for n decisions that have no past. `remedy` is for one that reads it."""
    past = _NoPast(remedy)
    each = [
        decide_one(policy, moment.observed(u, b, past), energy_scale)
        for u, b in zip(arrival.tolist(), level.tolist(), strict=True)
    ]
    return Decisions(*(np.concatenate(field) for field in zip(*each, strict=True)))


class _NoPast:
    """Stands for `Observation.past` where many pasts lead to one level."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"This policy reads observation.past, {self._remedy}.")

    __array__ = __len__ = __iter__ = __getitem__ = __getattr__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def _checked_shape(decision: Any, seen: Observation) -> Decisions:
    link, frame = seen.link, seen.frame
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
    return decisions

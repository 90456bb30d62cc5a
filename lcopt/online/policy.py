"""What a policy is: what it sees in a frame, what it answers, and how it is asked."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from lcopt.check.replay import replay
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.online.breaches import refuse_breaches, refuse_violations
from lcopt.online.conditions import Conditions, Decisions
from lcopt.online.frame import solver_for
from lcopt.online.laws import Chain, Clock, checked_offset
from lcopt.online.node import Constraints, Node, checked_rules, combined
from lcopt.online.worth import Worth
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import Link, losses_of
from lcopt.system.schedule import Schedule

#: How much dearer than any radiated joule `Observation.leave` makes a joule below its target.
_PENALTY = 1e5


@dataclass(frozen=True, eq=False, init=False)
class Decision:
    """What the radio does in one frame: one row of a `Schedule`.

    `Observation.transmit` and `Observation.leave` make feasible ones.

    Attributes:
        duration: The length of each phase, idle first, s, shape (phases,).
        charge: V, the power sent to the battery's terminals, W, shape (phases,).
        discharge: d, the power drawn from the cell, W, shape (phases,).
        layer_power: The power radiated in each layer while it is sent, W, shape (N,).
    """

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array

    def __init__(
        self, duration: ArrayLike, charge: ArrayLike, discharge: ArrayLike, layer_power: ArrayLike
    ) -> None:
        checks.settle(
            self,
            duration=checks.array("duration", duration, 1),
            charge=checks.array("charge", charge, 1),
            discharge=checks.array("discharge", discharge, 1),
            layer_power=checks.array("layer_power", layer_power, 1),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation:
    """All that a policy may know once a frame has opened.

    Attributes:
        link: The radio, with its frame length settled.
        frame: The frame's number, counted from 0.
        harvest: U in this frame, W. It is 0 where the energy comes in packets.
        level: The battery level now, after this frame's leakage and packet, J.
        past: The harvest of the frames before, W, or their packets, J; shape (frame,).
        time_of_day: When this frame starts, s after midnight; None if the trace has no clock.
        packet: The packet that has just arrived, J; None if the harvest is a power.
        constraints: The rules of the run, by name.
        utc_offset: How far the clock of `time_of_day` is ahead of UTC, s; None if it has no time
            zone. It stays what it was when the trace started.

    Examples:
        >>> import numpy as np
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel.rayleigh(4))
        >>> seen = lcopt.Observation(link=link, frame=0, harvest=0.05, level=0.0, past=np.zeros(0))
        >>> seen.transmit(0.02, constraints={"airtime": lcopt.rules.duty_cycle(0.25)}).duration
        array([0.75, 0.25])
    """

    link: Link
    frame: int
    harvest: float
    level: float
    past: Array
    time_of_day: float | None = None
    packet: float | None = None
    constraints: Mapping[str, Any] = field(default_factory=dict)
    utc_offset: float | None = None

    def __post_init__(self) -> None:
        capacity = checks.instance_of("link", self.link, Link).battery.capacity
        checks.count("frame", self.frame, least=0)
        checks.number("harvest", self.harvest, "W")
        checked_offset(self.utc_offset)
        checks.settle(self, constraints=checked_rules(self.constraints))
        if self.packet is not None:
            checks.number("packet", self.packet, "J")
            if self.harvest:
                raise InputError("harvest and packet are both set; with a packet, give harvest=0.")
        if checks.number("level", self.level, "J") > capacity:
            raise InputError(
                f"level is {self.level:g} J; give at most the capacity, {capacity:g} J."
            )

    def transmit(
        self, power: float, on_time: float | None = None, constraints: Constraints = None
    ) -> Decision:
        """Idle, then radiate `power` on the best layers, as far as the energy and the rules allow.

        The battery makes up a shortfall of the harvest and takes its surplus. The power is cut
        to what the battery can deliver, and the time to what it holds above any reserve, so this
        is always feasible.

        Args:
            power: The total power to radiate, W. At 0 the radio idles for the whole frame.
            on_time: The longest that it transmits, s; by default the whole frame.
            constraints: Rules to keep besides those of the run.
        """
        link, now = self.link, self._under(constraints).at(self.frame)
        surplus = self.harvest - now.load - now.circuit_power
        most = min(surplus + _most_delivered(now), now.most_power)
        taken = min(checks.number("power", power, "W") / link.amplifier_efficiency, most)
        time = now.length * now.duty_cycle
        if on_time is not None:
            time = min(checks.number("on_time", on_time, "s"), time)
        on, flows = np.zeros((2, 1, link.phases - 1))
        if taken > 0 and link.channel.layers and now.attenuation < np.inf:
            flow = float(now.flow_at(np.array([surplus - taken]))[0])
            rise = float(now.idle_flow(self._power)[0])
            time = min(time, _longest_burst(now, self.level, rise, flow))
            arriving = np.full(link.phases - 1, taken / now.attenuation)
            best = strategy_of(link).phase_rate(arriving).argmax()
            on[0, best], flows[0, best] = time, flow
        return self._decision(now, now.from_flows(self._power, on, flows))

    def leave(self, level: float, constraints: Constraints = None) -> Decision:
        """Send the most bits that leave at least `level` J in the battery at the frame's end.

        If that is out of reach, the radio stores all that it can. The level comes before a
        `min_rate`.

        Args:
            level: J.
            constraints: Rules to keep besides those of the run.
        """
        node = self._under(constraints)
        now, worth = node.at(self.frame), Worth.nothing()
        reach = self.level + now.length * float(now.idle_flow(self._power)[0])
        target = min(checks.number("level", level, "J", infinite=True), now.capacity, reach)
        if target > 0:
            slope = _PENALTY * node.best_bits_per_joule
            values, slopes = np.array([[-slope * target, 0.0]]), np.array([[slope, 0.0]])
            worth = Worth(np.array([0.0, target]), values, slopes)
        decisions = solver_for(self._node).decide(now, self._power, self._level, worth)
        return self._decision(now, decisions)

    @property
    def _power(self) -> Array:
        """The harvest as a batch of one."""
        return np.array([float(self.harvest)])

    @property
    def _level(self) -> Array:
        """The level as a batch of one."""
        return np.array([float(self.level)])

    @property
    def _arrival(self) -> float:
        """What the frame brings, in the unit of `past`."""
        return float(self.harvest if self.packet is None else self.packet)

    @cached_property
    def _node(self) -> Node:
        return Node(self.link, self.constraints)

    def _under(self, constraints: Constraints) -> Node:
        """Return the node with the run's rules and `constraints`."""
        rules = combined(self.constraints, constraints)
        return self._node if len(rules) == len(self.constraints) else Node(self.link, rules)

    def _decision(self, now: Conditions, decisions: Decisions) -> Decision:
        """Return the decision in a batch of one, or silence if the load cannot be carried."""
        return _first(now.silence_unserved(self._power, self._level, decisions))


def _first(decisions: Decisions) -> Decision:
    return Decision(*(values[0] for values in decisions))


def _most_delivered(now: Conditions) -> float:
    """Return the most that the battery may give the load, W."""
    losses = losses_of(now.link)
    if now.most_discharge >= losses.peak_discharge:
        return losses.most_delivered
    return float(losses.delivered(np.array([now.most_discharge]))[0])


def _longest_burst(now: Conditions, level: float, rise: float, flow: float) -> float:
    """Return how long a phase with `flow` may follow idling at `rise`, both in W, s."""
    spare = level + now.length * rise - now.reserve
    if spare < 0 or now.capacity < now.reserve:
        return 0.0
    # The level is lowest at the end, or under sequential timing as the idle phase ends.
    fall = rise - flow if now.interleaved else max(rise - flow, rise * (level < now.reserve))
    time = spare / fall if fall > 0 else now.length
    if flow < 0 and not now.interleaved:
        time = min(time, (now.capacity - now.reserve) / -flow)
    return time


Policy = Callable[[Observation], Decision]


class Moment(NamedTuple):
    """The part of an `Observation` that all traces of a batch share. Policies are asked at one.

    Attributes:
        node: The link and the rules that are being run, which need not be the policy's own.
        frame: The frame's number.
        clock: When it starts, if that is known.
        packets: Whether arrivals are packets in J, and not powers in W.
    """

    node: Node
    frame: int
    clock: Clock | None
    packets: bool

    def power(self, arrival: Array) -> Array:
        """Return the harvested power, W, that goes with n arrivals."""
        return np.zeros(arrival.size) if self.packets else arrival

    def slot(self, chain: Chain, length: float) -> int:
        """Return its slot in `chain`, for a policy that planned for frames of `length`, s."""
        found, stated = self.node.at(self.frame).length, self.node.link.frame_length is not None
        if stated and not math.isclose(found, length, rel_tol=1e-9):
            raise InputError(
                f"The policy planned for frames of {length:g} s, but these last {found:g} s; "
                f"build it for a link with frame_length={found:g}."
            )
        return chain.slot_at(self.frame, self.clock, length)

    def ask_batch(self, policy: Any, arrival: Array, level: Array) -> Decisions:
        """Return a `BatchPolicy`'s n decisions, working out each distinct case once."""
        if arrival.size == 1:
            decisions = policy._decide(self, arrival, level)
        else:
            cases, case = np.unique(arrival + 1j * level, return_inverse=True)
            distinct = policy._decide(self, cases.real.copy(), cases.imag.copy())
            decisions = Decisions(*(field[case] for field in distinct))
        return self.node.at(self.frame).silence_unserved(self.power(arrival), level, decisions)

    def ask_each(
        self, policy: Policy, arrival: Array, level: Array, past: Any, energy_scale: float
    ) -> Decisions:
        """Ask any policy for n decisions, and replay each. `energy_scale`, J, sets the slack."""
        each = [
            _ask(policy, self._observed(u, b, past), energy_scale)
            for u, b in zip(arrival.tolist(), level.tolist(), strict=True)
        ]
        return Decisions(*map(np.concatenate, zip(*each, strict=True)))

    def _observed(self, arrival: float, level: float, past: Any) -> Observation:
        time_of_day, utc_offset = self.clock or (None, None)
        seen = Observation(
            link=self.node.link,
            frame=self.frame,
            harvest=0.0 if self.packets else arrival,
            level=level,
            past=past,
            time_of_day=time_of_day,
            utc_offset=utc_offset,
            packet=arrival if self.packets else None,
            constraints=self.node.constraints,
        )
        checks.settle(seen, _node=self.node)
        return seen


class BatchPolicy(ABC):
    """A policy that needs no past, and decides for many arrivals and levels at once."""

    _node: Node

    #: Whether it decides by the frames that are left.
    _finite_horizon = False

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
        clock = None if seen.time_of_day is None else Clock(seen.time_of_day, seen.utc_offset)
        moment = Moment(seen._node, seen.frame, clock, seen.packet is not None)
        return _first(moment.ask_batch(self, np.array([seen._arrival]), seen._level))


def checked_policy(policy: Any, field: str = "policy") -> Policy:
    """Return `policy` if it can be called as one."""
    if isinstance(policy, type) or not callable(policy):
        found = f"the class {policy.__name__}" if isinstance(policy, type) else repr(policy)
        raise InputError(
            f"{field} is {found}; give one that is built, such as lcopt.policies.Greedy(link), "
            "or a function from an Observation to a Decision."
        )
    return policy


def can_batch(policy: Policy, link: Link) -> bool:
    """Whether `policy` is shipped, unchanged and made for the physics of `link`."""
    if not isinstance(policy, BatchPolicy) or type(policy).__call__ is not BatchPolicy.__call__:
        return False
    own = policy._node.settled_by(link).link
    battery = dataclasses.replace(link.battery, initial=0.0)
    same = dataclasses.replace(own.battery, initial=0.0) == battery
    return same and link == dataclasses.replace(own, battery=link.battery)


class NoPast:
    """Stands for `Observation.past` where many pasts lead to one level, and refuses any use."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"This policy reads observation.past, {self._remedy}.")

    __array__ = __len__ = __iter__ = __getitem__ = __getattr__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def _ask(policy: Policy, seen: Observation, energy_scale: float) -> Decisions:
    """Return a policy's decision once it is known to keep the physics and the rules."""
    node, frame = seen._node, seen.frame
    try:
        decision = policy(seen)
    except Exception as error:
        error.add_note(f"The policy was deciding frame {frame}.")
        raise
    link, now, decisions = node.link, node.at(frame), _checked_shape(decision, seen)
    power, level = seen._power, seen._level
    if now.unserved_power(power, level)[0] > 0:
        return now.silence_unserved(power, level, decisions)
    battery = dataclasses.replace(link.battery, initial=seen.level, leakage=0.0)
    fields: Any = {"frame_length": now.length, "path_gain": now.gain, "sleep_power": now.load}
    alone = Instance(dataclasses.replace(link, battery=battery, **fields), Trace(power, now.length))
    played = replay(alone, Schedule(*decisions), least_scale=energy_scale)
    refuse_violations(played.violations, frame)
    refuse_breaches(node, [frame], decisions, played.phase_level, played.scale)
    return decisions


def _checked_shape(decision: Any, seen: Observation) -> Decisions:
    link, frame = seen.link, seen.frame
    if not isinstance(decision, Decision):
        raise InputError(
            f"In frame {frame} the policy returned {type(decision).__name__}; return an "
            "lcopt.Decision, such as observation.transmit(power) or observation.leave(level)."
        )
    decisions = Decisions(*(getattr(decision, name)[None] for name in Decisions._fields))
    for name, values in decisions._asdict().items():
        size, kind = (link.channel.layers, "layer") if "layer" in name else (link.phases, "phase")
        if values.size != size:
            raise InputError(
                f"In frame {frame} the decision's {name} has {values.size} entries; "
                f"give {size}, one for each {kind} of this link."
            )
    return decisions

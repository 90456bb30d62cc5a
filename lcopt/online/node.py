"""A link and the rules that its policy keeps, as the numbers of each frame.

No causal policy can promise a sleep load, a reserve or a least rate. So one that plans ahead
maximises

    bits − missed_price·(bits short of min_rate) − unserved_price·(joules that the cell lacks).

The cell lacks what a silent frame would take from below the reserve, or from below empty. That
is paid for once, and the plan goes on from the reserve. A joule that is lacking must cost at least
what any joule can earn, for then the worth of stored energy stays concave.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lcopt.check.limits import limits_of, place_of
from lcopt.check.problem import aligned
from lcopt.errors import InputError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import lower_frames, lower_store
from lcopt.kernels.strategy import strategy_of
from lcopt.online.conditions import Conditions
from lcopt.online.laws import HarvestModel, outline
from lcopt.rules import STATEMENTS
from lcopt.system import checks
from lcopt.system.harvest import Trace, describe_length
from lcopt.system.horizon import Horizon
from lcopt.system.link import QUANTITIES, Link
from lcopt.system.per_frame import Timed, compact, spread
from lcopt.system.ready_made import Rule

#: Rules by name, as `lcopt.solve` takes them.
Constraints: TypeAlias = Mapping[str, Any] | None

#: What a rule limits if a policy can look after it one frame at a time.
_ONE_FRAME = ("phase", "frame")

BY_FRAME = tuple(each.name for each in QUANTITIES if each.by_frame)

#: The default price of a missed bit, in bits.
MISSED_PRICE = 100.0

#: The default price of a joule that is lacking, as a multiple of the most that a joule can earn.
_UNSERVED_FACTOR = 1e4


def can_keep(rule: Any) -> bool:
    """Whether policies can keep a rule."""
    return place_of(rule) is not None and rule.statement.scope in _ONE_FRAME


def checked_rules(constraints: Constraints, horizon: Horizon | None = None) -> dict[str, Rule]:
    """Return the rules as a dict, or refuse by name those that policies cannot keep.

    A series in time is aligned with `horizon`. With none, it has a value for each frame in turn.
    """
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping) or not all(isinstance(n, str) for n in constraints):
        raise InputError(
            f"constraints is {constraints!r}; give a dict that names each rule, such as "
            "{'peak': lcopt.rules.peak_power(0.025)}."
        )
    if refused := [repr(name) for name, rule in constraints.items() if not can_keep(rule)]:
        kept = [kind for kind, says in STATEMENTS.items() if can_keep(Rule(kind, {}, says))]
        raise UnsupportedError(
            f"Policies cannot keep the rule{'s' * (len(refused) > 1)} {', '.join(refused)}. They "
            f"decide one frame at a time, and take only {', '.join(kept)} from lcopt.rules, with "
            "no window. Leave the others out, or use lcopt.solve."
        )
    rules = dict(constraints)
    for name, rule in constraints.items():
        if isinstance(rule.limit, Timed):
            rules[name] = (
                aligned(f"Rule {name!r}", rule, horizon)
                if horizon
                else rule.with_limit(rule.limit.values)
            )
    return rules


def combined(first: Constraints, second: Constraints) -> dict[str, Rule]:
    """Return two sets of rules as one. Of two different rules with one name, both hold."""
    rules = checked_rules(first)
    for name, rule in checked_rules(second).items():
        if rule not in rules.values():
            while name in rules:
                name += " (added)"
            rules[name] = rule
    return rules


class Node:
    """A link with its rules.

    Attributes:
        link: The radio. Frames last 1 s unless it says otherwise.
        constraints: The rules by name.
        series: The link's fields that are series in time.
        unsettled: Those that wait for a harvest: the `series`, and a frame length of None.
        varying: The values of each field or rule that changes by frame, by its name.
    """

    def __init__(self, link: Link, constraints: Constraints = None) -> None:
        self.link: Link = checks.instance_of("link", link, Link)
        self.constraints, self._as_given = checked_rules(constraints), dict(constraints or {})
        values = {name: getattr(link, name) for name in BY_FRAME}
        self.series = [name for name, v in values.items() if isinstance(v, Timed)]
        self.unsettled = [name for name, v in values.items() if v is None] + self.series
        values |= {f"the rule {name!r}": rule.limit for name, rule in self.constraints.items()}
        self.varying = {name: v for name, v in values.items() if isinstance(v, np.ndarray)}

    def settled_by(self, link: Link) -> "Node":
        """Return this node with its `unsettled` fields taken from a link that is being run."""
        fields = {name: getattr(link, name) for name in self.unsettled}
        return Node(dataclasses.replace(self.link, **fields), self.constraints) if fields else self

    def check_times(self, horizon: Horizon) -> None:
        """Refuse a harvest on whose frames a rule's series in time would give other limits."""
        for name, rule in checked_rules(self._as_given, horizon).items():
            if rule != self.constraints[name]:
                raise InputError(
                    f"The policy's rule {name!r} is a series whose times are not those of the "
                    "harvest's frames. Build the policy with one value for each frame, as by "
                    "series.reindex(times, method='ffill')."
                )

    def check_frames(self, frames: int) -> None:
        """Refuse values by frame that are not one for each of `frames`."""
        for name, values in self.varying.items():
            spread(name.replace("the rule", "The rule", 1), values, frames)

    @cached_property
    def frames(self) -> float:
        """How many frames are described; infinite if all are alike."""
        return next((values.size for values in self.varying.values()), math.inf)

    def at(self, frame: int) -> Conditions:
        """Return the conditions in a frame, counted from 0."""
        if not self.varying:
            return self._first
        if frame >= self.frames:
            raise InputError(
                f"Frame {frame:,} is past the {self.frames:,} values of {next(iter(self.varying))};"
                " give one number, or one for each frame of the harvest."
            )
        return self._row(frame)

    @cached_property
    def best_bits_per_joule(self) -> float:
        """The most bits that a joule from the cell can earn in any frame."""
        layers, slight = strategy_of(self.link), 1e-12
        at_no_power = layers.rate_function.efficiency(np.array([slight]))[0] / slight
        best = (layers.decoded / layers.noise).max(initial=0.0) * layers.bandwidth * at_no_power
        return float(best / self._columns["attenuation"].min())

    @cached_property
    def can_fall_short(self) -> bool:
        """Whether there is a load, a reserve or a least rate, which no policy can promise."""
        return any(self._columns[name].any() for name in ("load", "reserve", "least_bits"))

    @cached_property
    def _first(self) -> Conditions:
        return self._row(0)

    def _row(self, frame: int) -> Conditions:
        columns = (self._columns[name] for name in Conditions._fields[1:])
        return Conditions(self.link, *(values.item(frame % values.size) for values in columns))

    @cached_property
    def _columns(self) -> dict[str, Any]:
        """Each number of `Conditions`, with shape (K,), or (1,) if it is constant."""
        link, count = self.link, int(self.frames) if self.varying else 1
        self.check_frames(count)
        for name in self.series:
            raise InputError(
                f"{name} is a series in time, but there is no harvest to align it with; give one "
                "number, or one for each frame."
            )
        # Under an ample harvest, only the link and the rules can forbid a frame to transmit.
        ample = 1 + 2 * (np.max(link.sleep_power) + link.circuit_power)
        instance = Instance.of(link, np.full(count, ample))
        limits = limits_of(instance, self.constraints)
        frames, store = lower_frames(instance, limits), lower_store(instance, limits)
        return frames._asdict() | {
            "load": compact(instance.load),
            "circuit_power": np.array([link.circuit_power]),
            "gain": compact(instance.gain),
            "retention": compact(instance.retention),
            "capacity": np.array([store.capacity]),
            "reserve": store.floor,
            "most_stored": limits.charge_limit,
            "interleaved": np.array([store.interleaved]),
        }


def node_for(
    link: Link, law: HarvestModel, constraints: Constraints = None, frames: int | None = None
) -> Node:
    """Return the node with a frame length: its own, else the law's, else 1 s.

    With `frames`, values by frame must be that many, and series in time are averaged over that
    many frames from the start of the first series.
    """
    node, step = Node(link, constraints), outline(law).step
    length = link.frame_length
    if length is None:
        link = dataclasses.replace(link, frame_length=step or 1.0)
    elif step is not None and not np.allclose(step, length, rtol=1e-9, atol=0):
        raise InputError(
            f"The law describes frames of {step:g} s, but frame_length is "
            f"{describe_length(length)}; fit it to trace.resample({np.max(length):g})."
        )
    if frames is not None:
        node.check_frames(frames)
        if node.series:
            start = getattr(link, node.series[0]).start
            link = Instance.of(link, Trace(np.zeros(frames), link.frame_length, start)).link
    return Node(link, constraints)


def stationary_node(link: Link, law: HarvestModel, constraints: Constraints, user: str) -> Node:
    """Return the result of `node_for`, or refuse for `user` what changes from frame to frame."""
    node = node_for(link, law, constraints)
    if names := [*node.varying, *node.unsettled]:
        raise UnsupportedError(
            f"{user} serves an endless horizon, so {' and '.join(names)} cannot change by frame; "
            "give one number, or use Optimal or RecedingHorizon."
        )
    return node


class ShortfallPrices(NamedTuple):
    """The prices of a shortfall.

    Attributes:
        unserved: For each joule that the cell lacks, bit/J.
        missed: For each bit short of `min_rate`, in bits.
    """

    unserved: float = 0.0
    missed: float = 0.0


def shortfall_prices(node: Node, unserved: float | None, missed: float) -> ShortfallPrices:
    """Return checked prices. `unserved` may be None for the default."""
    missed = checks.number("missed_price", missed)
    demands = any(place_of(rule) == "least_bits" for rule in node.constraints.values())
    least = node.best_bits_per_joule * (1 + missed * demands)
    if unserved is None:
        return ShortfallPrices(_UNSERVED_FACTOR * least or 1.0, missed)
    if checks.number("unserved_price", unserved, "bit/J") < least:
        raise InputError(
            f"unserved_price is {unserved:g} bit/J, but a joule can earn up to {least:.4g} bit/J "
            "on this link, so the policy would rather send than carry its load; give at least that."
        )
    return ShortfallPrices(float(unserved), missed)

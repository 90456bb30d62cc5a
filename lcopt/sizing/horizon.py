"""Time as a size: the harvest is cut off after it, inside a frame if need be.

More time can hurt: the load, the leak and a least rate go on, and a final reserve falls due later.
So the relaxed case of the times from `low` to `high` runs until `high`, but owes nothing after
`low`. A schedule for any time between meets it, by idling for the rest.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.sizing.own_rules import over_range, with_rule
from lcopt.sizing.quantities import Quantity
from lcopt.sizing.verdicts import Case
from lcopt.system.checks import Array, read_only
from lcopt.system.harvest import Trace
from lcopt.system.packets import Packets
from lcopt.system.per_frame import spread
from lcopt.system.ready_made import ReadyMade

#: A time within this share of a frame's end is that end.
_ROUNDING = 1e-13


class Time(Quantity):
    """The time from the start of the harvest, s."""

    def __init__(self, given: Case, bits: float) -> None:
        super().__init__(given, bits)
        self.edges = given.instance.edges
        self.guess = self.most = float(self.edges[-1])

    def frames_in(self, time: float) -> int:
        """Return how many frames have opened before `time`."""
        return int(np.searchsorted(self.edges[:-1], time * (1 - _ROUNDING)))

    def case(self, size: float) -> Case:
        """Return the problem cut off after one time."""
        instance, frames = self.given.instance, self.frames_in(size)
        link, length = instance.link, instance.link.frame_length
        if np.ndim(length):
            length = length[:frames]
        if size < self.edges[frames] * (1 - _ROUNDING):
            length = np.append(instance.length[: frames - 1], size - self.edges[frames - 1])
        link = dataclasses.replace(
            link,
            frame_length=length,
            path_gain=_head(link.path_gain, frames),
            sleep_power=_head(link.sleep_power, frames),
        )
        source = instance.source
        if isinstance(source, Packets):
            source = Packets(source.energy[:frames], start=source.start, notes=source.notes)
        else:
            source = Trace(source.power[:frames], length, source.start, source.notes)
        rules = {
            name: rule if name in self.own else _with_limit(rule, self._limit(rule, frames))
            for name, rule in self.given.rules.items()
        }
        return Case(Instance(link, source), rules, self.given.free_start)

    def relaxed(self, low: float, high: float) -> Case | None:
        """Return the case that runs until `high` and owes nothing after `low`."""
        instance, rules, free_start = self.case(high)
        share = np.clip((low - self.edges[: instance.frames]) / instance.length, 0.0, 1.0)
        # In the frame in which the range lies, every time of the range owes what the frame does.
        opened = max(self.frames_in(low), int(self.reach_in_frame(low) >= high) * instance.frames)
        eased = {
            name: rule if name in self.own else _eased(rule, share, opened)
            for name, rule in rules.items()
        }
        unchanged = all(eased[name] is rule for name, rule in rules.items())
        if unchanged and not (self.own or instance.has_load or instance.link.battery.leakage):
            return None
        link = dataclasses.replace(instance.link, sleep_power=instance.load * share)
        case = Case(_LeakingInPart(link, instance.source, share), eased, free_start)
        return self._with_own_rules(case, low, high) if self.own else case

    def reach(self, low: float) -> float:
        """Return the end of a range. A user's rule is another function for each count of frames."""
        return self.reach_in_frame(low) if self.own else self.most

    def reach_in_frame(self, low: float) -> float:
        """Return the end of the frame that holds the times just after `low`."""
        after = int(np.searchsorted(self.edges, low * (1 + _ROUNDING), side="right"))
        return float(self.edges[min(after, self.edges.size - 1)])

    def _with_own_rules(self, case: Case, low: float, high: float) -> Case:
        """Show a user's rules the schedule without the idle time that fills the last frame."""
        import cvxpy as cp

        instance, given = case.instance, self.given.instance
        last, phases = np.arange(instance.frames) == instance.frames - 1, instance.link.phases
        idling = np.outer(last, np.arange(phases) == 0)
        # The load is spread over that time too, so at most this energy moves between the phases.
        moved = (high - low) * float(given.idle_discharge[instance.frames - 1])
        drawn, level = cp.Variable((1, phases)), cp.Variable(phases)

        def view_at(view: Any, time: float) -> Any:
            fields = {"duration": view.duration - (high - time) * idling}
            if moved:
                fields["drawn"] = view.drawn + moved * last[:, None] @ drawn
            if moved and not instance.interleaved:
                earlier = np.zeros(view._fields.level.size - phases)
                fields["level"] = view._fields.level + moved * cp.hstack([earlier, level])
            return self.view_at(view, time, **fields)

        def ranges(_view: Any) -> list[Any]:
            return [drawn >= -1, drawn <= 1, level >= -1, level <= 1]

        low = min(max(low, self.edges[instance.frames - 1] + 4 * _ROUNDING * high), high)
        case = over_range(case, self.own, low, high, view_at)
        return case._replace(rules=with_rule(case.rules, "the load", ranges)) if moved else case

    def _limit(self, rule: ReadyMade, frames: int) -> Any:
        limit = _limit_of(rule)
        if not np.ndim(limit):
            return limit
        return spread(f"The limit of {rule.kind}", limit, self.given.instance.frames)[:frames]


@dataclass(frozen=True, eq=False)
class _LeakingInPart(Instance):
    """An instance whose battery leaks for only a `share` of each frame, shape (K,)."""

    share: Array

    @cached_property
    def retention(self) -> Array:
        return read_only(np.exp(-self.link.battery.leakage * self.length * self.share))

    def starting_at(self, level: float) -> Instance:
        return dataclasses.replace(self, link=super().starting_at(level).link)


def _eased(rule: ReadyMade, share: Array, opened: int) -> Any:
    """Return a rule that is owed for a `share` of each frame, and only in the `opened` first."""
    limit = _limit_of(rule)
    if rule.kind in ("min_rate", "base_layer"):
        return _with_limit(rule, limit * share)
    if rule.kind == "reserve" and opened < share.size:
        return _with_limit(rule, limit * (np.arange(share.size) < opened))
    if rule.arguments.get("deadline") is not None and opened < share.size:

        def early_deadlines(view: Any) -> Any:
            arrived, due = rule(view)
            return [arrived, due.expr[:opened] <= 0] if opened else arrived

        return early_deadlines
    return rule


def _limit_of(rule: ReadyMade) -> Any:
    return next(iter(rule.arguments.values()), None)


def _with_limit(rule: ReadyMade, limit: Any) -> ReadyMade:
    if not np.ndim(limit):
        return rule
    name = next(iter(rule.arguments))
    return dataclasses.replace(rule, arguments={**rule.arguments, name: read_only(limit)})


def _head(value: Any, frames: int) -> Any:
    return value[:frames] if np.ndim(value) else value

"""What a size means, and the bracket on the least one, whose ends move only on evidence.

More can hurt: a packet cannot be declined, and a larger battery spills and leaks less. So each
range of sizes has a relaxed problem, which can be met if any size in the range can. The lower end
passes a range only when that problem is refuted.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcopt import rules as ready_made
from lcopt.check.claims import Bound, Refutation, Replayed
from lcopt.check.problem import Problem
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import datasheet_of, with_capacity
from lcopt.system.checks import Array, read_only
from lcopt.system.harvest import Trace
from lcopt.system.horizon import Horizon, Least
from lcopt.system.packets import Packets
from lcopt.system.ready_made import Rule

#: The harvest is scaled up to this many times what the node consumes. Beyond, rounding decides.
_MOST_SURPLUS = 1e6

#: A narrower bracket would rest on the rounding that a replay forgives.
_LEAST_TOLERANCE = 1e-8

#: A time within this share of a frame's end is that end.
_ROUNDING = 1e-13


class Quantity:
    """Something that can be sized.

    Attributes:
        name: As `lcopt.size` takes it.
        noun: Its name in a sentence.
        unit: What follows a number there.
        given: The problem as the user gave it.
        own: Its rules that are not ready-made.
        ready: The others.
        left_out: The names of the own rules that some range's relaxed problem had to do without.
        most: The greatest size.
    """

    name: str
    noun: str
    unit: str
    most = math.inf

    def __init__(self, given: Problem) -> None:
        self.given, self.left_out = given, set[str]()
        self.ready = {name: x for name, x in given.rules.items() if isinstance(x, Rule)}
        self.own = {name: x for name, x in given.rules.items() if name not in self.ready}

    def at(self, size: float) -> Problem:
        """Return the problem at one size."""
        raise NotImplementedError

    def over(self, low: float, high: float) -> Problem | None:
        """Return the relaxed problem of a range; None if that is the problem at `high`."""
        raise NotImplementedError

    def reach(self, low: float) -> float:
        """Return where a range from `low` should end, if a user's rules are to count in it."""
        return self.most

    def _with_own_rules(
        self, base: Problem, lines: dict[str, tuple[Any, Any]], width: float
    ) -> Problem | None:
        """Return `base` with the own rules that can be stated for a range; None if none can."""
        if not self.own:
            return None
        from lcopt.check.stand_in import over_range

        kept = over_range(base, self.own, lines, width)
        self.left_out |= set(self.own) - set(kept) if math.isfinite(width) else set()
        return base.with_rules({**base.rules, **kept}) if kept else None


class Capacity(Quantity):
    """The battery's capacity, J."""

    name, noun, unit = "capacity", "capacity", " J"

    def at(self, size: float) -> Problem:
        """Return the problem with the battery that a user would get by typing in `size`."""
        horizon = self.given.horizon
        link = dataclasses.replace(horizon.link, battery=with_capacity(horizon.link.battery, size))
        return _like(self.given, dataclasses.replace(horizon, link=link))

    def reach(self, low: float) -> float:
        """Return the initial level, up to which the start is cut to the capacity."""
        battery = self.given.horizon.link.battery
        cut = self.own and datasheet_of(battery).start_share is None and low < battery.initial
        return battery.initial if cut else math.inf

    def over(self, low: float, high: float) -> Problem | None:
        """Return the relaxed problem. A greater capacity can hurt a cycle, by raising its start."""
        horizon, free = self.at(high).horizon, self.given.free_start
        large, (power, share) = horizon.link.battery, datasheet_of(horizon.link.battery)
        least = with_capacity(self.given.horizon.link.battery, low).initial
        most = math.inf if share and math.isinf(high) else large.initial
        lines: dict[str, tuple[Any, Any]] = {"capacity": (low, 1.0)}
        if least < most:
            lines["initial"] = (least, share or (1.0 if most == high else math.nan))
        rules: dict[str, Any] = self.ready
        ranged, moves = horizon, least < most and not free
        if power is not None:
            lines["leakage"] = (0.0, math.nan)
        if power or horizon.packets.any():
            fastest = (power / low if low else math.inf) if power else large.leakage
            poorest = Least(horizon.length, horizon.packets, low, fastest)
            ranged = dataclasses.replace(horizon, least=poorest)
        if moves:

            def start(view: Any) -> list[Any]:
                return [
                    view.level[0] >= least,
                    *([view.level[0] <= most] if most < math.inf else []),
                ]

            rules = {**rules, self.given.unused_name("the start"): start}
        if found := self._with_own_rules(
            Problem(ranged, rules, None, free or moves), lines, high - low
        ):
            return found

        if math.isinf(most):
            return Problem(horizon, self.ready, None, True)
        # Of the energy that the higher start adds, this share is still there at the end.
        kept = math.exp(-large.leakage * horizon.total_time)
        cycles = [name for name, rule in self.ready.items() if rule.statement.scope == "cycle"]
        if moves and cycles and kept < 1:
            end = ready_made.final_reserve(least + kept * (most - least))
            return Problem(horizon, {**self.ready, **dict.fromkeys(cycles, end)})
        return Problem(horizon, self.ready, None, free) if self.own else None


class HarvestScale(Quantity):
    """The factor by which every value of the harvest is multiplied."""

    name, noun, unit = "harvest_scale", "scale of the harvest", ""

    def __init__(self, given: Problem) -> None:
        super().__init__(given)
        horizon, link = given.horizon, given.horizon.link
        self._arrivals = horizon.harvest * horizon.length + horizon.packets
        capacity = link.battery.capacity if math.isfinite(link.battery.capacity) else 0.0
        used = max(float((horizon.load + link.circuit_power) @ horizon.length), capacity)
        if gain := link.channel.mean_gain * float(np.mean(link.path_gain)):  # For an SNR of 1.
            used = max(used, link.noise_density * link.bandwidth / gain * horizon.total_time)
        harvested = float(self._arrivals.sum())
        lacking = used / harvested if used > harvested > 0 else 1.0
        self.most = _MOST_SURPLUS * 10.0 ** math.ceil(math.log10(lacking))

    def at(self, size: float) -> Problem:
        """Return the problem at one scale."""
        horizon = self.given.horizon
        return _like(self.given, dataclasses.replace(horizon, source=scaled(horizon.source, size)))

    def over(self, low: float, high: float) -> Problem | None:
        """Return the relaxed problem. More harvest hurts only a rule of the user's own."""
        if not self.own:
            return None
        given, horizon = self.given.horizon, self.at(high).horizon
        ranged, battery, field = horizon, horizon.link.battery, "harvest"
        if isinstance(horizon.source, Packets):
            poorest = Least(horizon.length, low * given.packets, battery.capacity, battery.leakage)
            ranged, field = dataclasses.replace(horizon, least=poorest), "packets"
        lines = {field: (low * getattr(given, field), getattr(given, field))}
        base = Problem(ranged, self.ready, None, self.given.free_start)
        found = self._with_own_rules(base, lines, high - low)
        return found or Problem(horizon, self.ready, None, self.given.free_start)

    def in_the_dark(self, first: int, last: int) -> Problem | None:
        """Return what frames `first` to `last` must meet at any scale, if they harvest nothing."""
        given, frames = self.given, slice(first, last + 1)
        if not 0 <= first <= last < given.horizon.frames or self._arrivals[frames].any():
            return None
        rules, start = {}, given.horizon.link.battery.initial
        for name, rule in self.ready.items():
            scope, to_the_end = rule.statement.scope, last == given.horizon.frames - 1
            if (scope in ("phase", "frame") and rule.window == 1) or (
                scope == "end" and to_the_end
            ):
                rules[name] = rule.on_frames(frames)
            elif scope == "cycle" and to_the_end and not given.free_start:
                rules[name] = ready_made.final_reserve(start)
        return Problem(given.horizon.cut(frames), rules, None, given.free_start or first > 0)


class Time(Quantity):
    """The time from the start of the harvest, s, which may end inside a frame."""

    name, noun, unit = "time", "time", " s"

    def __init__(self, given: Problem) -> None:
        super().__init__(given)
        self._edges = given.horizon.edges
        self.most = float(self._edges[-1])
        if self.own and not np.ndim(given.horizon.link.frame_length):
            from lcopt.check.stand_in import check_any_lengths

            check_any_lengths(given.only(self.own))

    def _frames_in(self, time: float) -> int:
        """Return how many frames have opened before `time`."""
        return int(np.searchsorted(self._edges[:-1], time * (1 - _ROUNDING)))

    def _end_of_frame(self, low: float) -> float:
        """Return the end of the frame that holds the times just after `low`."""
        after = int(np.searchsorted(self._edges, low * (1 + _ROUNDING), side="right"))
        return float(self._edges[min(after, self._edges.size - 1)])

    def at(self, size: float) -> Problem:
        """Return the problem cut off after one time."""
        count = self._frames_in(size)
        horizon = self.given.horizon.cut(slice(count))
        if size < self._edges[count] * (1 - _ROUNDING):
            length = np.append(horizon.length[:-1], size - self._edges[count - 1])
            link, source = dataclasses.replace(horizon.link, frame_length=length), horizon.source
            if isinstance(source, Trace):
                source = Trace(source.power, length, source.start, source.notes)
            horizon = dataclasses.replace(horizon, link=link, source=source)
        rules = {name: rule.on_frames(slice(count)) for name, rule in self.ready.items()}
        return Problem(horizon, {**self.given.rules, **rules}, None, self.given.free_start)

    def reach(self, low: float) -> float:
        """Return the end of a frame, since a user's rule differs with each count of frames."""
        return self._end_of_frame(low) if self.own else self.most

    def over(self, low: float, high: float) -> Problem | None:
        """Return the relaxed problem.

        Under a user's rules, its last frame has any length of the range. Otherwise it runs until
        `high` and owes nothing after `low`, so a schedule for any time between meets it by idling.
        """
        longest, in_one_frame = self.at(high), high <= self._end_of_frame(low)
        horizon, free, battery = longest.horizon, longest.free_start, longest.horizon.link.battery
        ready = {name: longest.rules[name] for name in self.ready}
        share = np.clip((low - self._edges[: horizon.frames]) / horizon.length, 0.0, 1.0)
        shortest = read_only(share * horizon.length)
        if in_one_frame:
            poorest = Least(shortest, horizon.packets, battery.capacity, battery.leakage)
            base = Problem(
                dataclasses.replace(horizon, leak_time=shortest, least=poorest), ready, None, free
            )
            line = (shortest, np.eye(1, horizon.frames, horizon.frames - 1)[0])
            width = float(horizon.length[-1] - shortest[-1])
            if found := self._with_own_rules(base, {"frame_length": line, "length": line}, width):
                return found

        # In the frame in which the range lies, every time of the range owes what the frame does.
        opened = horizon.frames if in_one_frame else self._frames_in(low)
        eased = {name: _owed_in_part(rule, share, opened) for name, rule in ready.items()}
        unchanged = all(eased[name] is rule for name, rule in ready.items())
        if unchanged and not (self.own or horizon.load.any() or battery.leakage):
            return None
        link = dataclasses.replace(horizon.link, sleep_power=horizon.load * share)
        return Problem(
            dataclasses.replace(horizon, link=link, leak_time=shortest), eased, None, free
        )


QUANTITIES: dict[str, type[Quantity]] = {x.name: x for x in (Capacity, HarvestScale, Time)}


class Goal(NamedTuple):
    """The bits that a size must deliver, and the width of its bracket as a share of its value."""

    bits: float
    tolerance: float

    @classmethod
    def of(cls, bits: float | None, tolerance: float | None, default: float) -> "Goal":
        """Check a user's arguments. `default` stands for a tolerance of None."""
        due = 0.0 if bits is None else checks.number("bits", bits, "bit")
        width = checks.fraction("tolerance", default if tolerance is None else tolerance)
        if not _LEAST_TOLERANCE <= width < 1:
            raise InputError(f"tolerance is {width:g}; give {_LEAST_TOLERANCE:g} to under 1.")
        return cls(due, width)


class Tried(NamedTuple):
    """A problem, and a method's verdict on it, whose first item is the evidence."""

    problem: Problem
    verdict: Any


class Bracket:
    """What is proven about the least size that reaches a goal under the rules.

    Args:
        quantity: What is sized.
        goal: The bits that are due, and how narrow the bracket should be.
        decide: A method, from a problem and the bits to a verdict.
        easier: The bracket of the same question under fewer rules, whose lower end holds here too.

    Attributes:
        below: What ruled out the last range under `low`.
        at_high: The evidence for `high`.
    """

    def __init__(
        self,
        quantity: Quantity,
        goal: Goal,
        decide: Callable[[Problem, float], Any],
        easier: "Bracket | None" = None,
    ) -> None:
        self.quantity, self._decide = quantity, decide
        self.bits, self.tolerance = goal
        self._low, self._high, self._failed = 0.0, math.inf, set[float]()
        self.below: Tried | None = None
        self.at_high: Tried | None = None
        if easier is not None:
            assert (type(easier.quantity), easier.bits) == (type(quantity), self.bits)
            assert quantity.given.includes(easier.quantity.given)
            self._low, self.below = easier.low, easier.below

    @property
    def low(self) -> float:
        """No smaller size is enough."""
        return self._low

    @property
    def high(self) -> float:
        """This size is enough; infinite if none was found."""
        return self._high

    @property
    def too_small(self) -> float:
        """The greatest size under `high` that was not found to be enough."""
        tried = [size for size in (*self._failed, self._low) if size < self._high]
        return max(tried, default=0.0)

    @property
    def closed(self) -> bool:
        """Whether the bracket is as narrow as the goal asks."""
        return self._high - self._low <= self.tolerance * self._high < math.inf

    def test(self, size: float) -> None:
        """Lower the upper end to `size`, if a schedule is replayed there."""
        if (
            self._low <= size < self._high
            and size <= self.quantity.most
            and size not in self._failed
        ):
            self._take(size, self._try(self.quantity.at(size)))

    def rule_out(self, high: float) -> bool:
        """Raise the lower end to `high`, if all the sizes up to there are refuted."""
        if not self._low < high <= self.quantity.most:
            return False
        relaxed = self.quantity.over(self._low, high)
        tried = self._try(relaxed or self.quantity.at(high))
        if relaxed is None and math.isfinite(high):
            self._take(high, tried)
        return self._raise_to(high, tried)

    def rule_out_all(self, first: int, last: int) -> bool:
        """Rule out every scale, if the frames `first` to `last` harvest nothing and are refuted."""
        quantity = self.quantity
        dark = quantity.in_the_dark(first, last) if isinstance(quantity, HarvestScale) else None
        if dark is None or not _refutes(self._decide(dark, 0.0)[0], dark, 0.0):
            return False
        self._failed.add(self._low)
        self._low = math.inf
        return True

    def _try(self, problem: Problem) -> Tried:
        return Tried(problem, self._decide(problem, self.bits))

    def _take(self, size: float, tried: Tried) -> None:
        found = tried.verdict[0]
        if not (
            isinstance(found, Replayed)
            and found.problem is tried.problem
            and found.bits >= self.bits
        ):
            self._failed.add(size)
        elif size < self._high:
            self._high, self.at_high = size, tried

    def _raise_to(self, high: float, tried: Tried) -> bool:
        if refuted := _refutes(tried.verdict[0], tried.problem, self.bits):
            self._failed.add(self._low)
            self._low, self.below = high, tried
        return refuted


def _refutes(evidence: Any, problem: Problem, bits: float) -> bool:
    if isinstance(evidence, Bound):
        return evidence.problem is problem and evidence.value + evidence.rounding < bits
    return isinstance(evidence, Refutation) and problem.includes(evidence.problem)


def scaled(source: Trace | Packets, scale: float) -> Trace | Packets:
    """Return a harvest with every value multiplied by `scale`."""
    if isinstance(source, Packets):
        return Packets(scale * source.energy, source.times, source.end, source.start, source.notes)
    return Trace(scale * source.power, source.step, source.start, source.notes)


def _like(given: Problem, horizon: Horizon) -> Problem:
    return Problem(horizon, given.rules, None, given.free_start)


def _owed_in_part(rule: Rule, share: Array, opened: int) -> Any:
    """Return a rule that is owed for a `share` of each frame, and only in the `opened` first."""
    scope, floor = rule.statement.scope, rule.statement.is_floor
    if floor and scope == "frame":
        return rule.with_limit(read_only(rule.limit * share))
    if floor and scope == "phase" and opened < share.size:
        return rule.with_limit(read_only(rule.limit * (np.arange(share.size) < opened)))
    if rule.deadline is not None and opened < share.size:

        def early_deadlines(view: Any) -> Any:
            arrived, due = rule(view)
            return [arrived, due.expr[:opened] <= 0] if opened else arrived

        return early_deadlines
    return rule

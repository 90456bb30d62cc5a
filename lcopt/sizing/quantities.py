"""The capacity and the scale of the harvest as sizes.

Each size gives a case. Each range of sizes gives a relaxed case, which can be met if any size in
the range can. So a proof against the relaxed case rules out the whole range.
"""

import dataclasses
import math
from typing import Any

from lcopt import rules as ready_made
from lcopt.kernels.instance import Instance
from lcopt.sizing.own_rules import over_range, own_names, with_rule
from lcopt.sizing.verdicts import Case, Verdict, judge
from lcopt.system.harvest import Trace
from lcopt.system.packets import Packets

#: The harvest is scaled up to this many times what the node consumes. Beyond, rounding decides.
_MOST_SURPLUS = 1e6


class Quantity:
    """A `search.Question` about the offline optimum.

    Attributes:
        given: The problem as the user gave it.
        bits: The total that is due.
    """

    guess: float
    most: float

    def __init__(self, given: Case, bits: float) -> None:
        self.given, self.bits, self.own = given, bits, own_names(given.rules)
        self._verdicts: dict[float, Verdict] = {}
        self._least_enough = math.inf

    def case(self, size: float) -> Case:
        """Return the problem at one size."""
        raise NotImplementedError

    def relaxed(self, low: float, high: float) -> Case | None:
        """Return the relaxed case of a range; None if more never hurts in it."""
        raise NotImplementedError

    def at(self, size: float) -> Verdict:
        """Judge one size. Only the least that is enough keeps its schedule."""
        if size not in self._verdicts:
            verdict = judge(self.case(size), self.bits)
            if verdict.enough and size < self._least_enough:
                self._verdicts.pop(self._least_enough, None)
                self._least_enough = size
            kept = verdict.enough and size == self._least_enough
            self._verdicts[size] = verdict if kept else verdict._replace(solution=None)
        return self._verdicts[size]

    def over(self, low: float, high: float) -> Verdict:
        """Judge all sizes above `low` and up to `high`."""
        relaxed = self.relaxed(low, high)
        return self.at(high) if relaxed is None else judge(relaxed, self.bits, proof_only=True)

    def view_at(self, view: Any, size: float, **fields: Any) -> Any:
        """Return the schedule of `view`, but for any `fields`, as a rule sees it at one size."""
        schedule = view._fields._replace(**fields)
        return type(view)(self.case(size).instance, schedule, view.frame_bits)

    def reach(self, low: float) -> float:
        """Return the greatest `high` that `over` takes with `low`."""
        return self.most

    def beyond(self, low: float, proof: Verdict) -> Verdict | None:
        """Return a proof against all sizes above `low`, if there is one. `proof` reached `low`."""
        return None


class Capacity(Quantity):
    """The battery's capacity, J. A fixed initial level is cut to it."""

    most = math.inf

    def __init__(self, given: Case, bits: float) -> None:
        super().__init__(given, bits)
        capacity = given.instance.link.battery.capacity
        self.guess = capacity if 0 < capacity < math.inf else given.instance.energy_scale or 1.0

    def case(self, size: float) -> Case:
        """Return the problem at one capacity."""
        return self.given._replace(instance=with_capacity(self.given.instance, size))

    def relaxed(self, low: float, high: float) -> Case | None:
        """Return the relaxed case. A greater capacity can hurt a cycle, by raising its start."""
        case, initial = self.case(high), self.given.instance.link.battery.initial
        least, most = min(low, initial), min(high, initial)
        start_moves = least < most and not case.free_start
        if self.own:
            if start_moves:
                name, rule = "the start", lambda v: [v.level[0] >= least, v.level[0] <= most]
                case = Case(case.instance, with_rule(case.rules, name, rule), free_start=True)
            return over_range(case, self.own, low, high, self.view_at)
        cycles = [name for name, rule in case.rules.items() if rule.kind == "cyclic"]
        if not (start_moves and cycles):
            return None
        # Of the energy that the higher start adds, this share is still there at the end.
        kept = math.exp(-case.instance.link.battery.leakage * case.instance.total_time)
        if kept == 1:
            return None
        end = ready_made.final_reserve(least + kept * (most - least))
        return case._replace(rules={**case.rules, **dict.fromkeys(cycles, end)})

    def beyond(self, low: float, proof: Verdict) -> Verdict | None:
        """Return a proof against an unlimited battery, if there is one."""
        verdict = self.over(low, math.inf)
        return verdict if verdict.enough is False else None


class HarvestScale(Quantity):
    """The factor by which every value of the harvest is multiplied."""

    guess = 1.0

    def __init__(self, given: Case, bits: float) -> None:
        super().__init__(given, bits)
        instance, link = given.instance, given.instance.link
        self.arrivals = instance.harvest * instance.length + instance.packets
        capacity = link.battery.capacity if math.isfinite(link.battery.capacity) else 0.0
        used = max(float((instance.load + link.circuit_power) @ instance.length), capacity)
        if instance.mean_snr:
            used = max(used, instance.mean_power * instance.total_time / instance.mean_snr)
        harvested = float(self.arrivals.sum())
        lacking = used / harvested if used > harvested > 0 else 1.0
        self.most = _MOST_SURPLUS * 10.0 ** math.ceil(math.log10(lacking))

    def case(self, size: float) -> Case:
        """Return the problem at one scale."""
        instance = self.given.instance
        return self.given._replace(instance=Instance(instance.link, scaled(instance.source, size)))

    def relaxed(self, low: float, high: float) -> Case | None:
        """Return the relaxed case. More harvest never hurts, unless a rule reads it."""
        return over_range(self.case(high), self.own, low, high, self.view_at) if self.own else None

    def beyond(self, low: float, proof: Verdict) -> Verdict | None:
        """Return `proof` if it rests on a stretch with no harvest, and so holds at every scale."""
        if not (proof.walked and proof.stretch):
            return None
        return None if self.arrivals[proof.stretch[0] : proof.stretch[1] + 1].any() else proof


def with_capacity(instance: Instance, capacity: float) -> Instance:
    """Return `instance` with another capacity, J, to which its initial level is cut."""
    battery = instance.link.battery
    initial = min(battery.initial, capacity)
    battery = dataclasses.replace(battery, capacity=capacity, initial=initial)
    return Instance(dataclasses.replace(instance.link, battery=battery), instance.source)


def scaled(source: Trace | Packets, scale: float) -> Trace | Packets:
    """Return a harvest with every value multiplied by `scale`."""
    if isinstance(source, Packets):
        return Packets(scale * source.energy, source.times, source.end, source.start, source.notes)
    return Trace(scale * source.power, source.step, source.start, source.notes)

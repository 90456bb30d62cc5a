"""Ready-made rules and objectives, gathered by what they limit into numbers by frame."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.per_frame import compact
from lcopt.system.ready_made import Objective, Rule

_ZERO, _ONE, _UNLIMITED = (compact(np.array([x])) for x in (0.0, 1.0, math.inf))


class Limits(NamedTuple):
    """What the rules demand, and what is maximised. The defaults are no rules and the total bits.

    Each array has shape (K,), or (1,) if it is the same in every frame. Where several rules limit
    one thing, the tightest counts.

    Attributes:
        reserve: The least level wherever the timing bounds it, J.
        peak_power: The most power that is radiated, W.
        charge_limit: The most F_c(V), W.
        discharge_limit: The most d, W.
        duty_cycle: The most of a frame's time that is spent transmitting, from 0 to 1.
        least_bits: The fewest expected bits of a frame.
        weight: What each of a frame's bits adds to the objective.
        final_reserve: The least level at the end, J.
        radiated_budget: The most energy that is radiated in all, J.
        drawn_budget: The most energy that is drawn from the cell in all, J.
        wear: What each joule that is drawn takes from the objective, bit/J.
        cycle: The least by which the level must end above its start, J: 0 for a cycle.
        free_start: Whether the initial level may be chosen.
        max_min: Whether the objective is the bits of the worst frame.
        frame_reserve: The least level after each frame, whatever it is between the phases, J.
    """

    reserve: Array = _ZERO
    peak_power: Array = _UNLIMITED
    charge_limit: Array = _UNLIMITED
    discharge_limit: Array = _UNLIMITED
    duty_cycle: Array = _ONE
    least_bits: Array = _ZERO
    weight: Array = _ONE
    final_reserve: float = 0.0
    radiated_budget: float = math.inf
    drawn_budget: float = math.inf
    wear: float = 0.0
    cycle: float = -math.inf
    free_start: bool = False
    max_min: bool = False
    frame_reserve: Array = _ZERO

    @property
    def floor(self) -> Array:
        """The least level after each frame under both reserves, J."""
        if self.frame_reserve is _ZERO:
            return self.reserve
        return compact(np.maximum(self.reserve, self.frame_reserve))

    @property
    def cyclic(self) -> bool:
        """Whether the end is tied to the start."""
        return self.cycle > -math.inf

    def final_floor(self, start: float, origin: float = 0.0) -> float:
        """Return the least level at the end, J above `origin`. A free start is not counted."""
        cycle = -math.inf if self.free_start else (start - origin) + self.cycle
        return max(max(float(self.floor[-1]), self.final_reserve) - origin, cycle)


NO_LIMITS = Limits()

#: By a statement's field, sense and scope: where `Limits` holds it, and whether for each second.
_PLACES = {
    ("level", ">=", "phase"): ("reserve", False),
    ("level", ">=", "frame"): ("frame_reserve", False),
    ("level", ">=", "end"): ("final_reserve", False),
    ("level", ">=", "cycle"): ("cycle", False),
    ("radiated", "<=", "phase"): ("peak_power", True),
    ("stored", "<=", "phase"): ("charge_limit", True),
    ("drawn", "<=", "phase"): ("discharge_limit", True),
    ("radiated", "<=", "total"): ("radiated_budget", False),
    ("drawn", "<=", "total"): ("drawn_budget", False),
    ("on_time", "<=", "frame"): ("duty_cycle", True),
    ("frame_bits", ">=", "frame"): ("least_bits", False),
}


def place_of(rule: Any) -> str | None:
    """Return the field of `Limits` that holds a rule, or None if none can."""
    if not isinstance(rule, Rule) or rule.window > 1:
        return None
    place, per_second = _PLACES.get(rule.statement[:3], (None, False))
    # A phase has no fixed duration by which to turn an amount into a rate.
    return None if rule.statement.scope == "phase" and per_second != rule.statement[4] else place


def holds_objective(objective: Any) -> bool:
    """Whether `Limits` can hold an objective; None is the total bits."""
    ready = isinstance(objective, Objective) and objective.reduction in ("sum", "min")
    return objective is None or ready


def limit_of(horizon: Horizon, rule: Rule) -> Any:
    """Return what a rule that is aligned to `horizon` puts into its field of `Limits`."""
    statement, limit = rule.statement, rule.limit
    place, per_second = _PLACES[statement[:3]]
    if statement.per_second != per_second:
        time = horizon.total_time if statement.scope == "total" else compact(horizon.length)
        limit = limit / time if per_second else limit * time
    return compact(limit) if np.ndim(getattr(NO_LIMITS, place)) else float(limit)


def limits_of(
    horizon: Horizon, rules: Mapping[str, Any], objective: Any = None, free_start: bool = False
) -> Limits:
    """Return the limits of rules that each have a `place_of`, and of an objective that it holds."""
    if not (rules or objective or free_start):
        return NO_LIMITS
    fields: dict[str, Any] = {"free_start": free_start}
    for rule in rules.values():
        place = place_of(rule)
        assert place is not None
        tightest = np.maximum if rule.statement.is_floor else np.minimum
        others = fields.get(place, getattr(NO_LIMITS, place))
        limit = tightest(limit_of(horizon, rule.on(horizon)), others)
        fields[place] = compact(limit) if np.ndim(limit) else float(limit)
    if objective is not None:
        fields["weight"], fields["wear"] = compact(objective.on(horizon).weights), objective.wear
        fields["max_min"] = objective.reduction == "min"
    return Limits(**fields)

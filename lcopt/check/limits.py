"""Ready-made rules and objectives, lowered to numbers by frame."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
from lcopt.system.per_frame import compact, spread
from lcopt.system.ready_made import ReadyMade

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
        cyclic: Whether the level must end no lower than it began.
        free_start: Whether the initial level may be chosen.
        max_min: Whether the objective is the bits of the worst frame.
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
    cyclic: bool = False
    free_start: bool = False
    max_min: bool = False


NO_LIMITS = Limits()

#: For each kind of rule that can be lowered, the field of `Limits` that it sets.
FIELD_OF = {
    "reserve": "reserve",
    "peak_power": "peak_power",
    "charge_limit": "charge_limit",
    "discharge_limit": "discharge_limit",
    "duty_cycle": "duty_cycle",
    "min_rate": "least_bits",
    "final_reserve": "final_reserve",
    "mean_power": "radiated_budget",
    "battery_throughput": "drawn_budget",
    "cyclic": "cyclic",
}
#: The kinds of rule that set a least value. The others set a greatest one.
FLOORS = ("reserve", "min_rate", "final_reserve", "cyclic")
_OBJECTIVES = ("weighted_bits", "bits_less_wear", "max_min_fairness")


def can_lower(rule: Any) -> bool:
    """Whether `Limits` can hold a rule."""
    ready = isinstance(rule, ReadyMade) and rule.kind in FIELD_OF
    return ready and rule.arguments.get("window", 1) == 1


def can_lower_objective(objective: Any) -> bool:
    """Whether `Limits` can hold an objective; None is the total bits."""
    return objective is None or (isinstance(objective, ReadyMade) and objective.kind in _OBJECTIVES)


def limit_of(instance: Instance, name: str, rule: ReadyMade) -> Any:
    """Return what one rule puts into its field of `Limits`."""
    if rule.kind == "cyclic":
        return True
    argument, value = next(iter(rule.arguments.items()))
    if rule.kind == "mean_power":
        return value * instance.total_time
    if not isinstance(getattr(NO_LIMITS, FIELD_OF[rule.kind]), np.ndarray):
        return value
    values = _by_frame(instance, f"Rule {name!r}", argument, value)
    return compact(values * compact(instance.length)) if rule.kind == "min_rate" else values


def lower_rules(
    instance: Instance, rules: Mapping[str, Any], objective: Any = None, free_start: bool = False
) -> Limits:
    """Return the limits of rules and an objective for which `can_lower` holds."""
    if not (rules or objective or free_start):
        return NO_LIMITS
    fields: dict[str, Any] = {"free_start": free_start}
    for name, rule in rules.items():
        field, limit = FIELD_OF[rule.kind], limit_of(instance, name, rule)
        if field in fields and field != "cyclic":
            limit = (np.maximum if rule.kind in FLOORS else np.minimum)(limit, fields[field])
            limit = compact(limit) if np.ndim(limit) else float(limit)
        fields[field] = limit
    kind = objective and objective.kind
    if kind == "weighted_bits":
        weights = objective.arguments["weights"]
        fields["weight"] = _by_frame(instance, "The objective", "weights", weights)
    if kind == "bits_less_wear":
        fields["wear"] = objective.arguments["cost"]
    return Limits(**fields, max_min=kind == "max_min_fairness")


def final_floor(instance: Instance, limits: Limits) -> float:
    """Return the least level at the end, J. A start that is free is not counted."""
    start = instance.link.battery.initial if limits.cyclic and not limits.free_start else 0.0
    return max(float(limits.reserve[-1]), limits.final_reserve, start)


def _by_frame(instance: Instance, owner: str, argument: str, value: Any) -> Array:
    try:
        return compact(spread(argument, value, instance.frames))
    except InputError as error:
        raise InputError(f"{owner}: {error}") from None

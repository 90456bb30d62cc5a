"""What rules out every schedule with no prices at all: a load or a limit that is out of reach."""

import math

import numpy as np

from lcopt.check.claims import Refutation
from lcopt.check.physics import Physics
from lcopt.check.problem import Problem
from lcopt.errors import InfeasibleError
from lcopt.system import search
from lcopt.system.horizon import Horizon
from lcopt.system.link import losses_of

#: A level may fall below 0 by this share of the energy that has left it, which is rounding.
_ROUNDING = 1e-12


def refute_by_limits(problem: Problem) -> tuple[Refutation, int] | None:
    """Look for a floor over the capacity, or a load past any draw. Return the first such frame."""
    horizon, physics = problem.horizon, problem.physics
    if (limits := problem.limits) is None:
        return None
    capacity, losses = horizon.link.battery.capacity, physics.losses
    most = np.minimum(limits.discharge_limit, min(losses.peak_discharge, search.LARGEST))
    fails = (limits.floor > capacity) | (-physics.spare > losses.delivered(most) * (1 + _ROUNDING))
    fails[-1] |= limits.final_reserve > capacity
    return (Refutation(problem), int(fails.argmax())) if fails.any() else None


def refute_by_load(problem: Problem) -> Refutation | None:
    """Return the proof that the node cannot carry its sleep load, if it cannot."""
    try:
        check_alive(problem.horizon, free_start=problem.free_start)
    except InfeasibleError:
        return Refutation(problem)
    return None


def check_alive(horizon: Horizon, *, free_start: bool = False) -> None:
    """Refuse a node that cannot carry its sleep load, by one walk of the level with a silent radio.

    Raises:
        InfeasibleError: With the first frame that fails, and the energy that it lacks.
    """
    if not np.count_nonzero(horizon.link.sleep_power):
        return
    physics, battery = Physics(horizon), horizon.link.battery
    shortest = (horizon.least or horizon).length
    unserved = shortest * np.maximum(-physics.spare - _most(horizon), 0.0)
    steps = zip(
        physics.retention.tolist(),
        horizon.packets.tolist(),
        (np.where(physics.idle_flow > 0, horizon.length, shortest) * physics.idle_flow).tolist(),
        unserved.tolist(),
        strict=True,
    )
    capacity, drawn = battery.capacity, 0.0
    level = min(capacity, 1e300) if free_start else battery.initial
    first, lacking, total = None, 0.0, 0.0
    for frame, (retention, packet, change, beyond_the_peak) in enumerate(steps):
        level = min(min(retention * level + packet, capacity) + change, capacity)
        if change < 0:
            drawn -= change
            if beyond_the_peak or level < -_ROUNDING * drawn:
                missing, level = beyond_the_peak + max(-level, 0.0), max(level, 0.0)
                total += missing
                if first is None:
                    first, lacking = frame, missing
    if first is not None:
        raise _error(horizon, first, lacking, total, too_weak=unserved[first] > 0)


def _most(horizon: Horizon) -> float:
    return losses_of(horizon.link).most_delivered * (1 + _ROUNDING)


def _error(
    horizon: Horizon, frame: int, lacking: float, total: float, *, too_weak: bool
) -> InfeasibleError:
    if too_weak:
        cause = f"The battery delivers at most {_most(horizon):.4g} W"
        remedy = "lower sleep_power, or choose a battery with smaller losses"
    else:
        cause = "The battery runs empty"
        remedy = "lower sleep_power or leakage, or raise the initial level, capacity or harvest"
    in_all = "" if math.isclose(total, lacking) else f", and {total:.4g} J over all frames"
    return InfeasibleError(
        f"The node cannot carry its sleep load through {horizon.place_of(frame)}, even if it "
        f"never transmits: {lacking:.4g} J are missing there{in_all}. {cause}; {remedy}.",
        frame=frame,
    )

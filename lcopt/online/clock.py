"""Times of day."""

import math

from lcopt.system.harvest import Trace
from lcopt.system.packets import Packets

DAY = 86_400.0


def time_of_day(trace: Trace | Packets) -> float | None:
    """Return when `trace` starts on its own clock, s after midnight, or None if unknown."""
    if trace.start is None:
        return None
    start = trace.start
    return 3600.0 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6


def frames_in(period: float, step: float) -> int:
    """Return how many steps make a period, or 0 if no whole number does."""
    count = round(period / step)
    return count if math.isclose(count * step, period, rel_tol=1e-9) else 0

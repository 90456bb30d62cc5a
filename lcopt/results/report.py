"""What `lcopt.verify` finds in anybody's schedule."""

import math
from dataclasses import dataclass

from lcopt.check.claims import TOLERANCE, is_certified
from lcopt.check.replay import Violation
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule


class BrokenRule(Violation):
    """A `Violation` of a rule, which `constraint` names. Its frame is the last that it reads."""

    def __str__(self) -> str:
        place = f"frame {self.frame}" + ("" if self.phase is None else f", phase {self.phase}")
        return f"{place}: rule {self.constraint!r} is broken by {self.size:.3g} {self.unit}".strip()


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """What `lcopt.verify` found.

    Attributes:
        violations: The broken constraints and rules in order of time, at most 1,000 of each kind.
        bits: The expected bits, replayed. An infeasible schedule cannot really deliver them.
        upper_bound: No feasible schedule has a greater objective. It is infinite if nothing is
            proven, and −∞ if no schedule keeps the rules.
        gap: (upper_bound − objective)/|upper_bound|. It can be negative for an infeasible schedule.
        schedule: The schedule, with its replayed level.
        prices: The prices behind the bound, bit/J, shape (K, phases).
        objective: The replayed objective; it equals `bits` unless another was given.
    """

    violations: tuple[Violation, ...]
    bits: float
    upper_bound: float
    gap: float
    schedule: Schedule
    prices: Array
    objective: float = math.nan

    def __post_init__(self) -> None:
        if math.isnan(self.objective):
            object.__setattr__(self, "objective", self.bits)

    @property
    def feasible(self) -> bool:
        """Whether the schedule breaks no constraint."""
        return not self.violations

    @property
    def certified(self) -> bool:
        """Whether the schedule is feasible, and within 1e-6 of the bound on either side."""
        return self.feasible and is_certified(abs(self.gap), TOLERANCE)

    def __repr__(self) -> str:
        if self.feasible:
            objective = "" if self.objective == self.bits else f"objective {self.objective:.8g}, "
            return (
                f"Report(feasible, {self.bits:.8g} bits, {objective}gap {self.gap:.1e} "
                f"to the upper bound {self.upper_bound:.8g})"
            )
        lines = ["Report(NOT feasible)", *(f"  {v}" for v in self.violations[:5])]
        if len(self.violations) > 5:
            lines.append(f"  and {len(self.violations) - 5:,} more in .violations")
        return "\n".join(lines)

"""The verdict on anybody's schedule."""

from dataclasses import dataclass

from lcopt.check.replay import Violation
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """What `lcopt.verify` found.

    Attributes:
        violations: The broken constraints in order of time, at most 1,000 of each kind.
        bits: The expected bits, replayed. An infeasible schedule cannot really deliver them.
        upper_bound: No feasible schedule delivers more bits.
        gap: (upper_bound − bits)/upper_bound. It can be negative for an infeasible schedule.
        schedule: The schedule, with its replayed level.
        prices: The prices behind the bound, bit/J, shape (K, phases).
    """

    violations: tuple[Violation, ...]
    bits: float
    upper_bound: float
    gap: float
    schedule: Schedule
    prices: Array

    @property
    def feasible(self) -> bool:
        """Whether the schedule breaks no constraint."""
        return not self.violations

    def __repr__(self) -> str:
        if self.feasible:
            return (
                f"Report(feasible, {self.bits:.8g} bits, gap {self.gap:.1e} "
                f"to the upper bound {self.upper_bound:.8g})"
            )
        lines = ["Report(NOT feasible)", *(f"  {v}" for v in self.violations[:5])]
        if len(self.violations) > 5:
            lines.append(f"  and {len(self.violations) - 5:,} more in .violations")
        return "\n".join(lines)

"""What every method is asked, and what it gives back.

A method is a module with `solve(problem, options) -> Finding`, which raises `UnsupportedError` to
refuse. One that takes rules also has `decide(problem, options, bits) -> Verdict`. Both hold only
the checker's evidence and remarks that claim nothing.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lcopt.check.claims import TOLERANCE, Bound, Refutation, Replayed, gap_of
from lcopt.errors import InputError
from lcopt.results.solution import Attempt
from lcopt.system import checks
from lcopt.system.schedule import Schedule

#: The gaps to solve to, in turn, while the bits that are due lie between a schedule and its bound.
TOLERANCES_TO_DECIDE = (TOLERANCE, 1e-9)


class UnboundedError(InputError):
    """The objective grows without end."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked options of `lcopt.solve`, which documents them.

    Attributes:
        deadline: When to stop, on the clock of `time.monotonic`, s.
        without_rules: Gives the best schedule with no rules, or None if no quicker method can.
        set_variables: Whether the user's own variables are left with their values.
    """

    tolerance: float = TOLERANCE
    deadline: float = math.inf
    progress: bool | None = None
    solver: str | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    without_rules: Callable[[], Schedule | None] = lambda: None
    set_variables: bool = True

    @classmethod
    def of(
        cls,
        tolerance: float = TOLERANCE,
        time_limit: float | None = None,
        progress: bool | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> "Options":
        """Check a user's options."""
        limit = math.inf if time_limit is None else checks.number("time_limit", time_limit, "s")
        return cls(
            tolerance=checks.fraction("tolerance", tolerance, positive=True),
            deadline=time.monotonic() + limit,
            progress=progress,
            solver=solver,
            solver_options={} if solver_options is None else solver_options,
        )

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, s; 0 once it has passed."""
        return max(self.deadline - time.monotonic(), 0.0)


class Finding(NamedTuple):
    """A method's best schedule, and its least bound if any. The rest is as in a `Solution`."""

    replayed: Replayed
    bound: Bound | None
    method: str
    attempts: tuple[Attempt, ...] = ()
    duals: Mapping[str, Any] = {}
    reason: str | None = None

    def gap(self, tolerance: float) -> float:
        """Return the gap that the two prove."""
        return gap_of(self.replayed, self.bound, tolerance)


class Verdict(NamedTuple):
    """Whether a problem's rules can hold.

    Attributes:
        evidence: A schedule that keeps them, a proof that none does, or neither. Where bits are
            due, a bound may be that proof.
        stretch: The first and the last frame on which a proof rests, if they are known. In a cycle
            it may run through the end of the horizon, and its first frame is then the later one.
        finding: The best schedule, if the verdict needed it.
    """

    evidence: Replayed | Refutation | Bound | None = None
    stretch: tuple[int, int] | None = None
    finding: Finding | None = None

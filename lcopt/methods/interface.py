"""What a caller asks of a method."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lcopt.results.solution import TOLERANCE, Solution


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked options of `lcopt.solve`, which documents them.

    Attributes:
        deadline: When to stop, on the clock of `time.monotonic`, s.
        without_rules: Solves for the same objective and start with no rules, by a quicker
            method; it returns None where there is none.
    """

    tolerance: float = TOLERANCE
    deadline: float = math.inf
    progress: bool | None = None
    solver: str | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    constraints: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    objective: Callable[..., Any] | None = None
    free_start: bool = False
    without_rules: Callable[[], Solution | None] = lambda: None

    @property
    def custom(self) -> bool:
        """Whether rules, an objective or a free start change the paper's problem."""
        return bool(self.constraints) or self.objective is not None or self.free_start

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, s; 0 once it has passed."""
        return max(self.deadline - time.monotonic(), 0.0)

"""`size`, and the checks on what it is asked."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcopt.check.problem import Problem
from lcopt.check.sizes import QUANTITIES, Goal
from lcopt.errors import InputError, UncertifiedWarning
from lcopt.progress import Line
from lcopt.results.size import Size
from lcopt.results.solution import Solution
from lcopt.sizing.search import least_size, left_out_of_the_proof
from lcopt.system import checks
from lcopt.system.harvest import as_trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets

if TYPE_CHECKING:
    from lcopt.sizing.for_policy import Online

#: The default width of the bracket, offline and for a policy, whose trials take far longer.
_TOLERANCE, _POLICY_TOLERANCE = 1e-4, 1e-2


def size(
    link: Link,
    harvest: Any,
    quantity: str = "capacity",
    *,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    bits: float | None = None,
    free_start: bool = False,
    tolerance: float | None = None,
    policy: str | Callable[..., Any] | None = None,
    missed: float = 0.0,
    history: Any = None,
    progress: bool | None = None,
) -> Size:
    """Find the least battery, harvest or time that carries the load and meets the rules.

    Args:
        link: The radio. Its initial level is cut to each capacity that is tried. From a scenario,
            a start in percent or in volts and a leakage current stay as they were typed.
        harvest: As for `solve`.
        quantity: "capacity", J; "harvest_scale", by which all of the harvest is multiplied; or
            "time", s from the start, which may end inside a frame.
        constraints: Rules by name, as for `solve`. Your own are slower, unless they are limits.
        bits: The expected bits that must be delivered in all.
        free_start: Whether the initial level may be chosen, as `rules.cyclic()` usually wants.
        tolerance: The width of the bracket as a share of its value; by default 1e-4, and 1e-2
            for a policy.
        policy: Size for a node that cannot see the future. Give a name such as "stationary" or
            "greedy", or a function of `(link, law)` that builds the policy for each size.
        missed: The share of the frames in which the policy may fall short of the load, the
            `min_rate` or the `reserve`.
        history: The harvest to which the policy's law is fitted; by default `harvest` itself.
        progress: Whether to show the bracket as it closes. By default it is shown in a long search
            on a terminal.

    Raises:
        InfeasibleError: No size is enough. The message says what fails at the greatest.
        SolverError: No size that was tried is enough, though one may be.

    Warns:
        UncertifiedWarning: The offline bracket is wider than the tolerance, or the schedule at
            its value is not proven to be the best.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), sleep_power=0.5)
        >>> sized = lcopt.size(link, [9.0, 0.0, 0.0, 0.0, 9.0], "capacity")
        >>> round(sized.value, 3), sized.stretch
        (1.5, (1, 3))
    """
    checks.choice("quantity", quantity, QUANTITIES)
    request = Request.of(
        link, harvest, constraints, bits, free_start, tolerance, policy, missed, history
    )
    with Line(progress) as line:
        found = request.least(quantity, request.case, line)
    if isinstance(solution := found.solution, Solution):
        if not found.certified:
            warnings.warn(found.reason or "", UncertifiedWarning, stacklevel=2)
        if not solution.certified:
            message = f"The size is enough, but its schedule has a gap of {solution.gap:.2g}."
            warnings.warn(message, UncertifiedWarning, stacklevel=2)
    return found


class Request(NamedTuple):
    """The checked arguments of `size`. `online` is None for the offline optimum."""

    case: Problem
    goal: Goal
    online: "Online | None"

    @classmethod
    def of(
        cls,
        link: Link,
        harvest: Any,
        constraints: Any,
        bits: float | None,
        free_start: bool,
        tolerance: float | None,
        policy: Any,
        missed: float,
        history: Any,
    ) -> "Request":
        """Check a user's arguments."""
        case = Problem.of(link, harvest, constraints, None, free_start)
        goal = Goal.of(bits, tolerance, _TOLERANCE if policy is None else _POLICY_TOLERANCE)
        missed = checks.fraction("missed", missed)
        if policy is None:
            if missed or history is not None:
                raise InputError(
                    "missed and history describe a policy, and the offline optimum misses no "
                    "frame; add a policy, such as 'stationary'."
                )
            return cls(case, goal, None)
        from lcopt.sizing.for_policy import Online

        if not (history is None or isinstance(history, Packets)):
            history = as_trace(history, float(np.median(case.horizon.length)))
        return cls(case, goal, Online(policy, missed, history))

    def least(self, quantity: str, case: Problem, line: Line) -> Size:
        """Return the least size of `quantity` for `case`."""
        if self.online is None:
            found, left_out = least_size(quantity, case, self.goal, line)
            if left_out and found.certified:  # Otherwise its reason says so.
                warnings.warn(left_out_of_the_proof(left_out), stacklevel=3)
            return found
        from lcopt.sizing.for_policy import check_online, least_size_for_policy

        check_online(quantity, case, self.online)
        return least_size_for_policy(quantity, case, self.goal, self.online, line)

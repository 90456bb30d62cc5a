"""Judge one problem: a replayed schedule shows that it can be met, and a bound that it cannot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from lcopt import dispatch
from lcopt.check.claims import TOLERANCE
from lcopt.check.limits import can_lower, lower_rules
from lcopt.check.survival import check_alive
from lcopt.errors import InfeasibleError, InputError, SolverError
from lcopt.kernels.instance import Instance
from lcopt.methods.fast import memory
from lcopt.methods.fast import method as fast
from lcopt.methods.interface import Options
from lcopt.results.solution import Solution

if TYPE_CHECKING:
    from lcopt.online.simulator import Run

#: The gaps to solve to, in turn, while the bits that are due lie between a schedule and its bound.
_TOLERANCES = (TOLERANCE, 1e-9)


class Case(NamedTuple):
    """A problem at one size, or one that is easier than those at a whole range of sizes."""

    instance: Instance
    rules: Mapping[str, Any]
    free_start: bool

    @property
    def compiled(self) -> bool:
        """Whether the fast method takes it."""
        return all(map(can_lower, self.rules.values())) and fast.refusal(self.instance) is None

    def solve(self, tolerance: float = TOLERANCE) -> Solution:
        """Return the schedule with the most bits."""
        method = "fast" if self.compiled else "auto"
        return dispatch.solve(self.instance, method, self.options(tolerance))

    def options(self, tolerance: float = TOLERANCE) -> Options:
        """Return the options of a quiet solve."""
        return Options(
            tolerance=tolerance, progress=False, constraints=self.rules, free_start=self.free_start
        )


class Verdict(NamedTuple):
    """What is known about one case.

    Attributes:
        enough: True on a replayed schedule, False on a proof, and None if there is neither.
        stretch: The first and the last frame on which a proof rests, if they are known.
        walked: Whether the proof reads no harvest outside `stretch`.
        solution: The best schedule, or the policy's run, if the verdict needed one.
    """

    enough: bool | None
    stretch: tuple[int, int] | None = None
    walked: bool = False
    solution: "Solution | Run | None" = None


def judge(case: Case, bits: float, *, proof_only: bool = False) -> Verdict:
    """Return whether `case` can keep its rules and deliver `bits`.

    With `proof_only`, no time is spent on showing that it can.
    """
    verdict = _by_walk(case) if case.compiled else _by_conic_bound(case)
    if verdict.enough is False or (not bits and (proof_only or case.compiled)):
        return verdict
    if case.compiled and verdict.enough is None:
        return verdict
    for tolerance in _TOLERANCES:
        try:
            solution = case.solve(tolerance)
        except InfeasibleError:
            return Verdict(False)
        except SolverError:
            break
        except InputError:
            if case.free_start and case.instance.link.battery.capacity == float("inf"):
                break  # An endless start may have no best schedule.
            raise
        if solution.bits >= bits:
            return Verdict(True, solution=solution)
        if solution.upper_bound < bits:
            return Verdict(False, (0, case.instance.frames - 1), solution=solution)
    return Verdict(None)


def _by_walk(case: Case) -> Verdict:
    instance = case.instance
    memory.check_fits(instance)
    fast.warm_up(sequential=not instance.interleaved, limited=True)
    from lcopt.methods.fast.oracle import decide

    return Verdict(*decide(instance, lower_rules(instance, case.rules, None, case.free_start)))


def _by_conic_bound(case: Case) -> Verdict:
    """Look for a proof that the rules conflict, but not for how far each would have to give."""
    from lcopt.check.rule_set import RuleSet
    from lcopt.methods.convex.conflict import proves_conflict
    from lcopt.methods.convex.program import check_size

    check_size(case.instance)
    rules = RuleSet.of(case.instance, case.rules, None, case.free_start)
    rules.check_constants()
    try:
        check_alive(case.instance, free_start=case.free_start)
    except InfeasibleError:
        return Verdict(False)
    return Verdict(False if proves_conflict(rules, case.options()) else None)

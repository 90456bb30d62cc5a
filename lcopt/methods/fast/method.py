"""The fast method's front door. numba is imported only once a solve begins."""

import dataclasses
import math
import time
from typing import Any

from lcopt.check.claims import Replayed
from lcopt.check.problem import Problem
from lcopt.compiler import cache
from lcopt.errors import SolverError, UnsupportedError
from lcopt.methods.fast.watch import check_fits
from lcopt.methods.interface import TOLERANCES_TO_DECIDE, Finding, Options, Verdict
from lcopt.rules import min_rate
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import Link, losses_of, snr_gap_of


def refusal(link: Link) -> str | None:
    """Return why the kernels cannot take this link, or None if they can."""
    for kind, part, form in (
        ("loss model", link.battery.losses, losses_of(link).shipped),
        ("rate function", link.rate_function, snr_gap_of(link)),
    ):
        if form is None:
            return f"The fast method is not compiled for the {kind} {type(part).__name__}."
    return None


def solve(problem: Problem, options: Options) -> Finding:
    """Solve a problem whose rules are limits, or are kept by the best schedule under those."""
    horizon = problem.horizon
    if reason := refusal(horizon.link):
        raise UnsupportedError(f"{reason} Use method='cvxpy'.")
    check_fits(horizon)
    started = time.monotonic()
    # Few solves need the repair, so it is compiled ahead only where a time limit could suffer.
    sequential = not horizon.interleaved and options.deadline < math.inf
    warm_up(sequential=sequential, limited=problem.custom or problem.physics.has_load)
    from lcopt.methods.fast import engine

    # The compiler cannot be stopped, and must not use up the time that was meant for the search.
    deadline = options.deadline + (time.monotonic() - started)
    return engine.run(problem, dataclasses.replace(options, deadline=deadline))


def decide(problem: Problem, options: Options, bits: float = 0.0) -> Verdict:
    """Return whether the rules can hold while `bits` are delivered, if their limits tell."""
    check_fits(problem.horizon)
    warm_up(sequential=not problem.horizon.interleaved, limited=True)
    from lcopt.methods.fast import engine

    verdict = engine.decide(problem, options)
    if not (bits and isinstance(verdict.evidence, Replayed)):
        return verdict
    for tolerance in TOLERANCES_TO_DECIDE:
        try:
            finding = engine.run(problem, dataclasses.replace(options, tolerance=tolerance))
        except (SolverError, UnsupportedError):  # An endless start may have no best schedule.
            break
        if finding.replayed.bits >= bits:
            return Verdict(finding.replayed, finding=finding)
        if finding.bound and finding.bound.value < bits:
            return Verdict(finding.bound, (0, problem.horizon.frames - 1))
    return Verdict()


def warm_up(*, sequential: bool = True, limited: bool = True) -> None:
    """Compile the kernels of a kind of solve, unless that has been done, by making a tiny one."""
    kind = "ready" + "-sequential" * sequential + "-limited" * limited
    if cache.is_warm(kind):
        return
    from lcopt.methods.fast.engine import run

    timing: Any = "sequential" if sequential else "interleaved"
    link = Link(Channel([1.0], [1.0]), Battery(capacity=1e-4), circuit_power=0.01, timing=timing)
    rules = {"rate": min_rate(2000.0)} if limited else {}
    run(Problem.of(link, [0.005], rules), Options(progress=False))
    cache.mark_warm(kind)

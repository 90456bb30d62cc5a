"""A user's own rules, with the proof, against a lean hand-written model under Clarabel.

    python -m benchmarks.own_rules [--quick] [CASE ...]

The node is the regulated solar sensor, and the year is Greensboro's, which pvlib ships. Times are
CPU times with the fast method compiled. Those of the peer include building its model.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import lcopt
from benchmarks import plain_model
from lcopt.check.problem import Problem
from lcopt.kernels.instance import Instance
from tests.online.regulated import LIMITS, NODE, year


class Case(NamedTuple):
    """Rules and an objective, as functions of a view and of what one bit counts for in it.

    If `ready` is given, lcopt gets that ready-made rule in the place of `rule`.
    """

    method: str
    rule: Callable[[Any, float], Any] | None
    objective: Callable[[Any, float], Any] | None = None
    frames: int = 8760
    ready: Any = None


def queue(v: Any, bit: float) -> list[Any]:
    """A million bits arrive in each frame, and wait at most 12 frames."""
    sent, arrived = cp.cumsum(v.frame_bits), 1e6 * bit * np.arange(1, v.frames + 1)
    return [sent <= arrived, sent[12:] >= arrived[:-12]]


def looped(v: Any, bit: float) -> Any:
    """Each frame's bits, less a square and a hinge."""
    return sum(
        v.frame_bits[k]
        - 1e3 * bit * cp.square(v.level[k + 1] - 10)
        - 1e6 * bit * cp.pos(v.radiated_energy[k] - 0.1)
        for k in range(v.frames)
    )


CASES = {
    "midnight": Case("auto", lambda v, _: v.level[:-1:24] >= 8),
    "cycle": Case("auto", lambda v, bit: [v.frame_bits >= 1e5 * bit, v.level[-1] >= v.level[0]]),
    "ramp": Case("cvxpy", lambda v, bit: cp.abs(cp.diff(v.frame_bits)) <= 2e5 * bit),
    "queue": Case("cvxpy", queue),
    "arrivals": Case(
        "cvxpy", queue, ready=lcopt.rules.data_arrivals(1e6, deadline=12, count="expected")
    ),
    "loop": Case("cvxpy", None, looped, 48),
    "quota": Case("auto", lambda v, bit: v.frame_bits.sum() >= 1e10 * bit, frames=1000),
    "daily quota": Case(
        "auto",
        lambda v, bit: v.frame_bits.reshape((-1, 24), order="C").sum(axis=1) >= 4e7 * bit,
        frames=1008,
    ),
}


def by_lcopt(case: Case, harvest: lcopt.Trace) -> str:
    """Solve, and say how it ended."""
    own = {"own": case.ready or (lambda v: case.rule(v, 1.0))} if case.rule else {}
    goal = case.objective and (lambda v: case.objective(v, 1.0))
    try:
        found = lcopt.solve(NODE, harvest, case.method, constraints=LIMITS | own, objective=goal)
    except lcopt.InfeasibleError as error:
        return str(error)
    assert found.certified
    return f"{found.objective:.7g} by {', '.join(x.name for x in found.attempts)}"


def by_peer(case: Case, harvest: lcopt.Trace) -> str:
    """Build the lean model and solve it, and say how it ended."""
    given = Problem.of(NODE, harvest, LIMITS)
    problem, _, view = plain_model.build(Instance.on(given.horizon), given.limits)
    rule = case.rule(view, view.bit) if case.rule else []
    goal = cp.Maximize(case.objective(view, view.bit)) if case.objective else problem.objective
    problem = cp.Problem(goal, problem.constraints + (rule if isinstance(rule, list) else [rule]))
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return "failed"
    return f"{problem.value / view.bit:.7g}, {problem.status}"


def timed(run: Callable[..., str], *arguments: Any) -> tuple[float, str]:
    """Return the least CPU time of `run`, s, in as many calls as fit in 2 s, and its result."""
    times = list[float]()
    while sum(times) < 2:
        start = time.process_time()
        result = run(*arguments)
        times.append(time.process_time() - start)
    return min(times), result


def main() -> None:
    """Print both times and their ratio for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="at most six weeks")
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    args = parser.parse_args()
    lcopt.solve(NODE, whole := year(), "fast", constraints=LIMITS)
    for name in args.cases:
        case = CASES[name]
        frames = min(case.frames, 1008) if args.quick else case.frames
        harvest = lcopt.Trace(whole.power[:frames], whole.step, whole.start)
        (ours, ended), (theirs, peer) = (timed(run, case, harvest) for run in (by_lcopt, by_peer))
        print(f"{name}: {ours:.3g} s, peer {theirs:.3g} s, ratio {ours / theirs:.3g}")
        print(f"  lcopt: {ended}\n  peer: {peer}", flush=True)


if __name__ == "__main__":
    main()

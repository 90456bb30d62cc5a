"""The cvxpy method on a year of sunlight: against one bare solve, and under rules.

    python -m benchmarks.convex_solar [--quick]

The year is Greensboro's, which pvlib ships. The bare solve is the first attempt's program and
solver, with no rounding and no proof. Times are CPU times. Memory is the peak of this process.
"""

import argparse
import resource
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import lcopt
from benchmarks.greensboro import NODE
from lcopt import rules
from lcopt.convex import solvers
from lcopt.convex.program import Program
from lcopt.results.options import Options
from lcopt.system.instance import Instance


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """Return what `run` does, and its CPU time, s."""
    start = time.process_time()
    return run(), time.process_time() - start


def main() -> None:
    """Print the times, their ratios and the peak memory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one week")
    quick = parser.parse_args().quick
    path = files("pvlib") / "data" / "723170TYA.CSV"
    harvest = lcopt.read_harvest(str(path), area=1e-3, efficiency=0.15).power[
        : 168 if quick else None
    ]

    plain, seconds = timed(lambda: lcopt.solve(NODE, harvest, "cvxpy"))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    solver, instance = plain.attempts[0].name, Instance.of(NODE, harvest)
    _, bare = timed(lambda: solvers.run(Program(instance).problem(), solver, Options()))
    print(f"{plain}\n  {seconds:.1f} s, {megabytes:.0f} MB")
    print(f"  {seconds / bare:.2f} times one bare build and solve by {solver} ({bare:.1f} s)")

    constraints = {"cyclic": rules.cyclic(), "duty": rules.duty_cycle(0.1)}
    ruled, longer = timed(
        lambda: lcopt.solve(NODE, harvest, constraints=constraints, free_start=True)
    )
    print(f"{ruled}\n  {longer:.1f} s, {longer / seconds:.2f} times as long as without the rules")


if __name__ == "__main__":
    main()

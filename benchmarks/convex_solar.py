"""The cvxpy method on hourly sunlight: a year without rules, and LTM against LSC under a rule.

    python -m benchmarks.convex_solar [--quick]

The year is Greensboro's, which pvlib ships. Times are CPU times, with the proof included and the
fast method compiled. Memory is the peak of this process.
"""

import argparse
import dataclasses
import resource
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import lcopt
from benchmarks.greensboro import NODE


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
    print(f"{plain}\n  {seconds:.1f} s, {megabytes:.0f} MB")

    own = {"duty": lambda v: v.on_time <= 0.3 * v.frame_length}
    for timing in ("interleaved", "sequential"):
        times = {}
        for strategy in ("lsc", "ltm"):
            link = dataclasses.replace(NODE, strategy=strategy, timing=timing)
            lcopt.solve(link, harvest[:1000], "fast")
            solution, times[strategy] = timed(
                partial(lcopt.solve, link, harvest[:1000], "cvxpy", constraints=own)
            )
            assert solution.certified
        print(
            f"{len(solution.harvest):,} {timing} frames under a rule: LSC {times['lsc']:.2f} s, "
            f"LTM {times['ltm']:.2f} s, {times['ltm'] / times['lsc']:.1f} times as long"
        )


if __name__ == "__main__":
    main()

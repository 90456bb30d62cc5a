"""What rules, real physics and a small battery cost the fast method, as ratios within this run.

Each time is the processor time of the quickest of a few warm calls of `lcopt.solve`, with the
proof, the duals and the rules' cost. The peer is one build and solve of the model in
plain_model.py by Clarabel at its defaults. Memory is the peak of what a solve allocates.
"""

import argparse
import contextlib
import math
import time
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lcopt
from benchmarks import long_horizons, plain_model
from lcopt.check.limits import limits_of
from lcopt.kernels.instance import Instance

CAPACITIES = (100, 30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0)


def seconds(link: lcopt.Link, harvest: Any, rules: Any = None, calls: int = 5) -> float:
    """Return the time of a certified solve, or of a proof that there is no schedule."""
    times = []
    for _ in range(calls):
        started = time.process_time()
        with contextlib.suppress(lcopt.InfeasibleError):
            if not lcopt.solve(link, harvest, "fast", constraints=rules, progress=False).certified:
                raise SystemExit(f"Not certified: {link}")
        times.append(time.process_time() - started)
    return min(times)


def megabytes(link: lcopt.Link, harvest: Any, rules: Any = None) -> float:
    """Return the most that a solve holds at once."""
    tracemalloc.start()
    lcopt.solve(link, harvest, "fast", constraints=rules, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def against_peer(name: str, link: lcopt.Link, harvest: Any, rules: Any = None) -> None:
    """Print the fast method's time, the peer's, and their ratio."""
    import cvxpy as cp

    own, instance = seconds(link, harvest, rules, 25), Instance.of(link, harvest)
    started = time.process_time()
    problem = plain_model.build(instance, limits_of(instance, rules or {})).problem
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        problem.solve(solver="CLARABEL")
    peer, own = time.process_time() - started, min(own, seconds(link, harvest, rules, 25))
    print(f"{name}: {1e3 * own:.1f} ms; peer {peer:.1f} s ({problem.status}); {peer / own:,.0f} x")


def peers(quick: bool, _: np.ndarray) -> None:
    """The paper's setting and a regulated node, against the peer."""
    against_peer(
        "The paper's setting", *long_horizons.paper_instance("lsc", 50 if quick else 10_000)
    )
    link, year, rules = long_horizons.regulated_node()
    harvest = year.power[: 24 if quick else None]
    rules["rate"] = lcopt.rules.min_rate(100.0)
    against_peer("A regulated node with a least rate", link, harvest, rules)
    empty = replace(link, battery=replace(link.battery, initial=0.0))
    against_peer("The same with an empty battery", empty, harvest, rules)
    against_peer("Empty, with no load", replace(empty, sleep_power=0.0), harvest, rules)


def long_runs(quick: bool, sunlight: np.ndarray) -> None:
    """A million interleaved frames with and without real physics, and with rules."""
    frames = 2_000 if quick else 1_000_000
    gain = np.random.default_rng(1).lognormal(0, 0.5, frames)
    rules = {
        "peak": lcopt.rules.peak_power(0.025),
        "duty": lcopt.rules.duty_cycle(0.1),
        "reserve": lcopt.rules.reserve(20.0),
        "rate": lcopt.rules.min_rate(100.0),
    }
    for strategy in ("lsc", "ltm"):
        link, harvest = long_horizons.solar_instance(strategy, frames, sunlight)
        battery = replace(link.battery, initial=250.0)
        link = replace(link, timing="interleaved", battery=battery)
        leaky, halving = (replace(battery, leakage=rate) for rate in (1e-6, math.log(2) / 60))
        cases = {
            "physics": (replace(link, path_gain=gain, sleep_power=5e-5, battery=leaky), harvest),
            "a leak that halves": (replace(link, path_gain=gain, battery=halving), harvest),
            "four rules": (link, harvest, rules),
        }
        time_plain, memory_plain = seconds(link, harvest, calls=3), megabytes(link, harvest)
        print(f"{strategy}, {frames:,} frames: {time_plain:.2f} s, {memory_plain:.0f} MB")
        for name, case in cases.items():
            taken, memory = seconds(*case, calls=2), megabytes(*case)
            print(f"  with {name}: {taken / time_plain:.1f} x, {memory:.0f} MB")


def capacities(quick: bool, sunlight: np.ndarray) -> None:
    """A month of minutes under sequential timing, as the battery shrinks from 500 J."""
    for strategy in ("lsc", "ltm"):
        link, harvest = long_horizons.solar_instance(strategy, 1_440 if quick else 44_640, sunlight)
        ratios = []
        for capacity in CAPACITIES:
            small = replace(link, battery=replace(link.battery, capacity=capacity))
            ratio = seconds(small, harvest, calls=3) / seconds(link, harvest, calls=3)
            ratios.append(f"{capacity:g} J {ratio:.1f}")
        print(f"{strategy}, against {1e3 * seconds(link, harvest):.0f} ms: {', '.join(ratios)}")


def main() -> None:
    """Run the parts that are asked for."""
    parts = {part.__name__: part for part in (peers, long_runs, capacities)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    parser.add_argument("--sunlight", type=Path, help="a weather file (default: pvlib's sample)")
    parser.add_argument("--quick", action="store_true", help="short horizons only")
    args = parser.parse_args()
    sunlight = long_horizons.minutes_of_sunlight(args.sunlight)
    for name in args.parts:
        parts[name](args.quick, sunlight)


if __name__ == "__main__":
    main()

"""The cost of the optimal online policy, against cvxpy, and the accuracy of its parts.

python -m benchmarks.online [--quick] [--instances N]
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from pathlib import Path

import lcopt
from lcopt.studies.figures import FRAMES, LAW, paper_link
from tests.instances import random_instance

RESULTS = Path(__file__).parent / "results"


def seconds(work: Callable[[], object]) -> float:
    """Return the processor time that `work` takes."""
    started = time.process_time()
    work()
    return time.process_time() - started


def speed(link: lcopt.Link, traces: int, solves: int) -> dict[str, float]:
    """Time building `Optimal` and running it on `traces` traces, and `solves` cvxpy solves."""
    trace = LAW.sample(FRAMES)

    def online(count: int) -> None:
        policy = lcopt.policies.Optimal(link, LAW, FRAMES)
        lcopt.monte_carlo(link, {"optimal": policy}, LAW, FRAMES, traces=count, offline=False)

    online(2)
    lcopt.solve(link, trace, "cvxpy")
    ours = seconds(lambda: online(traces))
    theirs = seconds(lambda: [lcopt.solve(link, trace, "cvxpy") for _ in range(solves)])
    return {"online_seconds": ours, "cvxpy_seconds": theirs, "ratio": ours / theirs}


def grid_error(link: lcopt.Link) -> dict[str, float]:
    """Return the proven error of `Optimal`, and that measured against a 100 times finer table."""
    usual = lcopt.policies.Optimal(link, LAW, FRAMES)
    fine = lcopt.policies.Optimal(link, LAW, FRAMES, tolerance=1e-7)
    return {"proven": usual.grid_error, "measured": 1 - usual.expected_bits / fine.expected_bits}


def shortfalls(instances: int) -> dict[str, float]:
    """Return the most that `Greedy` and `MeanValue` fall short of the closed forms, relatively."""
    worst = {"one_frame": 0.0, "two_frames": 0.0}
    for seed in range(instances):
        link, harvest = random_instance(seed, most_frames=2, any_losses=bool(seed % 2))
        each = [lcopt.policies.Greedy(link)]
        if len(harvest) == 2:
            each.insert(
                0, lcopt.policies.MeanValue(link, lcopt.HarvestDistribution(harvest[1:]), 1)
            )
        bits = lcopt.simulate(link, lambda seen, each=each: each[seen.frame](seen), harvest).bits
        best = lcopt.solve(link, harvest, "closed-form").bits
        kind = "one_frame" if len(harvest) == 1 else "two_frames"
        worst[kind] = max(worst[kind], 1 - bits / best if best else 0.0)
    return worst


def main() -> None:
    """Print the figures, and keep them in results/online.json."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--instances", type=int)
    args = parser.parse_args()
    traces, solves = (100, 10) if args.quick else (1000, 100)
    results: dict[str, dict[str, float]] = {}
    for strategy in ("lsc", "ltm"):
        for capacity in (0.03,) if args.quick else (0.03, math.inf):
            link, name = paper_link(strategy, capacity=capacity), f"{strategy}, {capacity} J"
            results[name] = speed(link, traces, solves) | grid_error(link)
    results["shortfall"] = shortfalls(args.instances or (40 if args.quick else 4000))
    for name, row in results.items():
        print(f"{name:<12}", "  ".join(f"{key} {value:.3g}" for key, value in row.items()))
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "online.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()

"""The printed algorithms, the corrected closed form and cvxpy's solvers, side by side.

    python -m benchmarks.closed_form [--quick]

Times are CPU times, the least of a few runs, each on a link that has nothing cached. The
corrected method and cvxpy include their proof. cvxpy's time is split into the solver's own and
the rest, which is nearly all spent building the program. An error is the share of the optimum
that a schedule misses. Every row goes to benchmarks/results/closed_form.csv.
"""

import argparse
import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import lcopt
from lcopt import paper

RESULTS = Path(__file__).parent / "results"
SOLVERS = ("CLARABEL", "ECOS", "SCS")
STATES = (2, 5, 10, 20, 50, 100, 200)

#: Resistance in Ω, circuit power in W and capacity in J.
REGIMES = {
    "ideal": (0.0, 0.0, math.inf),
    "circuit": (0.0, 0.01, math.inf),
    "resistive": (5.0, 0.01, math.inf),
    "30 mJ": (5.0, 0.01, 0.03),
    "1 mJ": (5.0, 0.01, 0.001),
}

#: By K: a frame that bursts and one that is full, W.
HARVESTS = {1: ([0.012], [0.05]), 2: ([0.01, 0.012], [0.1, 0.02])}

#: The paper's algorithm, for the ideal regime and for the others, and its stated growth in N.
PRINTED = {
    ("ltm", 1): (paper.theorem_2, paper.algorithm_1, "N²"),
    ("ltm", 2): (paper.algorithm_2, paper.algorithm_2, "polynomial"),
    ("lsc", 1): (paper.theorem_4, paper.theorem_5, "N"),
    ("lsc", 2): (paper.lemma_7, paper.algorithm_3, "N"),
}

_CASE = ["strategy", "frames", "regime", "harvest", "states"]


def timed(run: Callable[..., Any], link: lcopt.Link, harvest: list[float], runs: int) -> tuple:
    """Return the answer, the least CPU time, s, and the part of it in a conic solver."""
    original, inside, best = SolvingChain.solve_via_data, [0.0], (math.inf, 0.0)

    def clocked(*args: Any, **kwargs: Any) -> Any:
        start = time.process_time()
        try:
            return original(*args, **kwargs)
        finally:
            inside[0] += time.process_time() - start

    with mock.patch.object(SolvingChain, "solve_via_data", clocked):
        for _ in range(runs):
            channel = lcopt.Channel(link.channel.gains, link.channel.probabilities)
            fresh, inside[0] = dataclasses.replace(link, channel=channel), 0.0
            start = time.process_time()
            answer = run(fresh, harvest)
            best = min(best, (time.process_time() - start, inside[0]))
            if best[0] > 0.2:
                break
    return answer, *best


def measure(link: lcopt.Link, harvest: list[float], ideal: bool) -> Iterator[dict[str, Any]]:
    """Yield a row for each contender on one instance."""
    optimum = lcopt.solve(link, harvest, "closed-form")
    contenders = {
        "printed": (PRINTED[link.strategy, len(harvest)][0 if ideal else 1], 5),
        "corrected": (partial(lcopt.solve, method="closed-form"), 15),
        **{s: (partial(lcopt.solve, method="cvxpy", solver=s), 3) for s in SOLVERS},
    }
    for name, (run, runs) in contenders.items():
        try:
            answer, seconds, solving = timed(run, link, harvest, runs)
        except (lcopt.UnsupportedError, lcopt.SolverError):
            yield {"method": name, "outcome": "no answer"}
            continue
        report = lcopt.verify(link, harvest, getattr(answer, "schedule", answer), optimum.prices)
        yield {
            "method": name,
            "outcome": "feasible" if report.feasible else "infeasible",
            "ms": 1e3 * seconds,
            "build_ms": 1e3 * (seconds - solving) if solving else math.nan,
            "solve_ms": 1e3 * solving if solving else math.nan,
            "error": max(report.gap, 0.0) if report.feasible else math.nan,
        }


def run_all(states: tuple[int, ...], regimes: list[str]) -> pd.DataFrame:
    """Return every measurement, on the paper's Rayleigh channel."""
    rows = []
    for (strategy, frames), regime, n in itertools.product(PRINTED, regimes, states):
        resistance, circuit_power, capacity = REGIMES[regime]
        link = lcopt.Link(
            lcopt.Channel.gamma(1, n, edge="upper"),
            lcopt.Battery(capacity, losses=lcopt.Resistive(resistance, 1.5)),
            strategy,
            circuit_power=circuit_power,
        )
        for harvest in HARVESTS[frames]:
            case = dict(zip(_CASE, (strategy, frames, regime, str(harvest), n), strict=True))
            rows += [case | row for row in measure(link, harvest, regime == "ideal")]
    return pd.DataFrame(rows)


def report(table: pd.DataFrame) -> None:
    """Print times and errors, the speed-up at N = 10, and the growth in N."""
    by = table.groupby(["strategy", "frames", "states", "method"], sort=False)
    summary = by[["ms", "build_ms", "solve_ms"]].mean()
    summary["worst_error"] = by["error"].max()
    for outcome in ("infeasible", "no answer"):
        summary[outcome] = by["outcome"].agg(lambda found, x=outcome: (found == x).sum())
    print("Mean time and worst error, over the regimes and harvests")
    print(summary.to_string(float_format="{:.3g}".format, na_rep="-"))

    print("\nWorst error by regime")
    errors = table.pivot_table("error", "regime", "method", aggfunc="max", sort=False)
    print(errors.to_string(float_format="{:.2g}".format))

    times = table.pivot(index=_CASE, columns="method", values="ms")
    speedup = (times[list(SOLVERS)].min(axis=1) / times["corrected"]).xs(10, level="states")
    print("\nAt N = 10, the time of cvxpy's quickest solver over the corrected method's")
    print(speedup.groupby(["strategy", "frames"]).agg(["min", "median"]).round(1).to_string())

    low, high = sorted(set(table["states"]))[-2:]
    means = summary["ms"].unstack("states")
    growth = (np.log(means[high] / means[low]) / math.log(high / low)).unstack("method").round(2)
    growth["paper"] = [PRINTED[key][2] for key in growth.index]
    print(f"\nThe exponent of N in the time, from N = {low} to {high}")
    print(growth.to_string())


def main() -> None:
    """Measure, save and print."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="N = 2 and 10, in one regime")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", lcopt.UncertifiedWarning)  # The error is beside each time.
    table = run_all((2, 10), ["30 mJ"]) if quick else run_all(STATES, list(REGIMES))
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / "closed_form.csv", index=False)
    report(table)


if __name__ == "__main__":
    main()

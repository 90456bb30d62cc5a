"""The fast method against cvxpy with Clarabel, ECOS and SCS, from 10 frames to a million.

Every figure comes from a fresh process, after one small solve has warmed it up. The fast
method's time is all of `lcopt.solve`, proof included. A peer's is one build and solve, at its
default tolerances, of the model in plain_model.py.
Its answer is rounded and proven afterwards, off the clock. Memory is the process's peak.
"""

import argparse
import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import lcopt
from benchmarks.long_horizons import minutes_of_sunlight, paper_instance, solar_instance
from lcopt.check.claims import TOLERANCE
from lcopt.kernels.instance import Instance

RESULTS = Path(__file__).parent / "results"
PEERS = ("CLARABEL", "ECOS", "SCS")
SIZES = (10, 100, 1_000, 10_000, 44_640, 100_000, 1_000_000)
Row = dict[str, Any]


def _by_fast(link: lcopt.Link, harvest: np.ndarray) -> Row:
    times: list[float] = []
    while len(times) < 3 or (sum(times) < 1 and len(times) < 25):
        started = time.perf_counter()
        solution = lcopt.solve(link, harvest, "fast", progress=False)
        times.append(time.perf_counter() - started)
        row = {"gap": solution.gap, "iterations": sum(a.iterations or 0 for a in solution.attempts)}
        del solution
    return {"seconds": statistics.median(times), "status": "finished", **row}


def _by_peer(link: lcopt.Link, harvest: np.ndarray, solver: str) -> Row:
    import cvxpy as cp

    from benchmarks import plain_model

    started = time.perf_counter()
    problem, proven_gap, _ = plain_model.build(Instance.of(link, harvest))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        problem.solve(solver=solver)
    row = {"seconds": time.perf_counter() - started, "status": problem.status or "failed"}
    iterations = problem.solver_stats.num_iters if problem.solver_stats else None
    return {**row, "gap": proven_gap(), "iterations": iterations}


def measure(cell: Row) -> Row:
    """Measure one method on one instance, in this process."""

    def run(frames: int) -> Row:
        if cell["harvest"] == "paper":
            link, harvest = paper_instance(cell["strategy"], frames)
        else:
            link, harvest = solar_instance(cell["strategy"], frames, np.load(cell["sunlight"]))
        fast = cell["method"] == "fast"
        return _by_fast(link, harvest) if fast else _by_peer(link, harvest, cell["method"])

    run(10)
    before = psutil.Process().memory_info().rss
    row = run(cell["frames"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {**row, "peak_mb": peak / 1e6, "added_mb": max(peak - before, 0) / 1e6}


def _in_fresh_process(cell: Row, limit: float) -> Row:
    command = [sys.executable, "-m", "benchmarks.fast", "--cell", json.dumps(cell)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return {"status": f"over {limit:g} s"}
    except subprocess.CalledProcessError as error:
        return {"status": f"crashed: {error.stderr.strip()[-200:]}"}
    return json.loads(done.stdout.splitlines()[-1])


def start_up() -> dict[str, float]:
    """Return the seconds from starting Python to a first answer, with no cache and with one."""
    code = "import lcopt as l; l.solve(l.Link(l.Channel([1], [1])), [1, 0, 2], 'fast')"
    seconds = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "cached"):
            started = time.perf_counter()
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], check=True, env=environment)
            seconds[name] = round(time.perf_counter() - started, 2)
    return seconds


def compare(sizes: list[int], peers: list[str], sunlight: Path, limit: float) -> pd.DataFrame:
    """Measure every method at every size. A peer stops where it would pass the time limit."""
    rows = []
    for harvest in ("paper", "sunlight"):
        for strategy in ("lsc", "ltm"):
            for method in ("fast", *peers):
                frame_seconds = 0.0
                for frames in sizes:
                    if method != "fast" and frames > 1000 and frame_seconds * frames > limit:
                        break
                    cell = {"harvest": harvest, "strategy": strategy, "method": method}
                    cell["frames"] = frames
                    found = _in_fresh_process({**cell, "sunlight": str(sunlight)}, limit)
                    rows.append(cell | found)
                    print(rows[-1], file=sys.stderr, flush=True)
                    frame_seconds = found.get("seconds", limit) / frames
    table = pd.DataFrame(rows)
    keys = ["harvest", "strategy", "frames"]
    fast = table[table.method == "fast"].set_index(keys).seconds.rename("fast")
    return table.assign(times_fast=table.seconds / table.join(fast, on=keys).fast)


def plot(table: pd.DataFrame, path: Path) -> None:
    """Draw time and proven gap against the horizon."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.5), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey="row")
    for (top, bottom), (name, panel) in zip(
        axes.T, table.groupby(["harvest", "strategy"]), strict=True
    ):
        for method, line in panel.groupby("method", sort=False):
            top.loglog(line.frames, line.seconds, "o-", label=method)
            bottom.loglog(line.frames, line.gap.clip(1e-14, 1), "o-")
        bottom.axhline(TOLERANCE, color="grey", linestyle=":")
        top.set_title(f"{name[1].upper()}, {name[0]}")
        bottom.set_xlabel("frames")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    axes[0, 0].set_ylabel("time (s)")
    axes[1, 0].set_ylabel("proven gap")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the comparison, and write fast.csv and fast.png into benchmarks/results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sunlight", type=Path, help="a weather file (default: pvlib's sample)")
    parser.add_argument("--frames", type=int, nargs="+", default=SIZES)
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each measurement")
    parser.add_argument("--quick", action="store_true", help="100 frames and one peer only")
    parser.add_argument("--cell", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.cell:
        print(json.dumps(measure(json.loads(args.cell))))
        return
    if args.quick:
        args.frames, args.peers = [100], PEERS[:1]

    RESULTS.mkdir(exist_ok=True)
    np.save(RESULTS / "sunlight.npy", minutes_of_sunlight(args.sunlight))
    table = compare(args.frames, args.peers, RESULTS / "sunlight.npy", args.limit)
    table.to_csv(RESULTS / "fast.csv", index=False)
    plot(table, RESULTS / "fast.png")
    print(table.to_string(index=False, float_format="{:.3g}".format))
    if not args.quick:
        print("Seconds to a first answer:", start_up())


if __name__ == "__main__":
    main()

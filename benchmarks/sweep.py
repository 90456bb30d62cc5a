"""Run one sweep in every way, check that the tables are equal, and time two workers against one.

    python -m benchmarks.sweep [POINTS] [--quick]

The times include starting the workers. The Dask cluster listens on loopback only.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import lcopt
from tests.instances import paper_link

ROOT = Path(__file__).parents[1]
TARGET = 1.6
FRAMES = 30_000


def run(points: int, **how: Any) -> pd.DataFrame:
    """Sweep the paper's link over `points` points, a multiple of 20."""
    return lcopt.sweep(
        paper_link(),
        lcopt.HarvestDistribution([0.0, 0.05, 0.1]),
        {
            "capacity": np.geomspace(1e-3, 1.0, points // 20),
            "resistance": [1.0, 5.0],
            "strategy": ["lsc", "ltm"],
        },
        **{"seeds": 5, "frames": FRAMES, "progress": False} | how,
    )


@contextmanager
def loopback_cluster(workers: int = 2) -> Iterator[Any]:
    """Yield a client of a real Dask cluster that has no dashboard and binds only 127.0.0.1."""
    import distributed

    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",  # Older Dask would serve on every interface.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def workers_of(process: psutil.Process) -> list[psutil.Process]:
    """Return the local workers that `process` has started."""
    return [child for child in process.children() if "popen_loky" in " ".join(child.cmdline())]


def stored(store: Path) -> int:
    """Return how many results `store` holds."""
    return max(store.read_bytes().count(b"\n") - 1, 0) if store.exists() else 0


def wait_for(store: Path, results: int, running: Callable[[], bool]) -> None:
    """Return once `store` holds `results` results, while the sweep is still `running`."""
    while stored(store) < results and running():
        time.sleep(0.005)
    if not running():
        raise RuntimeError("The sweep ended before anything could be killed.")


def with_worker_killed(points: int, store: Path, client: Any = None) -> pd.DataFrame:
    """Kill one of the sweep's own two workers a fifth of the way through."""
    pids = list(client.run(lambda: psutil.Process().pid).values()) if client else []
    with ThreadPoolExecutor(1) as thread:
        how = {"client": client} if client else {"workers": 2}
        table = thread.submit(run, points, store=store, **how)
        wait_for(store, points // 5, lambda: not table.done())
        pids = pids or [worker.pid for worker in workers_of(psutil.Process())]
        psutil.Process(pids[0]).kill()
        return table.result()


def killed_and_resumed(points: int, store: Path) -> pd.DataFrame:
    """Kill the process that runs the sweep a third of the way through, and run the rest."""
    call = f"from benchmarks.sweep import run; run({points}, store={str(store)!r}, workers=2)"
    with subprocess.Popen([sys.executable, "-c", call], cwd=ROOT) as process:
        try:
            wait_for(store, points // 3, lambda: process.poll() is None)
            workers = workers_of(psutil.Process(process.pid))
        finally:
            process.kill()
    _, left = psutil.wait_procs(workers, timeout=2)
    if any(worker.status() != psutil.STATUS_ZOMBIE for worker in left):
        raise RuntimeError("A worker outlived its sweep.")
    table = run(points, store=store, workers=2)
    if stored(store) > points + 1:
        raise RuntimeError("The resumed sweep ran points that were already stored.")
    return table


def main() -> int:
    """Print each way's time, and return 1 if any table differs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", nargs="?", type=int, default=1000, help="a multiple of 20")
    parser.add_argument("--quick", action="store_true", help="run 60 points")
    args = parser.parse_args()
    points = 60 if args.quick else max(args.points // 20, 2) * 20
    tables: dict[str, pd.DataFrame] = {}
    seconds: dict[str, float] = {}
    cpu: dict[str, float] = {}

    def measure(name: str, way: Callable[..., pd.DataFrame], **how: Any) -> None:
        started, used = time.perf_counter(), sum(os.times()[:4])
        tables[name] = way(points, **how)
        seconds[name] = time.perf_counter() - started
        cpu[name] = sum(os.times()[:4]) - used
        verdict = "same" if tables[name].equals(tables["one worker"]) else "DIFFERENT"
        print(f"{name:<24}{seconds[name]:8.1f} s  {verdict}", flush=True)

    run(20, workers=1)  # One worker is not charged for its imports.
    with tempfile.TemporaryDirectory() as folder:
        measure("one worker", run, workers=1)
        measure("two workers", run, workers=2)
        measure("a worker killed", with_worker_killed, store=Path(folder, "a"))
        measure("killed and resumed", killed_and_resumed, store=Path(folder, "b"))
        with loopback_cluster() as client:
            measure("Dask", run, client=client)
            measure(
                "Dask, a worker killed", with_worker_killed, store=Path(folder, "c"), client=client
            )
    serial = tables["one worker"]
    same = all(table.equals(serial) for table in tables.values())
    speed_up = seconds["one worker"] / seconds["two workers"]
    print(f"{serial['certified'].sum():,} of {len(serial):,} points are certified.")
    print(f"Two workers are {speed_up:.2f} times as fast as one (target {TARGET}).")
    print(f"They use {cpu['two workers']:.1f} s of CPU, and one uses {cpu['one worker']:.1f} s.")
    results = ROOT / "benchmarks" / "results"
    results.mkdir(exist_ok=True)
    figures = {"points": points, "same": same, "speed_up": speed_up, "seconds": seconds}
    (results / "sweep.json").write_text(json.dumps(figures, indent=2))
    return int(not same)


if __name__ == "__main__":
    sys.exit(main())

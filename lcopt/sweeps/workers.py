"""Run a sweep's points in processes on this machine, with joblib's executor.

That executor sends lambdas and a notebook's functions, and does not run the user's script again.
It breaks as a whole when a process dies, so each worker has an executor of its own and one point
at a time. A death then costs no other point, and shows which point caused it.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import cache
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from lcopt.errors import LcoptError
from lcopt.sweeps.grid import Grid
from lcopt.sweeps.points import Outcome, Result, Runner, deadly, describe, pack

#: A point fails once this many workers have died on it.
_MOST_DEATHS = 3

#: A worker uses one thread, and imports nothing from its folder that the parent would not.
_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONSAFEPATH"), "1"
)

#: In a worker, the sweep that its parent sent.
_packed = b""


def run_locally(
    grid: Grid, batches: Sequence[Sequence[int]], workers: int
) -> Generator[Outcome, None, None]:
    """Yield the outcome of every point in `batches`, as each finishes."""
    packed, waiting, deaths = pack(grid), deque(batches), Counter[int]()
    pool = [_Worker(packed) for _ in range(workers)]
    try:
        running = {worker.start(): worker for worker in pool}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker = running.pop(future)
                if not worker.loaded:
                    worker.finish_loading(future)
                elif not isinstance(future.exception(), BrokenProcessPool):
                    yield worker.points.popleft(), future.result()
                else:
                    worker.stop()
                    deaths[point := worker.points[0]] += 1
                    if deaths[point] == _MOST_DEATHS:
                        yield worker.points.popleft(), deadly(_MOST_DEATHS)
                if not worker.points and waiting:
                    worker.points.extend(waiting.popleft())
                if worker.points:
                    running[worker.run_next() if worker.loaded else worker.start()] = worker
    finally:
        for worker in pool:
            worker.stop()


class _Worker:
    """One process, as the parent sees it.

    Attributes:
        points: Those of its batch that are still to do.
        loaded: Whether its process is up and has the sweep.
    """

    def __init__(self, packed: bytes) -> None:
        self.points: deque[int] = deque()
        self.loaded = False
        self._packed = packed
        self._failed_starts = 0
        self._executor: Any = None

    def start(self) -> Future[Any]:
        """Start a process, and have it load the sweep."""
        environment = {key: os.environ.get(key, value) for key, value in _ENVIRONMENT.items()}
        self._executor = ProcessPoolExecutor(
            1, initializer=_prepare, initargs=(os.getpid(), self._packed), env=environment
        )
        return self._submit(_load)

    def finish_loading(self, future: Future[Any]) -> None:
        """Take the result of `start`."""
        error = future.exception()
        if error is None:
            self.loaded, self._failed_starts = True, 0
            return
        self.stop()
        self._failed_starts += 1
        if not isinstance(error, BrokenProcessPool):
            raise LcoptError(
                f"A worker cannot load this sweep ({describe(error)}). Define its functions in "
                "the script or in a module that can be imported, or use workers=1."
            )
        if self._failed_starts == _MOST_DEATHS:
            raise LcoptError("The workers die as they start. Use workers=1.") from error

    def run_next(self) -> Future[Any]:
        """Start on the first of `points`."""
        return self._submit(_run, self.points[0])

    def stop(self) -> None:
        """End the process, even in the middle of a point."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor, self.loaded = None, False

    def _submit(self, *call: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future = self._executor.submit(*call)
        except BrokenProcessPool as error:  # It died between two points.
            future.set_exception(error)
        return future


def _prepare(parent: int, packed: bytes) -> None:
    """Set up a new process. The executor also starts one when a process has grown large."""
    global _packed
    _packed = packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    sys.stdout = sys.stderr  # What a user's function prints must not land in a printed table.
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this process as soon as its parent is gone."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


@cache
def _unpacked() -> Runner:
    return Runner(pickle.loads(_packed))


def _load() -> None:
    _unpacked()


def _run(point: int) -> Result:
    return _unpacked().run(point)

"""Run a sweep's points in other processes: on this machine, or on a Dask cluster.

On this machine they run in joblib's executor, which sends lambdas and a notebook's functions, and
does not run the user's script again. It breaks as a whole when a process dies, so each worker has
an executor of its own and one point at a time. A death then costs no other point, and shows which
point caused it.

Dask runs a task again when its worker dies, and blames every task that the worker held. So a
task notes on the scheduler that it has begun, and declines to begin twice. The points of such a
task then run one at a time, and only one that ends a worker again is recorded as failed.
"""

import os
import pickle
import queue
import shlex
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import Any

import cloudpickle
import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from lcopt import __version__
from lcopt.errors import InputError, LcoptError
from lcopt.sweeps.points import Grid, Outcome, Result, Runner, describe

#: A point fails once this many workers have died on it.
_MOST_DEATHS = 3

#: A worker uses one thread, and imports nothing from its folder that the parent would not.
_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONSAFEPATH"), "1"
)

#: In a worker, the sweep that its parent sent.
_packed = b""

#: The most batches that the scheduler holds at once.
_WINDOW = 4096
_CONNECT_SECONDS = 10
#: How long a cluster may be without a worker, which is time enough for one to restart.
_EMPTY_SECONDS = 30.0

#: cvxpy and the filters of warnings keep global state, so a worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()


def run_locally(
    grid: Grid, batches: Sequence[Sequence[int]], workers: int
) -> Generator[Outcome, None, None]:
    """Yield the outcome of every point in `batches`, as each finishes."""
    packed, waiting, deaths = _pack(grid), deque(batches), Counter[int]()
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
                        yield worker.points.popleft(), _crashed(_MOST_DEATHS)
                if not worker.points and waiting:
                    worker.points.extend(waiting.popleft())
                if worker.points:
                    running[worker.run_next() if worker.loaded else worker.start()] = worker
    finally:
        for worker in pool:
            worker.stop()


def _pack(grid: Grid) -> bytes:
    """Return `grid` as a pickle for this run's own workers, lambdas included."""
    try:
        return bytes(cloudpickle.dumps(grid))
    except Exception as error:
        raise InputError(
            f"This sweep cannot be sent to a worker ({describe(error)}). Keep open files and "
            "locks out of its functions, or use workers=1."
        ) from None


def _crashed(deaths: int) -> Result:
    """Return the result of a point that ended every worker that took it."""
    return {"error": f"{deaths} workers died on this point; it crashes, or needs too much memory."}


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


class _NoWorkerError(LcoptError):
    """The cluster has lost all of its workers."""


def run_on_cluster(
    grid: Grid, batches: Sequence[Sequence[int]], given: Any
) -> Generator[Outcome, None, None]:
    """Yield the outcome of every point in `batches`. `given` is a client, cluster or address."""
    distributed = import_dask()
    with _connected(distributed, given) as client, ExitStack() as stack:
        if isinstance(client.cluster, distributed.LocalCluster):
            import dask

            # By default it discards a worker for good if that is restarting 15 s after a death.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "1d"}))
        job = _Job(distributed, client, grid)
        stack.callback(job.release)
        interrupted: list[int] = []
        yield from job.gather(batches, interrupted)
        for point in interrupted:
            yield from job.run_alone(point)


def import_dask() -> ModuleType:
    """Return `distributed`, or say how to install it."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask, which is not installed. Run: "
            f'{shlex.quote(sys.executable)} -m pip install "dask[distributed]"'
        ) from None
    return distributed


@contextmanager
def _connected(distributed: ModuleType, given: Any) -> Iterator[Any]:
    if isinstance(given, distributed.Client):
        if given.status != "running":
            raise InputError(f"client is {given.status}; give a running Dask client.")
        yield given
        return
    if not isinstance(given, str | distributed.deploy.Cluster) or not given:
        raise InputError(f"client is {given!r}; give a Dask client or a scheduler's address.")
    try:
        client = distributed.Client(given, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {given} ({error}). Check the address, which looks "
            "like tcp://host:8786, or leave it out to use this machine's cores."
        ) from None
    with client:
        yield client


class _Job:
    """One sweep on one cluster."""

    def __init__(self, distributed: ModuleType, client: Any, grid: Grid) -> None:
        self._distributed, self._client = distributed, client
        self._name = f"lcopt-sweep-{uuid.uuid4().hex}"
        self._tasks = 0
        # A task, unlike scattered data, is made again if the workers that hold it die.
        self._shared = client.submit(_unpack, _pack(grid), __version__, pure=False)
        self._had_workers = isinstance(client.cluster, distributed.LocalCluster)
        self._last_seen = time.monotonic()
        self._check_workers()

    def gather(self, batches: Sequence[Sequence[int]], interrupted: list[int]) -> Iterator[Outcome]:
        """Yield outcomes as they come, and add to `interrupted` the points whose workers died."""
        waiting, finished = deque(batches), queue.SimpleQueue[Any]()
        running: dict[Any, Sequence[int]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < _WINDOW:
                    batch, self._tasks = waiting.popleft(), self._tasks + 1
                    call = (_run_batch, self._shared, tuple(batch), self._mark())
                    running[future := self._client.submit(*call, pure=False)] = batch
                    future.add_done_callback(finished.put)
                try:
                    future = finished.get(timeout=0.5)
                except queue.Empty:
                    self._check_workers()
                    continue
                batch, outcomes = running.pop(future), self._outcomes(future)
                if outcomes is None:
                    interrupted.extend(batch)
                yield from outcomes or ()
        finally:
            for future in running:
                future.release()

    def run_alone(self, point: int) -> Iterator[Outcome]:
        """Yield the outcome of a point whose worker died, now that no other point can end one."""
        lost: list[int] = []
        try:
            yield from self.gather([[point]], lost)
        except _NoWorkerError:
            if not self._client.get_metadata(list(self._mark()), False):
                raise
            lost.append(point)
        if lost:
            yield point, _crashed(2)

    def release(self) -> None:
        """Take this sweep's data off the cluster."""
        self._shared.release()
        if self._client.status == "running":
            with suppress(OSError):
                self._client.set_metadata(self._name, {})

    def _mark(self) -> tuple[str, str]:
        """Return where the latest task notes that it has begun."""
        return self._name, str(self._tasks)

    def _outcomes(self, future: Any) -> list[Outcome] | None:
        """Return a finished task's outcomes, or None if they were lost with a worker."""
        while True:
            try:
                outcomes: list[Outcome] | None = future.result(timeout=_EMPTY_SECONDS)
                return outcomes
            except self._distributed.KilledWorker:
                return None
            except TimeoutError:  # Its worker died after it had finished.
                self._check_workers()
            except (Exception, CancelledError) as error:
                raise _cannot_run(error) from error

    def _check_workers(self) -> None:
        """Raise if the cluster has been without a worker for long, and will get no other."""
        try:
            workers = self._client.nthreads()
        except Exception as error:
            raise _cannot_run(error) from error
        if workers:
            self._had_workers, self._last_seen = True, time.monotonic()
        elif time.monotonic() - self._last_seen > _EMPTY_SECONDS:
            if self._had_workers and getattr(self._client.cluster, "_adaptive", None) is None:
                raise _NoWorkerError(
                    "The cluster has no worker left. Start its workers again; with a store, the "
                    "same sweep then resumes. A point that crashes or needs too much memory ends "
                    "its worker."
                )
            warnings.warn("The sweep is waiting for the cluster to get a worker.", stacklevel=2)
            self._last_seen = float("inf")


def _cannot_run(error: BaseException) -> LcoptError:
    return LcoptError(
        f"The cluster cannot run this sweep ({describe(error)}). Check that it is up, and that "
        f"every worker has lcopt {__version__} and your own modules."
    )


def _unpack(packed: bytes, version: str) -> Grid:
    if version != __version__:
        raise LcoptError(f"a worker has lcopt {__version__}")
    grid: Grid = pickle.loads(packed)
    return grid


def _run_batch(grid: Grid, batch: Sequence[int], mark: tuple[str, str]) -> list[Outcome] | None:
    """Return the outcomes of `batch`, or None if it has begun before, on a worker that died."""
    from distributed import get_worker
    from distributed.utils import sync

    with _ONE_AT_A_TIME:
        worker = get_worker()
        if sync(worker.loop, worker.scheduler.get_metadata, keys=list(mark), default=False):
            return None
        sync(worker.loop, worker.scheduler.set_metadata, keys=list(mark), value=True)
        runner = Runner(grid)
        return [(point, runner.run(point)) for point in batch]

"""Run a sweep's points on a Dask cluster."""

import pickle
import shlex
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from lcopt import __version__
from lcopt.errors import InputError, LcoptError
from lcopt.sweeps.grid import Outcome, Plan, describe, failure

#: The most batches that the scheduler holds at once.
_WINDOW = 4096
_CONNECT_SECONDS = 10

#: cvxpy and the filters of warnings keep global state, so a worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()


def run_on_cluster(
    plan: Plan, batches: Sequence[Sequence[int]], given: Any
) -> Generator[Outcome, None, None]:
    """Yield the outcome of every point in `batches`. `given` is a client, cluster or address."""
    distributed = import_dask()
    with _connected(distributed, given) as client:
        # A task, unlike scattered data, is made again if the workers that hold it die.
        shared = client.submit(_unpack, plan.packed(), __version__, pure=False)
        suspects: list[int] = []
        try:
            yield from _gather(distributed, client, shared, batches, suspects)
            # Dask blames every task that a dying worker held. Alone, only the guilty one fails.
            for point in suspects:
                guilty: list[int] = []
                yield from _gather(distributed, client, shared, [[point]], guilty)
                if guilty:
                    yield point, failure("Dask's workers died on this point, again and again.")
        finally:
            shared.release()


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


def _gather(
    distributed: ModuleType,
    client: Any,
    shared: Any,
    batches: Sequence[Sequence[int]],
    suspects: list[int],
) -> Iterator[Outcome]:
    """Yield outcomes as they come, and add to `suspects` the points whose workers died."""
    waiting, finished = deque(batches), distributed.as_completed(loop=client.loop)
    running: dict[Any, Sequence[int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _WINDOW:
                batch = waiting.popleft()
                future = client.submit(_run, shared, tuple(batch), pure=False)
                running[future] = batch
                finished.add(future)
            future = next(finished)
            batch = running.pop(future)
            try:
                outcomes = future.result()
            except distributed.KilledWorker:
                suspects.extend(batch)
                continue
            except (Exception, CancelledError) as error:
                raise LcoptError(
                    f"The cluster cannot run this sweep ({describe(error)}). Check that it is "
                    f"up, and that every worker has lcopt {__version__} and your own modules."
                ) from error
            yield from outcomes
    finally:
        for future in running:
            future.release()


def _unpack(packed: bytes, version: str) -> Plan:
    if version != __version__:
        raise LcoptError(f"a worker has lcopt {__version__}")
    plan: Plan = pickle.loads(packed)
    return plan


def _run(plan: Plan, batch: Sequence[int]) -> list[Outcome]:
    with _ONE_AT_A_TIME:
        return list(plan.run(batch))

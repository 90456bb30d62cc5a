"""Run a sweep's points in processes on this machine.

The standard pools do not fit: they run the user's script again in each worker, cannot send a
lambda or a notebook's function, and break as a whole when one worker dies. Here each worker is a
fresh interpreter on a pair of pipes. One that dies is replaced, and it is known which point it
had. One whose parent dies leaves at once.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import IO, Any

from lcopt.errors import LcoptError
from lcopt.sweeps.grid import Outcome, Plan, describe, failure

#: A point fails once this many workers have died on it.
_MOST_DEATHS = 3

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from lcopt.sweeps.workers import serve; serve()"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_GONE = (EOFError, OSError, pickle.UnpicklingError)


def run_locally(
    plan: Plan, batches: Sequence[Sequence[int]], workers: int
) -> Generator[Outcome, None, None]:
    """Yield the outcome of every point in `batches`, as each finishes."""
    pool = _Pool(plan.packed(), batches)
    threads = [threading.Thread(target=pool.drive, daemon=True) for _ in range(workers)]
    try:
        for thread in threads:
            thread.start()
        for _ in range(sum(map(len, batches))):
            outcome = pool.outcomes.get()
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome
    finally:
        pool.stop()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()


class _Pool:
    """The work that is left, which one thread for each worker takes from."""

    def __init__(self, packed: bytes, batches: Sequence[Sequence[int]]) -> None:
        self.outcomes: queue.Queue[Outcome | Exception] = queue.Queue()
        self._packed = packed
        self._waiting = deque(list(batch) for batch in batches)
        self._deaths: Counter[int] = Counter()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._stopped = False
        self._lock = threading.Lock()

    def drive(self) -> None:
        """Keep one worker busy until no work is left, and replace it whenever it dies."""
        try:
            false_starts = 0
            while self._waiting and (process := self._start()):
                with suppress(*_GONE), process:
                    false_starts += 1
                    self._greet(process)
                    false_starts = 0
                    self._feed(process)
                if false_starts == _MOST_DEATHS:
                    raise LcoptError(
                        f"The workers die as they start (status {process.wait()}). Use workers=1."
                    )
        except Exception as error:
            self.outcomes.put(error)

    def stop(self) -> None:
        """End every worker, and start no more."""
        with self._lock:
            self._stopped = True
            for process in self._processes:
                process.kill()

    def _start(self) -> "subprocess.Popen[bytes] | None":
        with self._lock:
            if self._stopped:
                return None
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_ONE_THREAD | dict(os.environ),
            )
            self._processes.append(process)
            return process

    def _greet(self, process: Any) -> None:
        _send(process.stdin, sys.path)
        pickle.load(process.stdout)
        _send(process.stdin, self._packed)
        if refusal := pickle.load(process.stdout):
            raise LcoptError(
                f"A worker cannot load this sweep ({refusal}). Define its functions in the "
                "script or in a module that can be imported, or use workers=1."
            )

    def _feed(self, process: Any) -> None:
        while True:
            try:
                batch = self._waiting.popleft()
            except IndexError:
                return
            try:
                _send(process.stdin, batch)
                while batch:
                    self.outcomes.put(pickle.load(process.stdout))
                    del batch[0]
            except _GONE:
                self._mourn(batch, process.wait())
                return

    def _mourn(self, batch: list[int], status: int) -> None:
        """Put back the points of a worker that died on the first of them."""
        self._deaths[batch[0]] += 1
        if self._deaths[batch[0]] == _MOST_DEATHS:
            cause = f"{_MOST_DEATHS} workers died on this point, the last with status {status}."
            self.outcomes.put((batch.pop(0), failure(cause)))
        if batch:
            self._waiting.appendleft(batch)


def serve() -> None:
    """Be a worker: load a plan, and run each batch that arrives."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    # The pipes move off the standard streams, where a user's function may print.
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(orders, inbox), daemon=True).start()
    try:
        _send(answers, "listening")
        try:
            plan: Plan = pickle.loads(inbox.get())
        except Exception as error:
            _send(answers, describe(error))
            return
        _send(answers, None)
        while True:
            for outcome in plan.run(inbox.get()):
                sys.stdout.flush()
                _send(answers, outcome)
    except OSError:
        pass  # The parent is gone.
    finally:
        os._exit(1)  # An ordinary exit would wait for the listener's stream.


def _listen(orders: IO[bytes], inbox: "queue.Queue[Any]") -> None:
    """Pass orders on. The pipe closes when the parent is done or dead, even in mid-point."""
    with suppress(*_GONE):
        while True:
            inbox.put(pickle.load(orders))
    os._exit(0)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()

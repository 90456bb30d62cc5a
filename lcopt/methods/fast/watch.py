"""Show a long solve's progress, and tell it when to stop."""

import signal
import sys
import threading
import time
from types import FrameType
from typing import Any, Self

from lcopt.methods.interface import Options

#: A solve counts as long after this many seconds.
_LONG = 1.0


class Watch:
    """Keeps the time limit, the progress bar and Ctrl-C, as a context manager.

    The first Ctrl-C in a long solve stops the search and keeps its work. In a short solve, with
    `progress=False`, or the second time, it raises `KeyboardInterrupt` as usual, so that a loop
    of solves can be left.

    Attributes:
        stopped: Why the search must stop, "time limit" or "interrupted"; None while it may go on.
    """

    def __init__(self, options: Options, frames: int) -> None:
        self.stopped: str | None = None
        self._options, self._frames = options, frames
        self._long_from = time.monotonic() + _LONG
        self._bar: Any = None
        self._listening = False

    def __enter__(self) -> Self:
        self._listening = (
            self._options.progress is not False
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._listening:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None:
            self._bar.close()

    def proceed(self, stage: str, done: int) -> bool:
        """Report that `stage` has finished `done` frames, and return whether it may go on."""
        now, wanted = time.monotonic(), self._options.progress
        if now >= self._options.deadline:
            self.stopped = self.stopped or "time limit"
        if wanted or (wanted is None and now > self._long_from and _on_terminal()):
            self._show(stage, done)
        return self.stopped is None

    def _show(self, stage: str, done: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=stage, total=self._frames, unit="frame", leave=False, miniters=0)
        self._bar.set_description(stage, refresh=False)
        self._bar.update(done - self._bar.n)

    def _interrupt(self, _signal: int, _frame: FrameType | None) -> None:
        if self.stopped or time.monotonic() < self._long_from:
            raise KeyboardInterrupt
        self.stopped = "interrupted"


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()

"""Show a long solve's progress, tell it when to stop, and refuse one too large for memory."""

import contextlib
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any, Self

from lcopt.errors import UnsupportedError
from lcopt.methods.interface import Options
from lcopt.progress import LONG, on_terminal
from lcopt.system.horizon import Horizon

#: Less than this many bytes is assumed to fit, without asking the system.
_SMALL = 100e6


class Watch:
    """Keeps the time limit, the progress bar and Ctrl-C, as a context manager.

    The first Ctrl-C in a long solve stops the search and keeps its work. In a short solve, with
    `progress=False`, or the second time, it raises `KeyboardInterrupt` as usual, so that a loop
    of solves can be left.

    Attributes:
        stopped: Why the search must stop: "time limit", "interrupted" or "out of memory". It is
            None while the search may go on.
    """

    def __init__(self, options: Options, frames: int) -> None:
        self.stopped: str | None = None
        self._options, self._frames = options, frames
        self._long_from = time.monotonic() + LONG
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
        if wanted or (wanted is None and now > self._long_from and on_terminal()):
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


def check_fits(instance: Horizon) -> None:
    """Refuse an instance whose answer and search would not fit in the free memory."""
    link = instance.link
    # The plan, the schedule and the prices by phase; the layers' powers; the search by frame.
    needed = 8 * instance.frames * (9 * link.phases + link.channel.layers + 24)
    if not fits(needed):
        raise UnsupportedError(
            f"{instance.frames:,} frames of {link.channel.layers:,} layers need about "
            f"{needed / 1e9:.3g} GB of memory, but {available() / 1e9:.3g} GB is free. Use a "
            "longer frame_length (with timing='interleaved'), fewer states or a shorter trace."
        )


def fits(needed: int) -> bool:
    """Whether `needed` more bytes can be had."""
    return needed < _SMALL or needed < available()


def available() -> int:
    """Return the free memory in bytes, within a container's limit if there is one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):  # There is no such file, or it says "max".
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free

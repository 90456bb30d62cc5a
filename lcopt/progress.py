"""A line on standard error that says what a long search is doing, and for how long it has run."""

import sys
import threading
import time
from typing import Self

#: Work counts as long after this many seconds.
LONG = 1.0
#: The line is written again after this many seconds.
_TICK = 0.25


def on_terminal() -> bool:
    """Whether somebody may be watching standard error."""
    return sys.stderr is not None and sys.stderr.isatty()


class Line:
    """Shows a text and the time, as a context manager. A thread keeps the time while a solver runs.

    Args:
        wanted: True shows it at once, and False never. None shows it in long work on a terminal.
        began: When the work began, on the clock of `time.monotonic`, s; by default now.
    """

    def __init__(self, wanted: bool | None, began: float | None = None) -> None:
        self._began = time.monotonic() if began is None else began
        self._wait, self._active = (
            0.0 if wanted else LONG,
            wanted or (wanted is None and on_terminal()),
        )
        self._text, self._width = "", 0
        self._writing, self._ended = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._keep_time, daemon=True)

    def __enter__(self) -> Self:
        if self._active:
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._active:
            self._ended.set()
            self._clock.join()
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        """Make `text` what the line says."""
        self._text = text
        self._write()

    def _keep_time(self) -> None:
        while not self._ended.wait(_TICK):
            self._write()

    def _write(self) -> None:
        if self._active and (seconds := time.monotonic() - self._began) >= self._wait:
            with self._writing:
                line = f"{self._text} [{int(seconds) // 60:02}:{int(seconds) % 60:02}]"
                self._width = max(self._width, len(line))
                print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)

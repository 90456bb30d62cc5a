"""The file in which a sweep keeps each result as it comes.

It is JSON Lines: a header that identifies the sweep, then one line for each finished point. Lines
are only ever added, so a kill costs at most the line being written, and that point runs again.
A run locks the file before it reads or writes the header, so that no two runs mix their lines.
"""

import errno
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

from lcopt.errors import InputError
from lcopt.sweeps.grid import Grid
from lcopt.sweeps.points import Result, blank_result
from lcopt.write import PathLike, check_target

#: The newest version. A store gets the oldest that holds its sweep.
FORMAT = 2
KIND = "lcopt sweep"

#: The most seconds of results that a power cut can lose. Killing the process loses none.
_SYNC_INTERVAL = 5.0


class Store:
    """An open store, which no other run can open. Leave its `with` block to close it.

    Attributes:
        results: What earlier runs stored, by point.
    """

    def __init__(self, path: PathLike, grid: Grid) -> None:
        """Open or create the store of one sweep."""
        self._path, self._grid, self._blank = check_target(path), grid, blank_result(grid)
        self._digest = grid.fingerprint()
        self.results: dict[int, Result] = {}
        with self._writing():
            self._file = self._path.open("a+b")
            try:
                self._lock()
                if os.fstat(self._file.fileno()).st_size:
                    self._resume()
                else:
                    self._begin()
            except BaseException:
                self._file.close()
                raise
        self._synced = time.monotonic()

    def add(self, point: int, result: Result) -> None:
        """Append the result of one point. Its labels are there for a reader of the file."""
        kept = {key: value for key, value in result.items() if key != "infeasible" or value}
        entry = {"point": point, "at": _strict(self._grid.labels(point)), "result": _strict(kept)}
        with self._writing():
            self._append(json.dumps(entry, allow_nan=False))
            if time.monotonic() - self._synced > _SYNC_INTERVAL:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        with self._writing(), self._file:
            os.fsync(self._file.fileno())

    def _lock(self) -> None:
        try:
            _lock(self._file)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
                raise InputError(
                    f"{self._path} is in use by another run. Wait for that to end, or choose "
                    "another name."
                ) from None
            warnings.warn(
                f"{self._path} is on a disk that has no locks; give it to one run at a time.",
                stacklevel=4,
            )

    def _begin(self) -> None:
        header = {"kind": KIND, "format": self._grid.version, "points": len(self._grid)}
        self._append(json.dumps(header | {"sweep": self._digest.text}))
        os.fsync(self._file.fileno())
        if self._digest.hidden:
            message = f"No later run will be able to resume from {self._path}. {self._unseen()}"
            warnings.warn(message, stacklevel=4)

    def _resume(self) -> None:
        self._file.seek(0)
        line = self._file.readline(1000)
        self._check(_parse(line))
        for line in self._file:
            if "kind" in (entry := _parse(line)):  # Stores were joined, or written with no lock.
                self._check(entry)
            self._recall(entry)
        if not line.endswith(b"\n"):
            self._append("")

    def _append(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")
        self._file.flush()

    def _check(self, header: Mapping[str, Any]) -> None:
        if header.get("kind") != KIND or type(header.get("format")) is not int:
            raise InputError(f"{self._path} is not the store of a sweep; choose another name.")
        if header["format"] > FORMAT:
            raise InputError(
                f"{self._path} is a store in format {header['format']}, newer than this lcopt's "
                f"{FORMAT}; upgrade lcopt, or choose another name."
            )
        if header.get("sweep") != self._digest.text:
            raise InputError(
                f"{self._path} holds another sweep: its link, harvest, values, methods, policies, "
                "seeds or rules differ from these. Choose another name, or delete the file."
            )
        if self._digest.hidden:
            raise InputError(
                f"{self._path} may hold another sweep. {self._unseen()} Then choose another name, "
                "or delete the file."
            )

    def _unseen(self) -> str:
        return (
            f"lcopt cannot see into {', '.join(self._digest.hidden)}, so it cannot tell whether "
            "that has changed. Let the sweep's functions read plain values and functions instead."
        )

    def _recall(self, entry: Mapping[str, Any]) -> None:
        """Keep a line's result if it is whole."""
        try:
            point, stored = entry["point"], {"infeasible": False, **entry["result"]}
            result = {
                key: float(stored[key]) if isinstance(empty, float) else stored[key]
                for key, empty in self._blank.items()
            }
        except (KeyError, TypeError, ValueError):
            return
        if type(point) is int and 0 <= point < len(self._grid):
            self.results[point] = result

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot use the store {self._path}: {error.strerror or error}. "
                "Mend that, and run the sweep again to resume it."
            ) from None


def _lock(file: IO[bytes]) -> None:
    """Lock `file` until it is closed or the process ends. Raise OSError if another holds it."""
    if sys.platform == "win32":
        import msvcrt

        # A locked byte cannot be read, so the one that is locked lies far past the end.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _parse(line: bytes) -> Mapping[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _strict(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` for strict JSON, in which infinity and NaN become "inf" and "nan"."""
    return {
        key: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in values.items()
    }

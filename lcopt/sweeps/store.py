"""The file in which a sweep keeps each result as it comes.

It is JSON Lines: a header that identifies the sweep, then one line for each finished point. Lines
are only ever added, so a kill costs at most the line being written, and that point runs again.
A run locks the file before it reads or writes the header, so that no two runs mix their lines.

A header's hashes usually say whether the store is this sweep's. Where they cannot, some stored
points are solved again. If those agree, a line with `confirmed` and today's hashes is added, and
stands for the header from then on.
"""

import errno
import json
import os
import random
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import IO, Any

from lcopt.errors import InputError
from lcopt.files.records import strict_number
from lcopt.sweeps.digest import is_repr
from lcopt.sweeps.points import SHORTFALLS, Grid, Outcome, Result, agree
from lcopt.write import PathLike, check_target

#: The newest version. A store gets the oldest that holds its sweep.
FORMAT = 2
KIND = "lcopt sweep"

#: The most seconds of results that a power cut can lose. Killing the process loses none.
_SYNC_INTERVAL = 5.0

#: The most points of each method or policy that are solved again to confirm a store.
_MOST_SAMPLED = 16

_DIFFERS = (
    "holds another sweep: its link, harvest, values, methods, policies, seeds or rules differ from "
    "these."
)


class Store:
    """An open store, which no other run can open. Leave its `with` block to close it."""

    def __init__(self, path: PathLike, grid: Grid) -> None:
        """Open or create the store of one sweep."""
        self._path, self._grid, self._digest = check_target(path), grid, grid.fingerprint()
        self._results: dict[int, Result] = {}
        self._in_doubt = False
        # What identifies the sweep. Without `computed`, it is as the earlier releases wrote it.
        self._hashes: dict[str, Any] = {"sweep": self._digest.text}
        if self._digest.revised:
            self._hashes["computed"] = self._digest.computed
        self._recorded = True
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

    def _sample(self) -> list[int]:
        """Return a few stored points, which meet each value of each field with every method."""
        points = sorted(self._results)
        random.Random(0).shuffle(points)  # Even steps could keep to one value of a field.
        chosen, met, taken = [], set[tuple[Any, ...]](), Counter[str]()
        for point in points:
            labels = self._grid.labels(point)
            values = {(labels["method"], *label) for label in labels.items()}
            if values - met and taken[labels["method"]] < _MOST_SAMPLED:
                chosen.append(point)
                met |= values
                taken[labels["method"]] += 1
        return sorted(chosen)

    def results(self, run: Callable[..., Generator[Outcome, None, None]]) -> dict[int, Result]:
        """Return the answers that earlier runs stored, by point.

        If the hashes leave open that they are another sweep's, some points are given to `run`
        again, and the store is refused unless they agree.
        """
        if not self._in_doubt:
            return self._results
        with closing(run(sample := self._sample())) as outcomes:
            for point, result in outcomes:
                stored, found = self._results[point], self._grid.blank | result
                if not agree(stored, found):
                    at = ", ".join(f"{name} {x}" for name, x in self._grid.labels(point).items())
                    raise self._refusal(
                        f"holds another sweep: at {at} it has {_summary(stored)}, but this sweep "
                        f"gives {_summary(found)}."
                    )
        if not self._recorded and not self._digest.hidden:
            with self._writing():
                self._append(json.dumps({"confirmed": len(sample), **self._hashes}))
        return self._results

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
        self._append(json.dumps(header | self._hashes))
        os.fsync(self._file.fileno())
        if self._digest.hidden:
            message = f"No later run will be able to resume from {self._path}. {self._unseen()}"
            warnings.warn(message, stacklevel=4)

    def _resume(self) -> None:
        self._file.seek(0)
        line = self._file.readline(1000)
        headers, fitting = [self._header(parse_line(line))], True
        for line in self._file:
            if "kind" in (entry := parse_line(line)):  # Stores were joined, or had no lock.
                headers.append(self._header(entry))
            elif "confirmed" in entry:
                headers[-1] = {**headers[-1], **entry}
            elif entry:
                fitting &= self._recall(entry)
        # A point that failed is tried again. That it is infeasible is an answer.
        self._results = {
            point: result
            for point, result in self._results.items()
            if result["error"] is None or result["infeasible"]
        }
        doubted = {str(each.get("sweep")) for each in headers if not self._is_certain(each)}
        if len(doubted) > 1 or (doubted and not fitting):
            raise self._refusal(_DIFFERS)
        self._in_doubt = bool(doubted)
        self._recorded = self._hashes.items() <= headers[-1].items()
        if not line.endswith(b"\n"):
            self._append("")

    def _append(self, line: str) -> None:
        self._file.write(line.encode() + b"\n")
        self._file.flush()

    def _header(self, entry: Mapping[str, Any]) -> Mapping[str, Any]:
        if entry.get("kind") != KIND or type(entry.get("format")) is not int:
            raise InputError(f"{self._path} is not the store of a sweep; choose another name.")
        if entry["format"] > FORMAT:
            raise InputError(
                f"{self._path} is a store in format {entry['format']}, newer than this lcopt's "
                f"{FORMAT}; upgrade lcopt, or choose another name."
            )
        return entry

    def _is_certain(self, header: Mapping[str, Any]) -> bool:
        """Whether `header` is this sweep's beyond doubt. Raise if it is another's beyond doubt."""
        digest, same = self._digest, header.get("sweep") == self._digest.text
        if digest.revised and "computed" not in header:  # An earlier release hashed in its own way.
            if header.get("points") != len(self._grid):
                raise self._refusal(_DIFFERS)
            return same and not digest.hidden
        if not same:
            raise self._refusal(_DIFFERS)
        if digest.hidden:
            raise self._refusal(f"may hold another sweep. {self._unseen()}")
        return digest.computed is not None and header.get("computed") == self._hashes.get(
            "computed"
        )

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"{self._path} {why} Choose another name for this sweep's store. The stored results "
            "are untouched: each is a line of JSON, and 'lcopt inspect' summarises them."
        )

    def _unseen(self) -> str:
        return (
            f"lcopt cannot see into {', '.join(self._digest.hidden)}, so it cannot tell whether "
            "that has changed. Let the sweep's functions read plain values and functions instead."
        )

    def _recall(self, entry: Mapping[str, Any]) -> bool:
        """Keep a line's result if it is whole. Return whether this sweep could have written it."""
        try:
            point, stored = entry["point"], {"infeasible": False, **entry["result"]}
            result = {
                key: float(stored[key]) if isinstance(empty, float) else stored[key]
                for key, empty in self._grid.blank.items()
            }
        except (KeyError, TypeError, ValueError):
            return False
        if type(point) is not int or not 0 <= point < len(self._grid):
            return False
        self._results[point] = result
        at, labels = entry.get("at"), _strict(self._grid.labels(point))
        return (
            stored.keys() == result.keys()
            and isinstance(at, dict)
            and at.keys() == labels.keys()
            and all(at[name] == label or is_repr(label) for name, label in labels.items())
        )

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


def parse_line(line: bytes) -> dict[str, Any]:
    """Return what a line of a store holds; nothing if it is damaged."""
    try:
        entry = json.loads(line, parse_constant=str)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _summary(result: Result) -> str:
    if result["error"] is not None:
        return f"the error {str(result['error']).rstrip('.')!r}"
    figures = (key for key in ("objective", *SHORTFALLS) if key in result)
    return ", ".join(f"{key} {result[key]:.9g}" for key in figures)


def _strict(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: strict_number(value) for key, value in values.items()}

"""The file in which a sweep keeps each result as it comes.

It is JSON Lines: a header that identifies the sweep, then one line for each finished point. Lines
are only ever added, so a kill costs at most the line being written, and that point runs again.
"""

import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, check_target, replacing

FORMAT = 1

#: The most seconds of results that a power cut can lose. Killing the process loses none.
_SYNC_INTERVAL = 5.0

Result = dict[str, Any]


class Store:
    """An open store. Leave its `with` block to close it.

    Attributes:
        results: What earlier runs stored, by point.
    """

    def __init__(
        self, path: PathLike, fingerprint: str, points: int, blank: Mapping[str, Any]
    ) -> None:
        """Open or create the store of one sweep, whose results have the keys of `blank`."""
        self._path = check_target(path)
        self.results: dict[int, Result] = {}
        header = {"kind": "lcopt sweep", "format": FORMAT, "points": points, "sweep": fingerprint}
        if not self._path.exists() or self._path.stat().st_size == 0:
            with replacing(self._path) as scratch:
                scratch.write_text(json.dumps(header) + "\n")
        with self._writing():
            with self._path.open("rb") as lines:
                line = lines.readline(1000)
                self._check(_parse(line), header)
                for line in lines:
                    self._recall(_parse(line), points, blank)
            self._file = self._path.open("ab", buffering=0)
            if not line.endswith(b"\n"):
                self._file.write(b"\n")
        self._synced = time.monotonic()

    def add(self, point: int, labels: Mapping[str, Any], result: Result) -> None:
        """Append the result of one point. Its `labels` are there for a reader of the file."""
        entry = {"point": point, "at": _strict(labels), "result": _strict(result)}
        with self._writing():
            self._file.write(json.dumps(entry, allow_nan=False).encode() + b"\n")
            if time.monotonic() - self._synced > _SYNC_INTERVAL:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        with self._writing(), self._file:
            os.fsync(self._file.fileno())

    def _check(self, found: Mapping[str, Any], header: Mapping[str, Any]) -> None:
        if found.get("kind") != header["kind"] or type(found.get("format")) is not int:
            raise InputError(f"{self._path} is not the store of a sweep; choose another name.")
        if found["format"] > FORMAT:
            raise InputError(
                f"{self._path} is a store in format {found['format']}, newer than this lcopt's "
                f"{FORMAT}; upgrade lcopt, or choose another name."
            )
        if found.get("sweep") != header["sweep"]:
            raise InputError(
                f"{self._path} holds another sweep: its link, harvest, values, methods, policies, "
                "seeds or rules differ from these. Choose another name, or delete the file."
            )

    def _recall(self, entry: Mapping[str, Any], points: int, blank: Mapping[str, Any]) -> None:
        """Keep a line's result if it is whole."""
        try:
            point, stored = entry["point"], entry["result"]
            result = {
                key: float(stored[key]) if isinstance(empty, float) else stored[key]
                for key, empty in blank.items()
            }
        except (KeyError, TypeError, ValueError):
            return
        if type(point) is int and 0 <= point < points:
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

"""Where the compiled kernels are kept, and whether they are there. This imports no numba.

numba notices a change only in the file that defines a kernel, not in the files of the kernels
that it calls. So the folder is named after all of them, and stale code is never loaded.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
#: The folders from which no kernel reads anything. Every other file counts, wherever it is.
PLAIN_FOLDERS = {"cli", "convex", "files", "plots", "readers", "sizing", "studies", "sweeps"}
_compiled_here: set[str] = set()


@functools.cache
def folder() -> Path | None:
    """Return the first usable cache: under NUMBA_CACHE_DIR, beside the code, or the user's own."""
    stamp = repr((sources(), version("numba"), sys.version, platform.machine()))
    name = f"kernels-{hashlib.sha256(stamp.encode()).hexdigest()[:16]}"
    return next((place / name for place in _places() if _is_writable(place / name)), None)


def sources() -> list[tuple[str, float, int]]:
    """Return the path, the time of change and the size of each file that a kernel may depend on."""
    found = []
    for place, folders, names in os.walk(_PACKAGE):
        folders[:] = set(folders) - PLAIN_FOLDERS - {"__pycache__"}
        paths = (os.path.join(place, name) for name in names if name.endswith(".py"))
        found += [(path, (stat := os.stat(path)).st_mtime, stat.st_size) for path in paths]
    return sorted(found)


def is_warm(kind: str = "ready") -> bool:
    """Whether the kernels of a `kind` of solve have been compiled; by default, those of any."""
    return kind in _compiled_here or bool((place := folder()) and (place / kind).exists())


def mark_warm(kind: str = "ready") -> None:
    """Record that the kernels of a `kind` of solve have been compiled."""
    for name in (kind, "ready"):
        _compiled_here.add(name)
        if place := folder():
            with contextlib.suppress(OSError):  # Without the mark, later runs choose more warily.
                (place / name).touch()


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    yield _PACKAGE / "__pycache__"
    from platformdirs import user_cache_path

    yield user_cache_path("lcopt")


def _is_writable(place: Path) -> bool:
    """Whether `place` is a folder that can be written, or could be made one."""
    nearest = next(path for path in (place, *place.parents) if os.path.lexists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)

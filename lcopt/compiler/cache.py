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
_COMPILED = ("check", "compiler", "fast", "kernels", "online", "system")
_compiled_here: set[str] = set()


@functools.cache
def folder() -> Path | None:
    """Return the first usable cache: under NUMBA_CACHE_DIR, beside the code, or the user's own."""
    paths = (path for name in _COMPILED for path in (_PACKAGE / name).glob("*.py"))
    sources = sorted((str(p), p.stat().st_mtime, p.stat().st_size) for p in paths)
    stamp = repr((sources, version("numba"), sys.version, platform.machine()))
    name = f"kernels-{hashlib.sha256(stamp.encode()).hexdigest()[:16]}"
    return next((place / name for place in _places() if _is_writable(place / name)), None)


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

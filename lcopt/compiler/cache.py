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
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_COMPILED = ("check", "compiler", "fast", "kernels", "online", "system")
_compiled_here = False


@functools.cache
def folder() -> Path:
    """Return the cache: under NUMBA_CACHE_DIR, else beside the code, else in the user's cache."""
    paths = (path for name in _COMPILED for path in (_PACKAGE / name).glob("*.py"))
    sources = sorted((str(p), p.stat().st_mtime, p.stat().st_size) for p in paths)
    stamp = repr((sources, version("numba"), sys.version, platform.machine()))
    name = f"kernels-{hashlib.sha256(stamp.encode()).hexdigest()[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, name)
    if os.access(_PACKAGE, os.W_OK):
        return _PACKAGE / "__pycache__" / name
    from platformdirs import user_cache_path

    return user_cache_path("lcopt") / name


def is_warm() -> bool:
    """Whether the fast method can start without waiting for the compiler."""
    return _compiled_here or (folder() / "ready").exists()


def mark_warm() -> None:
    """Record that every kernel has been compiled."""
    global _compiled_here
    _compiled_here = True
    with contextlib.suppress(OSError):  # Without the mark, later runs only choose more warily.
        (folder() / "ready").touch()

"""The one way in which kernels are compiled."""

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile
from numba.extending import register_jitable

from lcopt.compiler import cache, plain

_DIGEST = hashlib.sha256().digest_size


class _CheckedFiles(IndexDataCacheFile):
    """numba's cache files, each ending in the SHA-256 of the rest, so that none is run damaged.

    A file that cannot be used counts as missing. This is the one use of numba's internals.
    """

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the next start's time.
            super().save(key, data)

    def _load_index(self) -> Any:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


def add_checksums(kernel: Any) -> Any:
    """Make a cached numba function check its files, and return it."""
    kernel._cache._cache_file.__class__ = _CheckedFiles
    return kernel


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST]).digest() == content[-_DIGEST:]


_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division follows IEEE, since infinities are meaningful. Kernels allocate nothing, so they run
# without numba's reference counting, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk if that can be done."""
    if folder := cache.folder():
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
            # numba falls back to folders of its own, in which it would not notice stale code.
            if compiled is function or Path(compiled.stats.cache_path).is_relative_to(folder):
                return cast(
                    _Function, compiled if compiled is function else add_checksums(compiled)
                )
        except RuntimeError:  # It found no folder at all.
            pass
        finally:
            config.CACHE_DIR = usual
    return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))


def called(function: _Function) -> _Function:
    """Compile a long function that only kernels call, once for all its calls in a kernel."""
    options = {"no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def inline(function: _Function) -> _Function:
    """Compile a function that only kernels call, into each of them."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def register(function: Callable[..., Any]) -> None:
    """Let kernels call a function that is marked as `plain`."""
    register_jitable(forceinline=True, **_OPTIONS)(function)


while plain.WAITING:
    register(plain.WAITING.pop())

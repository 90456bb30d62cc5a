"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from lcopt.compiler import cache, plain

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division follows IEEE, since infinities are meaningful. Kernels allocate nothing, so they run
# without numba's reference counting, which would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and cache it on disk."""
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(cache.folder())
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = usual


def inline(function: _Function) -> _Function:
    """Compile a function that only kernels call, into each of them."""
    options = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def register(function: Callable[..., Any]) -> None:
    """Let kernels call a function that is marked as `plain`."""
    register_jitable(forceinline=True, **_OPTIONS)(function)


while plain.WAITING:
    register(plain.WAITING.pop())

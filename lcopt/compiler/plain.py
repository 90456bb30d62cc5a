"""Plain functions and records that compiled code may use too. This imports no numba."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

#: The functions that were marked before numba was loaded. `lcopt.compiler.jit` registers them.
WAITING: list[Callable[..., Any]] = []


def plain(function: Function) -> Function:
    """Return `function` as it is, and let numba compile it into each kernel that calls it."""
    if register := getattr(sys.modules.get("lcopt.compiler.jit"), "register", None):
        register(function)
    else:
        WAITING.append(function)
    return function


def records(kind: Any, rows: Any) -> Any:
    """Return a record array with the fields of a `NamedTuple`: of `rows`, or of so many zeros."""
    dtype = _dtype_of(kind)
    return np.zeros(rows, dtype) if isinstance(rows, int) else np.array(list(rows), dtype)


@functools.cache  # numba recognises a record type by its identity.
def _dtype_of(kind: Any) -> np.dtype[Any]:
    return np.dtype((np.record, np.dtype(list(kind.__annotations__.items()), align=True)))

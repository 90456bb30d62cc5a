"""Mark a plain function that compiled code may call too. This imports no numba."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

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

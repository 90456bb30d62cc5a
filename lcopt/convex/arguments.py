"""The arguments of ready-made rules and objectives: one value for all frames, or one for each."""

from typing import Any

import numpy as np
from scipy import sparse

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

PerFrame = float | Array


def per_frame(field: str, value: Any, unit: str = "") -> PerFrame:
    """Return `value` as one number or as a vector, with nothing negative."""
    if isinstance(value, str) or not hasattr(value, "__len__") or np.ndim(value) == 0:
        return checks.number(field, value, unit)
    return checks.vector(field, value, unit)


def spread(field: str, value: PerFrame, frames: int) -> Array:
    """Return a checked `value` with shape (frames,)."""
    if np.ndim(value) and np.size(value) != frames:
        raise InputError(
            f"{field} has {np.size(value):,} entries but there are {frames:,} frames; "
            "give one number, or one for each frame."
        )
    return np.broadcast_to(value, frames)


def window_sums(frames: int, window: int) -> sparse.csr_array:
    """Return the matrix that sums each `window` frames in turn; the last sum may have fewer."""
    frame = np.arange(frames)
    return sparse.csr_array((np.ones(frames), (frame // min(window, frames), frame)))

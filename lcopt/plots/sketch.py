"""A small chart in plain characters, which any terminal shows."""

import numpy as np

from lcopt.system.checks import Array
from lcopt.system.harvest import rebin


def sketch(values: Array, width: int = 72, height: int = 6) -> tuple[float, list[str]]:
    """Return the top of the scale and the lines of a bar chart of values that are not negative."""
    means = rebin(np.arange(values.size + 1.0), values, values.size / width)[:width]
    top = float(means.max())
    halves = np.rint(2 * height * means / (top or 1.0))
    rows = [
        "|" + "".join(" .#"[int(np.clip(bar - 2 * level, 0, 2))] for bar in halves).rstrip()
        for level in reversed(range(height))
    ]
    return top, [*rows, "+" + "-" * width]

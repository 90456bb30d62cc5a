"""Group measured powers into the few states of a model."""

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array


def cluster(power: Array, most: int) -> tuple[Array, NDArray[np.intp]]:
    """Group powers by Lloyd's method. Return the groups' means, ascending, and each one's group.

    Darkness keeps a group of its own, since a frame with nothing differs from one with little.
    """
    distinct, state = np.unique(power, return_inverse=True)
    if distinct.size <= most:
        return distinct, state
    dark = int(distinct[0] == 0 and most > 1)
    lit = np.sort(power[power > 0] if dark else power)
    total = np.concatenate([[0.0], np.cumsum(lit)])
    edges = np.quantile(distinct[dark:], np.arange(1, most - dark) / (most - dark))
    for _ in range(100):
        cuts = np.unique([0, *np.searchsorted(lit, edges), lit.size])
        means = np.diff(total[cuts]) / np.diff(cuts)
        edges, before = (means[1:] + means[:-1]) / 2, edges
        if np.array_equal(edges, before):
            break
    _, state = np.unique(
        np.searchsorted(edges, power, "right") + dark * (power > 0), return_inverse=True
    )
    return np.bincount(state, power) / np.bincount(state), state

"""The fast method's working answer, before it is rounded and proven."""

from typing import NamedTuple

import numpy as np

from lcopt.system.checks import Array


class Plan(NamedTuple):
    """Durations, energies and prices, which the relaxation fills and the repair corrects.

    Attributes:
        duration: s, shape (K, phases).
        change: The energy that each phase adds to the cell, J, shape (K, phases).
        prices: bit/J, shape (K, phases).
        pinned: The level at each frame boundary where the horizon may be cut, since the battery
            is empty or full there and the price may jump; NaN elsewhere. J, shape (K + 1,).
    """

    duration: Array
    change: Array
    prices: Array
    pinned: Array


def empty_plan(frames: int, phases: int) -> Plan:
    """Return a plan that never transmits."""
    shape = (frames, phases)
    return Plan(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.full(frames + 1, np.nan))

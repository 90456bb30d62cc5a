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
        level: J at frame boundaries, shape (K + 1,).
        bits: What the relaxation expects of each frame, shape (K,).
    """

    duration: Array
    change: Array
    prices: Array
    level: Array
    bits: Array


def empty_plan(frames: int, phases: int) -> Plan:
    """Return a plan that never transmits."""
    duration, change, prices = (np.zeros((frames, phases)) for _ in range(3))
    return Plan(duration, change, prices, np.zeros(frames + 1), np.zeros(frames))

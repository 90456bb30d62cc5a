"""Online policies, for `lcopt.simulate`, `lcopt.monte_carlo` and `lcopt.expected_bits`.

A policy is any function from an `lcopt.Observation` to an `lcopt.Decision`. `Optimal`,
`MeanValue` and `Greedy` are the paper's. `Stationary` serves an endless horizon, and
`RecedingHorizon` plans on a forecast.
"""

from lcopt.online.lookahead import (
    Greedy,
    MeanValue,
    RecedingHorizon,
    persistence,
    same_time_yesterday,
)
from lcopt.online.lookup import LookupTable
from lcopt.online.optimal import Optimal, Stationary

__all__ = [
    "Greedy",
    "LookupTable",
    "MeanValue",
    "Optimal",
    "RecedingHorizon",
    "Stationary",
    "persistence",
    "same_time_yesterday",
]

"""The data of the paper's numerical figures, as tidy tables in SI units.

The paper leaves out the number of states, the frame length, the initial level and, for the shape
figure, the resistance. The constants below and `paper_link` supply them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcopt import baselines, policies
from lcopt.offline import solve
from lcopt.online.comparison import OFFLINE, monte_carlo
from lcopt.online.laws import HarvestDistribution
from lcopt.online.simulator import expected_bits
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import Link
from lcopt.system.losses import Resistive

STRATEGIES = ("ltm", "lsc")
FRAMES = 50
LAW = HarvestDistribution([0.0, 0.05, 0.1])
STATES = 10

#: With 10 states the mean gain is the edge of a wide bin, and a steady channel stays split in two.
SHAPE_STATES = 50

SHAPES = (0.5, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500)
RESISTANCES = (0, 1, 2, 5, 10, 15, 20, 30, 40, 50, 70, 100, 140, 200)
CAPACITIES = (0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)

#: A channel with four active layers, as in the paper's picture of layered water-filling.
_WATER_CHANNEL = Channel([0.1, 0.25, 0.5, 1.0], [0.15, 0.09, 0.11, 0.65])


class Effort(NamedTuple):
    """The traces for the offline curve, the tolerance of `Optimal` and the recursion's levels."""

    traces: int
    tolerance: float
    levels: int


FULL, QUICK = Effort(500, 1e-5, 601), Effort(20, 1e-3, 151)


def paper_link(
    strategy: str,
    *,
    shape: float = 1.0,
    resistance: float = 5.0,
    capacity: float = 0.03,
    states: int = STATES,
) -> Link:
    """Return the link of the paper's numerical section, with sequential timing and upper edges."""
    return Link(
        Channel.gamma(shape, states, truncation=5, edge="upper"),
        Battery(capacity, losses=Resistive(resistance, 1.5)),
        strategy=strategy,
        circuit_power=0.01,
        frame_length=1.0,
    )


def against_shape(shapes: Iterable[float] = SHAPES, *, states: int = SHAPE_STATES) -> pd.DataFrame:
    """Return the optimum of one frame at 10 mW, beside the two baselines, for each Gamma shape."""
    senders: dict[str, Callable] = {
        "known channel": baselines.known_channel,
        "layered": solve,
        "fixed rate": baselines.fixed_rate,
    }
    rows = []
    for shape in shapes:
        for strategy in STRATEGIES:
            link = paper_link(strategy, shape=shape, states=states)
            for curve, sender in senders.items():
                rate = sender(link, [0.01], "closed-form").average_rate
                rows.append((strategy, float(shape), curve, rate))
    return pd.DataFrame(rows, columns=["strategy", "shape", "curve", "average_rate"])


def against_resistance(
    resistances: Iterable[float] = RESISTANCES, *, effort: Effort = FULL
) -> pd.DataFrame:
    """Return the offline and online rates for each resistance, Ω, with an unlimited battery."""
    return _policy_table("resistance", resistances, effort, capacity=math.inf)


def against_capacity(
    capacities: Iterable[float] = CAPACITIES, *, effort: Effort = FULL
) -> pd.DataFrame:
    """Return the offline and online rates for each capacity, J, at 5 Ω."""
    return _policy_table("capacity", capacities, effort)


def water_filling(powers: Iterable[float] | None = None) -> pd.DataFrame:
    """Return the power, W, of each active LSC layer and its cap, for each total power, W.

    Layers are numbered from 1, weakest state first, as in a solution's table.
    """
    link = dataclasses.replace(paper_link("lsc"), channel=_WATER_CHANNEL)
    active, gains = link._layers.envelope, link.channel.layer_gains
    totals = np.linspace(0, 0.05, 201) if powers is None else np.array(list(powers))
    rows = [
        (total, layer + 1, gains[layer], power, cap)
        for total, filled in zip(totals, active.fill(totals), strict=True)
        for layer, power, cap in zip(
            active.index, filled, active.ceiling - active.floor, strict=True
        )
    ]
    return pd.DataFrame(rows, columns=["total_power", "layer", "gain", "power", "cap"])


def _policy_table(
    field: str, values: Iterable[float], effort: Effort, **fixed: float
) -> pd.DataFrame:
    rows = [
        (strategy, float(value), *row)
        for value in values
        for strategy in STRATEGIES
        for row in _policy_rates(paper_link(strategy, **fixed, **{field: value}), effort)  # type: ignore[arg-type]
    ]
    return pd.DataFrame(rows, columns=["strategy", field, "curve", "average_rate", "margin"])


def _policy_rates(link: Link, effort: Effort) -> Iterator[tuple[str, float, float]]:
    """Yield each curve's name, its expected rate and its 95% margin of sampling error, bit/s.

    Only the offline optimum needs sampling. Its lead over `Optimal` varies far less from trace to
    trace than it does itself, so that lead is what is sampled.
    """
    optimal = policies.Optimal(link, LAW, FRAMES, tolerance=effort.tolerance)
    online = {
        "optimal online": optimal,
        "mean value": policies.MeanValue(link, LAW),
        "greedy": policies.Greedy(link),
    }
    rates = {
        name: expected_bits(link, p, LAW, FRAMES, levels=effort.levels) / FRAMES
        for name, p in online.items()
    }
    sampled = monte_carlo(link, {"optimal": optimal}, LAW, FRAMES, traces=effort.traces)
    lead = (sampled.bits[OFFLINE] - sampled.bits["optimal"]) / FRAMES
    low, high = dataclasses.replace(sampled, bits={"lead": lead}).interval["lead"]
    yield OFFLINE, rates["optimal online"] + float(lead.mean()), (high - low) / 2
    yield from ((name, rate, 0.0) for name, rate in rates.items())

"""What the compiled checker reads of an instance with a shipped loss model and rate function.

The compiled replay and bound share no arithmetic with any solver: they read the link's own fields,
the limits, the schedule and the prices. Tests hold them to the numpy originals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.compiler.jit import inline
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import records
from lcopt.system.checks import Array
from lcopt.system.curve import Piece
from lcopt.system.per_frame import compact
from lcopt.system.rate import LN2
from lcopt.system.search import LARGEST


class Node(NamedTuple):
    """An instance as numbers in SI units. An array by frame has shape (K,), or (1,) if constant.

    Attributes:
        stored: The pieces of F_c, as records.
        delivered: The pieces of F_d.
        weight: q·W/ln 2 for each of the N layers.
        noise: Γ·N0·W/h for each.
        active: LSC's layers in the order of filling: rows of weight, noise, floor and the rate
            at that floor.
        most_charge: The greatest V that a charge limit allows, by frame.
        most_delivered: The most that the battery delivers within its limit, by frame.
    """

    stored: Any
    delivered: Any
    weight: Array
    noise: Array
    active: Array
    length: Array
    harvest: Array
    load: Array
    gain: Array
    retention: Array
    packets: Array
    idle_flow: Array
    most_charge: Array
    most_delivered: Array
    circuit_power: float
    efficiency: float
    capacity: float
    superposed: bool
    interleaved: bool


def node_of(instance: Instance, limits: Limits) -> Node:
    """Return what the checker reads of an instance."""
    link, layers, losses = instance.link, instance.link._layers, instance.link.battery.losses
    assert losses._curves is not None
    weight = layers.decoded * (link.bandwidth / LN2)
    noise = layers.noise * (link.rate_function._gap or math.nan)
    index = layers.envelope.index if layers.superposed else np.zeros(0, int)
    active = np.zeros((index.size, 4))
    if index.size:
        active[:, 0], active[:, 1] = weight[index], noise[index]
        floor = active[:, 2] = layers.envelope.floor
        filled = np.log1p((floor[1:] - floor[:-1]) / (active[:-1, 1] + floor[:-1]))
        active[1:, 3] = np.cumsum(active[:-1, 0] * filled)
    most_charge, most_delivered = limits.charge_limit, np.array([losses._most_delivered])
    if most_charge is not NO_LIMITS.charge_limit:
        limited = np.isfinite(most_charge)
        most_charge = np.where(
            limited, losses._charge_for(np.where(limited, most_charge, 0)), np.inf
        )
    if limits.discharge_limit is not NO_LIMITS.discharge_limit:
        most_delivered = losses.delivered(
            np.minimum(limits.discharge_limit, min(losses._peak_discharge, LARGEST))
        )
    by_frame = ("length", "harvest", "load", "gain", "retention", "packets", "idle_flow")
    return Node(
        stored=records(Piece, losses._curves[0].pieces),
        delivered=records(Piece, losses._curves[1].pieces),
        weight=weight,
        noise=noise,
        active=active,
        **{name: compact(getattr(instance, name)) for name in by_frame},
        most_charge=compact(most_charge),
        most_delivered=compact(most_delivered),
        circuit_power=link.circuit_power,
        efficiency=link.amplifier_efficiency,
        capacity=link.battery.capacity,
        superposed=layers.superposed,
        interleaved=instance.interleaved,
    )


@inline
def entry(values: Array, k: int) -> float:
    """Return frame k's entry of an array by frame."""
    return values[k if len(values) > 1 else 0]


@inline
def log1p(x: float) -> float:
    """Return ln(1 + x) to 1e-14, by the quicker plain logarithm where that is accurate."""
    return math.log(1 + x) if x > 0.02 else math.log1p(x)

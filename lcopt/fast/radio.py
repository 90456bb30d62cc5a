"""The physics of `lcopt.system`, one number at a time, for the kernels.

Tests hold these functions to the numpy originals.
"""

import math
from typing import NamedTuple

import numpy as np

from lcopt.compiler.jit import inline
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.rate import LN2

# The columns of a loss curve, as in `lcopt.system.curve.Piece`.
START, END, OFFSET, SLOPE, BEND = range(5)
# The columns of a layer, whose rate is BASE + WEIGHT·ln((NOISE + P)/(NOISE + FLOOR)) from FLOOR up.
WEIGHT, NOISE, FLOOR, BASE = range(4)


class Radio(NamedTuple):
    """A link as plain numbers, in SI units.

    Attributes:
        stored: The pieces of F_c, shape (pieces, 5).
        delivered: The pieces of F_d, shape (pieces, 5).
        layers: LTM's N layers, or LSC's active ones in the order of filling, shape (rows, 4).
    """

    stored: Array
    delivered: Array
    layers: Array
    superposed: bool
    interleaved: bool
    circuit_power: float
    most_delivered: float
    capacity: float
    initial: float
    frame_length: float


def radio_of(instance: Instance) -> Radio:
    """Flatten a link that has a shipped loss model and rate function."""
    link, battery, layers = instance.link, instance.link.battery, instance.link._layers
    curves, gap = battery.losses._curves, link.rate_function._gap
    assert curves is not None
    assert gap is not None
    table = np.zeros((layers.noise.size, 4))
    table[:, WEIGHT] = layers.decoded * link.bandwidth / LN2
    table[:, NOISE] = layers.noise * gap
    if layers.superposed:
        table = table[layers.envelope.index]
        weight, noise, floor = table[:-1, WEIGHT], table[:-1, NOISE], layers.envelope.floor
        table[:, FLOOR] = floor
        table[1:, BASE] = np.cumsum(weight * np.log1p(np.diff(floor) / (noise + floor[:-1])))
    return Radio(
        stored=np.array(curves[0].pieces),
        delivered=np.array(curves[1].pieces),
        layers=table,
        superposed=layers.superposed,
        interleaved=instance.interleaved,
        circuit_power=link.circuit_power,
        most_delivered=battery.losses._most_delivered,
        capacity=battery.capacity,
        initial=battery.initial,
        frame_length=instance.frame_length,
    )


@inline
def curve_at(curve: Array, x: float) -> float:
    """Return F(x), W, for x up to the peak."""
    value = math.inf
    for j in range(len(curve)):
        value = min(value, curve[j, OFFSET] + x * (curve[j, SLOPE] - curve[j, BEND] * x))
    return value


@inline
def curve_inverse(curve: Array, value: float) -> float:
    """Return the least x ≥ 0 with F(x) ≥ value, or the peak if there is none, W."""
    x = 0.0
    if value > 0:
        for j in range(len(curve)):
            rise, slope = value - curve[j, OFFSET], curve[j, SLOPE]
            root = math.sqrt(max(slope * slope - 4 * curve[j, BEND] * rise, 0.0))
            x = max(x, 2 * rise / (slope + root))
    return min(x, curve[-1, END])


@inline
def idle_flow(radio: Radio, harvest: float) -> float:
    """Return F_c(V_a*), W."""
    return curve_at(radio.stored, min(harvest, radio.stored[-1, END]))


@inline
def log1p(x: float) -> float:
    """Return ln(1 + x) to 1e-14, by the quicker plain logarithm where that is accurate."""
    return math.log(1 + x) if x > 0.02 else math.log1p(x)


@inline
def layer_rate(radio: Radio, layer: int, power: float) -> float:
    """Return the expected rate, bit/s, of `power`, W, on a layer; for LSC, the one being filled."""
    table = radio.layers
    snr = (power - table[layer, FLOOR]) / (table[layer, NOISE] + table[layer, FLOOR])
    return table[layer, BASE] + table[layer, WEIGHT] * log1p(snr)


@inline
def filling_layer(radio: Radio, power: float) -> int:
    """Return the LSC layer that takes the last watt of `power`, W."""
    low, high = 0, len(radio.layers) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if radio.layers[middle, FLOOR] <= power:
            low = middle
        else:
            high = middle - 1
    return low


@inline
def _best_power(
    radio: Radio, layer: int, surplus: float, price: float
) -> tuple[float, float, float]:
    """Return the best P and flow on one layer, W, and the flow's derivative by the price."""
    weight, noise = radio.layers[layer, WEIGHT], radio.layers[layer, NOISE]
    direct, response = surplus + noise, 0.0

    curve = radio.stored
    if surplus > 0 and price * curve[0, SLOPE] * direct > weight:
        charge = 0.0
        for j in range(len(curve)):
            slope, bend = curve[j, SLOPE], curve[j, BEND]
            pull = 2 * bend * direct
            root = math.sqrt((price * (slope - pull)) ** 2 + 8 * bend * weight * price)
            best = 2 * (price * slope * direct - weight) / (price * (slope + pull) + root)
            if not best > charge:
                break
            charge = min(best, curve[j, END], surplus)
            if charge == best:
                stiffness = weight / (direct - best) ** 2 + 2 * bend * price
                response = (slope - 2 * bend * best) ** 2 / stiffness
                break
        return surplus - charge, curve_at(curve, charge), response

    curve = radio.delivered
    discharge = 0.0
    for j in range(len(curve)):
        slope, bend, load = curve[j, SLOPE], curve[j, BEND], direct + curve[j, OFFSET]
        pull = 2 * bend * weight
        root = math.sqrt(max(price * price * (slope * slope + 4 * bend * load) + pull * pull, 0.0))
        best = 2 * (weight * slope - price * load) / (price * slope + pull + root)
        if not best > discharge:
            break
        discharge = min(best, curve[j, END])
        if discharge == best:
            total = load + best * (slope - bend * best)
            response = total / (pull + weight * (slope - 2 * bend * best) ** 2 / total)
            break
    if discharge == math.inf:
        return math.inf, -math.inf, 0.0
    power = surplus + curve_at(curve, discharge)
    if power < 0:
        return 0.0, -curve_inverse(curve, -surplus), 0.0
    return power, -discharge, response


@inline
def respond(radio: Radio, phase: int, harvest: float, price: float) -> tuple[float, float, float]:
    """Return H(λ) in bit/s, H′(λ) in W and H″(λ) for a phase, of which 0 is the idle one.

    H′ is the flow into the cell. See `lcopt.system.response`.
    """
    if phase == 0:
        flow = idle_flow(radio, harvest)
        return price * flow, flow, 0.0
    surplus = harvest - radio.circuit_power
    if surplus + radio.most_delivered < 0:
        return -math.inf, 0.0, 0.0

    # LSC's marginal rate is the greatest of its layers', so any layer's best power is at most
    # the true one. Moving to the layer that is filling at that power climbs to the answer.
    layer = len(radio.layers) - 1 if radio.superposed else phase - 1
    reached = -1.0
    while True:
        power, flow, response = _best_power(radio, layer, surplus, price)
        if not radio.superposed:
            break
        tried, layer = layer, filling_layer(radio, power)
        if layer == tried or not power > reached:
            break
        reached = power
    if power == math.inf:
        return math.inf, flow, 0.0
    return layer_rate(radio, layer, power) + price * flow, flow, response

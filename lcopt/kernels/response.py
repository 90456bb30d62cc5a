"""A transmit phase's best response to prices, one number at a time. Every solver uses this one.

With the amplifier's input X, the charge V and the discharge d, a phase earns in each second

    H = max  ω·rate(X) − π·X + λ·(F_c(V) − d) − c·d    over X ≤ U − L − P_C − V + F_d(d)

and within the frame's limits on X, V and d. It never both charges and draws. On each piece of a
loss curve the best V or d is the root of a quadratic, except that a resistive battery under a
price π leaves a cubic.
"""

import math
from typing import NamedTuple

from lcopt.compiler.plain import plain
from lcopt.kernels.curve import FEW_PIECES, input_for, output_at, start_value
from lcopt.kernels.lowering import Frames, Radio
from lcopt.kernels.rate import layer_of, marginal_rate, rate_at
from lcopt.system.checks import Array


class Frame(NamedTuple):
    """One frame's entries of `lcopt.kernels.lowering.Frames` that bear on a phase, in W."""

    surplus: float
    idle_flow: float
    attenuation: float
    most_power: float
    most_charge: float
    most_discharge: float


class Prices(NamedTuple):
    """What a phase is paid and charged, in the objective's units.

    Attributes:
        energy: λ, for each joule added to the cell.
        bits: ω, for each expected bit.
        power: π, for each joule that the amplifier takes.
        wear: c, for each joule drawn from the cell, on top of λ.
    """

    energy: float
    bits: float
    power: float
    wear: float


class Operation(NamedTuple):
    """How one layer is best run.

    Attributes:
        power: X, W. It is infinite if energy is free and nothing limits it.
        flow: F_c(V) − d, W.
        free: Whether X lies between its limits and kinks, so that it moves with the prices.
        slope: If it does, F_c′(V) or F_d′(d); 0 if the battery takes no part in the move.
        curvature: The same curve's −F″/2, 1/W.
    """

    power: float
    flow: float
    free: bool
    slope: float
    curvature: float


class Response(NamedTuple):
    """A phase's best operation, the layer that takes its last watt, and its rate in bit/s."""

    operation: Operation
    layer: int
    rate: float


@plain
def at(values: Array, k: int) -> float:
    """Return frame k's entry of an array by frame, which has one entry if it is constant."""
    return values[min(k, len(values) - 1)]


@plain
def frame_at(frames: Frames, k: int) -> Frame:
    """Return frame k."""
    return Frame(
        at(frames.surplus, k),
        at(frames.idle_flow, k),
        at(frames.attenuation, k),
        at(frames.most_power, k),
        at(frames.most_charge, k),
        at(frames.most_discharge, k),
    )


@plain
def flow_for(radio: Radio, frame: Frame, power: float) -> float:
    """Return the greatest F_c(V) − d, W, with which the amplifier gets `power`, W."""
    spare = frame.surplus - power
    if spare >= 0:
        return output_at(radio.stored, min(spare, frame.most_charge))[0]
    return -min(input_for(radio.delivered, -spare)[0], frame.most_discharge)


@plain
def power_left(radio: Radio, frame: Frame, flow: float) -> float:
    """Return what is left for the amplifier at a flow F_c(V) − d, W. It may be negative."""
    if flow > 0:
        return frame.surplus - input_for(radio.stored, flow)[0]
    return frame.surplus + output_at(radio.delivered, -flow)[0]


@plain
def highest_power(radio: Radio, frame: Frame) -> float:
    """Return the greatest X that the frame's limits and its battery allow, W."""
    return min(frame.most_power, power_left(radio, frame, -frame.most_discharge))


@plain
def worth(prices: Prices, rate: float, power: float, flow: float) -> float:
    """Return what a second earns apart from its stored energy: ω·rate − π·X − c·d."""
    return prices.bits * rate - prices.power * power + prices.wear * min(flow, 0.0)


@plain
def respond(radio: Radio, frame: Frame, phase: int, prices: Prices) -> Response:
    """Return the best response of a transmit phase, counted from 1, in a frame that can send."""
    return respond_near(radio, frame, phase, prices, math.inf)


@plain
def respond_near(radio: Radio, frame: Frame, phase: int, prices: Prices, near: float) -> Response:
    """Return the same, sooner if the best X is `near` a given one, W."""
    # LSC's marginal rate is the greatest of its layers', so any layer's best power is at most
    # the true one. Moving to the layer that is filling at that power climbs to the answer.
    layer, reached = layer_of(radio, phase, near, frame.attenuation), -1.0
    while True:
        operation = operate(radio, frame, layer, prices)
        tried, layer = layer, layer_of(radio, phase, operation.power, frame.attenuation)
        if layer == tried or not operation.power > reached:
            break
        reached = operation.power
    return Response(operation, layer, rate_at(radio, layer, operation.power, frame.attenuation))


@plain
def operate(radio: Radio, frame: Frame, layer: int, prices: Prices) -> Operation:
    """Return the best operation if all the power went to one layer."""
    weight = prices.bits * radio.layers[layer].weight
    noise = radio.layers[layer].noise * frame.attenuation
    if weight == 0:
        best = Operation(-1.0, 0.0, False, 0.0, 0.0)
    elif (prices.power + prices.energy * radio.stored[0].slope) * (frame.surplus + noise) > weight:
        best = _while_charging(radio, frame, weight, noise, prices)
    else:
        best = _while_drawing(radio, frame, weight, noise, prices)

    # Even power that costs the battery nothing is taken only while it earns its own price π.
    wanted = weight / prices.power - noise if prices.power > 0 else math.inf
    most = min(wanted, frame.most_power)
    if 0 <= best.power <= most:
        return best
    power = max(min(best.power, most), 0.0)
    return Operation(power, flow_for(radio, frame, power), power == wanted, 0.0, 0.0)


@plain
def _while_charging(
    radio: Radio, frame: Frame, weight: float, noise: float, prices: Prices
) -> Operation:
    """Solve w/(s + X) = π + λ·F_c′(V) for V = surplus − X. With no surplus, X is negative."""
    direct, most = frame.surplus + noise, min(frame.most_charge, max(frame.surplus, 0.0))
    first, high = 0, len(radio.stored)
    while high - first > FEW_PIECES:  # Find a piece at whose start it pays to charge harder.
        middle = (first + high) // 2
        piece = radio.stored[middle]
        pays = (prices.power + prices.energy * piece.slope) * (direct - piece.start) > weight
        first, high = (middle, high) if pays and piece.start < most else (first, middle)
    charge, flow = radio.stored[first].start, start_value(radio.stored[first])
    for j in range(first, len(radio.stored)):
        piece = radio.stored[j]
        cost, fall = prices.power + prices.energy * piece.slope, 2 * piece.curvature * prices.energy
        root = math.sqrt((cost - fall * direct) ** 2 + 4 * fall * weight)
        best = 2 * (cost * direct - weight) / (cost + fall * direct + root)
        if not best > charge:
            break
        charge = min(best, piece.end, most)
        flow = piece.offset + charge * (piece.slope - piece.curvature * charge)
        if charge == best:
            slope = piece.slope - 2 * piece.curvature * charge
            return Operation(frame.surplus - charge, flow, True, slope, piece.curvature)
        if charge == most:
            break
    return Operation(frame.surplus - charge, flow, False, 0.0, 0.0)


@plain
def _while_drawing(
    radio: Radio, frame: Frame, weight: float, noise: float, prices: Prices
) -> Operation:
    """Solve F_d′(d)·(w/(s + X) − π) = λ + c for X = surplus + F_d(d)."""
    cost, first, high = prices.energy + prices.wear, 0, len(radio.delivered)
    while high - first > FEW_PIECES:  # Find a piece at whose start it pays to draw harder.
        middle = (first + high) // 2
        piece = radio.delivered[middle]
        total = frame.surplus + noise + start_value(piece)
        pays = piece.slope * (weight - prices.power * total) > cost * total
        first, high = (
            (middle, high) if pays and piece.start < frame.most_discharge else (first, middle)
        )
    discharge = radio.delivered[first].start
    power = frame.surplus + start_value(radio.delivered[first])
    for j in range(first, len(radio.delivered)):
        piece = radio.delivered[j]
        slope, bend, load = piece.slope, piece.curvature, frame.surplus + noise + piece.offset
        if prices.power > 0:
            best = _cubic_root(weight, load, slope, bend, cost, prices.power)
        else:
            pull = 2 * bend * weight
            root = math.sqrt(
                max(cost * cost * (slope * slope + 4 * bend * load) + pull * pull, 0.0)
            )
            best = 2 * (weight * slope - cost * load) / (cost * slope + pull + root)
        if not best > discharge:
            break
        discharge = min(best, piece.end, frame.most_discharge)
        if discharge == math.inf:
            return Operation(math.inf, -math.inf, False, 0.0, 0.0)
        power = frame.surplus + piece.offset + discharge * (slope - bend * discharge)
        if discharge == best:
            return Operation(power, -discharge, True, slope - 2 * bend * discharge, bend)
        if discharge == frame.most_discharge:
            break
    return Operation(power, -discharge, False, 0.0, 0.0)


@plain
def _cubic_root(
    weight: float, load: float, slope: float, bend: float, cost: float, power_price: float
) -> float:
    """Return the d at which F′·(w − π·T) = cost·T, for T = load + F(d); 0 if it is below 0.

    The difference of the two sides is convex and falls, so Newton's steps from 0 never pass it.
    """
    d = 0.0
    for _ in range(60):
        total, marginal = load + d * (slope - bend * d), slope - 2 * bend * d
        gain = weight - power_price * total
        excess = marginal * gain - cost * total
        if not (excess > 0 and marginal > 0):
            break
        step = excess / (2 * bend * gain + marginal * (power_price * marginal + cost))
        d += step
        if step <= 1e-9 * d:
            break
    return d


@plain
def load_price(radio: Radio, frame: Frame, prices: Prices, response: Response) -> float:
    """Return ν, the worth of a watt at the load, with which the checker's bound on H is tight."""
    power, _, free, slope, curvature = response.operation
    if free and slope > 0 and curvature == 0:  # On a straight piece, no other value is tight.
        return (
            prices.energy * slope
            if power < frame.surplus
            else (prices.energy + prices.wear) / slope
        )
    if 0 < power < frame.most_power or power == math.inf:
        gain = prices.bits * marginal_rate(radio, response.layer, power, frame.attenuation)
        return max(gain - prices.power, 0.0)
    # At a limit of X, it is what the battery asks for the last watt, or for the first.
    spare = frame.surplus - power
    if spare > frame.most_charge or (spare == frame.most_charge and power > 0):
        return 0.0
    if spare > 0 and power == 0:
        return prices.energy * input_for(radio.stored, response.operation.flow)[1]
    if spare >= 0 and power > 0:
        return prices.energy * output_at(radio.stored, spare)[1]
    slope = input_for(radio.delivered, -spare)[1]
    if power == 0:
        slope = output_at(radio.delivered, -response.operation.flow)[1]
    return (prices.energy + prices.wear) / max(slope, 1e-100)

"""A transmit phase's best response to prices, one number at a time. Every solver uses this one.

With the amplifier's input X, the charge V and the discharge d, a phase earns in each second

    H = max  ω·rate(X) − π·X + λ·(F_c(V) − d) − c·d    over X ≤ U − L − P_C − V + F_d(d)

and within the frame's limits on X, V and d. It never both charges and draws. On each piece of a
loss curve the best V or d is the root of a quadratic, except that a resistive battery under a
price π leaves a cubic.

`pieces` are those of a `Curve`. `layer` indexes `Radio.layers`, `power` is X in W, and
`attenuation` is 1/(g·η); see `lcopt.kernels.lowering`. The solvers' phase 0 is idle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lcopt.compiler.plain import plain
from lcopt.kernels.lowering import Frames, Radio
from lcopt.system.checks import Array
from lcopt.system.losses import Piece

#: A curve of more pieces, which is a polyline, is narrowed to this many by bisection.
FEW_PIECES = 8


@plain
def start_value(piece: Piece) -> float:
    """Return F at the start of a straight piece, W."""
    return piece.offset + piece.slope * piece.start


@plain
def output_at(pieces: Sequence[Piece], x: float) -> tuple[float, float]:
    """Return F(x), W, and its slope on the right. From the peak on, return the peak and 0."""
    first, high = 0, len(pieces)
    while high - first > FEW_PIECES:
        middle = (first + high) // 2
        first, high = (middle, high) if pieces[middle].start <= x else (first, middle)
    for j in range(first, len(pieces)):
        piece = pieces[j]
        if x < piece.end:
            bend = piece.curvature * x
            return piece.offset + x * (piece.slope - bend), piece.slope - 2 * bend
    last = pieces[len(pieces) - 1]
    if last.end == math.inf:
        return math.inf, 0.0
    return last.offset + last.end * (last.slope - last.curvature * last.end), 0.0


@plain
def input_for(pieces: Sequence[Piece], value: float) -> tuple[float, float]:
    """Return the least x with F(x) ≥ value, or the peak, W; and the slope on its left."""
    root, first, high = 0.0, 0, len(pieces)
    while high - first > FEW_PIECES:
        middle = (first + high) // 2
        first, high = (middle, high) if start_value(pieces[middle]) < value else (first, middle)
    for j in range(first, len(pieces)):
        piece = pieces[j]
        rise, root = value - piece.offset, piece.slope
        if piece.curvature > 0:
            root = math.sqrt(max(root * root - 4 * piece.curvature * rise, 0.0))
        x = 2 * rise / (piece.slope + root)
        if x <= piece.end:
            return x, root
    return pieces[len(pieces) - 1].end, root


@plain
def phase_count(radio: Radio) -> int:
    """Return the phases that the solvers use, idle included."""
    return 1 + (min(len(radio.layers), 1) if radio.superposed else len(radio.layers))


@plain
def layer_of(radio: Radio, phase: int, power: float, attenuation: float) -> int:
    """Return the layer that takes the last watt of `power` in a transmit phase."""
    if not radio.superposed:
        return phase - 1
    low, high = 0, len(radio.layers) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if radio.layers[middle].floor * attenuation <= power:
            low = middle
        else:
            high = middle - 1
    return low


@plain
def rate_at(radio: Radio, layer: int, power: float, attenuation: float) -> float:
    """Return the expected rate, bit/s, when the last watt of `power` goes to `layer`."""
    it = radio.layers[layer]
    snr = (power - it.floor * attenuation) / ((it.noise + it.floor) * attenuation)
    # The plain logarithm is quicker, and accurate to 1e-14 there.
    return it.floor_rate + it.weight * (math.log(1 + snr) if snr > 0.02 else math.log1p(snr))


@plain
def marginal_rate(radio: Radio, layer: int, power: float, attenuation: float) -> float:
    """Return the slope of `rate_at`, bit/J."""
    it = radio.layers[layer]
    return it.weight / (it.noise * attenuation + power)


@plain
def power_for(radio: Radio, phase: int, rate: float, attenuation: float) -> float:
    """Return the power with which a transmit phase reaches an expected `rate`, bit/s."""
    layer = phase - 1
    if radio.superposed:
        while layer + 1 < len(radio.layers) and radio.layers[layer + 1].floor_rate <= rate:
            layer += 1
    it = radio.layers[layer]
    snr = math.expm1(min((rate - it.floor_rate) / it.weight, 700.0))
    return (it.floor + (it.noise + it.floor) * snr) * attenuation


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
    gain = prices.bits * marginal_rate(radio, response.layer, power, frame.attenuation)
    gain = max(gain - prices.power, 0.0)
    if 0 < power < frame.most_power or power == math.inf:
        return gain
    # At a limit of X, it is what the battery asks for the first watt, or for the last. Where the
    # battery is at a limit too, rounding may pick the side on which it asks more than a watt gains.
    spare = frame.surplus - power
    if spare > frame.most_charge or (spare == frame.most_charge and power > 0):
        return 0.0
    if spare > 0 and power == 0:
        return prices.energy * input_for(radio.stored, response.operation.flow)[1]
    if power == 0:
        slope = output_at(radio.delivered, -response.operation.flow)[1]
        return (prices.energy + prices.wear) / max(slope, 1e-100)
    if spare >= 0:
        return min(prices.energy * output_at(radio.stored, spare)[1], gain)
    slope = input_for(radio.delivered, -spare)[1]
    return min((prices.energy + prices.wear) / max(slope, 1e-100), gain)

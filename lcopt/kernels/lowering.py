"""A link, its harvest and its ready-made rules as the plain numbers that the solvers read.

The solvers count power where it enters the amplifier, X = P/η. A layer with the noise s then
earns w·ln(1 + X/(s·a)), where the attenuation a = 1/(g·η) holds the path gain and the amplifier.

An array by frame has shape (K,), or (1,) if it is the same in every frame.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.compiler.plain import records
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import Superposition, strategy_of
from lcopt.system import search
from lcopt.system.checks import Array, read_only
from lcopt.system.link import Link, losses_of, snr_gap_of
from lcopt.system.losses import Piece
from lcopt.system.per_frame import compact
from lcopt.system.rate import LN2


class Layer(NamedTuple):
    """From X = floor·a up, the rate is floor_rate + weight·ln((noise + X/a)/(noise + floor)).

    Attributes:
        weight: w = q·W/ln 2, bit/s.
        noise: s = Γ·N0·W/h, W.
        floor: The total power at which LSC starts to fill the layer, W; 0 under LTM.
        floor_rate: The rate at that power, bit/s.
        column: The layer's place among all N of the channel.
    """

    weight: float
    noise: float
    floor: float
    floor_rate: float
    column: int


class Radio(NamedTuple):
    """What is the same in every frame. Its tables are tuples, or record arrays once `packed`.

    Attributes:
        stored: The pieces of F_c.
        delivered: The pieces of F_d.
        layers: The layers worth using. LSC's are in the order of filling, strongest state first.
            LTM's are in the order of sending, and the solvers' phase m sends `layers[m − 1]`.
        superposed: True for LSC.
        efficiency: η.
    """

    stored: Sequence[Piece]
    delivered: Sequence[Piece]
    layers: Sequence[Layer]
    superposed: bool
    efficiency: float


class Frames(NamedTuple):
    """What each frame offers and demands, as arrays by frame.

    Attributes:
        length: τ, s.
        surplus: U − L − P_C, which is X while the battery rests, W.
        idle_flow: F_c(V) − d in the idle phase, W.
        attenuation: a = 1/(g·η); infinite if the frame cannot or may not transmit.
        most_power: The greatest X, W.
        most_charge: The greatest V that is useful and allowed, W.
        most_discharge: The same for d, W.
        duty_cycle: The greatest share of the frame in which it transmits.
        least_bits: The bits that it must deliver.
        weight: What each of its bits adds to the objective.
    """

    length: Array
    surplus: Array
    idle_flow: Array
    attenuation: Array
    most_power: Array
    most_charge: Array
    most_discharge: Array
    duty_cycle: Array
    least_bits: Array
    weight: Array


class Store(NamedTuple):
    """The battery. Frame k opens at the level min(capacity, retention[k]·B + packets[k]).

    Attributes:
        initial: B_0, J.
        capacity: J.
        floor: The least level after each frame, J, by frame.
        phase_floor: The least between its phases, which is no higher, J, by frame.
        final_floor: The least level at the end, J.
        retention: ρ, by frame.
        packets: D, J, by frame, less what leaks from under the origin of the levels.
        interleaved: Whether the level is bounded at frame boundaries only.
    """

    initial: float
    capacity: float
    floor: Array
    phase_floor: Array
    final_floor: float
    retention: Array
    packets: Array
    interleaved: bool


def lower_radio(link: Link) -> Radio:
    """Return the numbers of a link for which `has_formulas` holds."""
    layers, curves, gap = strategy_of(link), losses_of(link).shipped, snr_gap_of(link)
    assert curves is not None
    assert gap is not None
    weights = (layers.decoded * (layers.bandwidth / LN2)).tolist()
    noises = (layers.noise * gap).tolist()
    table: list[Layer] = []
    if superposed := isinstance(layers, Superposition):
        active = layers.envelope
        for i, floor in zip(active.index.tolist(), active.floor.tolist(), strict=True):
            base = 0.0
            if table:
                weight, noise, start, base, _ = table[-1]
                base += weight * math.log1p((floor - start) / (noise + start))
            table.append(Layer(weights[i], noises[i], floor, base, i))
    else:
        table = [Layer(weights[i], noises[i], 0.0, 0.0, i) for i in layers.useful.tolist()]
    efficiency = link.amplifier_efficiency
    return Radio(curves[0].pieces, curves[1].pieces, tuple(table), superposed, efficiency)


def link_phases(radio: Radio) -> list[int]:
    """Return the link's transmit phase, counted from 0, for each of the solvers'."""
    columns = [layer.column for layer in radio.layers]
    return [0] * bool(columns) if radio.superposed else columns


def priced_phases(radio: Radio, phases: int) -> NDArray[np.intp]:
    """Return, for each of the link's `phases`, the solvers' phase whose prices it takes.

    An LTM layer that the solvers leave out takes those of the one before it, which dominates it.
    """
    if radio.superposed:
        return np.minimum(np.arange(phases), len(radio.layers))
    used = np.array([layer[-1] for layer in radio.layers], np.intp)
    return used.searchsorted(np.arange(phases))


def packed(radio: Radio) -> Radio:
    """Return `radio` with its tables as record arrays, which compiled code reads by name."""
    return radio._replace(
        stored=records(Piece, radio.stored),
        delivered=records(Piece, radio.delivered),
        layers=records(Layer, radio.layers),
    )


def lower_frames(instance: Instance, limits: Limits = NO_LIMITS) -> Frames:
    """Return the arrays by frame of an instance under `limits`."""
    link, losses = instance.link, losses_of(instance.link)
    most_charge = np.array([losses.peak_charge])
    idle_flow = instance.idle_flow
    if limits.charge_limit is not NO_LIMITS.charge_limit:
        limited = np.isfinite(limits.charge_limit)
        needed = losses.charge_for(np.where(limited, limits.charge_limit, 0.0))
        most_charge = np.where(limited, needed, most_charge)
        idle_flow = np.minimum(idle_flow, limits.charge_limit)
    most_discharge = np.minimum(limits.discharge_limit, losses.peak_discharge)

    strength = compact(instance.gain) * link.amplifier_efficiency
    sends = strength > 0
    if limits is not NO_LIMITS:
        sends = sends & (limits.peak_power > 0) & (limits.duty_cycle > 0)
    delivered: Any = losses.most_delivered
    if limits.discharge_limit is not NO_LIMITS.discharge_limit:
        delivered = losses.delivered(np.minimum(most_discharge, search.LARGEST))
    if not (powered := instance.surplus > -delivered).all():
        sends = sends & powered
    attenuation = np.divide(1.0, strength, out=np.full(sends.shape, np.inf), where=sends)
    return Frames(
        length=compact(instance.length),
        surplus=compact(instance.surplus),
        idle_flow=compact(idle_flow),
        attenuation=compact(attenuation),
        most_power=compact(limits.peak_power / link.amplifier_efficiency),
        most_charge=compact(most_charge),
        most_discharge=compact(most_discharge),
        duty_cycle=limits.duty_cycle,
        least_bits=limits.least_bits,
        weight=limits.weight,
    )


def lower_store(instance: Instance, limits: Limits = NO_LIMITS, origin: float = 0.0) -> Store:
    """Return the battery of an instance under `limits`, with its levels counted from `origin`, J.

    No level that keeps the limits may lie under `origin`.
    """
    battery, packets = instance.link.battery, compact(instance.packets)
    if origin and battery.leakage:
        packets = compact(packets - compact(instance.leaked) * origin)
    floor, phase_floor = (
        compact(np.maximum(x - origin, 0.0)) if origin else x
        for x in (limits.floor, limits.reserve)
    )
    return Store(
        initial=battery.initial - origin,
        capacity=battery.capacity - origin,
        floor=floor,
        phase_floor=phase_floor,
        final_floor=limits.final_floor(battery.initial, origin),
        retention=read_only(np.maximum(compact(instance.retention), 1e-100)),
        packets=packets,
        interleaved=instance.interleaved,
    )

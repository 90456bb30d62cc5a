"""The replay and the bound of `lcopt.check`, compiled, for the shipped losses and rate functions.

Tests hold them to the numpy originals. They share no arithmetic with any solver: they read the
link's own fields, the limits, the schedule and the prices.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check.bound import Multipliers, highest_level, rule_terms
from lcopt.check.certificate import RULE_SLACK
from lcopt.check.replay import SLACK
from lcopt.compiler.jit import inline, kernel
from lcopt.system.checks import Array
from lcopt.system.curve import Piece
from lcopt.system.instance import Instance
from lcopt.system.limits import NO_LIMITS, Limits, final_floor
from lcopt.system.lowering import records
from lcopt.system.per_frame import compact
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule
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


class Totals(NamedTuple):
    """What a schedule does over the whole horizon.

    Attributes:
        bits: The expected bits.
        weighted: The same, each times its frame's weight.
        fewest: The bits of the worst frame.
        radiated: J.
        drawn: J.
        moved: All that entered and left the cell, J.
        broken: The first frame that breaks the physics or one of its own limits, or −1.
    """

    bits: float
    weighted: float
    fewest: float
    radiated: float
    drawn: float
    moved: float
    broken: int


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


def replay(
    instance: Instance, node: Node, limits: Limits, schedule: Schedule, start: float
) -> tuple[Array, Totals]:
    """Return a schedule's level from `start`, J, shape (K + 1,), and its totals."""
    level = np.empty(instance.frames + 1)
    level[0], slack = start, SLACK * max(instance.energy_scale, start)
    decisions = (schedule.duration, schedule.charge, schedule.discharge, schedule.layer_power)
    return level, Totals(*_replay(node, limits, decisions, slack, level))


def keeps_totals(limits: Limits, level: Array, totals: Totals) -> bool:
    """Whether a replayed schedule keeps the rules on the whole horizon."""
    excesses = (
        (totals.radiated - limits.radiated_budget, totals.radiated),
        (totals.drawn - limits.drawn_budget, totals.drawn),
        (
            limits.final_reserve - level[-1] if limits.final_reserve else 0.0,
            limits.final_reserve + totals.moved,
        ),
        (level[0] - level[-1] if limits.cyclic else 0.0, totals.moved),
    )
    return all(excess <= RULE_SLACK * terms for excess, terms in excesses)


def upper_bound(
    instance: Instance,
    node: Node,
    limits: Limits,
    prices: Array,
    multipliers: Multipliers,
    hints: tuple[Array, NDArray[np.intp]],
    air_time: Array,
) -> tuple[float, float]:
    """Return the bound of `lcopt.check.bound.upper_bound`, and the sum of its terms' sizes.

    Args:
        instance: The problem.
        node: From `node_of`.
        limits: The rules and the objective.
        prices: λ, shape (K, phases).
        multipliers: The rules' prices.
        hints: Load prices ν, shape (K, n), and the column of them for each transmit phase.
        air_time: Filled with what a second on the air earns beyond an idle one, shape (K,) or (0,).
    """
    highest, start = highest_level(instance, limits), instance.link.battery.initial
    first = (0.0, highest) if limits.free_start else (start, start)
    ends = (*first, final_floor(instance, limits), highest)
    rules = rule_terms(instance, limits, multipliers)
    frames, size = _frame_terms(node, limits, prices, multipliers, hints, air_time)
    levels, level_size = _level_terms(node, limits.reserve, prices, multipliers.cyclic, ends)
    bound = frames + levels + rules
    return math.inf if math.isnan(bound) else bound, size + level_size + abs(rules)


@inline
def _at(values: Array, k: int) -> float:
    return values[k if len(values) > 1 else 0]


@inline
def _log1p(x: float) -> float:
    """Return ln(1 + x) to 1e-14, by the quicker plain logarithm where that is accurate."""
    return math.log(1 + x) if x > 0.02 else math.log1p(x)


@inline
def _curve(pieces: Any, x: float) -> float:
    """Return F(x), W, past the peak too: there a parabola falls, and a line stays level."""
    if pieces[0].curvature == 0:
        x = min(x, pieces[len(pieces) - 1].end)
    value = math.inf
    for piece in pieces:
        value = min(value, piece.offset + x * (piece.slope - piece.curvature * x))
    return value


@kernel
def _replay(
    node: Node,
    limits: Limits,
    decisions: tuple[Array, Array, Array, Array],
    slack: float,
    levels: Array,
) -> tuple[float, float, float, float, float, float, int]:
    """Fill in `levels` after the first, and return the fields of `Totals`."""
    duration, charge, discharge, layer_power = decisions
    total, weighted, fewest, radiated, drawn, moved = 0.0, 0.0, math.inf, 0.0, 0.0, 0.0
    broken, above = -1, 1 + RULE_SLACK
    for k in range(len(duration)):
        length, harvest, gain = _at(node.length, k), _at(node.harvest, k), _at(node.gain, k)
        level = min(_at(node.retention, k) * levels[k] + _at(node.packets, k), node.capacity)
        moved += abs(level - levels[k])
        bits, elapsed, on_air, lowest, kept = 0.0, 0.0, 0.0, math.inf, True
        for m in range(duration.shape[1]):
            time = duration[k, m]
            if time != 0:
                sent, taken, power, used = charge[k, m], discharge[k, m], 0.0, _at(node.load, k)
                if m > 0:
                    top, bottom = (node.noise.size, 0) if node.superposed else (m, m - 1)
                    for i in range(top - 1, bottom - 1, -1):
                        if layer_power[k, i] != 0:
                            kept &= layer_power[k, i] > 0
                            snr = gain * layer_power[k, i] / (node.noise[i] + gain * power)
                            bits += time * node.weight[i] * _log1p(snr)
                            power += layer_power[k, i]
                    used += node.circuit_power + power / node.efficiency
                    on_air += time
                given, stored = _curve(node.delivered, taken), _curve(node.stored, sent)
                unpaid = used - (harvest - sent + given)
                # The idle phase draws only for the load.
                kept &= time * (abs(unpaid) if m == 0 and taken > 0 else unpaid) <= slack
                kept &= (time > 0) & (0 <= sent <= harvest) & (taken >= 0)
                kept &= power <= above * _at(limits.peak_power, k)
                kept &= stored <= above * _at(limits.charge_limit, k)
                kept &= taken <= above * _at(limits.discharge_limit, k)
                elapsed, radiated, drawn = (
                    elapsed + time,
                    radiated + time * power,
                    drawn + time * taken,
                )
                level, moved = level + time * (stored - taken), moved + time * (abs(stored) + taken)
            if not node.interleaved:
                level = min(level, node.capacity)
                lowest = min(lowest, level)
        level = levels[k + 1] = min(level, node.capacity)
        lowest, reserve = min(lowest, level), _at(limits.reserve, k)
        kept &= lowest >= -slack and abs(elapsed - length) <= SLACK * length
        kept &= reserve == 0 or reserve - lowest <= RULE_SLACK * (reserve + moved)
        kept &= on_air <= above * length * _at(limits.duty_cycle, k)
        kept &= above * bits >= _at(limits.least_bits, k)
        total, weighted = total + bits, weighted + bits * _at(limits.weight, k)
        fewest = min(fewest, bits)
        if broken < 0 and not kept:
            broken = k
    return total, weighted, fewest, radiated, drawn, moved, broken


@inline
def _best_trade(pieces: Any, paid: float, cost: float, most: float) -> float:
    """Return the greatest paid·F(x) − cost·x for x from 0 to `most`.

    A last piece that is straight and endless is left out; the caller sees that it earns nothing.
    """
    best = 0.0
    for piece in pieces:
        margin, end = paid * piece.slope - cost, min(piece.end, most)
        if margin <= 0 or piece.start >= most or end == math.inf:
            break
        bend = paid * piece.curvature
        x = end if margin >= 2 * bend * end else max(margin / (2 * bend), piece.start)
        best = max(best, paid * piece.offset + x * (margin - bend * x))
    return best


@inline
def _best_rate(node: Node, phase: int, cost: float, most: float) -> float:
    """Return the greatest rate(z) − cost·z, for an arriving power z from 0 to `most`."""
    weight, noise, floor, base = node.weight[phase - 1], node.noise[phase - 1], 0.0, 0.0
    for j in range(len(node.active)):
        row = node.active[j]
        if j > 0 and (row[2] >= most or row[0] <= cost * (row[1] + row[2])):
            break
        weight, noise, floor, base = row[0], row[1], row[2], row[3]
    if weight <= cost * noise:
        return 0.0
    power = min(weight / cost - noise, most)
    if power == math.inf:
        return math.inf
    return base + weight * _log1p((power - floor) / (noise + floor)) - cost * power


@kernel
def _frame_terms(
    node: Node,
    limits: Limits,
    prices: Array,
    multipliers: Multipliers,
    hints: tuple[Array, NDArray[np.intp]],
    air_time: Array,
) -> tuple[float, float]:
    """Return Σ τ·max H by the inequality of `lcopt.check.phase_bound`, and its terms' sizes."""
    (load_prices, column), total, size = hints, 0.0, 0.0
    wear, last = multipliers.objective * limits.wear + multipliers.drawn, node.delivered[-1]
    decoded = False
    for weight in node.weight:
        decoded |= weight > 0
    for k in range(len(prices)):
        harvest, gain = _at(node.harvest, k), _at(node.gain, k)
        surplus, peak = harvest - _at(node.load, k) - node.circuit_power, _at(limits.peak_power, k)
        flow, most_drawn = (
            min(_at(node.idle_flow, k), _at(limits.charge_limit, k)),
            _at(limits.discharge_limit, k),
        )
        paid = multipliers.objective * _at(limits.weight, k) + _at(multipliers.rate, k)
        earns = decoded and gain * paid * peak > 0 and surplus + _at(node.most_delivered, k) > 0
        idle = best = prices[k, 0] * flow + wear * min(flow, 0.0)
        priced = 0
        for m in range(1, prices.shape[1]):
            price = prices[k, m]
            if not earns:
                best = max(best, price * flow + wear * min(flow, 0.0))
                continue
            if priced and price == prices[k, priced] and _dominates(node, priced - 1, m - 1):
                continue
            priced, load = m, max(load_prices[k, column[m - 1]], 0.0)
            if min(last.end, most_drawn) == math.inf:
                load = min(load, (price + wear) / last.slope)
            cost = (load / node.efficiency + multipliers.radiated) / (gain * paid)
            value = load * surplus + paid * _best_rate(node, m, cost, gain * peak)
            value += _best_trade(node.stored, price, load, min(harvest, _at(node.most_charge, k)))
            value += _best_trade(node.delivered, load, price + wear, most_drawn)
            best = max(best, value) if value == value else math.inf
        share, length = _at(limits.duty_cycle, k), _at(node.length, k)
        if len(air_time):
            air_time[k] = best - idle
        value = length * ((1 - share) * idle + share * best if share > 0 else idle)
        total, size = total + value, size + abs(value)
    return total, size


@inline
def _dominates(node: Node, one: int, other: int) -> bool:
    """Whether a layer earns at least as much as the other at every power."""
    weight, noise = node.weight, node.noise
    return weight[one] >= weight[other] and weight[one] * noise[other] >= weight[other] * noise[one]


@kernel
def _level_terms(
    node: Node,
    reserve: Array,
    prices: Array,
    cyclic: float,
    ends: tuple[float, float, float, float],
) -> tuple[float, float]:
    """Return the most that the levels between the prices can earn, and the terms' sizes.

    `ends` are the least and the greatest first level, the least last one, and the highest level.
    """
    low, high, least_last, highest = ends
    before, total, size = cyclic, 0.0, 0.0
    for k in range(len(prices)):
        price, retention, packet = prices[k, 0], _at(node.retention, k), _at(node.packets, k)
        rise, room = price * retention - before, node.capacity - packet
        level = max(min(room / retention, high), low) if rise > 0 else low
        term = rise * level + price * (packet - max(retention * level - room, 0.0))
        low, high = _at(reserve, k), highest
        for m in range(1, prices.shape[1]):
            rise = prices[k, m] - prices[k, m - 1]
            if rise != 0:
                term += rise * (high if rise > 0 else low) if not node.interleaved else math.inf
        total, size, before = total + term, size + abs(term), prices[k, prices.shape[1] - 1]
        for m in range(prices.shape[1]):
            total += 0.0 if prices[k, m] >= 0 else math.inf
    term = (cyclic - before) * (highest if cyclic > before else least_last)
    return total + term, size + abs(term)

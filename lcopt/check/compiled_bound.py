"""The upper bound of `lcopt.check.bound`, compiled."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.check.bound import Multipliers, highest_level, rule_terms
from lcopt.check.compiled_node import Node, entry, log1p
from lcopt.check.limits import Limits, final_floor
from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array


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
    return base + weight * log1p((power - floor) / (noise + floor)) - cost * power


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
        harvest, gain = entry(node.harvest, k), entry(node.gain, k)
        surplus, peak = (
            harvest - entry(node.load, k) - node.circuit_power,
            entry(limits.peak_power, k),
        )
        flow, most_drawn = (
            min(entry(node.idle_flow, k), entry(limits.charge_limit, k)),
            entry(limits.discharge_limit, k),
        )
        paid = multipliers.objective * entry(limits.weight, k) + entry(multipliers.rate, k)
        earns = decoded and gain * paid * peak > 0 and surplus + entry(node.most_delivered, k) > 0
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
            value += _best_trade(node.stored, price, load, min(harvest, entry(node.most_charge, k)))
            value += _best_trade(node.delivered, load, price + wear, most_drawn)
            best = max(best, value) if value == value else math.inf
        share, length = entry(limits.duty_cycle, k), entry(node.length, k)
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
        price, retention, packet = prices[k, 0], entry(node.retention, k), entry(node.packets, k)
        rise, room = price * retention - before, node.capacity - packet
        level = max(min(room / retention, high), low) if rise > 0 else low
        term = rise * level + price * (packet - max(retention * level - room, 0.0))
        low, high = entry(reserve, k), highest
        for m in range(1, prices.shape[1]):
            rise = prices[k, m] - prices[k, m - 1]
            if rise != 0:
                term += rise * (high if rise > 0 else low) if not node.interleaved else math.inf
        total, size, before = total + term, size + abs(term), prices[k, prices.shape[1] - 1]
        for m in range(prices.shape[1]):
            total += 0.0 if prices[k, m] >= 0 else math.inf
    term = (cyclic - before) * (highest if cyclic > before else least_last)
    return total + term, size + abs(term)

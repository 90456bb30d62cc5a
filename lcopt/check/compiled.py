"""The checker for ready-made limits, compiled: the twin of `replay` and `bound`.

It takes a shipped loss model and rate function, and shares no arithmetic with any solver. Tests
hold it to the numpy originals.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check.bound import Multipliers, level_ends, rule_terms
from lcopt.check.claims import EPSILON, RULE_SLACK, Bound, Refutation, Replayed, bound_from_sum
from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.check.physics import Physics
from lcopt.check.problem import Problem
from lcopt.check.replay import SLACK, check_shape
from lcopt.compiler.jit import inline, kernel
from lcopt.compiler.plain import records
from lcopt.system.checks import Array
from lcopt.system.link import snr_gap_of
from lcopt.system.losses import Piece
from lcopt.system.per_frame import compact
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule, with_level
from lcopt.system.search import LARGEST

#: A sum is 0 if it is under this share of its terms, which is rounding.
_ROUNDING = 1e-14

#: A solver's load prices ν, shape (K, n), and the column of them for each transmit phase.
Hints = tuple[Array, NDArray[np.intp]]


class Totals(NamedTuple):
    """What a schedule does over the whole horizon.

    Attributes:
        bits: The expected bits.
        weighted: The same, each times its frame's weight.
        fewest: The bits of the worst frame.
        radiated: J.
        drawn: J.
        moved: All that entered and left the cell, J.
        rise: The last level less the first, J.
        kept: Whether every frame keeps the physics and its own limits.
    """

    bits: float
    weighted: float
    fewest: float
    radiated: float
    drawn: float
    moved: float
    rise: float
    kept: bool


class Played(NamedTuple):
    """A schedule with its replayed level, its totals and its objective.

    Attributes:
        replayed: The evidence, if it keeps the physics and every rule.
    """

    schedule: Schedule
    totals: Totals
    objective: float
    replayed: Replayed | None


class Checker:
    """Judges the witnesses for a problem that has `limits`."""

    def __init__(self, problem: Problem) -> None:
        assert problem.limits is not None
        self.problem, self.limits = problem, problem.limits
        self.node = _node_of(problem.physics, self.limits)

    def replay(self, schedule: Schedule, start: float) -> Played:
        """Run a schedule. Only a free start is taken from `start`, J."""
        problem, limits, physics = self.problem, self.limits, self.problem.physics
        check_shape(problem.horizon, schedule)
        start = min(max(start, 0.0), self.node.capacity)
        start = start if limits.free_start else problem.fullest_start
        scale = max(physics.energy_scale, _most_drawn(schedule.duration, schedule.discharge))
        level = np.full(problem.horizon.frames + 1, start)
        decisions = (schedule.duration, schedule.charge, schedule.discharge, schedule.layer_power)
        origin = physics.origin_for(start, scale)
        totals = Totals(*_replay(self.node, limits, decisions, scale, origin, level))
        size = RULE_SLACK * (totals.moved + min(max(level[-1], 0.0), scale))
        kept = (
            totals.kept
            and totals.radiated * (1 - RULE_SLACK) <= limits.radiated_budget
            and totals.drawn * (1 - RULE_SLACK) <= limits.drawn_budget
            and limits.cycle - totals.rise <= size + RULE_SLACK * min(start, scale)
            and (
                limits.final_reserve * (1 - 2 * EPSILON) - level[-1] <= size
                or not limits.final_reserve
            )
        )
        wear, schedule = limits.wear * totals.drawn, with_level(schedule, level)
        objective = totals.fewest if limits.max_min else totals.weighted - wear
        terms = totals.weighted + wear if limits.wear else 0.0
        found = Replayed(problem, schedule, totals.bits, objective, terms) if kept else None
        return Played(schedule, totals, objective, found)

    def bound(
        self,
        prices: Array,
        multipliers: Multipliers,
        hints: Hints,
        air_time: Array,
        shares: Array | None = None,
    ) -> Bound:
        """Return the bound of `lcopt.check.bound.upper_bound` on the objective.

        Args:
            prices: λ, shape (K, phases).
            multipliers: The rules' prices. The objective has the weight 1.
            hints: The solver's.
            air_time: Filled with what a second on the air earns beyond an idle one, (K,) or (0,).
            shares: For max-min, a weight for each frame, shape (K,). The worst frame has at most
                the weighted mean of the frames' bits, which is bounded.
        """
        limits = self.limits
        if limits.max_min:
            air_time[:] = 0.0
            if shares is None or not (shares.min() >= 0 and shares.sum() > 0):
                return Bound(self.problem, math.inf, prices)
            total = np.broadcast_to(shares, len(prices)).sum()
            limits = limits._replace(weight=compact(shares / total))
        weighed = multipliers if multipliers.objective == 1 else multipliers._replace(objective=1.0)
        value, size = self._sum(limits, prices, weighed, hints, air_time)
        weight = float(limits.weight.max())
        return bound_from_sum(self.problem, prices, value, _ROUNDING * size, weight)

    def refute(self, prices: Array, multipliers: Multipliers, hints: Hints) -> Refutation | None:
        """Return the proof that no schedule keeps the rules, if these prices give one."""
        unweighted = multipliers._replace(objective=0.0)
        value, size = self._sum(self.limits, prices, unweighted, hints, np.empty(0))
        return Refutation(self.problem) if value < -_ROUNDING * size else None

    def _sum(
        self, limits: Limits, prices: Array, multipliers: Multipliers, hints: Hints, air_time: Array
    ) -> tuple[float, float]:
        """Return the bound, and the sum of its terms' sizes."""
        physics, (loads, column), frames = self.problem.physics, hints, self.problem.horizon.frames
        # Compiled code checks no index.
        assert prices.shape == (frames, physics.link.phases) == (len(loads), column.size + 1)
        assert multipliers.rate.size in (1, frames)
        assert limits.weight.size in (1, frames)
        assert air_time.size in (0, frames)
        assert 0 <= column.min(initial=0) <= column.max(initial=0) < loads.shape[1]
        rules, ends = rule_terms(physics, limits, multipliers), level_ends(physics, limits)
        sent, size = _frame_terms(self.node, limits, prices, multipliers, hints, air_time)
        held, held_size = _level_terms(self.node, limits, prices, multipliers.cyclic, ends)
        bound = sent + held + rules
        return math.inf if math.isnan(bound) else bound, size + held_size + abs(rules)


class Node(NamedTuple):
    """A node as numbers in SI units. An array by frame has shape (K,), or (1,) if constant.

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
    leaked: Array
    packets: Array
    idle_flow: Array
    most_charge: Array
    most_delivered: Array
    circuit_power: float
    efficiency: float
    capacity: float
    superposed: bool
    interleaved: bool


def _node_of(physics: Physics, limits: Limits) -> Node:
    horizon, link, losses = physics.horizon, physics.link, physics.losses
    assert losses.shipped is not None
    weight = physics.decoded * (link.bandwidth / LN2)
    noise = physics.noise * (snr_gap_of(link) or math.nan)
    index, floor = physics.envelope if physics.superposed else (np.zeros(0, int), np.zeros(0))
    active = np.zeros((index.size, 4))
    if index.size:
        active[:, 0], active[:, 1], active[:, 2] = weight[index], noise[index], floor
        filled = np.log1p((floor[1:] - floor[:-1]) / (active[:-1, 1] + floor[:-1]))
        active[1:, 3] = np.cumsum(active[:-1, 0] * filled)
    most_charge, most_delivered = limits.charge_limit, np.array([losses.most_delivered])
    if most_charge is not NO_LIMITS.charge_limit:
        limited = np.isfinite(most_charge)
        most_charge = np.where(
            limited, losses.charge_for(np.where(limited, most_charge, 0)), np.inf
        )
    if limits.discharge_limit is not NO_LIMITS.discharge_limit:
        most_delivered = losses.delivered(
            np.minimum(limits.discharge_limit, min(losses.peak_discharge, LARGEST))
        )
    given, derived = ("length", "harvest", "load", "gain", "packets"), ("retention", "leaked")
    return Node(
        stored=records(Piece, losses.shipped[0].pieces),
        delivered=records(Piece, losses.shipped[1].pieces),
        weight=weight,
        noise=noise,
        active=active,
        **{name: compact(getattr(horizon, name)) for name in given},
        **{name: compact(getattr(physics, name)) for name in (*derived, "idle_flow")},
        most_charge=compact(most_charge),
        most_delivered=compact(most_delivered),
        circuit_power=link.circuit_power,
        efficiency=link.amplifier_efficiency,
        capacity=link.battery.capacity,
        superposed=physics.superposed,
        interleaved=horizon.interleaved,
    )


@inline
def entry(values: Array, k: int) -> float:
    """Return frame k's entry of an array by frame."""
    return values[k if len(values) > 1 else 0]


@inline
def log1p(x: float) -> float:
    """Return ln(1 + x) to 1e-14, by the quicker plain logarithm where that is accurate."""
    return math.log(1 + x) if x > 0.02 else math.log1p(x)


@kernel
def _most_drawn(duration: Array, discharge: Array) -> float:
    """Return the most that any frame draws, J."""
    most = 0.0
    for k in range(len(duration)):
        drawn = 0.0
        for m in range(duration.shape[1]):
            drawn += duration[k, m] * discharge[k, m]
        most = max(most, drawn)
    return most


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
    scale: float,
    origin: float,
    levels: Array,
) -> tuple[float, float, float, float, float, float, float, bool]:
    """Fill in `levels` after the first, and return the fields of `Totals`."""
    duration, charge, discharge, layer_power = decisions
    total, weighted, fewest, radiated, drawn, moved = 0.0, 0.0, math.inf, 0.0, 0.0, 0.0
    kept, above, slack = True, 1 + RULE_SLACK, SLACK * scale
    level, room = levels[0] - origin, node.capacity - origin
    for k in range(len(duration)):
        length, harvest, gain = entry(node.length, k), entry(node.harvest, k), entry(node.gain, k)
        retained = entry(node.retention, k) * level - entry(node.leaked, k) * origin
        level = min(retained + entry(node.packets, k), room)
        moved += abs(entry(node.leaked, k) * levels[k]) + abs(level - retained)
        reserve = entry(limits.reserve, k)
        bits, elapsed, on_air = 0.0, 0.0, 0.0
        for i in range(layer_power.shape[1]):  # A phase that lasts no time must hold numbers too.
            kept &= abs(layer_power[k, i]) < math.inf
        for m in range(duration.shape[1]):
            time = duration[k, m]
            kept &= abs(charge[k, m]) + abs(discharge[k, m]) < math.inf
            if time != 0:
                sent, taken, power, used = charge[k, m], discharge[k, m], 0.0, entry(node.load, k)
                if m > 0:
                    top, bottom = (node.noise.size, 0) if node.superposed else (m, m - 1)
                    for i in range(top - 1, bottom - 1, -1):
                        if layer_power[k, i] != 0:
                            kept &= layer_power[k, i] > 0
                            snr = gain * layer_power[k, i] / (node.noise[i] + gain * power)
                            bits += time * node.weight[i] * log1p(snr)
                            power += layer_power[k, i]
                    used += node.circuit_power + power / node.efficiency
                    on_air += time
                given, stored = _curve(node.delivered, taken), _curve(node.stored, sent)
                unpaid = used - (harvest - sent + given)
                # The idle phase draws only for the load.
                kept &= time * (abs(unpaid) if m == 0 and taken > 0 else unpaid) <= slack
                kept &= (time > 0) & (0 <= sent <= harvest) & (taken >= 0)
                kept &= power <= above * entry(limits.peak_power, k)
                kept &= stored <= above * entry(limits.charge_limit, k)
                kept &= taken <= above * entry(limits.discharge_limit, k)
                elapsed, radiated, drawn = (
                    elapsed + time,
                    radiated + time * power,
                    drawn + time * taken,
                )
                level, moved = level + time * (stored - taken), moved + time * (abs(stored) + taken)
            if m == duration.shape[1] - 1:
                reserve = max(reserve, entry(limits.frame_reserve, k))
            if not node.interleaved or m == duration.shape[1] - 1:
                level, moved = min(level, room), moved - max(level - room, 0.0)
                size = moved + min(max(origin + level, 0.0), scale)
                kept &= origin + level >= -SLACK * max(size, scale)
                lacking = (reserve - origin) - level - 2 * EPSILON * reserve
                kept &= reserve == 0 or lacking <= RULE_SLACK * size
        levels[k + 1] = min(origin + level, node.capacity)
        kept &= abs(elapsed - length) <= SLACK * length
        kept &= on_air <= above * length * entry(limits.duty_cycle, k)
        kept &= above * bits >= entry(limits.least_bits, k)
        total, weighted = total + bits, weighted + bits * entry(limits.weight, k)
        fewest = min(fewest, bits)
    rise = level - (levels[0] - origin)
    return total, weighted, fewest, radiated, drawn, moved, rise, kept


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
    """Return Σ τ·max H by the inequality of `phase_bound`, and its terms' sizes."""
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
    limits: Limits,
    prices: Array,
    cyclic: float,
    ends: tuple[float, float, float, float, float],
) -> tuple[float, float]:
    """Return the most that the levels between the prices can earn, and the terms' sizes.

    `ends` are those of `level_ends`.
    """
    origin, low, high, least_last, highest = ends
    before, total, size = cyclic, 0.0, 0.0
    for k in range(len(prices)):
        price, retention = prices[k, 0], entry(node.retention, k)
        packet = entry(node.packets, k) - entry(node.leaked, k) * origin
        rise, room = price * retention - before, (node.capacity - origin) - packet
        level = max(min(room / retention, high), low) if rise > 0 else low
        held, arrived = rise * level, price * (packet - max(retention * level - room, 0.0))
        term, size = held + arrived, size + abs(held) + abs(arrived)
        low, high = max(entry(limits.reserve, k) - origin, 0.0), highest
        for m in range(1, prices.shape[1]):
            rise = prices[k, m] - prices[k, m - 1]
            if rise != 0:
                held = rise * (high if rise > 0 else low) if not node.interleaved else math.inf
                term, size = term + held, size + abs(held)
        low = max(entry(limits.frame_reserve, k) - origin, low)
        total, before = total + term, prices[k, prices.shape[1] - 1]
        for m in range(prices.shape[1]):
            total += 0.0 if prices[k, m] >= 0 else math.inf
    term = (cyclic - before) * (highest if cyclic > before else least_last)
    return total + term, size + abs(term)

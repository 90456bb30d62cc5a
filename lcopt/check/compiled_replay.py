"""The replay of `lcopt.check.replay`, compiled, which also judges the ready-made rules."""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.compiled_node import Node, entry, log1p
from lcopt.check.limits import Limits
from lcopt.check.replay import SLACK
from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule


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
        length, harvest, gain = entry(node.length, k), entry(node.harvest, k), entry(node.gain, k)
        retained = entry(node.retention, k) * levels[k]
        level = min(retained + entry(node.packets, k), node.capacity)
        moved += abs(levels[k] - retained) + (level - retained)
        bits, elapsed, on_air, lowest, kept = 0.0, 0.0, 0.0, math.inf, True
        for m in range(duration.shape[1]):
            time = duration[k, m]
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
            if not node.interleaved:
                level = min(level, node.capacity)
                lowest = min(lowest, level)
        level = levels[k + 1] = min(level, node.capacity)
        lowest, reserve = min(lowest, level), entry(limits.reserve, k)
        kept &= lowest >= -slack and abs(elapsed - length) <= SLACK * length
        kept &= reserve == 0 or reserve - lowest <= RULE_SLACK * (reserve + moved)
        kept &= on_air <= above * length * entry(limits.duty_cycle, k)
        kept &= above * bits >= entry(limits.least_bits, k)
        total, weighted = total + bits, weighted + bits * entry(limits.weight, k)
        fewest = min(fewest, bits)
        if broken < 0 and not kept:
            broken = k
    return total, weighted, fewest, radiated, drawn, moved, broken

"""Rounding, replay and the upper bound, compiled.

They do what `lcopt.results` does in numpy, and tests hold them to it. The replay and the bound
read only the schedule and the prices, never the optimiser's own figures.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lcopt.check.replay import SLACK
from lcopt.compiler.jit import inline, kernel
from lcopt.errors import SolverError
from lcopt.fast.plan import Plan
from lcopt.fast.radio import END, FLOOR, Radio, curve_at, curve_inverse, idle_flow, log1p, respond
from lcopt.system.checks import Array, read_only
from lcopt.system.instance import Instance
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule, with_level


def round_plan(instance: Instance, radio: Radio, plan: Plan) -> Schedule:
    """Return a feasible schedule near `plan`, as `lcopt.kernels.rounding.round_schedule` does.

    To save memory, the plan's durations and changes become the schedule's durations and discharges.
    """
    layers = instance.link._layers
    duration, charge, discharge = plan.duration, np.zeros(plan.duration.shape), plan.change
    layer_power = np.zeros((instance.frames, layers.noise.size))
    column = layers.envelope.index if layers.superposed else np.arange(layers.noise.size)
    _round(radio, instance.harvest, column, duration, charge, discharge, layer_power)
    return Schedule(*map(read_only, (duration, charge, discharge, layer_power)))


def replay(instance: Instance, radio: Radio, schedule: Schedule) -> tuple[Schedule, float]:
    """Return `schedule` with its level, and its expected bits.

    Raises:
        SolverError: The schedule is not feasible.
    """
    link, level = instance.link, np.empty(instance.frames + 1)
    weight = link._layers.decoded * link.bandwidth / LN2
    noise = link._layers.noise * (link.rate_function._gap or 1.0)
    decisions = (schedule.duration, schedule.charge, schedule.discharge, schedule.layer_power)
    slack = SLACK * instance.energy_scale
    bits, broken = _replay(radio, instance.harvest, weight, noise, decisions, slack, level)
    if broken >= 0:
        raise SolverError(f"The fast schedule is not feasible in frame {broken}.")
    return with_level(schedule, level), bits


@kernel
def _round(
    radio: Radio,
    harvest: Array,
    column: NDArray[np.intp],
    duration: Array,
    charge: Array,
    discharge: Array,
    layer_power: Array,
) -> None:
    """Round in place. On entry `discharge` holds each phase's change of level, J."""
    phases, length, level = duration.shape[1], radio.frame_length, radio.initial
    for k in range(harvest.size):
        surplus, idling = harvest[k] - radio.circuit_power, idle_flow(radio, harvest[k])
        busy = 0.0
        for m in range(1, phases):
            busy += max(duration[k, m], 0.0)
        shrink = length / max(busy, length)

        # What each phase asks for. A phase's discharge is then cut to what the battery has.
        asked, gained = 0.0, max(length - busy, 0.0) * idling
        for m in range(1, phases):
            time = shrink * duration[k, m] if duration[k, m] > 0 else 0.0
            flow = discharge[k, m] / time if time > 0 else 0.0
            duration[k, m], discharge[k, m] = time, 0.0
            if flow > 0:
                charge[k, m] = min(curve_inverse(radio.stored, flow), max(surplus, 0.0))
                gained += time * curve_at(radio.stored, charge[k, m])
            elif flow < 0:
                discharge[k, m] = min(-flow, radio.delivered[-1, END])
                asked += time * discharge[k, m]
        allowed = 1.0
        if not radio.interleaved:
            level = min(level + max(length - busy, 0.0) * idling, radio.capacity)
        elif asked > level + gained:
            allowed = (level + gained) / asked

        on = 0.0
        for m in range(1, phases):
            time = duration[k, m]
            if time == 0:
                continue
            drawing = allowed * discharge[k, m]
            if not radio.interleaved:
                drawing = min(drawing, level / time)
                level += time * (curve_at(radio.stored, charge[k, m]) - drawing)
                level = min(max(level, 0.0), radio.capacity)
            power = surplus - charge[k, m] + curve_at(radio.delivered, drawing)
            if power > 0 or charge[k, m] > 0:
                on, discharge[k, m] = on + time, drawing
                _pour(radio, column, layer_power[k], m, max(power, 0.0))
            else:  # It stored nothing, so making it idle lowers no level.
                duration[k, m] = discharge[k, m] = 0.0
        if radio.interleaved:
            level = min(max(level + gained - asked, 0.0), radio.capacity)
        duration[k, 0], discharge[k, 0] = max(length - on, 0.0), 0.0
        charge[k, 0] = min(harvest[k], radio.stored[-1, END])


@inline
def _pour(radio: Radio, column: NDArray[np.intp], row: Array, phase: int, power: float) -> None:
    """Share a phase's power among its layers."""
    if not radio.superposed:
        row[phase - 1] = power
        return
    for layer in range(len(radio.layers) - 1, -1, -1):
        floor = radio.layers[layer, FLOOR]
        if power > floor:
            row[column[layer]], power = power - floor, floor


@inline
def _curve_anywhere(curve: Array, x: float) -> float:
    """Return F(x), W, past the peak too: there a parabola falls, and a line stays level."""
    return curve_at(curve, x if curve[0, -1] > 0 else min(x, curve[-1, END]))


@kernel
def _replay(
    radio: Radio,
    harvest: Array,
    weight: Array,
    noise: Array,
    decisions: tuple[Array, Array, Array, Array],
    slack: float,
    levels: Array,
) -> tuple[float, int]:
    """Fill in `levels`, and return the bits and the first infeasible frame, or −1."""
    duration, charge, discharge, layer_power = decisions
    bits, level = 0.0, radio.initial
    levels[0] = level
    for k in range(harvest.size):
        elapsed, excess, backwards = 0.0, 0.0, 0.0
        for m in range(duration.shape[1]):
            time, sent, drawn = duration[k, m], charge[k, m], discharge[k, m]
            if time <= 0:
                backwards = max(backwards, -time)
                continue
            elapsed += time
            over = max(-sent, -drawn, sent - harvest[k])
            if m == 0:
                over = max(over, drawn)
            else:
                power = 0.0
                top, bottom = (noise.size, 0) if radio.superposed else (m, m - 1)
                for i in range(top - 1, bottom - 1, -1):
                    over = max(over, -layer_power[k, i])
                    if layer_power[k, i] > 0:
                        bits += time * weight[i] * log1p(layer_power[k, i] / (noise[i] + power))
                        power += layer_power[k, i]
                supply = harvest[k] - sent + _curve_anywhere(radio.delivered, drawn)
                over = max(over, power + radio.circuit_power - supply)
            excess = max(excess, time * over)
            level += time * (_curve_anywhere(radio.stored, sent) - drawn)
            if not radio.interleaved:
                level, excess = min(level, radio.capacity), max(excess, -level)
        level = levels[k + 1] = min(level, radio.capacity)
        late = max(backwards, abs(elapsed - radio.frame_length))
        if not (max(excess, -level) <= slack and late <= SLACK * radio.frame_length):
            return bits, k
    return bits, -1


@kernel
def upper_bound(radio: Radio, harvest: Array, prices: Array) -> float:
    """Return the bound of `lcopt.check.bound`, bits, for admissible prices, (K, phases)."""
    worth, rises, previous = 0.0, 0.0, prices[0, 0]
    for k in range(harvest.size):
        best = -math.inf
        for m in range(prices.shape[1]):
            value = respond(radio, m, harvest[k], prices[k, m])[0]
            if math.isnan(value):
                return math.inf
            best = max(best, value)
            rises += max(prices[k, m] - previous, 0.0)
            previous = prices[k, m]
        worth += best
    bound = radio.frame_length * worth + radio.initial * prices[0, 0]
    return bound + radio.capacity * rises if rises > 0 else bound

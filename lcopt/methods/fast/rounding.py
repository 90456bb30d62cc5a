"""From a plan to a schedule that is feasible to the last bit or so."""

import math

import numpy as np

from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.instance import Instance
from lcopt.kernels.level import fill_needs, trim
from lcopt.kernels.lowering import Radio
from lcopt.kernels.rate import layer_of, rate_at
from lcopt.kernels.response import (
    at,
    flow_for,
    frame_at,
    highest_power,
    power_left,
)
from lcopt.methods.fast.problem import Plan, Problem
from lcopt.system.checks import Array, read_only
from lcopt.system.per_frame import compact
from lcopt.system.schedule import Schedule, of_checked_arrays


def round_plan(instance: Instance, problem: Problem, plan: Plan) -> Schedule:
    """Cut a plan, in place, until it keeps its floors, and return it as a schedule."""
    count, link = instance.frames, instance.link
    change = np.empty(plan.duration.shape)
    allowance = 2e-9 * instance.energy_scale if len(problem.thrift) else 0.0
    _trim(problem, plan, change, np.empty(count), np.zeros(count), allowance)
    duration, charge, discharge = (np.zeros((count, link.phases)) for _ in range(3))
    decisions = (duration, charge, discharge, np.zeros((count, link.channel.layers)))
    _write(problem, plan, change, compact(instance.idle_surplus), decisions)
    return of_checked_arrays(*map(read_only, decisions))


@kernel
def _trim(
    problem: Problem, plan: Plan, change: Array, most: Array, needs: Array, allowance: float
) -> None:
    """Fill in each phase's `change` of level, J, as `trim` leaves it. The rest is scratch."""
    radio, frames, falls = problem.radio, problem.frames, problem.store.final_floor > 0
    for k in range(len(needs)):
        frame, owed, bits, spent = frame_at(frames, k), at(frames.least_bits, k), 0.0, 0.0
        for m in range(1, change.shape[1]):
            time, change[k, m] = plan.duration[k, m], 0.0
            if not time > 0 or frame.attenuation == math.inf:
                plan.duration[k, m] = 0.0
                continue
            power = max(min(plan.power[k, m], highest_power(radio, frame)), 0.0)
            if abs(power - frame.surplus) <= 1e-15 * power:  # The battery rests.
                power = min(frame.surplus, frame.most_power)
            plan.power[k, m] = power
            change[k, m] = time * flow_for(radio, frame, power)
            spent += time * frame.idle_flow - change[k, m]
            if owed > 0:
                layer = layer_of(radio, m, power, frame.attenuation)
                bits += time * rate_at(radio, layer, power, frame.attenuation)
        # The most that it can add to the cell, by shortening its phases to the bits that it owes.
        kept = min(owed / bits, 1.0) if owed > 0 else 0.0
        most[k] = at(frames.length, k) * frame.idle_flow - kept * spent
        falls |= most[k] < 0 or at(problem.store.floor, k) > 0
    if falls:
        fill_needs(problem.store, most, needs)
    trim(problem.store, frames, needs, plan.duration, change, allowance)


@kernel
def _write(
    problem: Problem,
    plan: Plan,
    change: Array,
    idle_surplus: Array,
    decisions: tuple[Array, Array, Array, Array],
) -> None:
    """Fill in the four arrays of a `Schedule`, and bring the plan's powers into line."""
    radio, (duration, charge, discharge, layer_power) = problem.radio, decisions
    for k in range(len(duration)):
        frame, idle = frame_at(problem.frames, k), at(problem.frames.length, k)
        for m in range(1, change.shape[1]):
            time, power = plan.duration[k, m], plan.power[k, m]
            if time == 0:
                continue
            flow = flow_for(radio, frame, power)
            if flow < 0 and change[k, m] > time * flow * (1 - 1e-15):
                flow = change[k, m] / time
                power = plan.power[k, m] = min(power_left(radio, frame, flow), power)
            if not power > 0:  # Making it idle lowers no level at the end of the frame.
                plan.duration[k, m] = 0.0
                continue
            phase = 1 if radio.superposed else 1 + radio.layers[m - 1].column
            duration[k, phase], discharge[k, phase], idle = time, max(-flow, 0.0), idle - time
            charge[k, phase] = max(min(frame.surplus - power, frame.most_charge), 0.0)
            _split(radio, layer_power[k], m, power, frame.attenuation)
        duration[k, 0], discharge[k, 0] = max(idle, 0.0), max(-frame.idle_flow, 0.0)
        charge[k, 0] = min(max(at(idle_surplus, k), 0.0), frame.most_charge)


@inline
def _split(radio: Radio, row: Array, phase: int, power: float, attenuation: float) -> None:
    """Share the amplifier's input among a phase's layers, as radiated power."""
    last = layer_of(radio, phase, power, attenuation)
    for layer in range(last, -1 if radio.superposed else last - 1, -1):
        floor = radio.layers[layer].floor * attenuation
        row[radio.layers[layer].column], power = radio.efficiency * (power - floor), floor

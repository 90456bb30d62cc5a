"""From a plan to what the checker reads: a feasible schedule, and every phase's prices."""

import math

import numpy as np

from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.instance import Instance
from lcopt.kernels.level import fill_needs, trim
from lcopt.kernels.lowering import Radio, lower_frames, priced_phases
from lcopt.kernels.response import (
    Prices,
    at,
    flow_for,
    frame_at,
    highest_power,
    layer_of,
    load_price,
    power_left,
    rate_at,
    respond_near,
)
from lcopt.methods.fast.lowered import Charges, Lowered, Plan, has_no_storage
from lcopt.system.checks import Array, read_only
from lcopt.system.per_frame import compact
from lcopt.system.schedule import Schedule, of_checked_arrays


def round_plan(instance: Instance, lowered: Lowered, plan: Plan) -> Schedule:
    """Cut a plan, in place, until it keeps its floors, and return it as a schedule."""
    count, link = instance.frames, instance.link
    change = np.empty(plan.duration.shape)
    allowance = 2e-9 * instance.energy_scale if len(lowered.cheapest) else 0.0
    _trim(lowered, plan, change, np.empty(count), np.zeros(count), allowance)
    duration, charge, discharge = (np.zeros((count, link.phases)) for _ in range(3))
    decisions = (duration, charge, discharge, np.zeros((count, link.channel.layers)))
    _write(lowered, plan, change, compact(instance.idle_surplus), decisions)
    return of_checked_arrays(*map(read_only, decisions))


@kernel
def _trim(
    lowered: Lowered, plan: Plan, change: Array, most: Array, needs: Array, allowance: float
) -> None:
    """Fill in each phase's `change` of level, J, as `trim` leaves it. The rest is scratch."""
    radio, frames, falls = lowered.radio, lowered.frames, lowered.store.final_floor > 0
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
        falls |= most[k] < 0 or at(lowered.store.floor, k) > 0
    if falls:
        fill_needs(lowered.store, most, needs)
    trim(lowered.store, frames, needs, plan.duration, change, allowance)


@kernel
def _write(
    lowered: Lowered,
    plan: Plan,
    change: Array,
    idle_surplus: Array,
    decisions: tuple[Array, Array, Array, Array],
) -> None:
    """Fill in the four arrays of a `Schedule`, and bring the plan's powers into line."""
    radio, (duration, charge, discharge, layer_power) = lowered.radio, decisions
    for k in range(len(duration)):
        frame, idle = frame_at(lowered.frames, k), at(lowered.frames.length, k)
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


def for_checker(
    instance: Instance, limits: Limits, lowered: Lowered, charges: Charges, plan: Plan
) -> tuple[Array, Array]:
    """Return λ for the link's phases, (K, phases), and ν for the solvers' transmit phases."""
    prices, no_storage = plan.prices, has_no_storage(instance)
    if no_storage or not (limits.peak_power.all() and limits.duty_cycle.all()):
        # The solvers were told that some frames cannot send. The checker needs their prices too.
        unlimited = limits._replace(
            peak_power=NO_LIMITS.peak_power, duty_cycle=NO_LIMITS.duty_cycle
        )
        attenuation = lower_frames(instance, unlimited).attenuation
        frames = lower_frames(instance, limits)._replace(attenuation=attenuation)
        lowered = lowered._replace(frames=frames, repeats=np.zeros(instance.frames, np.bool_))
    if no_storage:
        prices = _without_storage(lowered, charges, plan)
    loads = np.zeros((instance.frames, max(prices.shape[1] - 1, 1)))
    _price_loads(lowered, charges, prices, plan, loads)
    if prices.shape[1] != instance.link.phases:
        prices = prices.take(priced_phases(lowered.radio, instance.link.phases), axis=1)
    return read_only(prices.view()), loads


def _without_storage(lowered: Lowered, charges: Charges, plan: Plan) -> Array:
    """Price each transmit phase at its marginal rate, at which it neither stores nor draws."""
    frames, layers = lowered.frames, np.asarray(lowered.radio.layers)
    power = np.maximum(frames.surplus, 0.0)[:, None]
    marginal = layers["weight"] / (layers["noise"] * frames.attenuation[:, None] + power)
    if layers.size:  # A phase's marginal rate is the greatest of its layers'.
        marginal = marginal.reshape(len(marginal), plan.prices.shape[1] - 1, -1).max(axis=2)
    marginal *= np.where(power > 0, 1.0, 1 + 1e-12)  # Rounding must not make a first watt pay.
    paid = (charges.objective * frames.weight + plan.rate_prices)[:, None]
    needed = np.where(power < frames.most_power[:, None], paid * marginal - charges.power, 0.0)
    idle = np.where(frames.idle_flow < 0, plan.prices[:, 0], 0.0)[:, None]
    return np.hstack([idle, np.maximum(needed, idle)])


@kernel
def _price_loads(
    lowered: Lowered, charges: Charges, prices: Array, plan: Plan, loads: Array
) -> None:
    rate_prices, near = plan.rate_prices, np.inf
    for k in range(len(loads)):
        frame = frame_at(lowered.frames, k)
        bits = charges.objective * at(lowered.frames.weight, k) + rate_prices[k]
        if frame.attenuation == np.inf or bits == 0:
            continue
        same = lowered.repeats[k] and rate_prices[k] == rate_prices[k - 1]
        for m in range(1, prices.shape[1]):
            if same and prices[k, m] == prices[k - 1, m]:
                loads[k, m - 1] = loads[k - 1, m - 1]
            else:
                paid = Prices(prices[k, m], bits, charges.power, charges.wear)
                response = respond_near(lowered.radio, frame, m, paid, plan.power[k, m] or near)
                near = response.operation.power
                loads[k, m - 1] = load_price(lowered.radio, frame, paid, response)


@kernel
def never_rising(lowered: Lowered, prices: Array, cyclic: float) -> float:
    """Raise prices, in place, until none pays for holding energy. Return the price of the cycle.

    A battery that never fills needs this: the slightest rise would count for its whole capacity.
    """
    for _ in range(1 + lowered.trades):
        least = cyclic
        for k in range(len(prices) - 1, -1, -1):
            for m in range(prices.shape[1] - 1, -1, -1):
                least = prices[k, m] = max(prices[k, m], least)
            least *= at(lowered.store.retention, k)
        cyclic = max(cyclic, least) if lowered.trades else cyclic
    return cyclic

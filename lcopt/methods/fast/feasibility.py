"""Decide whether the floors and the least rates can be kept, by one walk with no prices.

A higher level never hurts, so each frame in turn sends its least bits with the least energy. If
the level then falls under a floor, no schedule keeps it. The walk also leaves prices that prove
this to the checker: a joule is worth 1 at the frame that fails, and is traced back from there.
"""

import math

import numpy as np

from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.level import boundary, floor_after, opening_level
from lcopt.kernels.response import (
    Prices,
    at,
    frame_at,
    highest_power,
    layer_of,
    phase_count,
    rate_at,
)
from lcopt.methods.fast import interior
from lcopt.methods.fast.frame import Mix, Point, cheapest_mix, mean_of
from lcopt.methods.fast.lowered import Charges, Lowered, Plan, add_time
from lcopt.methods.fast.repair import run_in_order
from lcopt.methods.fast.window import State, Window, empty_window, lay_out, write_back
from lcopt.system.checks import Array

#: How a walk ends: past its last frame, or at a frame that lacks energy, that cannot reach its
#: rate with any energy, or whose phases do not fit when they are run in order.
DONE, RUNS_EMPTY, TOO_SLOW, _MISFIT = range(4)

#: The share of the energy moved so far by which a level may miss its floor, which is rounding.
_ROUNDING = 1e-12
#: A frame from a held level, whose last level is sold at a price of 1.
_ONE_FRAME = State(0.0, 1.0, 0.0, math.nan, 0.0, guess=1.0, accuracy=1e-11, least_worth=0.0)


def walk(lowered: Lowered, plan: Plan, stop: int) -> tuple[int, int]:
    """Fill an empty plan, and `lowered.cheapest`, up to frame `stop`. Return where and how it ends.

    If it fails, the plan's prices are those of the proof.
    """
    allowance = np.zeros(1)
    frame, ending = _walk(lowered, plan, 0, stop, allowance)
    if ending == _MISFIT:
        window = empty_window(lowered, np.arange(2), _ONE_FRAME)
        frame, ending = _walk_in_order(lowered, plan, frame, stop, allowance, window)
    if ending != DONE:
        _trace_back(lowered, plan, frame, ending)
    return frame, ending


@kernel
def _walk(lowered: Lowered, plan: Plan, first: int, stop: int, allowance: Array) -> tuple[int, int]:
    """Walk from frame `first`. Each frame's prices are those for a joule worth 1 at its end."""
    frames, store = lowered.frames, lowered.store
    idle = Point(0, 0.0, 0.0, 0.0)
    mix = Mix(idle, idle, 0.0, 0.0)
    for k in range(first, stop):
        frame, length, owed = frame_at(frames, k), at(frames.length, k), at(frames.least_bits, k)
        start, change = opening_level(store, k, plan.level[k]), length * frame.idle_flow
        moved = abs(change)
        if owed > 0:
            time = length * at(frames.duty_cycle, k)
            if k == first or not lowered.repeats[k]:
                guess = mix.bit_price if mix.bit_price < math.inf else 0.0
                mix = cheapest_mix(lowered.radio, frame, owed / time, Prices(1.0, guess, 0.0, 0.0))
            if mix.bit_price == math.inf:
                if (
                    highest_power(lowered.radio, frame) < 1e100
                    or frame.attenuation == math.inf
                    or not len(lowered.radio.layers)
                ):
                    return k, TOO_SLOW
                # Nothing limits the power but the energy, of which it would take an absurd amount.
                plan.rate_prices[k] = 1e50 / lowered.radio.layers[0].weight
                for m in range(plan.prices.shape[1]):
                    plan.prices[k, m] = 1.0
                return k, RUNS_EMPTY
            flow, power, drawing = mean_of(mix)
            cheapest = lowered.cheapest[k]
            change = cheapest.change = time * flow + (length - time) * frame.idle_flow
            cheapest.drawn = time * drawing + (length - time) * max(-frame.idle_flow, 0.0)
            cheapest.amplified, cheapest.bit_price = time * power, mix.bit_price
            add_time(plan, k, mix.slow.phase, time * (1 - mix.share), mix.slow.power)
            add_time(plan, k, mix.fast.phase, time * mix.share, mix.fast.power)
            plan.rate_prices[k], moved = mix.bit_price, moved + cheapest.drawn
        for m in range(plan.prices.shape[1]):
            plan.prices[k, m] = 1.0

        allowance[0] += _ROUNDING * (moved + abs(start - plan.level[k]))
        floor, end = floor_after(store, k, len(lowered.repeats)), start + change
        plan.level[k + 1] = min(end, store.capacity)
        if end < floor * (1 - 1e-15) - allowance[0]:
            return k, RUNS_EMPTY
        if owed > 0 and not store.interleaved:
            _, level, lowest, _ = run_in_order(lowered, plan, k, start)
            too_low = lowest < at(store.phase_floor, k) * (1 - 1e-15) - allowance[0]
            too_full = level < plan.level[k + 1] - _ROUNDING * moved
            if too_low or (too_full and not _stays_full(lowered, plan, k, start)):
                return k, _MISFIT
    return stop, DONE


@inline
def _stays_full(lowered: Lowered, plan: Plan, k: int, start: float) -> bool:
    """Let a frame fill the battery and then send its bits from the harvest alone, if it can."""
    frames, radio, frame = lowered.frames, lowered.radio, frame_at(lowered.frames, k)
    power, best, rate = min(frame.surplus, frame.most_power), 0, 0.0
    for phase in range(1, phase_count(radio) if power > 0 else 0):
        its = rate_at(
            radio, layer_of(radio, phase, power, frame.attenuation), power, frame.attenuation
        )
        if its > rate:
            best, rate = phase, its
    time, length = at(frames.least_bits, k) / rate, at(frames.length, k)
    filled = start + (length - time) * frame.idle_flow >= lowered.store.capacity
    if not (filled and time <= length * at(frames.duty_cycle, k)):
        return False
    for m in range(plan.prices.shape[1]):
        plan.duration[k, m] = plan.prices[k, m] = 0.0
    plan.duration[k, best], plan.power[k, best] = time, power
    plan.rate_prices[k], plan.level[k + 1] = 0.0, lowered.store.capacity
    return True


@kernel
def _walk_in_order(
    lowered: Lowered, plan: Plan, k: int, stop: int, allowance: Array, window: Window
) -> tuple[int, int]:
    """Go on from a misfit, each of which ends as high as the interior-point method can make it."""
    state, ending = window.state[0], _MISFIT
    while ending == _MISFIT:
        cheapest, window.edges[0], window.edges[1] = lowered.cheapest[k], k, k + 1
        state.level_before = state.expected_start = plan.level[k]
        state.least_worth = abs(cheapest.change) + cheapest.drawn + cheapest.amplified
        allowance[0] += 10 * state.accuracy * state.least_worth
        state.least_bound = -allowance[0]
        lay_out(lowered, Charges(0.0, 0.0, 0.0, 0.0), window)
        status = interior.advance(lowered.radio, window, interior.MOST_ITERATIONS + stop)
        write_back(window, window, plan)
        if status == interior.INFEASIBLE:
            return k, RUNS_EMPTY
        k, ending = _walk(lowered, plan, k + 1, stop, allowance)
    return k, ending


@kernel
def _trace_back(lowered: Lowered, plan: Plan, failed: int, ending: int) -> None:
    """Scale each frame's prices by what a joule at its end is worth at the frame that failed."""
    worth = 1.0 if ending == RUNS_EMPTY else 0.0
    for k in range(failed, -1, -1):
        plan.rate_prices[k] *= worth
        for m in range(plan.prices.shape[1]):
            plan.prices[k, m] *= worth
        before = boundary(lowered.store, k)
        spilled = plan.level[k] >= before.ceiling  # What a full battery spills is worth nothing.
        worth = 0.0 if spilled else plan.prices[k, 0] * before.retention
    if ending == TOO_SLOW:
        plan.rate_prices[failed] = 1.0

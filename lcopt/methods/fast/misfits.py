"""Find the frames whose phases do not fit in order, and settle the simplest kind at once."""

import math

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.kernels.curve import output_at
from lcopt.kernels.level import floor_after, opening_level
from lcopt.kernels.rate import layer_of, marginal_rate, phase_count, rate_at
from lcopt.kernels.response import Prices, at, flow_for, frame_at, worth
from lcopt.methods.fast.frame import best_point
from lcopt.methods.fast.problem import Charges, Plan, Problem
from lcopt.system.checks import Array

#: A jump in price by this share is likely to outlast a repair next to it.
_FIRM = 1e-3
#: How many margins further a window goes to end at such a jump.
_REACH = 128


@inline
def run_in_order(
    problem: Problem, plan: Plan, k: int, level: float
) -> tuple[float, float, float, float]:
    """Run frame k's phases in order from the opening `level`.

    Return what they add to the cell in all, the last level, the lowest, and the energy moved, J.
    """
    frame, idle = frame_at(problem.frames, k), at(problem.frames.length, k)
    for m in range(1, plan.duration.shape[1]):
        idle -= plan.duration[k, m]
    total = max(idle, 0.0) * frame.idle_flow
    lowest = level = min(level + total, problem.store.capacity)
    moved = abs(total)
    for m in range(1, plan.duration.shape[1]):
        if plan.duration[k, m] > 0:
            change = plan.duration[k, m] * flow_for(problem.radio, frame, plan.power[k, m])
            level = min(level + change, problem.store.capacity)
            total, lowest, moved = total + change, min(lowest, level), moved + abs(change)
    return total, level, lowest, moved


@kernel
def measure_misfit(problem: Problem, plan: Plan, guess: float, loss: Array) -> None:
    """Price what each frame's phases, run in order, overdraw or spill.

    Where energy is worthless, a spill that later frames can bear only lowers the plan's level.
    """
    store, count = problem.store, len(loss)
    need = plan.level[count]
    for k in range(count - 1, -1, -1):  # `loss` first holds the least level after each frame.
        loss[k], need = need, plan.level[k]
        if k > 0 and plan.prices[k, 0] == plan.prices[k - 1, 0] == 0:
            gained = run_in_order(problem, plan, k, 0.0)[0] + at(store.packets, k)
            least = max((loss[k] - gained) / at(store.retention, k), at(store.floor, k - 1))
            need = min(least, need)
    for k in range(count):
        start = opening_level(store, k, plan.level[k])
        stored = at(problem.frames.length, k) * max(at(problem.frames.idle_flow, k), 0.0)
        # A lone transmit phase fits if the frame opens above its floor and cannot fill up.
        roomy = at(store.floor, k) <= start <= store.capacity - stored
        if roomy and plan.duration.shape[1] == 2 and plan.prices[k, 0] > 0:
            loss[k] = 0.0
            continue
        total, level, lowest, moved = run_in_order(problem, plan, k, start)
        if loss[k] <= level < plan.level[k + 1]:
            plan.level[k + 1] = level
        spilled = min(start + total, plan.level[k + 1]) - level
        excess = max(spilled, min(start + total, at(store.floor, k)) - lowest)
        loss[k] = excess * max(plan.prices[k, 0], guess) if excess > 1e-12 * moved else 0.0


@kernel
def next_seam(retention: Array, prices: Array, start: int, direction: int, margin: int) -> int:
    """Return the frame boundary at which a window should end, `margin` or more from `start`.

    Where the price jumps, the battery is full or empty, and a repair seldom reaches further.
    """
    count = len(prices)
    best, largest = start + direction * margin, 0.0
    for k in range(best, best + direction * _REACH * margin, direction):
        if not 0 < k < count:
            return min(max(k, 0), count)
        before, after = prices[k - 1, prices.shape[1] - 1], prices[k, 0] * at(retention, k)
        jump = abs(after - before) / max(before, after)
        if jump > _FIRM:
            return k
        if jump > 2 * largest:
            best, largest = k, jump
    return best


@kernel
def fill_and_drain(
    problem: Problem, charges: Charges, plan: Plan, misfit: NDArray[np.bool_]
) -> None:
    """Settle runs of misfits in which a small battery goes from its floor to full and back.

    Such a frame is optimal by itself if its last price is at least the next frame's first. The
    frames at each end of a run stay misfits, so that a window joins them to their neighbours.
    """
    count, store, settled = len(misfit), problem.store, False
    for k in range(1, count - 1):
        after_one, settled = settled, misfit[k] and _fill_and_drain(problem, charges, plan, k)
        joined = plan.prices[k - 1, 1] >= plan.prices[k, 0] * at(store.retention, k)
        if settled and after_one and joined:
            misfit[k] = False
        elif settled or after_one:
            misfit[k - 1] = misfit[k] = True
    misfit[count - 1] |= settled


@inline
def _fill_and_drain(problem: Problem, charges: Charges, plan: Plan, k: int) -> bool:
    """Let frame k idle from the floor until the battery is full, and then drain it in one phase.

    Return whether prices prove that best for those end levels. If not, the plan is left alone.
    """
    radio, frames, store, frame = (
        problem.radio,
        problem.frames,
        problem.store,
        frame_at(problem.frames, k),
    )
    before, floor = at(store.floor, k - 1), floor_after(store, k, len(problem.repeats))
    filling = (store.capacity - opening_level(store, k, before)) / frame.idle_flow
    time, weight = at(frames.length, k) - filling, charges.objective * at(frames.weight, k)
    limited = at(frames.least_bits, k) > 0 or at(frames.duty_cycle, k) < 1
    if limited or not (filling > 0 and time > 0 and weight > 0 and frame.attenuation < math.inf):
        return False
    drawn, last = store.capacity - floor, phase_count(radio) - 1
    draw = drawn / time
    delivered, slope = output_at(radio.delivered, draw)
    power, phase, rate, marginal = frame.surplus + delivered, last, 0.0, 0.0
    for m in range(1, last + 1):
        layer = layer_of(radio, m, power, frame.attenuation)
        its = rate_at(radio, layer, max(power, 0.0), frame.attenuation)
        if its > rate:
            phase, rate, marginal = m, its, marginal_rate(radio, layer, power, frame.attenuation)
    price = (weight * marginal - charges.power) * slope - charges.wear
    prices = Prices(price, weight, charges.power, charges.wear)
    value = worth(prices, rate, power, -draw) - price * draw
    if power <= 0 or value < 0:
        # A shorter burst earns more, and the battery waits full. Dinkelbach's method finds it.
        price, better, value = 1e-3 * plan.prices[k, 0], 0.0, 0.0
        for _ in range(40):
            prices = Prices(price, weight, charges.power, charges.wear)
            phase, power, flow, rate = best_point(radio, frame, prices, min(1, last), last, power)
            draw, better = -flow, worth(prices, rate, power, flow) / -flow
            if not (draw > 0 and abs(better - price) > 1e-12 * price):
                break
            price = better
        if not (draw * time > drawn and abs(better - price) <= 1e-12 * price):
            return False
        time, price = drawn / draw, price * (1 + 2e-12)
    else:
        best = best_point(radio, frame, prices, min(1, last), last, power)
        if best.phase != phase or not abs(best.power - power) <= 1e-9 * power:
            return False
    if not value <= price * frame.idle_flow < math.inf:
        return False
    plan.level[k], plan.level[k + 1], plan.prices[k, 0] = before, floor, value / frame.idle_flow
    for m in range(1, last + 1):
        plan.duration[k, m], plan.power[k, m], plan.prices[k, m] = time * (m == phase), power, price
    return True

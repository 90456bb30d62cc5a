"""A window of frames under sequential timing, laid out for the interior-point method.

Levels are counted from their floors. Whatever a phase gains or loses regardless of any decision
is its `inflow`: the packet, the leak of the floor, a change of floor, and the part of the frame
that a duty cycle keeps idle.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.compiler.jit import kernel
from lcopt.fast.problem import Charges, Plan, Problem
from lcopt.kernels.level import boundary, floor_after, opening_level
from lcopt.kernels.rate import phase_count
from lcopt.kernels.response import at
from lcopt.system.lowering import records


class Phase(NamedTuple):
    """The fields of a phase's record. `lcopt.fast.newton` gives the symbols."""

    inflow: float  # J
    price: float  # λ
    start: float  # λ where the line search began
    step: float  # x
    value: float  # H, or −∞ if the phase cannot be used
    power: float  # X in the best response, W
    flow: float  # ∂H/∂λ, W
    rate: float  # ∂H/∂ω, bit/s
    compliance: float  # 1/S; 0 if X is at a limit or a kink
    flow_slope: float  # φ
    rate_slope: float  # r′
    secant: float  # The weight of a square that stands in for a sharp bend near by,
    secant_flow: float  # its coefficient of x
    secant_rate: float  # and its coefficient of v.
    shortfall: float  # μ − H
    imbalance: float  # The derivative of the smoothed bound by λ, J
    waste: float  # J
    duration: float  # s
    planned_power: float  # X once the step is taken, W
    share: float  # The jump to the next price is share·(x_next + by_time·u + by_bits·v) + shift.
    by_time: float
    by_bits: float
    shift: float


class Level(NamedTuple):
    """The fields of the record of a level before a phase, or after the last."""

    floor: float  # J
    span: float  # How far above its floor it may lie, J; 0 if it is held
    retention: float  # The share of it that reaches the next phase
    height: float  # Above the floor, J
    room: float  # Under the ceiling, J
    fall: float  # fall − rise is the drop in price across it
    rise: float
    stiffness: float  # k


class FrameState(NamedTuple):
    """The fields of a frame's record. The first six are those of `lcopt.kernels.response.Frame`."""

    surplus: float
    idle_flow: float
    attenuation: float
    most_power: float
    most_charge: float
    most_discharge: float
    length: float  # The time that its phases share, s
    least_bits: float
    weight: float
    extra: float  # ω − weight; 0 if it owes no bits
    extra_start: float  # The same where the line search began
    extra_step: float  # v
    extra_scale: float  # A value that `extra` is not expected to pass
    spare_bits: float  # Above its least
    time_step: float  # u = time_step + time_by_price·x_next + time_by_bits·v
    time_by_price: float
    time_by_bits: float
    bits_step: float  # v = bits_step + bits_by_price·x_next
    bits_by_price: float


class State(NamedTuple):
    """The fields of the record of a whole window."""

    price_before: float  # At which the first level is bought, unless it is held
    price_after: float  # At which the last is sold, unless it is held
    power_price: float  # π
    wear: float  # c
    guess: float  # A typical price
    accuracy: float  # The gap to reach, relative to `worth`
    least_worth: float  # The window counts as worth this much, since it may send nothing
    least_bound: float  # A bound under this shows that it is infeasible; NaN if none is known
    worth: float  # The size of what it earns and pays
    barrier: float  # ε
    iterations: int
    stalled: int  # The iterations since ε last fell
    curbed: int  # The iterates that the last step could not move as far as it meant to


class Window(NamedTuple):
    """Record arrays: n `Phase`s in order of time, n + 1 `Level`s, `FrameState`s and one `State`."""

    phase: Any
    level: Any
    frame: Any
    state: Any


def bytes_needed(frames: int, phases: int) -> int:
    """Return the size of a window."""
    return 8 * frames * (phases * len(Phase._fields + Level._fields) + len(FrameState._fields))


def empty_window(problem: Problem, frames: int) -> Window:
    """Return a window of so many frames, for `lay_out`."""
    steps = frames * phase_count(problem.radio)
    sizes = ((Phase, steps), (Level, steps + 1), (FrameState, frames), (State, 1))
    return Window(*(records(kind, int(size)) for kind, size in sizes))


@kernel
def lay_out(
    problem: Problem,
    charges: Charges,
    window: Window,
    first: int,
    ends: tuple[float, float],
    start: float,
) -> float:
    """Fill in the frames from `first` on, and return the highest level that is allowed in them.

    Args:
        problem: The problem.
        charges: Its prices.
        window: Its state's `guess` is set.
        first: The first frame.
        ends: The levels that are held before and after the window, J; NaN for one that is traded.
        start: The level that the window is expected to start from, J.
    """
    frames, store, state = problem.frames, problem.store, window.state[0]
    count, phases = len(window.frame), phase_count(problem.radio)
    state.power_price, state.wear, state.iterations, state.stalled = (
        charges.power,
        charges.wear,
        0,
        0,
    )
    # A stand-in above twice the highest level keeps the prices from rising.
    highest = start
    for k in range(first, first + count):
        highest = max(highest, floor_after(store, k, len(problem.repeats))) + at(store.packets, k)
        highest += at(frames.length, k) * max(at(frames.idle_flow, k), 0.0)
    highest = min(4 * highest, store.capacity)

    for n in range(len(window.level)):
        k, level = first + n // phases, window.level[n]
        floor, ceiling, level.retention = at(store.floor, k), highest, 1.0
        if k == len(problem.repeats):
            floor = store.final_floor
        elif n % phases == 0:
            floor, ceiling, retention, _ = boundary(store, k)
            level.retention = retention if n < len(window.phase) else 1.0
        level.floor, level.span = floor, max(min(ceiling, highest) - floor, 0.0)
        held = ends[0] if n == 0 else ends[1] if n == len(window.phase) else math.nan
        if not math.isnan(held):
            level.floor, level.span = held, 0.0
        if n > 0:
            before, phase = window.level[n - 1].floor, window.phase[n - 1]
            if (n - 1) % phases == 0:
                before = opening_level(store, first + (n - 1) // phases, before)
            phase.inflow, phase.secant, phase.step = before - level.floor, 0.0, 0.0

    for j in range(count):
        k, it = first + j, window.frame[j]
        it.surplus, it.idle_flow = at(frames.surplus, k), at(frames.idle_flow, k)
        it.attenuation, it.most_power = at(frames.attenuation, k), at(frames.most_power, k)
        it.most_charge, it.most_discharge = at(frames.most_charge, k), at(frames.most_discharge, k)
        it.length, it.least_bits = at(frames.length, k), at(frames.least_bits, k)
        it.weight, it.extra, it.extra_step = charges.objective * at(frames.weight, k), 0.0, 0.0
        if it.least_bits > 0:
            layer = problem.radio.layers[0]
            joules = max(problem.thrift[k].bit_price, layer.noise * it.attenuation / layer.weight)
            it.extra = max(state.guess * joules - it.weight, 0.1 * it.weight)
        elif it.weight == 0:
            it.attenuation = math.inf
        it.extra_start, it.extra_scale = it.extra, 1e3 * it.extra
        if it.attenuation < math.inf:
            share = at(frames.duty_cycle, k)
            window.phase[j * phases].inflow += (1 - share) * it.length * it.idle_flow
            it.length *= share
    return highest


@kernel
def write_prices(window: Window, plan: Plan, first: int) -> None:
    """Copy a solved window's prices into the plan."""
    phases = plan.prices.shape[1]
    for j in range(len(window.frame)):
        plan.rate_prices[first + j] = window.frame[j].extra
        for m in range(phases):
            # A phase that cannot be used takes the idle price, at which it earns no more.
            usable = window.frame[j].attenuation < math.inf
            plan.prices[first + j, m] = window.phase[j * phases + m * usable].price


@kernel
def write_decisions(window: Window, plan: Plan, first: int) -> None:
    """Copy a solved window's transmit phases and levels into the plan."""
    phases = plan.prices.shape[1]
    for j in range(len(window.frame) + 1):
        level = window.level[j * phases]
        plan.level[first + j] = level.floor + min(level.height, level.span)
    for n in range(len(window.phase)):
        phase, k, m = window.phase[n], first + n // phases, n % phases
        plan.duration[k, m], plan.power[k, m] = phase.duration, phase.planned_power


def end_levels(window: Window) -> Any:
    """Return the levels before and after a solved window, J."""
    ends = window.level[[0, -1]]
    return ends["floor"] + np.minimum(ends["height"], ends["span"])

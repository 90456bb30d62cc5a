"""A window of frames under sequential timing, laid out for the interior-point method.

Levels are counted from their floors. Whatever a phase gains or loses regardless of any decision
is its `inflow`: the packet, the leak of the floor, a change of floor, and the part of the frame
that a duty cycle keeps idle. A night of equal frames, in which the level can only fall, is laid
out as one long frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.compiler.jit import inline, kernel
from lcopt.compiler.plain import records
from lcopt.kernels.level import boundary, floor_after, opening_level
from lcopt.kernels.response import at, phase_count
from lcopt.methods.fast.lowered import Charges, Lowered, Plan


class Phase(NamedTuple):
    """The fields of a phase's record. `lcopt.methods.fast.interior` gives the symbols."""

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
    """The fields of the record of a whole window. The caller sets those with no default."""

    price_before: float  # At which the first level is bought, unless it is held
    price_after: float  # At which the last is sold, unless it is held
    level_before: float  # The level that is held before the window, J; NaN if it is traded
    level_after: float  # The same after it
    expected_start: float  # The level that the window is expected to start from, J
    guess: float  # A typical price
    accuracy: float  # The gap to reach, relative to `worth`
    least_worth: float  # The window counts as worth this much, since it may send nothing
    least_bound: float = math.nan  # A bound under this shows that it is infeasible
    power_price: float = 0.0  # π
    wear: float = 0.0  # c
    highest: float = 0.0  # The capacity, or a finite stand-in for it, J
    worth: float = 0.0  # The size of what it earns and pays
    barrier: float = 0.0  # ε
    iterations: int = 0
    stalled: int = 0  # The iterations since ε last fell
    clipped: int = 0  # The iterates that the last step could not move as far as it meant to


class Window(NamedTuple):
    """Record arrays: n `Phase`s in order of time, n + 1 `Level`s, `FrameState`s and one `State`.

    `edges` are the boundaries of its frames among those of the whole horizon.
    """

    phase: Any
    level: Any
    frame: Any
    state: Any
    edges: NDArray[np.intp]


class Ends(NamedTuple):
    """A solved window's two ends, each as (before, after).

    Attributes:
        levels: J.
        prices: What it pays for a joule of its first level, and asks for one of its last.
        moved: The most energy that any phase moves, J.
    """

    levels: tuple[float, float]
    prices: tuple[float, float]
    moved: float


def bytes_needed(frames: int, phases: int) -> int:
    """Return the size of a window."""
    return 8 * frames * (phases * len(Phase._fields + Level._fields) + len(FrameState._fields))


def continues_night(lowered: Lowered) -> NDArray[np.bool_]:
    """Return which frames can be laid out as one with the frame before them, shape (K + 1,)."""
    store, same = lowered.store, np.zeros(lowered.repeats.size + 1, np.bool_)
    if store.floor.size == 1 and store.retention.min() == 1 and not store.packets.any():
        same[:-1] = lowered.repeats & (lowered.frames.idle_flow <= 0)
    return same


def empty_window(lowered: Lowered, edges: NDArray[np.intp], state: State) -> Window:
    """Return a window for `lay_out`."""
    frames = len(edges) - 1
    steps = frames * phase_count(lowered.radio)
    phase, level = records(Phase, steps), records(Level, steps + 1)
    return Window(phase, level, records(FrameState, frames), records(State, [state]), edges)


@kernel
def lay_out(lowered: Lowered, charges: Charges, window: Window) -> None:
    """Fill in a window from its edges and its state."""
    frames, store, state, edges = lowered.frames, lowered.store, window.state[0], window.edges
    phases, count = phase_count(lowered.radio), len(lowered.repeats)
    state.power_price, state.wear = charges.power, charges.wear
    state.iterations = state.stalled = 0
    # A stand-in above twice the highest level keeps the prices from rising.
    highest = state.expected_start
    for k in range(edges[0], edges[-1]):
        highest = max(highest, floor_after(store, k, count)) + max(at(store.packets, k), 0.0)
        highest += at(frames.length, k) * max(at(frames.idle_flow, k), 0.0)
    highest = state.highest = min(4 * highest, store.capacity)

    for n in range(len(window.level)):
        k, level, last = edges[n // phases], window.level[n], n == len(window.phase)
        floor, ceiling, level.retention = at(store.phase_floor, k), highest, 1.0
        if k == count:
            floor = store.final_floor
        elif n % phases == 0:
            floor, ceiling, retention, _ = boundary(store, k)
            level.retention = 1.0 if last else retention
        level.floor, level.span = floor, max(min(ceiling, highest) - floor, 0.0)
        held = state.level_before if n == 0 else state.level_after if last else math.nan
        if not math.isnan(held):
            level.floor, level.span = held, 0.0
        if n > 0:
            before, phase = window.level[n - 1].floor, window.phase[n - 1]
            if (n - 1) % phases == 0:
                before = opening_level(store, edges[(n - 1) // phases], before)
            phase.inflow, phase.secant, phase.step = before - level.floor, 0.0, 0.0

    for j in range(len(window.frame)):
        k, merged, it = edges[j], edges[j + 1] - edges[j], window.frame[j]
        it.surplus, it.idle_flow = at(frames.surplus, k), at(frames.idle_flow, k)
        it.attenuation, it.most_power = at(frames.attenuation, k), at(frames.most_power, k)
        it.most_charge, it.most_discharge = at(frames.most_charge, k), at(frames.most_discharge, k)
        it.length, it.least_bits = merged * at(frames.length, k), merged * at(frames.least_bits, k)
        it.weight, it.extra, it.extra_step = charges.objective * at(frames.weight, k), 0.0, 0.0
        if it.least_bits > 0:
            layer = lowered.radio.layers[0]
            joules = max(lowered.cheapest[k].bit_price, layer.noise * it.attenuation / layer.weight)
            it.extra = max(state.guess * joules - it.weight, 0.1 * it.weight)
        elif it.weight == 0:
            it.attenuation = math.inf
        it.extra_start, it.extra_scale = it.extra, 1e3 * it.extra
        if it.attenuation < math.inf:
            share = at(frames.duty_cycle, k)
            window.phase[j * phases].inflow += (1 - share) * it.length * it.idle_flow
            it.length *= share


@kernel
def write_back(priced: Window, decided: Window, plan: Plan) -> None:
    """Copy one solved window's prices, and another's phases and levels, into the plan."""
    phases, edges = plan.prices.shape[1], priced.edges
    for j in range(len(priced.frame)):
        merged, first, dearest = edges[j + 1] - edges[j], j * phases, 0.0
        # A phase that cannot be used takes the idle price, at which it earns no more.
        usable = priced.frame[j].attenuation < math.inf
        for m in range(phases):
            dearest = max(dearest, priced.phase[first + m * usable].price)
        before, after = _height(decided.level[first]), _height(decided.level[first + phases])
        for k in range(edges[j], edges[j + 1]):
            plan.rate_prices[k] = priced.frame[j].extra
            plan.level[k] = before + (after - before) * (k - edges[j]) / merged
            for m in range(phases):
                own = priced.phase[first + m * usable].price
                plan.prices[k, m] = dearest if merged > 1 else own
                plan.duration[k, m] = decided.phase[first + m].duration / merged
                plan.power[k, m] = decided.phase[first + m].planned_power
        plan.level[edges[j + 1]] = after


@kernel
def ends_of(window: Window) -> Ends:
    """Return what a solved window's neighbours need to know."""
    moved, first = 0.0, window.level[0]
    for phase in window.phase:
        moved = max(moved, abs(phase.duration * phase.flow))
    prices = first.retention * window.phase[0].price, window.phase[-1].price
    return Ends((_height(first), _height(window.level[-1])), prices, moved)


@inline
def _height(level: Any) -> float:
    return level.floor + min(level.height, level.span)

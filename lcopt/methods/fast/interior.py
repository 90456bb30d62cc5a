"""A primal-dual interior-point method for a window of frames under sequential timing.

It minimises the bound of `lcopt.check.bound` over the prices, with each maximum in it smoothed
by a logarithmic barrier of weight ε:

    Σ_k smooth max_m τ·H_km(λ_km, ω_k)  −  Σ_k (ω_k − weight_k)·least_bits_k  +  Σ λ·inflow
      +  Σ smooth max(0, span·(ρ·λ_next − λ))  −  ε·Σ ln λ  −  ε·Σ ln(ω − weight).

The weights of these smooth maxima are the durations and the levels. They are carried as
iterates of their own, which keeps Newton's steps long while ε falls, and a line search on the
smoothed bound makes every step safe. `lcopt.methods.fast.newton` finds the step.

At each end of the window the level is either held, or traded: bought at the price before the
window, and sold at the price after it.
"""

import math
from typing import Any

from lcopt.compiler.jit import called, inline, kernel
from lcopt.kernels.lowering import Radio
from lcopt.kernels.response import Frame, Prices, Response, marginal_rate, respond_near, worth
from lcopt.methods.fast.newton import sweep_back, sweep_forward
from lcopt.methods.fast.window import Window

RUNNING, SOLVED, INFEASIBLE = range(3)

MOST_ITERATIONS = 3000
#: The iterations after which ε falls, centred or not.
_PATIENCE = 300


@kernel
def advance(radio: Radio, window: Window, steps: int) -> int:
    """Take at most `steps` Newton steps, and return RUNNING, SOLVED or INFEASIBLE."""
    state, pairs = window.state[0], 4 * len(window.phase)
    if state.iterations == 0:
        _start(radio, window)
    merit, size, bound = _smooth(window, state.barrier)
    if state.iterations == 0:
        _centre(window, state.barrier)
        if math.isnan(state.least_bound):  # The bound on an infeasible window falls without end.
            state.least_bound = -1e4 * (size + pairs * state.barrier)
    for _ in range(steps):
        if bound < state.least_bound:
            return INFEASIBLE
        barrier = state.barrier
        sweep_forward(window, barrier)
        descent, length = sweep_back(window, barrier)
        state.iterations += 1
        state.stalled += 1

        centred = descent <= len(window.frame) * barrier
        final = state.accuracy * max(state.worth, 1e-6 * size) / pairs
        # A step that was curbed, by 0 or by a secant, does not balance time and energy.
        balanced = centred and state.curbed == 0
        if barrier <= final and (balanced or state.stalled > _PATIENCE):
            return SOLVED
        if state.iterations >= MOST_ITERATIONS or not math.isfinite(descent):
            return SOLVED

        enough = merit + 1e-14 * size
        for trial in range(50):
            _move(radio, window, length, trial > 0)
            merit, size, bound = _smooth(window, barrier)
            if merit <= enough - 1e-4 * length * descent:
                break
            length /= 2
        settled = centred and (length > 0.4 or descent < 0.1 * barrier)
        if (settled or state.stalled > _PATIENCE) and barrier > final:
            state.barrier = max(barrier * (0.05 if balanced else 0.2), 0.5 * final)
            state.stalled = 0
            merit, size, bound = _smooth(window, state.barrier)
    return RUNNING


@inline
def _start(radio: Radio, window: Window) -> None:
    """Start from one price everywhere, with ε near the worth of a phase."""
    state, phases = window.state[0], len(window.phase) // len(window.frame)
    for phase in window.phase:
        phase.start = state.guess
    _move(radio, window, 0.0, state.iterations > 0)
    total, span = state.least_worth, 0.0
    for n in range(len(window.phase)):
        phase, frame = window.phase[n], window.frame[n // phases]
        total += frame.length * max(phase.value, 0.0) + state.guess * abs(phase.inflow)
        span = max(span, window.level[n + 1].span)
    total += state.guess * span
    state.barrier = 0.3 * total / (phases * len(window.phase))


@called
def _move(radio: Radio, window: Window, length: float, retreat: bool) -> None:
    """Go `length` of the way along the step, and find each phase's response there.

    The Hessian of H is 0 where a phase's power is at a limit, so a step can run blindly into a
    sharp bend near by. On a `retreat` from a longer step, the secant over the bend is added to the
    Hessian, and it then fades.
    """
    state, phases = window.state[0], len(window.phase) // len(window.frame)
    for k in range(len(window.frame)):
        it = window.frame[k]
        frame = Frame(
            it.surplus,
            it.idle_flow,
            it.attenuation,
            it.most_power,
            it.most_charge,
            it.most_discharge,
        )
        extra = it.extra_start + length * it.extra_step
        paid_more, it.extra = extra - it.extra, extra
        for m in range(phases):
            phase = window.phase[k * phases + m]
            price = phase.start + length * phase.step
            prices = Prices(price, it.weight + extra, state.power_price, state.wear)
            dearer, flow, rate = price - phase.price, phase.flow, phase.rate
            phase.price = price
            if m == 0 or it.attenuation == math.inf:
                phase.power = phase.rate = phase.compliance = 0.0
                phase.flow = it.idle_flow
                phase.value = (
                    -math.inf if m else worth(prices, 0.0, 0.0, it.idle_flow) + price * it.idle_flow
                )
                continue
            _record(radio, frame, prices, respond_near(radio, frame, m, prices, phase.power), phase)
            flow, rate = phase.flow - flow, phase.rate - rate
            bend = flow * dearer + rate * paid_more
            if not retreat:
                phase.secant *= 0.1
            elif bend > 0 and (abs(dearer) > 1e-13 * price or abs(paid_more) > 1e-13 * prices.bits):
                known = (
                    phase.secant * (phase.secant_flow * dearer + phase.secant_rate * paid_more) ** 2
                )
                seen = (
                    phase.compliance
                    * (phase.flow_slope * dearer + phase.rate_slope * paid_more) ** 2
                )
                if bend - seen > known:
                    phase.secant_flow, phase.secant_rate = flow, rate
                    phase.secant = (bend - seen) / (bend * bend)


@inline
def _record(radio: Radio, frame: Frame, prices: Prices, response: Response, phase: Any) -> None:
    """Keep a response's H, its gradient and its Hessian."""
    power, flow, free, slope, curvature = response.operation
    phase.power, phase.flow, phase.rate, phase.compliance = power, flow, response.rate, 0.0
    phase.value = worth(prices, response.rate, power, flow) + prices.energy * flow
    if not free:
        return
    phase.rate_slope = marginal_rate(radio, response.layer, power, frame.attenuation)
    stiffness = prices.bits * phase.rate_slope**2 / radio.layers[response.layer].weight
    if flow >= 0 or slope == 0:
        phase.flow_slope = -slope
        stiffness += 2 * curvature * prices.energy
    else:
        phase.flow_slope = -1 / slope
        stiffness -= 2 * curvature * (prices.energy + prices.wear) * phase.flow_slope**3
    phase.compliance = 1 / stiffness


@called
def _smooth(window: Window, barrier: float) -> tuple[float, float, float]:
    """Set the slacks that are best for the prices.

    Return the smoothed bound, the size of its terms, and the bound itself.
    """
    state, phase, level = window.state[0], window.phase, window.level
    phases, size, logs = len(phase) // len(window.frame), 0.0, 0.0
    jump = level[0].retention * phase[0].price - state.price_before
    bound, smoothing, product = _smooth_level(level[0], jump, barrier)
    for k in range(len(window.frame)):
        frame, first, best = window.frame[k], k * phases, -math.inf
        for n in range(first, first + phases):
            best = max(best, phase[n].value)
        length = frame.length
        margin = barrier / length  # μ − max H, such that the durations ε/(μ − H) fill the frame
        for _ in range(30):
            total = slope = 0.0
            for n in range(first, first + phases):
                time = barrier / (margin + (best - phase[n].value))
                total, slope = total + time, slope + time * time
            margin += barrier * total * (total - length) / (slope * length)
            if total < length * (1 + 1e-6):
                break
        bound += length * best - frame.extra * frame.least_bits
        size += length * abs(best) + frame.extra * frame.least_bits
        smoothing += length * margin
        if frame.least_bits > 0:
            smoothing += barrier * frame.extra / frame.extra_scale
            product *= frame.extra

        for n in range(first, first + phases):
            price, after = phase[n].price, state.price_after
            if n + 1 < len(phase):
                after = level[n + 1].retention * phase[n + 1].price
            term, excess, slacks = _smooth_level(level[n + 1], after - price, barrier)
            bound += term + price * phase[n].inflow
            size += term + price * abs(phase[n].inflow)
            # This term keeps a price finite where the level has no room to move.
            smoothing += excess + barrier * price / state.guess
            shortfall = phase[n].shortfall = margin + (best - phase[n].value)
            product *= price * slacks * (shortfall if shortfall < math.inf else 1.0)
            if not 1e-100 < product < 1e100:  # One logarithm serves several phases.
                logs, product = logs + math.log(product), 1.0
    return bound + smoothing - barrier * (logs + math.log(product)), size, bound


@inline
def _smooth_level(level: Any, jump: float, barrier: float) -> tuple[float, float, float]:
    """Split a jump in price so that ε/fall + ε/rise is the level's span.

    Return the level's term of the bound, what smoothing adds to it, and fall·rise.
    """
    if level.span == 0:
        level.fall = level.rise = 1.0
        return 0.0, 0.0, 1.0
    least = barrier / level.span
    small = least + 2 * least * least / (math.sqrt(jump * jump + 4 * least * least) + abs(jump))
    level.fall, level.rise = small + max(-jump, 0.0), small + max(jump, 0.0)
    return level.span * max(jump, 0.0), level.span * small, level.fall * level.rise


@inline
def _centre(window: Window, barrier: float) -> None:
    """Give the durations, waste, levels and spare bits the values that the barrier implies."""
    for phase in window.phase:
        phase.duration, phase.waste = barrier / phase.shortfall, barrier / phase.price
    for level in window.level:
        level.height, level.room = barrier / level.fall, barrier / level.rise
    for frame in window.frame:
        frame.spare_bits = barrier / frame.extra

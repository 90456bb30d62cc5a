"""A primal-dual interior-point method for a window of frames under sequential timing.

It minimises the bound of `lcopt.check.bound` over the prices, with each maximum in it smoothed
by a logarithmic barrier of weight ε:

    Σ_k smooth max_m τ·H_km(λ_km, ω_k)  −  Σ_k (ω_k − weight_k)·least_bits_k  +  Σ λ·inflow
      +  Σ smooth max(0, span·(ρ·λ_next − λ))  −  ε·Σ ln λ  −  ε·Σ ln(ω − weight).

The weights of these smooth maxima are the durations and the levels. They are carried as
iterates of their own, which keeps Newton's steps long while ε falls, and a line search on the
smoothed bound makes every step safe.

At each end of the window the level is either held, or traded: bought at the price before the
window, and sold at the price after it.

A Newton step takes time that is linear in the phases. It has three kinds of unknown: x in each
phase's price λ, u in each frame's price of time μ, and v in its price of a bit ω. Eliminating the
steps of the durations t, the waste, the levels and the spare bits from the primal-dual equations
leaves a linear term and half of a sum of squares:

    each phase    (waste/λ)·x²  +  (t/S)·(φ·x + r′·v)²  +  t/(μ − H)·(u − flow·x − rate·v)²
    each level    k·(ρ·x_next − x)²,  where 1/k = fall/height + rise/room
    each frame    spare_bits/(ω − weight)·v²

The second square is t times the Hessian of H. A best response moves only through X, so the Hessian
has rank one: φ and r′ are the slopes of the flow and the rate in X, and −S is the curvature in X
of what the phase earns.

A sweep forward eliminates the unknowns in order of time. All that came before is then

    d1·(x + a·u + b·v)²  +  d2·(u + c·v)²  +  d3·v²

and a square is added to it by Givens rotations without square roots (W. M. Gentleman, 1973).
The weights d are updated without a subtraction; a Cholesky factor would lose the small ones.
A sweep back then recovers the step.
"""

import math
from typing import Any, NamedTuple

from lcopt.compiler.jit import called, inline, kernel
from lcopt.kernels.lowering import Radio
from lcopt.kernels.response import Frame, Prices, Response, marginal_rate, respond_near, worth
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
        _sweep_forward(window, barrier)
        descent, length = _sweep_back(window, barrier)
        state.iterations += 1
        state.stalled += 1

        centred = descent <= len(window.frame) * barrier
        final = state.accuracy * max(state.worth, 1e-6 * size) / pairs
        # A step that was clipped, by 0 or by a secant, does not balance time and energy.
        balanced = centred and state.clipped == 0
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
                idling = worth(prices, 0.0, 0.0, it.idle_flow) + price * it.idle_flow
                phase.value = -math.inf if m else idling
                continue
            _record(radio, frame, prices, respond_near(radio, frame, m, prices, phase.power), phase)
            flow, rate = phase.flow - flow, phase.rate - rate
            bend = flow * dearer + rate * paid_more
            if not retreat:
                phase.secant *= 0.1
            elif bend > 0 and (abs(dearer) > 1e-13 * price or abs(paid_more) > 1e-13 * prices.bits):
                along_secant = phase.secant_flow * dearer + phase.secant_rate * paid_more
                pull = phase.flow_slope * dearer + phase.rate_slope * paid_more
                known, seen = phase.secant * along_secant**2, phase.compliance * pull**2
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


class _Squares(NamedTuple):
    """The three squares of the module's docstring."""

    d1: float
    a: float
    b: float
    d2: float
    c: float
    d3: float


@inline
def _add(form: _Squares, weight: float, x: float, u: float, v: float) -> _Squares:
    """Return `form` with one more square, whose coefficients are `x`, `u` and `v`."""
    d1, a, b, d2, c, d3 = form
    u_left, v_left = u - x * a, v - x * b
    total = d1 + weight * x * x
    if total > 0:
        old, new = d1 / total, weight * x / total
        d1, a, b, weight = total, old * a + new * u, old * b + new * v, weight * old
    total = d2 + weight * u_left * u_left
    if total > 0 and (v_left != 0 or c != 0):
        old, new = d2 / total, weight * u_left / total
        v_left, c, weight = v_left - u_left * c, old * c + new * v_left, weight * old
    return _Squares(d1, a, b, total, c, d3 + weight * v_left * v_left)


@inline
def _imbalance(window: Window, n: int, barrier: float) -> float:
    """Return the smoothed bound's derivative by a phase's price: its unaccounted energy, J."""
    phase, before, after = window.phase[n], window.level[n], window.level[n + 1]
    gained = phase.flow / phase.shortfall + 1 / window.state[0].guess - 1 / phase.price
    if before.span > 0:
        gained += before.retention / before.fall
    if after.span > 0:
        gained -= 1 / after.fall
    return phase.inflow + barrier * gained


@called
def _sweep_forward(window: Window, barrier: float) -> None:
    """Eliminate the steps in order of time, and keep what is needed to recover them."""
    phases = len(window.phase) // len(window.frame)
    for level in window.level:
        softness = level.fall / level.height + level.rise / level.room
        level.stiffness = 1 / softness if level.span > 0 else 0.0
    carried, by_x = window.level[0].stiffness, 0.0  # by_x, by_u and by_v are the linear term.

    for k in range(len(window.frame)):
        frame, kept = window.frame[k], window.level[k * phases].retention
        owes = frame.least_bits > 0
        form = _Squares(carried * kept * kept, 0.0, 0.0, 0.0, 0.0, 0.0)
        by_x, by_u, by_v = by_x * kept, frame.length, 0.0
        if owes:
            form = _add(form, frame.spare_bits / frame.extra, 0.0, 0.0, 1.0)
            by_v = barrier * (1 / frame.extra_scale - 1 / frame.extra) - frame.least_bits
        for n in range(k * phases, (k + 1) * phases):
            phase = window.phase[n]
            time, own = phase.duration, phase.waste / phase.price
            phase.imbalance = _imbalance(window, n, barrier)
            by_x += phase.imbalance
            by_u -= barrier / phase.shortfall
            if owes:
                by_v += barrier * phase.rate / phase.shortfall
                form = _add(form, time * phase.compliance, phase.flow_slope, 0.0, phase.rate_slope)
                form = _add(form, time * phase.secant, phase.secant_flow, 0.0, phase.secant_rate)
            else:
                own += time * phase.compliance * phase.flow_slope**2
                own += time * phase.secant * phase.secant_flow**2
            form = _add(form, own, 1.0, 0.0, 0.0)
            form = _add(form, time / phase.shortfall, -phase.flow, 1.0, -phase.rate * owes)

            # Eliminate x, which the level after the phase ties to the next price.
            d1, a, b, d2, c, d3 = form
            inverse = 1 / (d1 + window.level[n + 1].stiffness)
            share, passed = d1 * inverse, window.level[n + 1].stiffness * inverse
            phase.share, phase.by_time, phase.by_bits, phase.shift = share, a, b, by_x * inverse
            by_x, by_u, by_v = by_x * passed, by_u - by_x * share * a, by_v - by_x * share * b
            form = _Squares(d1 * passed, a, b, d2, c, d3)

        d1, a, b, d2, c, d3 = form  # Eliminate u + c·v, and then v.
        b, by_v, inverse = b - a * c, by_v - c * by_u, 1 / (d2 + d1 * a * a)
        frame.time_step, frame.time_by_price = -by_u * inverse, -d1 * a * inverse
        frame.time_by_bits = frame.time_by_price * b - c
        carried, by_x = d1 * d2 * inverse, by_x + by_u * frame.time_by_price
        frame.bits_step = frame.bits_by_price = 0.0
        if owes:
            by_v, inverse = by_v + by_u * frame.time_by_price * b, 1 / (d3 + carried * b * b)
            frame.bits_step, frame.bits_by_price = -by_v * inverse, -carried * b * inverse
            carried, by_x = carried * d3 * inverse, by_x + by_v * frame.bits_by_price


@called
def _sweep_back(window: Window, barrier: float) -> tuple[float, float]:
    """Recover the step in the prices, and take it in the durations, waste, levels and bits.

    Return the descent that it promises, and the longest share of it that is allowed.
    """
    state, phases = window.state[0], len(window.phase) // len(window.frame)
    x, descent, length, worth = 0.0, 0.0, 1.0, 0.0
    state.clipped = 0
    for k in range(len(window.frame) - 1, -1, -1):
        frame, bits, bent = window.frame[k], 0.0, 0.0
        v = frame.bits_step + frame.bits_by_price * x
        u = frame.time_step + frame.time_by_price * x + frame.time_by_bits * v
        for n in range((k + 1) * phases - 1, k * phases - 1, -1):
            phase = window.phase[n]
            jump = phase.share * (x + phase.by_time * u + phase.by_bits * v) + phase.shift
            x -= jump
            phase.start, phase.step = phase.price, x
            descent -= phase.imbalance * x
            if length * x < -0.97 * phase.price:
                length = -0.97 * phase.price / x
            _step_level(state, window.level[n + 1], jump, barrier)
            phase.waste = _positive(state, (barrier - phase.waste * x) / phase.price, phase.waste)
            if phase.shortfall == math.inf:
                continue
            time, centred = phase.duration, barrier / phase.shortfall
            aim = centred - time * (u - phase.flow * x - phase.rate * v) / phase.shortfall
            phase.duration = _positive(state, aim, time)
            pull = phase.flow_slope * x + phase.rate_slope * v
            phase.planned_power = phase.power + time / phase.duration * phase.compliance * pull
            bent += time * phase.compliance * pull * pull
            unsure = abs(phase.secant_flow * x + phase.secant_rate * v) * phase.secant * time
            paid = abs(phase.secant_flow) * phase.price + abs(phase.secant_rate) * frame.extra
            state.clipped += unsure * paid > barrier
            bits += centred * phase.rate
            costs = state.power_price * phase.power + state.wear * max(-phase.flow, 0.0)
            worth += centred * costs
        worth += frame.weight * bits
        if frame.least_bits > 0:
            extra, spare = frame.extra, frame.spare_bits
            frame.extra_start, frame.extra_step = extra, v
            descent -= v * (bits - frame.least_bits + barrier * (1 / frame.extra_scale - 1 / extra))
            if length * v < -0.97 * extra:
                length = -0.97 * extra / v
            frame.spare_bits = _positive(state, (barrier - spare * v) / extra, spare)
            state.clipped += bent > 0.1 * barrier  # The curve would take more than the spare bits.
        x *= window.level[k * phases].retention
    _step_level(state, window.level[0], x, barrier)
    state.worth = max(worth, state.least_worth or 1e-9 * state.guess * state.highest)
    return descent, length


@inline
def _step_level(state: Any, level: Any, jump: float, barrier: float) -> None:
    if level.span > 0:
        gain = level.stiffness * jump
        level.height = _positive(state, barrier / level.fall + gain, level.height)
        level.room = _positive(state, barrier / level.rise - gain, level.room)


@inline
def _positive(state: Any, aim: float, present: float) -> float:
    """Move a positive iterate to `aim`, but shrink it at most a hundredfold."""
    if aim > 0.01 * present:
        return aim
    state.clipped += 1
    return 0.01 * present

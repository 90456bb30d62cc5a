"""One Newton step of the interior-point method, in time that is linear in the phases.

The step has three kinds of unknown: x in each phase's price λ, u in each frame's price of time μ,
and v in its price of a bit ω. Eliminating the steps of the durations t, the waste, the levels and
the spare bits from the primal-dual equations leaves a linear term and half of a sum of squares:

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

from lcopt.compiler.jit import called, inline
from lcopt.methods.fast.window import Window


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
def sweep_forward(window: Window, barrier: float) -> None:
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
def sweep_back(window: Window, barrier: float) -> tuple[float, float]:
    """Recover the step in the prices, and take it in the durations, waste, levels and bits.

    Return the descent that it promises, and the longest share of it that is allowed.
    """
    state, phases = window.state[0], len(window.phase) // len(window.frame)
    x, descent, length, worth = 0.0, 0.0, 1.0, 0.0
    state.curbed = 0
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
            state.curbed += unsure * paid > barrier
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
            state.curbed += bent > 0.1 * barrier  # The curve would take more than the spare bits.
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
    state.curbed += 1
    return 0.01 * present

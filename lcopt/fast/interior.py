"""A primal-dual interior-point method for a window of frames under sequential timing.

It minimises the bound of `lcopt.check.bound` over the prices, with each maximum in it smoothed
by a logarithmic barrier of weight ε:

    Σ_k smooth max_m τ·H_km(λ_km)  +  Σ smooth max(0, capacity·(λ_next − λ))  −  ε·Σ ln λ.

The weights of these smooth maxima are the durations and the levels. They are carried as
iterates of their own, which keeps Newton's steps long while ε falls, and a line search on the
smoothed bound makes every step safe.

Each price meets only its two neighbours and its frame's price of time μ, so a Newton step is
one sweep forward and one back. The sweep carries its quadratic form as a sum of two squares,
whose weights are updated without a subtraction. A Cholesky factor would lose the small pivots.

At each end of the window the level is either held, or traded: bought at the price before the
window, and sold at the price after it.
"""

import math
from typing import NamedTuple

import numpy as np

from lcopt.compiler.jit import inline, kernel
from lcopt.fast.radio import Radio, respond
from lcopt.system.checks import Array

# The columns of a phase. SHORT is μ − H; WASTE is the energy discarded; the last three hold
# the backward sweep's coefficients.
PRICE, DURATION, CHANGE = range(3)
_STEP, _START, _VALUE, _FLOW, _RESPONSE, _SECANT, _SHORT, _WASTE = range(3, 11)
_GRIP, _SHIFT, _COUPLING = range(11, 14)
# The columns of a level, between two phases. FALL − RISE is the drop in price across it.
LEVEL, _ROOM, _FALL, _RISE, _SPRING = range(5)
# The entries of the state.
BITS, ITERATIONS, _BARRIER, _STALLED, _CURBED = range(5)

_MOST_ITERATIONS = 3000
#: The iterations after which ε falls, centred or not.
_PATIENCE = 300


class Window(NamedTuple):
    """A window of frames and the state of its solve. Its n phases are in order of time.

    Attributes:
        harvest: W, shape (frames,).
        phase: Shape (n, 14); see the columns above.
        level: Before the first phase and after each, shape (n + 1, 5).
        frame: Each frame's step in μ, as a constant and a slope in the next price, (frames, 2).
        state: The bits so far, the iterations, ε, the iterations since ε last fell, and the
            iterates that the last step curbed.
        capacity: A finite stand-in for the capacity, J.
        level_before: The level held at the start, J; NaN if it is traded.
        level_after: The level held at the end, J; NaN if it is traded.
        price_before: bit/J.
        price_after: bit/J; 0 if the window ends the horizon.
        guess: A typical price, bit/J.
        accuracy: The gap to reach, relative to the window's bits.
        least_bits: The window counts as worth at least this much, since it may send nothing.
    """

    harvest: Array
    phase: Array
    level: Array
    frame: Array
    state: Array
    capacity: float
    level_before: float
    level_after: float
    price_before: float
    price_after: float
    guess: float
    accuracy: float
    least_bits: float


def bytes_needed(frames: int, phases: int) -> int:
    """Return the size of a window."""
    return 8 * frames * (19 * phases + 2)


def open_window(harvest: Array, phases: int, **numbers: float) -> Window:
    """Return a window ready for `advance`; `numbers` are its fields from `capacity` on."""
    steps = harvest.size * phases
    phase, level = np.zeros((steps, 14)), np.ones((steps + 1, 5))
    return Window(harvest, phase, level, np.zeros((harvest.size, 2)), np.zeros(5), **numbers)


@kernel
def advance(radio: Radio, window: Window, steps: int) -> bool:
    """Take at most `steps` Newton steps, and return whether the solve has ended."""
    state, pairs = window.state, 4 * len(window.phase)
    if state[ITERATIONS] == 0:
        _start(radio, window)
    merit, size = _smooth(radio, window, state[_BARRIER])
    if state[ITERATIONS] == 0:
        _centre(window, state[_BARRIER])
    for _ in range(steps):
        barrier = state[_BARRIER]
        _sweep_forward(radio, window, barrier)
        descent, length = _sweep_back(radio, window, barrier)
        state[ITERATIONS] += 1
        state[_STALLED] += 1

        centred = descent <= window.harvest.size * barrier
        final = window.accuracy * max(state[BITS], 1e-5 * size) / pairs
        # A step that was curbed, by 0 or by a secant, does not balance time and energy.
        balanced = centred and state[_CURBED] == 0
        if barrier <= final and (balanced or state[_STALLED] > _PATIENCE):
            return True
        if state[ITERATIONS] >= _MOST_ITERATIONS or not math.isfinite(descent):
            return True

        enough = merit + 1e-14 * size
        for trial in range(50):
            _move(radio, window, length, trial > 0)
            merit, size = _smooth(radio, window, barrier)
            if merit <= enough - 1e-4 * length * descent:
                break
            length /= 2
        settled = centred and (length > 0.4 or descent < 0.1 * barrier)
        if (settled or state[_STALLED] > _PATIENCE) and barrier > final:
            state[_BARRIER] = max(barrier * (0.05 if balanced else 0.2), 0.5 * final)
            state[_STALLED] = 0
            merit, size = _smooth(radio, window, state[_BARRIER])
    return False


@kernel
def _start(radio: Radio, window: Window) -> None:
    """Start from one price everywhere, with ε near the worth of a phase."""
    phase = window.phase
    for n in range(len(phase)):
        phase[n, _START] = window.guess
    _move(radio, window, 0.0, False)
    worth = window.guess * window.capacity
    for n in range(len(phase)):
        worth += radio.frame_length * max(phase[n, _VALUE], 0.0)
    window.state[_BARRIER] = 0.3 * worth * window.harvest.size / len(phase) ** 2


@kernel
def _move(radio: Radio, window: Window, length: float, retreat: bool) -> None:
    """Go `length` of the way along the step, and find each phase's response there.

    H″ is 0 where a phase's power is at a limit, so a step can run blindly into a sharp bend
    near by. On a `retreat` from a longer step, the secant over the bend stands in for H″, and
    it then fades.
    """
    phase, phases = window.phase, len(window.phase) // window.harvest.size
    for k in range(window.harvest.size):
        for m in range(phases):
            n = k * phases + m
            price = phase[n, _START] + length * phase[n, _STEP]
            value, flow, response = respond(radio, m, window.harvest[k], price)
            moved = price - phase[n, PRICE]
            if not retreat:
                phase[n, _SECANT] *= 0.1
            elif abs(moved) > 1e-13 * price:
                phase[n, _SECANT] = max(phase[n, _SECANT], (flow - phase[n, _FLOW]) / moved)
            phase[n, PRICE], phase[n, _VALUE], phase[n, _FLOW] = price, value, flow
            phase[n, _RESPONSE] = max(response, phase[n, _SECANT])


@kernel
def _smooth(radio: Radio, window: Window, barrier: float) -> tuple[float, float]:
    """Set the slacks that are best for the prices. Return the smoothed bound and its size, bits."""
    phase, level, length = window.phase, window.level, radio.frame_length
    phases, merit, size, logs = len(phase) // window.harvest.size, 0.0, 0.0, 0.0
    if math.isnan(window.level_before):
        merit = _smooth_level(window, 0, phase[0, PRICE] - window.price_before, barrier)
        logs = math.log(level[0, _FALL] * level[0, _RISE])
    else:
        merit = size = window.level_before * phase[0, PRICE]

    for first in range(0, len(phase), phases):
        best = -math.inf
        for n in range(first, first + phases):
            best = max(best, phase[n, _VALUE])
        margin = barrier / length  # μ − max H, such that the durations ε/(μ − H) fill the frame
        for _ in range(30):
            total = slope = 0.0
            for n in range(first, first + phases):
                time = barrier / (margin + (best - phase[n, _VALUE]))
                total, slope = total + time, slope + time * time
            margin += barrier * total * (total - length) / (slope * length)
            if total < length * (1 + 1e-6):
                break
        merit += length * (best + margin)
        size += length * abs(best)

        for n in range(first, first + phases):
            price = phase[n, PRICE]
            if _is_held(window, n + 1):
                merit -= window.level_after * price
            else:
                after = phase[n + 1, PRICE] if n + 1 < len(phase) else window.price_after
                merit += _smooth_level(window, n + 1, after - price, barrier)
            # This term keeps a price finite where the level has no room to move.
            merit += barrier * price / window.guess
            short = phase[n, _SHORT] = margin + (best - phase[n, _VALUE])
            product = price * level[n + 1, _FALL] * level[n + 1, _RISE]
            logs += math.log(product * short if short < math.inf else product)
    return merit - barrier * logs, size


@inline
def _is_held(window: Window, n: int) -> bool:
    """Whether the level before phase n is a constant."""
    if n == 0:
        return not math.isnan(window.level_before)
    return n == len(window.phase) and not math.isnan(window.level_after)


@inline
def _smooth_level(window: Window, n: int, jump: float, barrier: float) -> float:
    """Split a jump in price so that ε/FALL + ε/RISE is the capacity. Return capacity·RISE, bits."""
    least = barrier / window.capacity
    small = least + 2 * least * least / (math.sqrt(jump * jump + 4 * least * least) + abs(jump))
    window.level[n, _FALL] = small + max(-jump, 0.0)
    window.level[n, _RISE] = small + max(jump, 0.0)
    return window.capacity * window.level[n, _RISE]


@kernel
def _centre(window: Window, barrier: float) -> None:
    """Give the durations, waste and levels the values that the barrier implies."""
    phase, level = window.phase, window.level
    for n in range(len(phase)):
        phase[n, DURATION] = barrier / phase[n, _SHORT]
        phase[n, _WASTE] = barrier / phase[n, PRICE]
    for n in range(len(level)):
        level[n, LEVEL], level[n, _ROOM] = barrier / level[n, _FALL], barrier / level[n, _RISE]


@inline
def _imbalance(window: Window, n: int, barrier: float) -> float:
    """Return the smoothed bound's derivative by a phase's price: its unaccounted energy, J."""
    phase, level = window.phase, window.level
    before = window.level_before if _is_held(window, n) else barrier / level[n, _FALL]
    after = window.level_after if _is_held(window, n + 1) else barrier / level[n + 1, _FALL]
    gained = phase[n, _FLOW] / phase[n, _SHORT] + 1 / window.guess - 1 / phase[n, PRICE]
    return before - after + barrier * gained


@kernel
def _sweep_forward(radio: Radio, window: Window, barrier: float) -> None:
    """Eliminate the steps in order of time, and keep what is needed to recover them.

    With x the step in the present price and u that in the frame's μ, all that is eliminated
    amounts to ½·stiff·(x − coupling·u)² + ½·rest·u² + push·x + pull·u.
    """
    phase, level = window.phase, window.level
    phases = len(phase) // window.harvest.size
    for n in range(len(level)):
        softness = level[n, _FALL] / level[n, LEVEL] + level[n, _RISE] / level[n, _ROOM]
        level[n, _SPRING] = 0.0 if _is_held(window, n) else 1 / softness
    stiff, push = level[0, _SPRING], 0.0

    for k in range(window.harvest.size):
        coupling, rest, pull = 0.0, 0.0, radio.frame_length
        for n in range(k * phases, (k + 1) * phases):
            time, flow = phase[n, DURATION], phase[n, _FLOW]
            push += _imbalance(window, n, barrier)
            pull -= barrier / phase[n, _SHORT]

            # Add ½·own·x², and then ½·tie·(u − flow·x)².
            own = time * phase[n, _RESPONSE] + phase[n, _WASTE] / phase[n, PRICE]
            kept = stiff / (stiff + own)
            rest += own * kept * coupling * coupling
            stiff, coupling = stiff + own, coupling * kept
            tie = time / phase[n, _SHORT]
            total = stiff + tie * flow * flow
            rest += stiff * tie * (1 - flow * coupling) ** 2 / total
            stiff, coupling = total, (stiff * coupling + tie * flow) / total

            # Eliminate x, which ½·spring·(x_next − x)² ties to the next price.
            give = 1 / (stiff + level[n + 1, _SPRING])
            grip, passed = stiff * give, level[n + 1, _SPRING] * give
            phase[n, _GRIP], phase[n, _SHIFT], phase[n, _COUPLING] = grip, push * give, coupling
            pull += push * coupling * grip
            stiff, push = stiff * passed, push * passed

        give = 1 / (rest + stiff * coupling * coupling)  # Eliminate u.
        window.frame[k, 0], window.frame[k, 1] = -pull * give, stiff * coupling * give
        stiff, push = stiff * rest * give, push + pull * window.frame[k, 1]


@kernel
def _sweep_back(radio: Radio, window: Window, barrier: float) -> tuple[float, float]:
    """Recover the step in the prices, and take it in the durations, waste and levels.

    Return the descent that it promises, bits, and the longest share of it that is allowed.
    """
    phase, phases = window.phase, len(window.phase) // window.harvest.size
    step, descent, length, bits = 0.0, 0.0, 1.0, 0.0
    window.state[_CURBED] = 0
    for k in range(window.harvest.size - 1, -1, -1):
        time_step = window.frame[k, 0] + window.frame[k, 1] * step
        for n in range((k + 1) * phases - 1, k * phases - 1, -1):
            jump = phase[n, _GRIP] * (step - phase[n, _COUPLING] * time_step) + phase[n, _SHIFT]
            step -= jump
            price, flow, time = phase[n, PRICE], phase[n, _FLOW], phase[n, DURATION]
            phase[n, _START], phase[n, _STEP] = price, step
            descent -= _imbalance(window, n, barrier) * step
            if step < 0:
                length = min(length, -0.97 * price / step)
            _step_level(window, n + 1, jump, barrier)
            waste = phase[n, _WASTE]
            phase[n, _WASTE] = _positive(window, (barrier - waste * step) / price, waste)
            if phase[n, _SHORT] < math.inf:
                aim = (barrier - time * (time_step - flow * step)) / phase[n, _SHORT]
                phase[n, DURATION] = _positive(window, aim, time)
                phase[n, CHANGE] = phase[n, DURATION] * flow + time * phase[n, _RESPONSE] * step
                if time * phase[n, _SECANT] * abs(step) * price > barrier:
                    window.state[_CURBED] += 1
                bits += barrier / phase[n, _SHORT] * (phase[n, _VALUE] - price * flow)
    _step_level(window, 0, step, barrier)
    window.state[BITS] = max(bits, window.least_bits)
    return descent, length


@inline
def _step_level(window: Window, n: int, jump: float, barrier: float) -> None:
    if _is_held(window, n):
        return
    level = window.level
    gain = level[n, _SPRING] * jump
    level[n, LEVEL] = _positive(window, barrier / level[n, _FALL] + gain, level[n, LEVEL])
    level[n, _ROOM] = _positive(window, barrier / level[n, _RISE] - gain, level[n, _ROOM])


@inline
def _positive(window: Window, aim: float, present: float) -> float:
    """Move a positive iterate to `aim`, but shrink it at most a hundredfold."""
    if aim > 0.01 * present:
        return aim
    window.state[_CURBED] += 1
    return 0.01 * present

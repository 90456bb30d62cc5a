"""A whole frame's best response to a price of energy, under its duty cycle and its least bits."""

import math
from typing import Any, NamedTuple

from lcopt.compiler.jit import inline
from lcopt.kernels.level import boundary
from lcopt.kernels.rate import phase_count
from lcopt.kernels.response import Prices, at, frame_at, worth
from lcopt.methods.fast.frame import Mix, best_point, cheapest_mix, cost_of, mean_of
from lcopt.methods.fast.problem import Charges, Plan, Problem, add_time

IDLE, SENDS, OWES = range(3)


class Choice(NamedTuple):
    """The fields of a record that holds one response.

    Attributes:
        price: λ.
        change: What the frame adds to the cell, J, with what it buys or sells at an end.
        earned: What it earns, apart from λ times that change.
        power: X in `phase`, W.
        phase: The best transmit phase, used or not.
        kind: IDLE; SENDS for as long as it may; or OWES, if it sends just its least bits.
    """

    price: float
    change: float
    earned: float
    power: float
    phase: int
    kind: int


@inline
def choose(problem: Problem, charges: Charges, k: int, choice: Any, low: Any, high: Any) -> None:
    """Fill in frame k's response to `choice.price`, given those at a lower and a higher price."""
    frames, frame = problem.frames, frame_at(problem.frames, k)
    prices = Prices(
        choice.price, charges.objective * at(frames.weight, k), charges.power, charges.wear
    )
    length, bits = at(frames.length, k), 0.0
    choice.kind, choice.phase = IDLE, low.phase
    flow, earning = frame.idle_flow, worth(prices, 0.0, 0.0, frame.idle_flow)
    if frame.attenuation < math.inf and prices.bits > 0 and len(problem.radio.layers) > 0:
        near = low.power if high.price == math.inf else high.power
        point = best_point(problem.radio, frame, prices, low.phase, high.phase, near)
        choice.phase, choice.power = point.phase, point.power
        if point.power == math.inf:
            choice.kind, flow, earning, bits = SENDS, -math.inf, math.inf, math.inf
        elif prices.bits * point.rate > cost_of(frame, prices, point):
            share = at(frames.duty_cycle, k)
            choice.kind, bits = SENDS, share * length * point.rate
            flow = (1 - share) * flow + share * point.flow
            earning += share * (worth(prices, point.rate, point.power, point.flow) - earning)
    choice.change, choice.earned = length * flow, length * earning

    if bits < at(frames.least_bits, k):
        _take_thrift(problem, charges, k, choice)
        if charges.power > 0 or charges.wear > 0:
            time = length * at(frames.duty_cycle, k)
            flow, power, drawing = mean_of(_owed_mix(problem, charges, k, choice.price))
            drawn = time * drawing + (length - time) * max(-frame.idle_flow, 0.0)
            choice.change = time * flow + (length - time) * frame.idle_flow
            choice.earned = prices.bits * at(frames.least_bits, k)
            choice.earned -= charges.power * time * power + charges.wear * drawn
    _trade(problem, charges, k, choice)


@inline
def choose_to_save(problem: Problem, charges: Charges, k: int, choice: Any) -> None:
    """Fill in frame k's response to an infinite price."""
    idle = at(problem.frames.length, k) * at(problem.frames.idle_flow, k)
    choice.price, choice.change, choice.earned = math.inf, idle, charges.wear * min(idle, 0.0)
    choice.kind, choice.phase = IDLE, phase_count(problem.radio) - 1
    if at(problem.frames.least_bits, k) > 0:
        _take_thrift(problem, charges, k, choice)
    _trade(problem, charges, k, choice)


@inline
def carry_out(
    problem: Problem, charges: Charges, plan: Plan, k: int, choice: Any, part: float
) -> float:
    """Add `part` of a response to the plan. Return what it pays for a bit beyond its weight."""
    time = part * at(problem.frames.length, k) * at(problem.frames.duty_cycle, k)
    if part > 0:
        plan.worth[k] += part * abs(choice.earned)
        if problem.trades and k == 0:
            plan.level[0] += part * _bought(problem, charges, choice.price)
    if choice.kind == SENDS:
        add_time(plan, k, choice.phase, time, choice.power)
    if choice.kind != OWES:
        return 0.0
    bit_price = problem.thrift[k].bit_price * choice.price
    charged = (charges.power > 0 or charges.wear > 0) and choice.price < math.inf
    if part > 0 or charged:
        mix = _owed_mix(problem, charges, k, choice.price)
        add_time(plan, k, mix.slow.phase, time * (1 - mix.share), mix.slow.power)
        add_time(plan, k, mix.fast.phase, time * mix.share, mix.fast.power)
        bit_price = mix.bit_price if charged else bit_price
    return max(bit_price - charges.objective * at(problem.frames.weight, k), 0.0)


@inline
def _take_thrift(problem: Problem, charges: Charges, k: int, choice: Any) -> None:
    thrift, frames = problem.thrift[k], problem.frames
    paid = charges.objective * at(frames.weight, k) * at(frames.least_bits, k)
    choice.kind, choice.change = OWES, thrift.change
    choice.earned = paid - charges.power * thrift.amplified - charges.wear * thrift.drawn


@inline
def _owed_mix(problem: Problem, charges: Charges, k: int, price: float) -> Mix:
    """Return how frame k sends its least bits. Where only energy costs, its price is immaterial."""
    frames, guess = problem.frames, problem.thrift[k].bit_price
    prices = Prices(1.0, guess, 0.0, 0.0)
    if (charges.power > 0 or charges.wear > 0) and price < math.inf:
        guess *= price + charges.power + charges.wear
        prices = Prices(price, guess, charges.power, charges.wear)
    rate = at(frames.least_bits, k) / (at(frames.length, k) * at(frames.duty_cycle, k))
    return cheapest_mix(problem.radio, frame_at(frames, k), rate, prices)


@inline
def _trade(problem: Problem, charges: Charges, k: int, choice: Any) -> None:
    """Add what the first frame buys and what the last one sells to their responses."""
    if not problem.trades:
        return
    store = problem.store
    if k == 0:
        bought = _bought(problem, charges, choice.price)
        choice.change += at(store.retention, 0) * bought
        choice.earned -= charges.cyclic * bought
    if k == len(problem.repeats) - 1:
        sold = store.capacity - store.final_floor if choice.price < charges.cyclic else 0.0
        choice.change -= sold
        choice.earned += charges.cyclic * sold


@inline
def _bought(problem: Problem, charges: Charges, price: float) -> float:
    start = boundary(problem.store, 0)
    return start.ceiling if start.retention * price > charges.cyclic else 0.0

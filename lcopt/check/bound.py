"""The upper bound that any prices of energy give on the bits of every feasible schedule.

Multiply each step of the level, B' ≤ B + t·(F_c(V) − d), by a price λ ≥ 0 and add it to the
bits. The phases then separate, and each level meets only the two prices beside it:

    bits ≤ τ·Σ_k max_m H_km(λ_km) + B_0·λ_first + capacity·Σ max(λ_next − λ, 0).

H is `lcopt.system.response.respond` for a transmit phase, and λ·F_c(V_a*) for the idle phase.
"""

import math
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.response import respond

_FRAMES_AT_ONCE = 8192


def upper_bound(instance: Instance, prices: Array) -> float:
    """Return the bound in bits, for prices in bit/J, shape (K, phases), from `admissible`."""
    battery = instance.link.battery
    chain = prices.ravel()
    bound = instance.frame_length * frame_values(instance, prices).sum()
    bound += battery.initial * chain[0]
    rises = np.maximum(chain[1:] - chain[:-1], 0.0).sum()
    if rises > 0:
        bound += battery.capacity * rises
    return math.inf if math.isnan(bound) else float(bound)


def frame_values(instance: Instance, prices: Array) -> Array:
    """Return max_m H_km(λ_km), the worth of a second in each frame, bit/s, shape (K,)."""
    values = prices[:, 0] * instance.idle_flow
    for start in range(0, instance.frames, _FRAMES_AT_ONCE):
        block = slice(start, start + _FRAMES_AT_ONCE)
        sending = respond(instance.link, instance.harvest[block], prices[block, 1:]).value
        values[block] = np.maximum(values[block], sending.max(axis=1, initial=-np.inf))
    return values


def admissible(instance: Instance, prices: Array) -> Array:
    """Return prices of shape (K, phases) that give a valid bound, from (K, phases) or (K, 1).

    Negative prices become 0. Interleaved phases share their frame's greatest price. With no
    capacity limit prices must not rise, so they take their running maximum from the end.
    """
    if instance.interleaved:
        prices = prices.max(axis=1, keepdims=True)
    result = np.maximum(prices, np.zeros((instance.frames, instance.link.phases)), order="C")
    if math.isinf(instance.link.battery.capacity):
        backwards = result.reshape(-1)[::-1]
        np.maximum.accumulate(backwards, out=backwards)
    return result


def checked_prices(instance: Instance, given: Any) -> Array:
    """Return a user's prices, bit/J, of shape (K, phases) or (K,), as `admissible` does."""
    flat = np.ndim(given) == 1
    prices = checks.array("prices", given, 1 if flat else 2)
    shape = (instance.frames, instance.link.phases)
    if prices.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InputError(
            f"prices has shape {prices.shape}; give {shape} for a price in each phase, "
            f"or {shape[:1]} for one in each frame."
        )
    if prices.min() < 0:
        raise InputError(f"prices go down to {prices.min():g} bit/J; give values of 0 or more.")
    return admissible(instance, prices[:, None] if flat else prices)


def relative_gap(objective: float, upper: float, floor: float = 0.0) -> float:
    """Return (upper − objective)/max(|upper|, floor), or infinity if there is no bound.

    It is negative if the objective passes the bound, which only rounding should make it do.
    """
    if not (math.isfinite(upper) and math.isfinite(objective)):
        return math.inf
    if upper == objective:
        return 0.0
    divisor = max(abs(upper), floor)
    return (upper - objective) / divisor if divisor else math.copysign(math.inf, upper - objective)

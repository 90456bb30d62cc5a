"""Each rule's dual, read off the prices of the proof, in the shape that the cvxpy method gives.

Where several rules limit one thing, the tightest has the dual, and the first of them in a tie.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcopt.check.limits import limit_of, place_of
from lcopt.methods.fast.stages import Proof, Stages
from lcopt.system.checks import Array, read_only
from lcopt.system.link import losses_of
from lcopt.system.losses import Piece
from lcopt.system.schedule import Schedule


def duals_of(stages: Stages, schedule: Schedule, proof: Proof) -> dict[str, Any]:
    """Return, by rule, the objective that is gained for each unit of relaxation."""
    instance, limits, multipliers = stages.instance, stages.limits, proof.witness.multipliers
    last_floor = limits.final_floor(instance.link.battery.initial)
    last_dual = max(float(proof.witness.prices[-1, -1]) - multipliers.cyclic, 0.0) * (
        last_floor > 0
    )
    left: dict[str, Any] = {
        "radiated_budget": multipliers.radiated,
        "drawn_budget": multipliers.drawn,
        "cycle": multipliers.cyclic,
    }
    duals: dict[str, Any] = {}
    for name, rule in stages.problem.rules.items():
        field, limit = place_of(rule) or "", limit_of(instance, rule)
        if field == "final_reserve" or (field == "cycle" and not limits.free_start):
            floor = instance.link.battery.initial if field == "cycle" else limit
            duals[name] = last_dual * (floor == last_floor)
            last_dual -= duals[name]
            continue
        if field not in left:
            left[field] = _by_frame(stages, field, schedule, proof)
        tightest = limit == getattr(limits, field)
        if np.ndim(left[field]) == 2:
            tightest = tightest[:, None]
        dual = np.where(tightest, left[field], 0.0)
        left[field] = np.where(tightest, 0.0, left[field])
        if field == "reserve" and limit[-1] == last_floor:
            dual[(-1,) * dual.ndim], last_dual = last_dual, 0.0
        if rule.statement.scope == "total" and rule.statement.per_second:
            dual = dual * instance.total_time
        duals[name] = read_only(dual) if np.ndim(dual) else float(dual)
    return duals


def _by_frame(stages: Stages, field: str, schedule: Schedule, proof: Proof) -> Array:
    """Return the duals of a field of `Limits`, shape (K,) or (K, phases)."""
    instance, limits = stages.instance, stages.limits
    if field == "least_bits":
        return np.broadcast_to(proof.witness.multipliers.rate, instance.frames)
    if field == "duty_cycle":
        limited = limits.duty_cycle < 1
        return (
            np.where(limited, proof.air_time, 0.0) if limited.any() else np.zeros(instance.frames)
        )
    if field == "reserve":
        return _fall_in_price(stages, proof.witness.prices)

    # A limit on a power is worth what the load gains by it, less what the other side pays.
    frame, phase = np.nonzero(schedule.duration[:, 1:])
    column = stages.load_columns[phase]
    load, price = proof.witness.load_prices[frame, column], proof.witness.prices[frame, phase + 1]
    radio, dual = stages.lowered.radio, np.zeros(schedule.duration.shape)

    def picked(values: Array) -> Array:
        return values if values.size == 1 else values[frame]

    limit = picked(getattr(limits, field))
    if field == "peak_power":
        layers, gain = np.asarray(radio.layers), picked(instance.gain)
        if layers.size > proof.witness.load_prices.shape[1]:  # Layers share a phase.
            column = layers["floor"].searchsorted(gain * limit, "right") - 1
        marginal = gain * layers["weight"][column] / (layers["noise"][column] + gain * limit)
        worth = (
            picked(proof.witness.bit_prices) * marginal
            - load / radio.efficiency
            - proof.witness.multipliers.radiated
        )
    elif field == "discharge_limit":
        wear = stages.charges(proof.witness.multipliers).wear
        worth = load * _slope(radio.delivered, limit) - price - wear
    else:
        assert field == "charge_limit", field
        slope = _slope(radio.stored, losses_of(instance.link).charge_for(limit))
        binds = instance.idle_flow > limits.charge_limit
        worth = np.where(binds[frame], price - load / np.maximum(slope, 1e-100), 0.0)
        dual[:, 0] = np.where(binds, proof.witness.prices[:, 0], 0.0)
    dual[frame, phase + 1] = np.maximum(worth, 0.0)
    return dual


def _fall_in_price(stages: Stages, prices: Array) -> Array:
    """Return what a joule loses by being held after each phase, or frame, but the very last."""
    instance, reserve = stages.instance, stages.limits.reserve
    floor = np.broadcast_to(reserve, instance.frames)
    room = (
        instance.retention[1:] * floor[:-1] + instance.packets[1:] < instance.link.battery.capacity
    )
    between = np.zeros(instance.frames)
    between[:-1] = prices[:-1, -1] - room * instance.retention[1:] * prices[1:, 0]
    if instance.interleaved:
        return np.maximum(between, 0.0) * (floor > 0)
    falls = np.column_stack([prices[:, :-1] - prices[:, 1:], between])
    return np.maximum(falls, 0.0) * (floor > 0)[:, None]


def _slope(curve: Sequence[Piece], x: Array) -> Array:
    """Return a loss curve's slope on the right of `x`, W; 0 from its peak on."""
    pieces = np.asarray(curve)
    piece = pieces[np.minimum(pieces["end"].searchsorted(x, "right"), pieces.size - 1)]
    return np.where(x < piece["end"], piece["slope"] - 2 * piece["curvature"] * x, 0.0)

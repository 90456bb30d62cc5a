"""Each rule's dual, read off the prices of the proof, in the shape that the cvxpy method gives.

Where several rules limit one thing, the tightest has the dual, and the first of them in a tie.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcopt.check.limits import Limits, limit_of, place_of
from lcopt.kernels.lowering import lower_frames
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
            floor = limit + instance.link.battery.initial * (field == "cycle")
            duals[name] = last_dual * (floor == last_floor)
            last_dual -= duals[name]
            continue
        if field in ("reserve", "frame_reserve"):
            dual = _take_floor(stages, field, limit, left, proof)
            if limit[-1] == last_floor:
                dual[(-1,) * dual.ndim], last_dual = last_dual, 0.0
            duals[name] = read_only(dual)
            continue
        if field not in left:
            left[field] = _by_frame(stages, field, schedule, proof)
        tightest = limit == getattr(limits, field)
        if np.ndim(left[field]) == 2:
            tightest = tightest[:, None]
        dual = np.where(tightest, left[field], 0.0)
        left[field] = np.where(tightest, 0.0, left[field])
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

    # A limit on a power is worth what the load gains by it, less what the other side pays.
    # A user's own may give way by joules, which would also serve a phase that is not used.
    frame, phase = np.nonzero(schedule.duration[:, 1:] + bool(stages.own))
    column = stages.load_columns[phase]
    load, price = proof.witness.load_prices[frame, column], proof.witness.prices[frame, phase + 1]
    radio, dual = stages.lowered.radio, np.zeros(schedule.duration.shape)

    def picked(values: Array) -> Array:
        return values if values.size == 1 else values[frame]

    layers, gain = np.asarray(radio.layers), picked(instance.gain)
    bit_price, power_price = picked(proof.witness.bit_prices), proof.witness.multipliers.radiated
    if stages.own:  # A load that cannot be fed has no price yet. It is that of a first watt.
        first = bit_price * gain * (layers["weight"] / layers["noise"]).max(initial=0.0)
        fed = lower_frames(instance, Limits(discharge_limit=limits.discharge_limit)).attenuation
        first = radio.efficiency * np.maximum(first - power_price, 0.0)
        load = np.where(picked(fed) < np.inf, load, first)
    limited = picked(getattr(limits, field)) < np.inf
    limit = np.where(limited, picked(getattr(limits, field)), 0.0)
    if field == "peak_power":
        if layers.size > proof.witness.load_prices.shape[1]:  # Layers share a phase.
            column = layers["floor"].searchsorted(gain * limit, "right") - 1
        marginal = gain * layers["weight"][column] / (layers["noise"][column] + gain * limit)
        worth = bit_price * marginal - load / radio.efficiency - power_price
    elif field == "discharge_limit":
        wear = stages.charges(proof.witness.multipliers).wear
        worth = load * _slope(radio.delivered, limit) - price - wear
    else:
        assert field == "charge_limit", field
        slope = _slope(radio.stored, losses_of(instance.link).charge_for(limit))
        binds = instance.idle_flow > limits.charge_limit
        worth = np.where(binds[frame], price - load / np.maximum(slope, 1e-100), 0.0)
        dual[:, 0] = np.where(binds, proof.witness.prices[:, 0], 0.0)
    dual[frame, phase + 1] = np.maximum(worth, 0.0) * limited
    return dual


def _take_floor(
    stages: Stages, field: str, limit: Array, left: dict[str, Any], proof: Proof
) -> Array:
    """Take a floor's duals out of `left`: what a joule loses by being held after each step."""
    instance, limits = stages.instance, stages.limits
    floors = np.empty((instance.frames, 1 if instance.interleaved else instance.link.phases))
    floors[:, :-1], floors[:, -1] = limits.reserve[:, None], limits.floor
    if "floors" not in left:
        prices, kept, falls = proof.witness.prices, instance.retention[1:], np.zeros(floors.shape)
        room = kept * floors[:-1, -1] + instance.packets[1:] < instance.link.battery.capacity
        falls[:, :-1] = -np.diff(prices[:, : floors.shape[1]])
        falls[:-1, -1] = prices[:-1, -1] - room * kept * prices[1:, 0]
        left["floors"] = np.maximum(falls, 0.0) * (floors > 0)
    tightest = floors == limit[:, None]
    tightest[:, :-1] &= field == "reserve"
    dual, left["floors"] = tightest * left["floors"], ~tightest * left["floors"]
    return dual if field == "reserve" and not instance.interleaved else dual[:, -1]


def _slope(curve: Sequence[Piece], x: Array) -> Array:
    """Return a loss curve's slope on the right of `x`, W; 0 from its peak on."""
    pieces = np.asarray(curve)
    piece = pieces[np.minimum(pieces["end"].searchsorted(x, "right"), pieces.size - 1)]
    return np.where(x < piece["end"], piece["slope"] - 2 * piece["curvature"] * x, 0.0)

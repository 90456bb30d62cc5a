"""Decisions for one frame, at many harvests and levels at once, and what they lead to.

A decision that breaks the physics or a rule is refused. `power` is the harvest U in W, and `level`
the level in J once the frame has opened. Both have shape (n,).
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.replay import SLACK, Violation
from lcopt.errors import InfeasibleError, InputError
from lcopt.kernels.rounding import decisions_from_flows
from lcopt.kernels.strategy import strategy_of
from lcopt.online.laws import HarvestModel
from lcopt.online.node import Conditions, Node
from lcopt.system.checks import Array
from lcopt.system.link import Link, losses_of

#: A shortfall of at most this share of what was needed is rounding.
ROUNDING = 1e-8

#: The share of a level that the arithmetic of a long run may round away.
_ROUNDING_OF_A_LEVEL = 1e-13

#: By the field that a rule limits, what a decision that breaks it does.
_MEANING = {
    "radiated": "it radiates {found}, above the limit of {limit}",
    "stored": "it fills the cell at {found}, above the limit of {limit}",
    "drawn": "it drains the cell at {found}, above the limit of {limit}",
    "on_time": "it transmits for {found}, above the limit of {limit}",
    "level": "it transmits with the level down to {found}, below the reserve of {limit}",
}


class Decisions(NamedTuple):
    """n decisions, with the fields and shapes of a `Schedule` of n frames."""

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array


class Optimum(NamedTuple):
    """The optima of n frames.

    Attributes:
        on: The duration of each transmit phase that may be needed, s, shape (n, needed).
        flow: F_c(V) − d in each, W, of the same shape.
        bits: The frame's expected bits, shape (n,).
        end: The level that is left, J, shape (n,). It is negative if the load lacks energy.
        total: The bits and the worth of that level, less the price of any shortfall, shape (n,).
    """

    on: Array
    flow: Array
    bits: Array
    end: Array
    total: Array


def opened(now: Conditions, level: Array, packet: Array | float) -> Array:
    """Return min(capacity, ρ·B + D): the level once the frame has opened, J."""
    return np.minimum(now.retention * level + packet, now.capacity)


def flow_at(link: Link, now: Conditions, spare: Array) -> Array:
    """Return the greatest F_c(V) − d, W, where the harvest exceeds all demands by `spare`, W."""
    losses = losses_of(link)
    flow = losses.stored(np.minimum(np.maximum(spare, 0.0), now.most_charge))
    if spare.min(initial=0.0) < 0:
        flow = flow - np.minimum(losses.discharge_for(np.maximum(-spare, 0.0)), now.most_discharge)
    return flow


def idle_flow(link: Link, now: Conditions, power: Array) -> Array:
    """Return the fastest that the level can rise, W. It is negative under a load in the dark."""
    return flow_at(link, now, power - now.load)


def most_rise(link: Link, now: Conditions, law: HarvestModel) -> float:
    """Return the most that one frame under `law` can add to the level, J."""
    if law._packets:
        return float(law._powers.max())
    return max(now.length * float(idle_flow(link, now, law._powers.max(axis=1)).max()), 0.0)


def frame_energy(link: Link, now: Conditions, law: HarvestModel) -> float:
    """Return the scale of what one frame gains or needs, J, by which a decision is judged."""
    return max(most_rise(link, now, law), now.length * (now.load + now.circuit_power))


def from_flows(link: Link, now: Conditions, power: Array, on: Array, flow: Array) -> Decisions:
    """Complete n decisions from each transmit phase's duration, s, and F_c(V) − d, W."""
    duration, charge, discharge, radiated = decisions_from_flows(
        link,
        power - now.load,
        now.length,
        on,
        flow,
        most_power=now.most_power * link.amplifier_efficiency,
        most_stored=now.most_stored,
    )
    return Decisions(duration, charge, discharge, strategy_of(link).split(radiated, now.gain))


def from_powers(
    link: Link, now: Conditions, power: Array, on: Array, layer_power: Array
) -> Decisions:
    """Complete n decisions from each transmit phase's duration, s, and each layer's power, W.

    The battery makes up what the harvest lacks, and takes what is left of it.
    """
    radiated = strategy_of(link).phase_power(layer_power)
    spare = power[:, None] - now.load - now.circuit_power - radiated / link.amplifier_efficiency
    flow = np.where(on > 0, flow_at(link, now, spare), 0.0)
    return from_flows(link, now, power, on, flow)._replace(layer_power=layer_power)


def unserved_power(link: Link, now: Conditions, power: Array, level: Array) -> Array:
    """Return the part of the sleep load that even a silent node cannot carry, W."""
    if now.load == 0:
        return np.zeros(level.size)
    most = losses_of(link).delivered(np.minimum(level / now.length, now.most_discharge))
    return np.maximum(now.load - power - most, 0.0)


def silence_unserved(
    link: Link, now: Conditions, power: Array, level: Array, decisions: Decisions
) -> Decisions:
    """Where the load cannot be carried, send nothing and give it all that the battery can."""
    if now.load == 0 or not (short := unserved_power(link, now, power, level) > 0).any():
        return decisions
    kept = Decisions(*(np.where(short[:, None], 0.0, field) for field in decisions))
    kept.duration[short, 0] = now.length
    kept.discharge[short, 0] = np.minimum(level[short] / now.length, now.most_discharge)
    return kept


def phase_levels(link: Link, level: Array, decisions: Decisions) -> Array:
    """Return the level after each phase, J, by the arithmetic of the replay; (n, phases).

    Under interleaved timing only the frame's end counts, and the shape is (n, 1).
    """
    duration, charge, discharge = (np.maximum(field, 0.0) for field in decisions[:3])
    levels = duration * losses_of(link).stored(charge) - duration * discharge
    if link.timing == "interleaved":
        levels = levels.sum(axis=1, keepdims=True)
    for phase in levels.T:
        level = phase[:] = np.minimum(level + phase, link.battery.capacity)
    return levels


def bits_of(link: Link, now: Conditions, on: Array, layer_power: Array) -> Array:
    """Return the expected bits of n frames, from the arguments of `from_powers`."""
    layers, arriving = strategy_of(link), now.gain * np.maximum(layer_power, 0.0)
    return (np.maximum(on, 0.0) * layers.sent_rate(arriving)) @ layers.decoded


class InfeasibleDecisionError(InputError, InfeasibleError):
    """A policy asked for what the physics or a rule does not allow."""


class Breach(NamedTuple):
    """One rule on n decisions. Each array has shape (n,).

    Attributes:
        name: The rule's name.
        broken: Which decisions break it.
        found: What each comes to, in the unit of the limit.
        limit: What is allowed.
    """

    name: str
    broken: Any
    found: Array
    limit: Array


def breaches(
    node: Node, frames: Any, decisions: Decisions, levels: Array, energy_scale: float
) -> Iterator[Breach]:
    """Yield each rule that some of n decisions break. `min_rate` is reported, never refused.

    Args:
        node: The link and its rules.
        frames: The frame of each decision, shape (n,).
        decisions: What is checked.
        levels: The level after each phase that the timing bounds, J, shape (n, phases or 1).
        energy_scale: That of one frame, J.
    """
    link, lasts = node.link, decisions.duration > 0
    for name, rule in node.constraints.items():
        (field, _, _, _, per_second), limit = rule.statement, rule.limit
        limit = limit[frames] if np.ndim(limit) else np.full(len(lasts), limit)
        if field == "frame_bits":
            continue
        if field == "level":
            found = levels.min(axis=1)
            broken = lasts[:, 1:].any(axis=1) & (found < limit - reserve_slack(limit, energy_scale))
        else:
            if field == "on_time":
                found = decisions.duration[:, 1:].sum(axis=1)
                found = found / decisions.duration.sum(axis=1) if per_second else found
            else:
                power = _power_by_phase(link, decisions, field)
                found = power.max(axis=1, where=lasts[:, -power.shape[1] :], initial=0.0)
            broken = found > limit * (1 + SLACK)
        if broken.any():
            yield Breach(name, broken, found, limit)


def _power_by_phase(link: Link, decisions: Decisions, field: str) -> Array:
    if field == "radiated":
        return strategy_of(link).phase_power(decisions.layer_power)
    return {"stored": losses_of(link).stored(decisions.charge), "drawn": decisions.discharge}[field]


def reserve_slack(reserve: Array, energy_scale: float) -> Array:
    """Return how far a level may lie under its reserve, J."""
    return SLACK * energy_scale + _ROUNDING_OF_A_LEVEL * reserve


def refuse_breaches(
    node: Node, frames: Any, decisions: Decisions, levels: Array, energy_scale: float
) -> None:
    """Raise for the first decision that breaks a rule. The arguments are those of `breaches`."""
    every = breaches(node, frames, decisions, levels, energy_scale)
    if (first := min(every, key=lambda b: b.broken.argmax(), default=None)) is not None:
        row, says = first.broken.argmax(), node.constraints[first.name].statement
        found, limit = (f"{x[row]:.6g} {says.unit}".strip() for x in (first.found, first.limit))
        meaning = _MEANING[says.field].format(
            found=found + " of the frame" * (not says.unit), limit=limit
        )
        raise InfeasibleDecisionError(
            f"The policy's decision breaks the rule {first.name!r} in frame {frames[row]}: "
            f"{meaning}. Build the policy with the same constraints, or decide with "
            "observation.transmit or observation.leave, which keep them.",
            conflict={first.name: float(abs(first.found[row] - first.limit[row]))},
            frame=int(frames[row]),
        )


@contextmanager
def naming_policy(name: str) -> Iterator[None]:
    """Say which of several policies made a decision that is refused."""
    try:
        yield
    except InfeasibleDecisionError as error:
        raise InfeasibleDecisionError(f"{name}: {error}", error.conflict, error.frame) from None


def refuse_violations(violations: tuple[Violation, ...], offset: int = 0) -> None:
    """Raise for the first violation of the physics in a replay that began at frame `offset`."""
    if violations:
        first = dataclasses.replace(violations[0], frame=violations[0].frame + offset)
        raise InfeasibleDecisionError(
            f"The policy's decision is not feasible in {first}. Build the policy for this link, "
            "or decide with observation.transmit or observation.leave, which are always feasible.",
            frame=first.frame,
        )

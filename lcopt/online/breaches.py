"""Find the decisions that break the physics or a rule, and refuse them."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.replay import SLACK, Violation
from lcopt.errors import InfeasibleError, InputError
from lcopt.kernels.strategy import strategy_of
from lcopt.online.conditions import Decisions
from lcopt.online.node import Node
from lcopt.system.checks import Array
from lcopt.system.link import Link, losses_of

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

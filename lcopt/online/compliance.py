"""Check decisions against the physics and the rules, and refuse those that break one."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.replay import SLACK, Violation
from lcopt.errors import InfeasibleError, InputError
from lcopt.online.decisions import Decisions, radiated_power
from lcopt.online.node import Node, limit_in
from lcopt.system.checks import Array

_MEANING = {
    "peak_power": "it radiates {:.6g} W, above the limit of {:.6g} W",
    "charge_limit": "it fills the cell at {:.6g} W, above the limit of {:.6g} W",
    "discharge_limit": "it drains the cell at {:.6g} W, above the limit of {:.6g} W",
    "duty_cycle": "it transmits for {:.6g} of the frame, above the limit of {:.6g}",
    "reserve": "it transmits with the level down to {:.6g} J, below the reserve of {:.6g} J",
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
        energy_scale: A level may be short by `SLACK` of this, J.
    """
    link, lasts = node.link, decisions.duration > 0
    for name, rule in node.constraints.items():
        limit = limit_in(rule)
        limit = limit[frames] if np.ndim(limit) else np.full(len(lasts), limit)
        if rule.kind == "min_rate":
            continue
        if rule.kind == "reserve":
            found = levels.min(axis=1)
            broken = lasts[:, 1:].any(axis=1) & (found < limit - SLACK * energy_scale)
        else:
            if rule.kind == "duty_cycle":
                found = decisions.duration[:, 1:].sum(axis=1) / decisions.duration.sum(axis=1)
            elif rule.kind == "peak_power":
                radiated = radiated_power(link, decisions.layer_power)
                found = radiated.max(axis=1, where=lasts[:, 1:], initial=0.0)
            elif rule.kind == "charge_limit":
                stored = link.battery.losses.stored(decisions.charge)
                found = stored.max(axis=1, where=lasts, initial=0.0)
            else:
                found = decisions.discharge.max(axis=1, where=lasts, initial=0.0)
            broken = found > limit * (1 + SLACK)
        if broken.any():
            yield Breach(name, broken, found, limit)


def refuse_breaches(
    node: Node, frames: Any, decisions: Decisions, levels: Array, energy_scale: float
) -> None:
    """Raise for the first decision that breaks a rule. The arguments are those of `breaches`."""
    found = breaches(node, frames, decisions, levels, energy_scale)
    if (first := min(found, key=lambda b: b.broken.argmax(), default=None)) is not None:
        row, kind = first.broken.argmax(), node.constraints[first.name].kind
        meaning = _MEANING[kind].format(first.found[row], first.limit[row])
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

"""The error that every method raises for rules that cannot hold together."""

import math
from collections.abc import Mapping
from typing import Any

from lcopt.errors import InfeasibleError
from lcopt.kernels.instance import Instance
from lcopt.system.ready_made import ReadyMade


def conflict_error(
    instance: Instance, rules: Mapping[str, Any], conflict: Mapping[str, float], frame: int | None
) -> InfeasibleError:
    """Return the error for a proven conflict.

    Args:
        instance: The problem.
        rules: All the rules by name, as the user gave them.
        conflict: For each rule of a small set that cannot hold together, the least uniform shift
            of its argument with which the set can hold, in `ReadyMade.unit`. For a user's own
            rule, it is the shift of its constraints. It is infinite if no shift is enough, and
            NaN if the search for it did not finish.
        frame: The first k for which the problem cut off after frame k is infeasible; None if it
            is a budget for the whole horizon that fails.
    """
    listed = ", ".join(map(repr, conflict))
    what = f"The rules {listed} cannot hold together"
    if len(conflict) == 1:
        what = f"No schedule keeps the rule {listed}"
    if frame is not None:
        what += f"; the first frame that fails is {instance.place_of(frame).removeprefix('frame ')}"
    ways = [
        f"{name!r} by {amount:.4g}{_unit_of(rules[name])}"
        for name, amount in conflict.items()
        if math.isfinite(amount)
    ]
    remedy = f"Relax {', or '.join(ways)}." if ways else "No one of them can be relaxed enough."
    if not ways and any(math.isnan(amount) for amount in conflict.values()):
        remedy = "How far to relax was not found in the time or the attempts allowed."
    cause = instance.silence or _why_silent(instance, frame)
    return InfeasibleError(f"{what}. {remedy} {cause}".strip(), dict(conflict), frame)


def _unit_of(rule: Any) -> str:
    if not isinstance(rule, ReadyMade):
        return " in the rule's own units"
    return f" {rule.unit}" if rule.unit else ""


def _why_silent(instance: Instance, frame: int | None) -> str:
    """Say why `frame` can send nothing from the link's own start, if that is so."""
    if frame is None or instance.can_send[frame]:
        return ""
    if instance.gain[frame] == 0:
        return "The path gain is 0 in that frame."
    if instance.surplus[frame] + instance.link.battery.losses._most_delivered <= 0:
        return "The harvest and the battery together cannot power the circuit in that frame."
    return "The battery is empty in that frame, and the harvest cannot power the circuit."

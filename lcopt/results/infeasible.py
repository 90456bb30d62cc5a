"""The error for rules that are proven not to hold together."""

import math
from collections.abc import Iterable
from typing import Any

from lcopt.check.claims import Refutation, Replayed
from lcopt.check.problem import Problem
from lcopt.errors import InfeasibleError
from lcopt.system.ready_made import Rule

#: A rule that still fails once it has given way by this much cannot be relaxed enough.
ENDLESS = 1e60


def conflict_error(
    problem: Problem,
    refutation: Refutation,
    trials: Iterable[Replayed | Refutation | None],
    frame: int | None,
    cause: str = "",
) -> InfeasibleError:
    """Return the error for a proven conflict.

    Args:
        problem: What was asked.
        refutation: Of a few of its rules.
        trials: What was shown for those rules with one of them `eased`. An amount resolves the
            conflict if a schedule was replayed for it. Otherwise it is the most that is too little.
        frame: The first k for which the problem cut off after frame k is infeasible; None if it
            is a budget for the whole horizon that fails.
        cause: A sentence on why.
    """
    assert problem.includes(refutation.problem)
    rules = refutation.problem.rules
    enough: dict[str, list[float]] = {name: [] for name in rules}
    too_little: dict[str, list[float]] = {name: [] for name in rules}
    for trial in trials:
        if trial and (easing := trial.problem.easing) and easing.stricter is refutation.problem:
            found = enough if isinstance(trial, Replayed) else too_little
            found[easing.name].append(abs(easing.amount))
    conflict, ways = {}, []
    for name, rule in rules.items():
        # The greatest that was replayed leaves a solver room, and the least is the one to print.
        amount = max(enough[name] or too_little[name], default=math.nan)
        conflict[name] = math.inf if not enough[name] and amount >= ENDLESS else amount
        if math.isfinite(conflict[name]):
            least = f"at least {amount * (1 - 5e-4):.4g}"
            by = _rounded_up(min(enough[name])) if enough[name] else least
            ways.append(f"{name!r} by {by}{_unit_of(rule)}")

    listed = ", ".join(map(repr, conflict))
    what = f"The rules {listed} cannot hold together"
    if len(conflict) == 1:
        what = f"No schedule keeps the rule {listed}"
    if frame is not None:
        place = problem.horizon.place_of(frame).removeprefix("frame ")
        what += f"; the first frame that fails is {place}"
    remedy = f"Relax {', or '.join(ways)}." if ways else "No one of them can be relaxed enough."
    if not ways and any(math.isnan(amount) for amount in conflict.values()):
        remedy = "No amount was found by which a rule could be relaxed enough."
    return InfeasibleError(f"{what}. {remedy} {cause}".strip(), conflict, frame)


def _rounded_up(amount: float) -> str:
    """Return four digits that are no less than `amount`, but for the search's own precision."""
    shown = f"{amount:.4g}"
    if float(shown) >= amount * (1 - 2e-7):
        return shown
    return f"{float(shown) + 10.0 ** (math.floor(math.log10(amount)) - 3):.4g}"


def _unit_of(rule: Any) -> str:
    if not isinstance(rule, Rule):
        return " in the rule's own units"
    return f" {rule.statement.unit}".rstrip()

"""A user's own rules over a range of sizes.

A rule may read the size itself, as in "keep a fifth of the capacity". So it is called at several
sizes of the range. If only its constant terms change, and each moves one way, then every entry is
given the loosest of its constants. Any other rule that reads the size is left out, which only makes
the relaxed case easier.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.sizing.verdicts import Case
from lcopt.system.checks import Array
from lcopt.system.ready_made import ReadyMade

#: Takes the relaxed case's view and a size, and returns what a rule would see at that size.
ViewAt = Callable[[Any, float], Any]

#: Where in a range a rule is called. The places are uneven, so as not to meet a pattern.
_PLACES = (0.0, 0.137, 0.382, 0.613, 0.871, 1.0)
#: A difference under this share of a rule's terms is rounding.
_ROUNDING = 1e-12


def own_names(rules: Mapping[str, Any]) -> list[str]:
    """Return the names of the rules that are not ready-made."""
    return [name for name, rule in rules.items() if not isinstance(rule, ReadyMade)]


def with_rule(rules: Mapping[str, Any], name: str, rule: Any) -> dict[str, Any]:
    """Return `rules` and one more, under a name that is not taken."""
    while name in rules:
        name += "'"
    return {**rules, name: rule}


def over_range(case: Case, names: list[str], low: float, high: float, view_at: ViewAt) -> Case:
    """Return `case` with each rule in `names` eased to hold if it does at any size of a range."""
    if not names:
        return case
    from lcopt.check.rule_set import RuleSet

    view, rules = RuleSet.of(case.instance, {}, None, case.free_start).view, dict(case.rules)
    sizes = [low + (high - low) * place for place in _PLACES]
    if math.isinf(high):
        sizes = [low * 1e3**power for power in range(5)]
    views = [view_at(view, size) for size in sizes]
    for name in names:
        shifts = _shifts(name, rules[name], views)
        if shifts is None or (math.isinf(high) and any(shift.any() for shift in shifts)):
            del rules[name]
        else:
            rules[name] = _eased(name, rules[name], shifts, view_at, sizes[-1])
    return case._replace(rules=rules)


def _eased(name: str, rule: Any, shifts: list[Array], view_at: ViewAt, size: float) -> Any:
    def eased(view: Any) -> list[Any]:
        found = []
        for side, shift in zip(_sides(name, rule, view_at(view, size)), shifts, strict=True):
            if side.equation and not shift.any():
                found.append(side.excess == 0)
                continue
            found.append(side.excess <= np.maximum(-shift, 0.0))
            found += [side.excess >= np.minimum(-shift, 0.0)] if side.equation else []
        return found

    return eased


def _sides(name: str, rule: Any, view: Any) -> list[Any]:
    from lcopt.methods.convex.rule_input import call, checked_rule

    sides = checked_rule(name, call(f"Rule {name!r}", rule, view)).sides
    return [side for side in sides if side.excess.size]


def _shifts(name: str, rule: Any, views: list[Any]) -> list[Array] | None:
    """Return by how much each side's excess at the first size lies above that at the last.

    It is None unless that is the same for any schedule, and the sizes between lie between.
    """
    try:
        by_size = [_sides(name, rule, view) for view in views]
    except InputError:
        return None
    if len({tuple((side.excess.shape, side.equation) for side in each) for each in by_size}) > 1:
        return None
    shifts = []
    for versions in zip(*by_size, strict=True):
        # Shape (sizes, schedules, *entries). The smallest schedule leaves the constants exact.
        values, terms = np.array([_probed(side.excess) for side in versions]).swapaxes(0, 1)
        change, noise = values - values[-1], _ROUNDING * terms.max(axis=0)
        if not np.isfinite(values).all() or (abs(change - change[:, :1]) > noise + noise[0]).any():
            return None
        steps = np.diff(change[:, 0], axis=0)
        if ((steps > noise[0]).any(axis=0) & (steps < -noise[0]).any(axis=0)).any():
            return None
        shifts.append(np.asarray(change[0, 0]))
    return shifts


def _probed(excess: Any) -> Array:
    """Return an expression's values and terms at fixed random points, shape (2, points, ...)."""
    from lcopt.methods.convex.terms import Evaluator, Valued

    rng, found = np.random.default_rng(0), []
    for scale in (1e-30, 1e-12, 1e-6, 1.0, 1e6, 1e12):
        point = {x.id: np.asarray(scale * rng.uniform(1, 2, x.shape)) for x in excess.variables()}
        with np.errstate(all="ignore"):
            found.append(Evaluator({key: Valued(x, x) for key, x in point.items()}, 0.0)(excess))
    return np.array(found, dtype=float).swapaxes(0, 1)

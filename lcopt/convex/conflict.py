"""Prove that rules cannot hold together, and find a small set of them that cannot.

The rules are given slack, and the least slack is bounded like any other objective. So a
conflict is proven, and never inferred from a solver's status.
"""

import dataclasses
from collections.abc import Collection

import cvxpy as cp
from cvxpy.constraints import Equality

from lcopt.convex.attempts import pursue
from lcopt.convex.rescale import Scaler, positive
from lcopt.convex.ruled import RULE_SLACK, RuledSearch
from lcopt.convex.terms import Rule
from lcopt.errors import InfeasibleError
from lcopt.results.options import Options

#: The relative accuracy of how far a rule must be relaxed.
_ACCURACY = 1e-4


def find_conflict(search: RuledSearch, options: Options) -> InfeasibleError | None:
    """Return the error that names a conflict among the rules, or None if none is proven."""
    names = sorted(search.terms.rules)
    if not names or not _proven(_relax(search, names, names, options)):
        return None
    for name in list(names):
        others = [other for other in names if other != name]
        if others and options.seconds_left and _proven(_relax(search, others, others, options)):
            names = others

    conflict = {
        name: _amount(search, names, name, options) for name in search.terms.rules if name in names
    }
    ways = ", or ".join(f"{name!r} by {amount:.4g}" for name, amount in conflict.items())
    listed = ", ".join(map(repr, conflict))
    what = f"The rules {listed} cannot hold together"
    if len(conflict) == 1:
        what = f"No schedule keeps the rule {listed}"
    silence = f" {search.silence}" if search.silence else ""
    return InfeasibleError(f"{what}. Relax {ways}, in the rule's own units.{silence}", conflict)


def _proven(relaxed: RuledSearch) -> bool:
    return relaxed.upper < -RULE_SLACK / 10


def _amount(search: RuledSearch, names: list[str], name: str, options: Options) -> float:
    """Return how far rule `name` must be relaxed for the rules `names` to hold."""
    relaxed = _relax(search, names, [name], options)
    least = -relaxed.upper
    if relaxed.best is not None and relaxed.gap < 1:
        least = -relaxed.best.objective
    return max(least, 0.0) * (1 + _ACCURACY) * _size(search, name)


def _size(search: RuledSearch, name: str) -> float:
    scaler = Scaler(search.first.sizes)
    sizes = (positive(scaler.size(c.expr)).max() for c in search.terms.rules[name].constraints)
    return float(max(sizes, default=1.0))


def _relax(
    search: RuledSearch, names: list[str], elastic: Collection[str], options: Options
) -> RuledSearch:
    """Seek the least slack in the rules `elastic` with which the rules `names` hold."""
    rules, total = {}, cp.Constant(0.0)
    for name in names:
        rules[name] = search.terms.rules[name]
        if name in elastic:
            slack = cp.Variable(nonneg=True)
            room, total = _size(search, name) * slack, total + slack
            constraints = [c.expr <= room for c in rules[name].constraints]
            constraints += [
                -c.expr <= room for c in rules[name].constraints if isinstance(c, Equality)
            ]
            rules[name] = Rule(constraints, listed=True)
    terms = search.terms.replace(rules=rules, goal=-total)
    relaxed = RuledSearch(terms, _ACCURACY, search.free_start)
    pursue(relaxed, dataclasses.replace(options, tolerance=_ACCURACY))
    return relaxed

"""Find a unit for each entry of a user's own variables.

In each constraint where it stands, an entry has a size at which it weighs as much as the rest.
Constraints that tie it to something of known size are believed first.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from lcopt.check.fields import Fields
from lcopt.check.rule_set import Context, RuleSet
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.rescale import Scaler, positive
from lcopt.methods.convex.scale import NOISE
from lcopt.system.checks import Array


def own_units(
    rules: RuleSet, units: Fields[Array], last: ConicRules | None = None, *, finer: bool = False
) -> dict[int, Array]:
    """Return a unit for each entry of the user's variables and the hinges', by `id`.

    At first it is the greatest that any constraint suggests. After the solve `last`, it is the
    entry's value. An entry that was 0 takes the least at which it would matter, or with `finer` a
    much smaller one.
    """
    variables = [*rules.own_variables, *rules.hinges.variables]
    if not variables:
        return {}
    found = _suggested(rules, rules.by_id(units), variables, np.fmax if last is None else np.fmin)
    if last is None:
        return {x.id: np.minimum(found[x.id], _limit(x)) for x in variables}
    result = {}
    for key, value in last.own_values().items():
        unit = last.own_units[key]
        small = np.clip(found[key], NOISE / 100 * unit, NOISE / 10 * unit if finer else unit)
        result[key] = np.where(abs(value) > NOISE * unit, abs(value), small)
    return result


def _limit(variable: cp.Variable) -> Any:
    """Return the greatest size that a variable's own bounds allow, if they are numbers."""
    bounds: Any = variable.attributes["bounds"]
    if bounds is None or any(x is None or isinstance(x, cp.Expression) for x in bounds):
        return np.inf
    size = np.maximum(abs(bounds[0]), abs(bounds[1]))
    return np.where(size > 0, size, np.inf)


def _suggested(
    rules: RuleSet, known: Mapping[int, Any], variables: list[cp.Variable], choose: np.ufunc
) -> dict[int, Array]:
    """Return the unit of each entry that `choose` picks among those suggested."""
    found = {x.id: np.zeros(x.shape) for x in variables}
    for must_be_tied in (True, False, True):
        for _ in range(8):
            waiting = [x for x in variables if not found[x.id].all()]
            units = {**known, **found}
            scaler, new = Scaler(units), {x.id: np.full(x.size, np.nan) for x in waiting}
            for context in rules.contexts if waiting else []:
                rest = scaler.size(context.expression)
                rest = rest * (scaler.spread(context.expression) > 0) if must_be_tied else rest
                for key in new.keys() & context.variables if rest.any() else ():
                    _suggest(context, key, rest.ravel(order="F"), units, new[key], choose)
            settled = 0
            for x in waiting:
                guess = np.nan_to_num(new[x.id]).reshape(x.shape, order="F")
                settled += int(np.count_nonzero(guess * (found[x.id] == 0)))
                found[x.id] = np.where(found[x.id] > 0, found[x.id], guess)
            if not settled:
                break
    return {key: positive(unit) for key, unit in found.items()}


def _suggest(
    context: Context, key: int, rest: Array, units: Mapping[int, Any], out: Array, choose: np.ufunc
) -> None:
    """Fold into `out` the sizes at which the entries of variable `key` weigh as much as `rest`."""
    if context.factors is not None:
        factor = context.factors[key]
        usable = (rest[factor.row] > 0) & (factor.data != 0)
        choose.at(out, factor.col[usable], rest[factor.row[usable]] / abs(factor.data[usable]))
        return

    def total(unit: float) -> float:
        return float(Scaler({**units, key: unit}).size(context.expression).sum())

    double, low, high = 2 * total(2.0**-128), -128, 128
    if not 0 < double < total(2.0**high) or total(2.0**-64) >= double:
        return
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if total(2.0**middle) < double else (low, middle)
    choose(out, 2.0**high, out=out)

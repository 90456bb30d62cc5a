"""How large a user's expressions and variables are expected to be: the checker's hints.

The size of an expression is its value at the operating point's level, plus how far it moves when
every variable moves by its unit. Beside a high level an atom may hardly move at all, so that a
solver would lose the movement in the value. Such an atom is asked to give way to its tangent.

In each constraint where a user's variable stands, an entry has a size at which it weighs as much as
the rest. That is its unit. Constraints that tie it to something of known size are believed first.
"""

import weakref
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.conic_form import HOMOGENEOUS, SHIFTABLE, Rewriter, positive
from lcopt.check.evaluation import Evaluator
from lcopt.check.expressions import (
    PRODUCTS,
    apply,
    coefficients,
    dense,
    fold_tree,
    is_affine,
    is_linear,
    kind,
    slopes,
    substitute,
    varies,
)
from lcopt.check.replay import Fields
from lcopt.check.rule_set import RuleSet, Values
from lcopt.methods.convex.scale import NOISE
from lcopt.system.checks import Array

#: A value is far from another when they differ by this many times what either can move.
FAR = 100.0


class _Extent(NamedTuple):
    """An expression's value where no variable has moved, and how far they can move it.

    For an atom that hardly moves, the rest are the answers of `Sizes.tangent_at` or `Sizes.shift`.
    """

    offset: Any
    spread: Any
    centre: list[Array] | None = None
    shift: tuple[Any, Any] | None = None


class Sizes:
    """Sizes expressions.

    Args:
        units: The unit of each variable's entries, by its `id`. The default is 1.
        offsets: Where the variables are expected, by `id`. The default is 0.
        narrow: An atom hardly moves if its arguments move by this share of themselves at most.
        point: Evaluates expressions at the last point, if there was one.
    """

    def __init__(
        self,
        units: Mapping[int, Any],
        offsets: Mapping[int, Any] | None = None,
        narrow: float = 0.0,
        point: Evaluator | None = None,
    ) -> None:
        self._units, self._offsets, self._narrow = units, offsets or {}, narrow
        self._point, self._extents = point, dict[int, Any]()

    def spread(self, node: cp.Expression) -> Array:
        """Return how far each entry of `node` can move."""
        return np.broadcast_to(self._extent(node).spread, node.shape)

    def size(self, node: cp.Expression) -> Array:
        """Return the size of each entry of `node`."""
        return self.spread(node) + abs(dense(self._extent(node).offset))

    def argument(self, atom: Any) -> Array:
        """Return the size of an atom's first argument; for exp, the value that it lies near.

        Near a pole, and far out on an exponential, the value at the last point is what matters.
        """
        name, size = kind(atom), self.size(atom.args[0])
        pole = name == "log" or (name == "power" and atom.p.value < 0)
        if self._point is None or not (pole or name == "exp"):
            return size * (name != "exp")
        value = self._point(atom.args[0]).value
        if pole:
            return np.where((value > NOISE * size) & (value < size / FAR), value, size)
        top = value.max()
        return np.maximum(value, top + np.log(NOISE)) * (abs(top) > np.log(FAR))

    def tangent_at(self, atom: Any) -> list[Array] | None:
        """Return the arguments at which to replace an atom by its tangent, if they hardly move."""
        return self._extent(atom).centre

    def shift(self, atom: Any) -> tuple[Any, Any] | None:
        """Return a value that an atom's arguments are near, and how near."""
        return self._extent(atom).shift

    def _extent(self, node: cp.Expression) -> _Extent:
        with np.errstate(all="ignore"):
            return fold_tree(node, self._measure, self._extents)

    def _measure(self, node: Any, args: list[_Extent]) -> _Extent:
        if isinstance(node, cp.Variable):
            offset, unit = self._offsets.get(node.id, 0.0), self._units.get(node.id, 1.0)
            return _Extent(np.broadcast_to(offset, node.shape), np.broadcast_to(unit, node.shape))
        if not args:
            value = node.value
            value = np.ones(node.shape) if value is None else value
            return _Extent(value, np.broadcast_to(0.0, node.shape))
        if not is_linear(node):
            found = self._narrow and not node.parameters() and self._beside_a_high_value(node, args)
            return found or _Extent(np.zeros(node.shape), self._size_of_atom(node))
        spreads = [
            abs(extent.offset) if kind(node) in PRODUCTS and not varies(arg) else extent.spread
            for arg, extent in zip(node.args, args, strict=True)
        ]
        found = _Extent(apply(node, [arg.offset for arg in args]), abs(apply(node, spreads)))
        high = kind(node) == "cumsum" and self._narrow
        return found._replace(shift=(args[0].offset, found.spread)) if high else found

    def _beside_a_high_value(self, node: Any, args: list[_Extent]) -> _Extent | None:
        centre, spreads = [dense(arg.offset) for arg in args], [arg.spread for arg in args]
        value = apply(node, centre)
        narrow = all(
            (y <= self._narrow * abs(x)).all() for x, y in zip(centre, spreads, strict=True)
        )
        if kind(node) == "logsumexp":  # It bends within 1 of its argument, however high that is.
            return _Extent(value, spreads[0].max() * np.ones(node.shape), shift=(value, 1.0))
        if kind(node) in SHIFTABLE:
            around = (
                value
                if len(args) > 1
                else centre[0].flat[np.argmin(abs(centre[0] - value.flat[0]))]
            )
            distances = [abs(x - around) for x in centre]
            size = reduce(np.maximum, [x + y for x, y in zip(distances, spreads, strict=True)])
            size = size if len(args) > 1 else size.max()
            if np.any(abs(around) > FAR * size):
                return _Extent(value, size * np.ones(node.shape), shift=(around, size))
            reach = FAR * reduce(np.maximum, spreads)
            rivals = sum(1 * (distance <= reach) for distance in distances)
            narrow = narrow and len(args) > 1 and bool(np.all((rivals == 1) & (value != 0)))
        if not narrow or not np.isfinite(value).all() or not (found := slopes(node, centre)):
            return None
        moves = (abs(x) @ np.ravel(y, order="F") for x, y in zip(found, spreads, strict=False))
        first = np.ravel(spreads[0])
        bend = first @ abs(centre[1]) @ first if kind(node) == "quadform" else 0.0
        return _Extent(value, np.reshape(sum(moves) + bend, node.shape, order="F"), centre)

    def _size_of_atom(self, node: Any) -> Array:
        name, args = kind(node), [self.argument(node), *map(self.size, node.args[1:])]
        if name == "exp" and args[0].any():
            return np.exp(args[0])
        if name == "exp":
            args = [self.size(node.args[0])]
        if name == "minimum":
            least = reduce(np.fmin, [np.where(arg > 0, arg, np.nan) for arg in args])
            return np.nan_to_num(least)
        if name in ("min", "geomean"):
            return apply(node, [positive(args[0])])
        if name in ("maximum", "kldiv"):
            return reduce(np.maximum, args)
        if name in ("relentr", "entr"):
            ratio = positive(args[0]) / positive(args[-1] if len(args) > 1 else 1.0)
            return args[0] * np.maximum(abs(np.log(ratio)), 1.0)
        if name == "log":
            return np.maximum(abs(np.log(positive(args[0]))), 1.0)
        if name in ("power", "quadoverlin"):
            return apply(node, [positive(arg) for arg in args])
        if name == "huber" and node.M.value is None:
            return args[0] ** 2
        if name in (*HOMOGENEOUS, "abs", "huber", "log1p"):
            return abs(apply(node, args))
        if name == "quadform":
            return args[0].ravel() @ args[1] @ args[0].ravel()
        return np.maximum(max(arg.max() for arg in args), np.ones(node.shape))


_NARROW = 1 / FAR


class OwnScale(NamedTuple):
    """The user's variables and the hinges', by `id`, as `origins` + `units`·(about 1)."""

    units: Values
    origins: Values

    def times(self, factor: float) -> "OwnScale":
        """Return the same with larger units."""
        return self._replace(units={key: factor * unit for key, unit in self.units.items()})


class _Context(NamedTuple):
    """An expression, the `id`s of the user's variables in it, and their factors if it is affine."""

    expression: cp.Expression
    variables: set[int]
    factors: dict[int, Any] | None


_CONTEXTS = weakref.WeakKeyDictionary[RuleSet, list[_Context]]()


def own_variables(rules: RuleSet) -> list[cp.Variable]:
    """Return the user's variables, and then the hinges'."""
    return [*rules.own_variables, *rules.hinges.variables]


def first_own_scale(
    rules: RuleSet, units: Fields[Array], origin: float = 0.0, near: Values | None = None
) -> OwnScale:
    """Return the greatest unit that any constraint suggests.

    If levels count from an `origin`, J, the user's variables count from their values `near`.
    """
    variables = own_variables(rules)
    origins, offsets = {x.id: np.zeros(x.shape) for x in variables}, {}
    if origin and variables and near is not None:
        still = Fields(*(np.zeros(x.shape) for x in rules.fields))
        evaluate, hinges = Evaluator(rules.sized(still, near, origin), 0.0), rules.hinges
        for variable, atom in zip(hinges.variables, hinges.atoms, strict=True):
            origins[variable.id] = np.nan_to_num(evaluate(atom).value, posinf=0.0, neginf=0.0)
        origins |= {x.id: near[x.id] for x in rules.own_variables}
        offsets = {**origins, rules.fields.level.id: origin}
    found = _suggested(rules, rules.by_id(units), offsets, np.fmax) if variables else {}
    return OwnScale({x.id: np.minimum(found[x.id], _limit(x)) for x in variables}, origins)


def own_scale_at(
    rules: RuleSet,
    units: Fields[Array],
    level: Array | None,
    values: Values,
    last: OwnScale,
    *,
    finer: bool = False,
) -> OwnScale:
    """Return the scale of the `values` that a solve at the scale `last` gave.

    An entry's unit is its value. One that was 0 takes the least unit at which it would matter, or
    with `finer` a much smaller one. If the `level` is high it is given, J, and an entry that
    matters on a scale far under its value counts from that value.
    """
    if not values:
        return last
    offsets = {} if level is None else {**values, rules.fields.level.id: level}
    found = _suggested(rules, rules.by_id(units), offsets, np.fmin)
    units_of, origins_of = {}, {}
    for key, value in values.items():
        unit = last.units[key]
        small = np.clip(found[key], NOISE / 100 * unit, NOISE / 10 * unit if finer else unit)
        near = np.maximum(found[key], np.maximum(NOISE / 100 * unit, 1e-15 * abs(value)))
        high = (abs(value) > FAR * near) & (level is not None)
        units_of[key] = np.where(high, near, np.where(abs(value) > NOISE * unit, abs(value), small))
        origins_of[key] = value * high
    return OwnScale(units_of, origins_of)


def _contexts(rules: RuleSet) -> list[_Context]:
    """Return where the user's variables and the hinges' stand, which tells how large they are."""
    if rules in _CONTEXTS:
        return _CONTEXTS[rules]
    hinges, ours, found = rules.hinges, {x.id for x in rules.stand_ins}, []
    sides = (*hinges.sides, *(side for _, side in rules.sides()))
    for part in (hinges.objective, *(side.excess for side in sides)):
        if own := {x.id for x in part.variables()} - ours:
            factors = None
            if is_affine(part) and all(x.value is not None for x in part.parameters()):
                plain = {id(x): cp.Variable(x.shape, var_id=x.id) for x in part.variables()}
                flat = cp.vec(substitute(Rewriter(Sizes({}), {}).rewrite(part), plain), order="F")
                matrix, _, columns = coefficients(flat)
                factors = {key: matrix[:, columns[key]].tocoo() for key in own & set(columns)}
            found.append(_Context(part, own, factors if len(factors or ()) == len(own) else None))
    _CONTEXTS[rules] = found
    return found


def _limit(variable: cp.Variable) -> Any:
    """Return the greatest size that a variable's own bounds allow, if they are numbers."""
    bounds: Any = variable.attributes["bounds"]
    if bounds is None or any(x is None or isinstance(x, cp.Expression) for x in bounds):
        return np.inf
    size = np.maximum(abs(bounds[0]), abs(bounds[1]))
    return np.where(size > 0, size, np.inf)


def _suggested(
    rules: RuleSet, known: Mapping[int, Any], offsets: Mapping[int, Any], choose: np.ufunc
) -> dict[int, Array]:
    """Return the unit of each entry that `choose` picks among those suggested."""
    variables, contexts = own_variables(rules), _contexts(rules)
    found = {x.id: np.zeros(x.shape) for x in variables}
    for must_be_tied in (True, False, True):
        for _ in range(8):
            waiting = [x for x in variables if not found[x.id].all()]
            units = {**known, **found}
            sizes, new = (
                Sizes(units, offsets, _NARROW * bool(offsets)),
                {x.id: np.full(x.size, np.nan) for x in waiting},
            )
            for context in contexts if waiting else []:
                rest = sizes.size(context.expression)
                rest = rest * (sizes.spread(context.expression) > 0) if must_be_tied else rest
                for key in new.keys() & context.variables if rest.any() else ():
                    _suggest(context, key, rest.ravel(order="F"), units, offsets, new[key], choose)
            settled = 0
            for x in waiting:
                guess = np.nan_to_num(new[x.id]).reshape(x.shape, order="F")
                settled += int(np.count_nonzero(guess * (found[x.id] == 0)))
                found[x.id] = np.where(found[x.id] > 0, found[x.id], guess)
            if not settled:
                break
    return {key: positive(unit) for key, unit in found.items()}


def _suggest(
    context: _Context,
    key: int,
    rest: Array,
    units: Mapping[int, Any],
    offsets: Mapping[int, Any],
    out: Array,
    choose: np.ufunc,
) -> None:
    """Fold into `out` the sizes at which the entries of variable `key` weigh as much as `rest`."""
    if context.factors is not None:
        factor = context.factors[key]
        usable = (rest[factor.row] > 0) & (factor.data != 0)
        choose.at(out, factor.col[usable], rest[factor.row[usable]] / abs(factor.data[usable]))
        return

    def total(unit: float) -> float:
        return float(
            Sizes({**units, key: unit}, offsets, _NARROW * bool(offsets))
            .size(context.expression)
            .sum()
        )

    double, low, high = 2 * total(2.0**-128), -128, 128
    if not 0 < double < total(2.0**high) or total(2.0**-64) >= double:
        return
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if total(2.0**middle) < double else (low, middle)
    choose(out, 2.0**high, out=out)

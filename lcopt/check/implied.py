"""Check that a user's rules imply ready-made ones, so that a proof under those holds for them too.

cvxpy reads each rule as rows, A·x + b ≤ 0. A method proposes ready-made rules, whose rows are
C·x + c ≤ 0, with multipliers M ≥ 0. No field is negative, so they follow if C ≤ M·A and c ≤ M·b,
with C = M·A for any other variable. A wrong proposal fails this check, and proves nothing.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.claims import EPSILON, Bound, Refutation
from lcopt.check.expressions import (
    Inequality,
    coefficients,
    fold_tree,
    is_affine,
    kind,
    post_order,
    rebuilt,
    substitute,
    to_cones,
    with_values,
)
from lcopt.check.problem import Eased, Problem
from lcopt.check.rule_set import RuleSet, one_sided
from lcopt.objectives import max_min_fairness
from lcopt.system.checks import Array
from lcopt.system.ready_made import Objective, Rule

#: Two numbers may differ by this share of their terms, which is the rounding of a few products.
ROUNDING = 4 * EPSILON
#: Running sums are written out in at most this many entries.
_MOST_DENSE = 1e6


class Rows(NamedTuple):
    """Under a rule and the physics, `matrix`·x + `offset` ≤ 0 for some values of new variables.

    Attributes:
        matrix: Its columns are the entries of `RuleSet.stand_ins`, each in Fortran's order, and
            then the variables that cvxpy brings for a maximum and its like.
        places: For each constraint in `one_sided` form, its rows; None if they were not read.
        physical: The rows from this one on are equations that every schedule keeps. They fix the
            start, each frame's length and each frame's bits, as far as the rule reads them.
    """

    matrix: sparse.csr_array
    offset: Array
    places: list[slice | None]
    physical: int


class Implied(NamedTuple):
    """A method's word that a ready-made rule or objective follows from the user's own.

    Attributes:
        source: The name of the user's rule; None for the objective.
        ready: What follows. An infinite ceiling asks nothing.
        multipliers: M, with a row for each entry of `ready` and a column for each of the `Rows`.
    """

    source: str | None
    ready: Rule | Objective
    multipliers: Any


def is_the_worst_frame(rules: RuleSet) -> bool:
    """Whether the objective is the least of the frames' bits."""
    goal: Any = rules.objective
    return kind(goal) == "min" and goal.args[0] is rules.view.frame_bits


def _columns_of(rules: RuleSet) -> list[Any]:
    """Return the column of each entry of each stand-in, in the stand-in's shape."""
    ends = np.cumsum([x.size for x in rules.stand_ins])
    pairs = zip(rules.stand_ins, ends, strict=True)
    return [np.arange(end - x.size, end).reshape(x.shape, order="F") for x, end in pairs]


def rows_of(rules: RuleSet, name: str | None) -> Rows:
    """Return the rows of the user's rule `name`, or for None the one row of the objective."""
    problem = rules.problem
    given = problem.objective if name is None else problem.rules[name]
    if name is not None and isinstance(given, Eased):
        rows = rows_of(RuleSet.of(problem.with_rules({name: given.rule})), name)
        offset = rows.offset.copy()
        for place, side in zip(rows.places, one_sided(rules.rules[name].sides), strict=True):
            offset[place or slice(0)] -= given.amount * (not side.inner)
        return rows._replace(offset=offset)
    if (key := ("rows", name, id(given))) not in problem.stated:
        sides = [] if name is None else one_sided(rules.rules[name].sides)
        parts = [rules.objective] if name is None else [side.excess for side in sides]
        problem.stated[key] = given, _read(rules, parts, affine_only=name is None)
    return problem.stated[key][1]


def _as_it_counts(expression: cp.Expression) -> cp.Expression:
    """Return an expression at its parameters' values, without the terms whose weight is 0."""

    def visit(node: Any, args: list[Any]) -> Any:
        node = rebuilt(node, args)
        return cp.Constant(np.zeros(node.shape)) if args and node.is_zero() else node

    return fold_tree(with_values(expression), visit, {})


def _read(rules: RuleSet, parts: Sequence[cp.Expression], *, affine_only: bool) -> Rows:
    stated, others, places, count = [], [], list[slice | None](), 0
    for part in map(_as_it_counts, parts):
        summed = sum(x.size for x in post_order(part, set()) if kind(x) == "cumsum")
        linear = is_affine(part) and (affine_only or part.size * summed <= _MOST_DENSE)
        linear = linear or (part.is_pwl() and not (affine_only or summed))
        if linear and not is_affine(part):
            _, (*inner, outer), _ = to_cones(cp.Constant(0.0), [part <= 0])
            part = outer.expr
            others += [cone.expr for cone in inner if isinstance(cone, Inequality)]
        stated += [part] * linear
        places.append(slice(count, count := count + part.size) if linear else None)
    matrix, offset = _lowered(rules, stated + others)
    equations, constants = _physical_rows(rules, matrix)
    whole = sparse.vstack([matrix, equations], format="csr")
    return Rows(whole, np.append(offset, constants), places, offset.size)


def _lowered(rules: RuleSet, parts: Sequence[cp.Expression]) -> tuple[sparse.csr_array, Array]:
    """Return affine expressions as A and b, without the columns of what is always 0."""
    layout = _columns_of(rules)
    width = sum(x.size for x in layout)
    if not parts:
        return sparse.csr_array((0, width)), np.zeros(0)
    flat = cp.hstack([cp.vec(part, order="F") for part in parts])
    ours = {x.id: own.flat[0] for x, own in zip(rules.stand_ins, layout, strict=True)}
    plain = {id(x): cp.Variable(x.shape) for x in flat.variables() if x.id not in ours}
    matrix, offset, columns = coefficients(substitute(flat, plain) if plain else flat)
    moved = np.zeros(matrix.shape[1], dtype=int)
    for key, own in columns.items():
        moved[own] = ours.get(key, width) + np.arange(own.size)
        width += own.size * (key not in ours)
    alive, (_, radiated, _, drawn, *_) = np.ones(width), layout
    alive[radiated[:, 0]], alive[drawn[:, 0]] = 0.0, rules.problem.physics.has_load
    terms = matrix.tocoo()
    column = moved[terms.col]
    matrix = sparse.csr_array((terms.data * alive[column], (terms.row, column)), (flat.size, width))
    matrix.eliminate_zeros()
    return matrix, np.ravel(offset)


def _physical_rows(rules: RuleSet, matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """Return the equations B_0 = start, Σ t = τ and bits = Σ q·sent, where `matrix` reads them."""
    problem, (duration, *_, level, sent, bits) = rules.problem, _columns_of(rules)
    read = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    blocks, constants = [], []
    for columns, factors, constant, wanted in (
        (level[None, :1], 1.0, problem.fullest_start, read[level[:1]] & (not problem.free_start)),
        (duration, 1.0, problem.horizon.length, read[duration[:, 0]]),
        (np.c_[sent, bits], np.append(problem.physics.decoded, -1.0), 0.0, read[sent].any(axis=1)),
    ):
        kept = columns[wanted]
        starts = np.arange(0, kept.size + 1, kept.shape[1])
        terms = ((factors * np.ones(kept.shape)).ravel(), kept.ravel(), starts)
        blocks.append(sparse.csr_array(terms, (len(kept), matrix.shape[1])))
        constants.append(-np.broadcast_to(constant, wanted.shape)[wanted])
    return sparse.vstack(blocks, format="csr"), np.concatenate(constants)


class Relaxation:
    """Carries the evidence on a problem of ready-made rules over to the user's, which implies it.

    Args:
        rules: The user's problem, stated.
        relaxed: The same node and start. Each of its rules, and its objective, must be the user's
            or be among `implied`.
        implied: A method's proposals.
    """

    def __init__(self, rules: RuleSet, relaxed: Problem, implied: Iterable[Implied]) -> None:
        self._rules, self._relaxed, asked = rules, relaxed, rules.problem
        margins = {id(x): 1.0 for x in asked.rules.values()}
        margins |= {id(each.ready): self._margin(each) for each in implied}
        same = relaxed.includes(asked.only(())) and rules.states == "the problem"
        least = min((margins.get(id(x), -1.0) for x in relaxed.rules.values()), default=1.0)
        goal = 1.0 if relaxed.objective is asked.objective else margins.get(id(relaxed.objective))
        self._bounds = same and least >= 0 and goal is not None and goal >= 0
        # A rule that can hold but for its rounding is not refuted.
        self._refutes = same and least > 0

    def bound(self, found: Bound | None) -> Bound | None:
        """Return a bound on the relaxed problem as one on the user's, if it is one."""
        if found is None or found.problem is not self._relaxed or not self._bounds:
            return None
        return found._replace(problem=self._rules.problem)

    def refutation(self, found: Refutation) -> Refutation | None:
        """Return a refutation of the relaxed problem as one of the user's, if it is one."""
        carried = self._refutes and self._relaxed.includes(found.problem)
        return Refutation(self._rules.problem) if carried else None

    def _margin(self, proposal: Implied) -> float:
        """Return 1 if it follows, 0 if it does only within the rounding of a constant, else −1."""
        rules, (source, ready, multipliers) = self._rules, proposal
        if (source is None) != isinstance(ready, Objective):
            return -1.0
        if isinstance(ready, Rule):
            limited = np.isfinite(ready.limit)
            if not (limited | ((ready.limit == np.inf) & (not ready.statement.is_floor))).all():
                return -1.0
            stated = ready if limited.all() else ready.with_limit(np.where(limited, ready.limit, 0))
            excess = stated(rules.view).expr
            asked = np.broadcast_to(limited, excess.shape[::-1]).ravel()
        elif ready.reduction == "sum" and ready.wear >= 0:  # The user's must be no greater.
            excess, asked = _as_it_counts(rules.objective) - ready(rules.view), np.ones(1, bool)
        else:
            return 1.0 if ready == max_min_fairness() and is_the_worst_frame(rules) else -1.0

        rows, multipliers = rows_of(rules, source), sparse.csr_array(multipliers)
        signed = (multipliers.data >= 0) & (source is not None)
        if not (is_affine(excess) and (signed | (multipliers.indices >= rows.physical)).all()):
            return -1.0
        matrix, offset = _lowered(rules, [excess])
        fields, multipliers = sum(x.size for x in rules.stand_ins), multipliers[asked]
        if matrix.shape[1] > fields:
            return -1.0
        matrix = matrix[asked]
        matrix.resize(matrix.shape[0], rows.matrix.shape[1])
        spare = multipliers @ rows.matrix - matrix
        rounding = ROUNDING * (abs(multipliers) @ abs(rows.matrix) + abs(matrix))
        if source is None:  # The two objectives have cancelled in `matrix`.
            rounding = rounding + ROUNDING * abs(rows.matrix[:1])
        short = (spare + rounding).data, (rounding - spare)[:, fields:].data
        more = multipliers @ rows.offset - offset[asked]
        slight = ROUNDING * (abs(multipliers) @ abs(rows.offset))
        if not all((x >= 0).all() for x in (*short, more + slight)):
            return -1.0
        return float((more >= slight).all())

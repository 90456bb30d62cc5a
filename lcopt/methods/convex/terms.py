"""Evaluate a user's expression on a schedule: its value, its terms, and the frames that it reads.

The terms of an expression are what it would come to if nothing in it cancelled.
`lcopt.check.claims` judges rules, and objectives near 0, against them.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.expressions import apply, dense, fold_tree, is_elementwise, is_linear, kind
from lcopt.system.checks import Array


class Valued(NamedTuple):
    """An expression's entries, and the size of each one's terms."""

    value: Any
    terms: Any


class Evaluator:
    """Evaluates expressions at given values of their variables.

    Args:
        variables: The value and the terms of each variable, by `id`.
        step: A nonlinear atom's terms are its value, and how fast that changes when its
            arguments move by this share of their own terms. With 0 they are its value alone.
    """

    def __init__(self, variables: Mapping[int, Valued], step: float) -> None:
        self._variables, self._step = variables, step
        self._done: dict[int, Any] = {}

    def __call__(self, node: cp.Expression) -> Valued:
        """Return the value and the terms of `node`, each of its shape."""
        with np.errstate(all="ignore"):
            found = fold_tree(node, self._visit, self._done)
        return Valued(*(np.broadcast_to(dense(x), node.shape) for x in found))

    def _visit(self, node: Any, args: list[Valued]) -> Valued:
        if isinstance(node, cp.Variable):
            return self._variables[node.id]
        if not args:
            return Valued(value := node.value, abs(value))
        value = apply(node, [arg.value for arg in args])
        if is_linear(node):
            return Valued(value, abs(apply(node, [arg.terms for arg in args])))
        change = np.zeros(node.shape)
        for place, (x, terms) in enumerate(args):
            if not (self._step and node.args[place].variables()):
                continue
            for direction in (1.0, -1.0, np.sign(x)):
                moved = [dense(arg.value) for arg in args]
                moved[place] = x + self._step * direction * terms
                rate = abs(apply(node, moved) - value) / self._step
                change = np.maximum(change, np.where(np.isfinite(rate), rate, 0.0))
        return Valued(value, abs(value) + change)


def objective_terms(objective: cp.Expression, variables: Mapping[int, Valued]) -> float:
    """Return the terms against which an objective near 0 is measured.

    What stands inside a nonlinear atom counts only if the objective has no other part. Otherwise a
    large penalty that is not incurred would make any objective look like 0.
    """
    outer, inner = Evaluator(variables, 0.0), Evaluator(variables, 0.01)

    def least_part(node: Any, weight: float) -> float:
        if kind(node) == "add":
            return min(least_part(arg, weight) for arg in node.args if arg.variables())
        varying = [arg for arg in node.args if arg.variables()]
        whole = weight * float(inner(node).terms.sum())
        if is_linear(node) and len(varying) == 1 and kind(node) in ("neg", "sum", "multiply"):
            own = float(inner(varying[0]).terms.sum())
            return least_part(varying[0], whole / own) if own else 0.0
        return whole

    inside = least_part(objective, 1.0) if objective.variables() else 0.0
    return max(float(outer(objective).terms), inside)


def greatest_label(node: cp.Expression, labels: Mapping[int, Array]) -> Array:
    """Return, for each entry of `node`, the greatest label among the entries that it reads.

    `labels` are positive, by variable `id`. An entry that reads none gets 0.
    """

    def visit(part: Any, args: list[Array]) -> Array:
        name = kind(part)
        if not args:
            own = labels.get(part.id, 0.0) if isinstance(part, cp.Variable) else 0.0
            return np.broadcast_to(own, part.shape)
        fixed = [arg.value for arg in part.args if not arg.variables()]
        if name == "multiply" and fixed:
            return np.maximum(*args) * (dense(fixed[0]) != 0)
        if is_elementwise(part) or name == "div":
            return np.broadcast_to(reduce(np.maximum, args), part.shape)
        if name == "mul" and fixed and max(arg.ndim for arg in part.args) <= 2:
            if part.args[0].variables():
                return _through(fixed[0].T, args[0].T).T.reshape(part.shape)
            return _through(fixed[0], args[1]).reshape(part.shape)
        if name in ("cumsum", "cummax") and part.axis is not None:
            return np.maximum.accumulate(args[0], axis=part.axis)
        if len(args) == 1 and getattr(part, "axis", None) is not None and part.size < args[0].size:
            return args[0].max(axis=part.axis).reshape(part.shape)
        if is_linear(part) and not fixed and apply(part, [x * 0 + 1 for x in args]).max() <= 1:
            return apply(part, args)  # It only picks and arranges entries.
        if name in ("hstack", "vstack", "concatenate"):
            return apply(part, args)
        return np.full(part.shape, max(arg.max(initial=0.0) for arg in args))

    return fold_tree(node, visit, {})


def _through(matrix: Any, labels: Array) -> Array:
    """Return matrix @ labels, with the greatest label in place of each sum."""
    pattern = sparse.coo_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    pattern.eliminate_zeros()
    result = np.zeros((pattern.shape[0], *labels.shape[1:]))
    np.maximum.at(result, pattern.row, labels[pattern.col])
    return result

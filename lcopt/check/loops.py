"""Rewrite what a loop has built, term by term, as an equal expression of a few vectors.

Atoms that act entry by entry, and are alike, become one atom of a vector, and those that reduce a
vector become one that reduces each column of a table. What is linear around them becomes a sparse
matrix, by cvxpy's own reading. Every later step then costs what it would if the rule had been
written with vectors.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import (
    PRODUCTS,
    coefficients,
    fold_tree,
    is_elementwise,
    is_linear,
    kind,
    post_order,
    rebuilt,
    varies,
    with_sign_of,
)

#: An expression of more nodes than this came from a loop.
_MANY_NODES = 80
#: A chain of linear steps is read this many at a time, since cvxpy's reading is recursive.
_DEEPEST = 40

#: The atoms that reduce each column of a table as they do a lone vector.
_BY_COLUMN: dict[str, Any] = {
    "max": cp.max,
    "min": cp.min,
    "norm1": cp.norm1,
    "pnorm": cp.pnorm,
    "logsumexp": cp.log_sum_exp,
    "quadoverlin": lambda table, axis: cp.sum(cp.square(table), axis=axis),
}


def from_a_loop(expressions: Sequence[cp.Expression]) -> bool:
    """Whether there are so many nodes that `condensed` pays."""
    seen = set[int]()
    return sum(1 for x in expressions for _ in post_order(x, seen)) > _MANY_NODES


def condensed(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """Return the entries of `expressions` as one vector, those of each in Fortran's order."""
    if not expressions:
        return cp.Constant(np.zeros(0))
    height, depth, seen = defaultdict[int, int](int), defaultdict[int, int](int), set[int]()
    groups = defaultdict[int, defaultdict[Any, list[Any]]](lambda: defaultdict(list))
    for node in (node for x in expressions for node in post_order(x, seen)):
        if node.args and varies(node):
            key = id(node)
            height[key], depth[key] = (max(x[id(y)] for y in node.args) for x in (height, depth))
            if depth[key] < _DEEPEST and _is_a_matrix(node):
                depth[key] += 1
            else:
                height[key], depth[key] = height[key] + 1, 0
                groups[height[key]][_likeness(node)].append(node)

    reader = _Reader()
    for level in sorted(groups):
        for alike in groups[level].values():
            reader.stand_for(alike, _as_one(alike, reader))
    return reader.vector(expressions)


def _as_one(alike: Sequence[Any], reader: "_Reader") -> cp.Expression:
    """Return one atom whose entries are those of all the atoms that are `alike`, in turn."""
    first, args = alike[0], []
    if len(alike) > 1 and _reduces_a_vector(first):
        columns = with_sign_of(first.args[0], reader.vector([x.args[0] for x in alike]))
        return _BY_COLUMN[kind(first)](cp.reshape(columns, (-1, len(alike)), order="F"), axis=0)
    for place, arg in enumerate(first.args):
        if len(alike) > 1:
            whole = [_broadcast(x.args[place], x.shape) for x in alike]
            arg = with_sign_of(arg, reader.vector(whole))
        elif varies(arg):
            arg = with_sign_of(arg, cp.reshape(reader.vector([arg]), arg.shape, order="F"))
        args.append(arg)
    return first.copy(args)


def _is_a_matrix(node: Any) -> bool:
    """Whether an atom is a fixed linear map that stays sparse, as a running sum does not."""
    if kind(node) not in PRODUCTS:
        return is_linear(node) and kind(node) != "cumsum"
    fixed = [arg for arg in node.args if not (varies(arg) or arg.parameters())]
    return bool(fixed) and not (kind(node) == "div" and varies(node.args[1]))


def _reduces_a_vector(node: Any) -> bool:
    whole = kind(node) in _BY_COLUMN and node.size == 1 and node.args[0].ndim == 1
    over_one = all(isinstance(x, cp.Constant) and x.value == 1 for x in node.args[1:] if whole)
    return whole and over_one and getattr(node, "original_p", 2) == 2


def _likeness(node: Any) -> Any:
    """Return what atoms must share to become one."""
    args = [(x.curvature, x.sign) for x in node.args]
    if _reduces_a_vector(node):
        return kind(node), node.args[0].size, *args
    if kind(node) not in ("multiply", "div") and (is_linear(node) or not is_elementwise(node)):
        return id(node)
    data = [x.value if isinstance(x, cp.Constant) else x for x in node.get_data() or ()]
    return (
        type(node),
        *args,
        *(id(x) if isinstance(x, cp.Expression) else repr(float(x)) for x in data),
    )


def _broadcast(arg: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return arg if arg.size == np.prod(shape) else arg + np.zeros(shape)


class _Reader:
    """Reads expressions as matrices on the variables and on the atoms that are done already."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}
        self._meaning: dict[int, cp.Expression] = {}

    def stand_for(self, atoms: Sequence[Any], vector: cp.Expression) -> None:
        """Read `atoms` from now on as the parts of `vector`."""
        stand_in, start = self._stand_in(vector), 0
        for atom in atoms:
            part = stand_in[start : (start := start + atom.size)]
            self._done[id(atom)] = atom, cp.reshape(part, atom.shape, order="F")

    def _stand_in(self, meaning: cp.Expression) -> cp.Variable:
        stand_in = cp.Variable(meaning.size)
        self._meaning[stand_in.id] = cp.vec(meaning, order="F")
        return stand_in

    def _visit(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, cp.Variable) or (not args and node.parameters()):
            return cp.reshape(self._stand_in(node), node.shape, order="F")
        return rebuilt(node, args)

    def vector(self, expressions: Sequence[cp.Expression]) -> cp.Expression:
        """Return the entries of `expressions` as a constant plus a matrix for each curvature."""
        parts = [cp.vec(fold_tree(x, self._visit, self._done), order="F") for x in expressions]
        flat = cp.hstack(parts)
        matrix, offset, columns = coefficients(flat)
        by_curvature = defaultdict[str, list[int]](list)
        for key in columns:
            by_curvature[self._meaning[key].curvature].append(key)
        total = cp.Constant(offset)
        for keys in by_curvature.values():
            factors = matrix[:, np.concatenate([columns[key] for key in keys])]
            total = cp.Constant(factors) @ cp.hstack([self._meaning[key] for key in keys]) + total
        return total

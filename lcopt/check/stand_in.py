"""State a user's rules for a whole range of sizes at once, with a stand-in for what the size sets.

The stand-in records arithmetic that is linear in the size, and refuses all else, such as a
comparison. The size then becomes a variable of the rule. So a rule is never judged by samples.
"""

import copy
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from lcopt.check.problem import Problem
from lcopt.check.rule_input import call, checked_rule
from lcopt.check.rule_set import RuleSet
from lcopt.check.view import View
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.horizon import Horizon

#: The numpy functions that are linear in their first argument.
_LINEAR = (np.sum, np.cumsum, np.mean, np.diff, np.roll, np.tile, np.repeat, np.broadcast_to)


def _arithmetic(name: str, ufunc: np.ufunc | None, reflected: bool = False) -> Callable[..., Any]:
    """Return an operator that is cvxpy's beside an expression, and else numpy's or a refusal."""

    def operator(self: "StandIn", other: Any) -> Any:
        if isinstance(other, cp.Expression) and not isinstance(other, StandIn):
            return getattr(cp.Expression, name)(self, other)
        if ufunc is None:
            self.refuse()
        return ufunc(other, self) if reflected else ufunc(self, other)

    return operator


class StandIn(cp.Parameter):
    """Numbers that are `low` + `slope`·t, where t runs over a range. It behaves as an array."""

    def __init__(self, low: Any, slope: Any, refusals: list[None]) -> None:
        self.low, self.slope = np.broadcast_arrays(low, slope)
        self._refusals = refusals
        super().__init__(self.low.shape)

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Record a use that is not linear, even if the rule goes on to catch the error."""
        self._refusals.append(None)
        raise TypeError("the size is used in a way that is not linear")

    def _mapped(self, linear: Callable[[Any], Any]) -> "StandIn":
        return StandIn(linear(self.low), linear(self.slope), self._refusals)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        varying = [isinstance(x, StandIn) for x in args]
        if method != "__call__" or options:
            self.refuse()
        if ufunc in (np.add, np.subtract, np.negative):
            lows = [x.low if isinstance(x, StandIn) else np.asarray(x, float) for x in args]
            slopes = [x.slope if isinstance(x, StandIn) else 0.0 for x in args]
            return StandIn(ufunc(*lows), ufunc(*slopes), self._refusals)
        scales = ufunc in (np.multiply, np.matmul) or (ufunc is np.divide and varying[0])
        if not scales or all(varying):
            self.refuse()
        return self._mapped(
            lambda y: ufunc(*(y if x is self else np.asarray(x, float) for x in args))
        )

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape, np.size):
            return function(self.low, *args[1:], **options)
        if function not in _LINEAR or args[0] is not self or set(options) - {"axis"}:
            self.refuse()
        return self._mapped(lambda y: function(y, *args[1:], **options))

    def __getitem__(self, index: Any) -> "StandIn":
        return self._mapped(lambda y: y[index])

    def __neg__(self) -> "StandIn":
        return self._mapped(np.negative)

    __bool__ = __float__ = __array__ = __abs__ = __pow__ = __format__ = refuse

    def __hash__(self) -> int:
        # cvxpy keeps its leaves in sets. Anybody else is looking the size up in a table.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("cvxpy."):
            self.refuse()
        return id(self)


for _name in ("add", "sub", "mul", "truediv", "matmul"):
    _ufunc = getattr(
        np, {"sub": "subtract", "mul": "multiply", "truediv": "divide"}.get(_name, _name)
    )
    setattr(StandIn, f"__{_name}__", _arithmetic(f"__{_name}__", _ufunc))
    setattr(StandIn, f"__r{_name}__", _arithmetic(f"__r{_name}__", _ufunc, reflected=True))
for _name in ("le", "lt", "ge", "gt", "eq", "ne"):
    setattr(StandIn, f"__{_name}__", _arithmetic(f"__{_name}__", None))
for _linear in (np.sum, np.cumsum, np.mean):
    setattr(StandIn, _linear.__name__, lambda self, axis=None, f=_linear: f(self, axis=axis))


def over_range(
    base: Problem, rules: Mapping[str, Any], lines: Mapping[str, tuple[Any, Any]], width: float
) -> dict[str, Any]:
    """Return those of a user's `rules` that can be stated for the whole range, on `base`'s view.

    Args:
        base: The problem that stands for the range.
        rules: By name.
        lines: For each field of the battery, the link or the horizon that the size sets: its value
            at the low end, and its slope. That is NaN if it is not linear.
        width: Of the range, which may be infinite.
    """
    refusals: list[None] = []
    stand_ins = {name: StandIn(*line, refusals) for name, line in lines.items()}
    plain = RuleSet.of(base)
    view, kept = View(_standing_in(base.horizon, stand_ins), plain.fields, plain.frame_bits), {}
    along = width * cp.Variable(bounds=[0, 1]) if math.isfinite(width) else cp.Variable(nonneg=True)
    for name, rule in rules.items():
        refusals.clear()
        try:
            sides = checked_rule(name, call(name, rule, view)).sides
        except InputError:
            continue
        used = [x for side in sides for x in side.excess.parameters() if isinstance(x, StandIn)]
        if refusals or not all(np.isfinite(x.slope).all() for x in used):
            continue
        lined = {id(x): x.low + cp.multiply(x.slope, along) for x in used}
        found = [
            (_with_nodes(side.excess, lined), side.equation) for side in sides if side.excess.size
        ]
        constraints = [excess == 0 if equation else excess <= 0 for excess, equation in found]
        if all(constraint.is_dcp() for constraint in constraints):
            kept[name] = lambda _view, constraints=constraints: constraints
    return kept


def _with_nodes(node: Any, replacements: dict[int, Any]) -> Any:
    """Replace parameters, also inside the parts that have no variable."""
    if id(node) not in replacements:
        holds = any(id(x) in replacements for x in node.parameters())
        replacements[id(node)] = (
            node.copy([_with_nodes(x, replacements) for x in node.args]) if holds else node
        )
    return replacements[id(node)]


def _standing_in(horizon: Horizon, stand_ins: Mapping[str, StandIn]) -> Horizon:
    """Return a copy of `horizon` in which the stand-ins have the place of the fields they name."""
    result, link, battery = (
        copy.copy(horizon),
        copy.copy(horizon.link),
        copy.copy(horizon.link.battery),
    )
    checks.settle(link, battery=battery)
    checks.settle(result, link=link, least=None)
    for name, stand_in in stand_ins.items():
        owners = {"frame_length": link, "length": result, "harvest": result, "packets": result}
        checks.settle(owners.get(name, battery), **{name: stand_in})
    return result

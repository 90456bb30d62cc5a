"""State a user's rules for a whole range of sizes at once, with a stand-in for what the size sets.

The stand-in records arithmetic that is linear in the size, and refuses all else, such as a
comparison. The size then becomes a variable of the rule. No sample lets a rule into the proof, but
one can keep it out: another library may mistake the stand-in without ever asking it anything.
"""

import copy
import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.problem import Problem
from lcopt.check.rule_input import Side, call, checked_rule
from lcopt.check.rule_set import RuleSet
from lcopt.check.view import View
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.harvest import Trace
from lcopt.system.horizon import Horizon

#: The numpy functions that are linear in their first argument.
_LINEAR = {np.sum, np.cumsum, np.mean, np.diff}
_LINEAR |= {np.roll, np.tile, np.repeat, np.reshape, np.broadcast_to}


def _arithmetic(name: str, ufunc: np.ufunc | None, reflected: bool = False) -> Callable[..., Any]:
    """Return an operator that is cvxpy's beside an expression, and else numpy's or a refusal."""

    def operator(self: "StandIn", other: Any) -> Any:
        if isinstance(other, cp.Expression) and not isinstance(other, StandIn):
            return NotImplemented if reflected else getattr(cp.Expression, name)(self, other)
        if ufunc is None:
            self.refuse()
        return ufunc(other, self) if reflected else ufunc(self, other)

    return operator


def _as_an_array_does(name: str) -> Callable[..., Any]:
    """Return a linear method of numpy's, whose defaults may not be cvxpy's."""

    def method(self: "StandIn", *args: Any, **options: Any) -> "StandIn":
        return self._mapped(lambda y: getattr(y, name)(*args, **options))

    return method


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

    def _jointly(self, linear: Callable[..., Any], args: Sequence[Any]) -> "StandIn":
        """Apply a function that is linear in all of `args` together."""
        lows = [x.low if isinstance(x, StandIn) else np.asarray(x, float) for x in args]
        slopes = [x.slope if isinstance(x, StandIn) else np.zeros(np.shape(x)) for x in args]
        return StandIn(linear(*lows), linear(*slopes), self._refusals)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        varying = [isinstance(x, StandIn) for x in args]
        if method != "__call__" or options:
            self.refuse()
        if ufunc in (np.add, np.subtract, np.negative):
            return self._jointly(ufunc, args)
        scales = ufunc in (np.multiply, np.matmul) or (ufunc is np.divide and varying[0])
        if not scales or all(varying):
            self.refuse()
        return self._mapped(
            lambda y: ufunc(*(y if x is self else np.asarray(x, float) for x in args))
        )

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape, np.size):
            return function(self.low, *args[1:], **options)
        if function is np.where and not isinstance(args[0], StandIn):
            return self._jointly(functools.partial(np.where, args[0]), args[1:])
        if function not in _LINEAR or args[0] is not self or set(options) - {"axis"}:
            self.refuse()
        return self._mapped(lambda y: function(y, *args[1:], **options))

    def __getitem__(self, index: Any) -> "StandIn":
        return self._mapped(lambda y: y[index])

    @property
    def T(self) -> "StandIn":
        """The transpose."""
        return self._mapped(np.transpose)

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
for _name in ("sum", "cumsum", "mean", "reshape", "flatten", "ravel"):
    setattr(StandIn, _name, _as_an_array_does(_name))


def over_range(
    base: Problem, rules: Mapping[str, Any], lines: Mapping[str, tuple[Any, Any]], width: float
) -> dict[str, Any]:
    """Return those of a user's `rules` that can be stated for the whole range, on `base`'s view.

    Args:
        base: The problem that stands for the range, with the public values of its upper end.
        rules: By name.
        lines: For each field of the battery, the link or the horizon that the size sets: its value
            at the low end, and its slope. That is NaN if it is not linear.
        width: Of the range, which may be infinite.
    """
    refusals: list[None] = []
    stand_ins = {name: StandIn(*line, refusals) for name, line in lines.items()}
    plain = RuleSet.of(base)
    view, kept = View(_standing_in(base.horizon, stand_ins), plain.fields, plain.frame_bits), {}
    along = cp.Variable(bounds=[0, 1])
    for name, rule in rules.items():
        refusals.clear()
        try:
            sides, real = (
                checked_rule(name, call(name, rule, x)).sides for x in (view, plain.view)
            )
        except InputError:
            continue
        used = [x for side in sides for x in side.excess.parameters() if isinstance(x, StandIn)]
        if refusals or not all(math.isfinite(width) and np.isfinite(x.slope).all() for x in used):
            continue
        lined = {id(x): x.low + cp.multiply(width * x.slope, along) for x in used}
        bounded = {id(x): x for side in sides for x in side.excess.variables() if x.parameters()}
        lined |= {key: cp.Variable(x.shape) for key, x in bounded.items()}
        sides = [Side(_with_nodes(x.excess, lined), x.equation) for x in sides if x.excess.size]
        constraints = [excess == 0 if equation else excess <= 0 for excess, equation, _ in sides]
        constraints += [_with_nodes(y, lined) for x in bounded.values() for y in x.domain]
        real = [side for side in real if side.excess.size]
        if all(each.is_dcp() for each in constraints) and _agree(sides, real, along):
            kept[name] = lambda _view, constraints=constraints: constraints
    return kept


def check_any_lengths(problem: Problem) -> None:
    """Refuse a rule that takes `frame_length` for one number, as a last frame cut short makes many.

    Such a rule would set each of its entries against every frame's length, so it changes even when
    the lengths are equal. A table with as many columns as frames hides that, so more are tried too.
    """
    given, link = problem.horizon, problem.horizon.link
    steady = dataclasses.replace(link, path_gain=1.0, sleep_power=0.0)
    power = np.ones(link.phases + link.channel.layers + 1)
    longer = Horizon(steady, Trace(power, link.frame_length, given.source.start))

    def stated(horizon: Horizon, name: str) -> list[Side]:
        try:
            rules = RuleSet.of(Problem(horizon, {name: problem.rules[name]}))
        except InputError:
            return []
        return [side for _, side in rules.sides()]

    RuleSet.of(problem)
    for name, horizon in itertools.product(problem.rules, (given, longer)):
        by_frame = dataclasses.replace(horizon.link, frame_length=horizon.length)
        usual = stated(horizon, name)
        if usual and not _agree(stated(dataclasses.replace(horizon, link=by_frame), name), usual):
            raise InputError(
                f"Rule {name!r} takes frame_length for one number, but a time may end inside a "
                "frame, which is then shorter. Write it with lengths = "
                "numpy.broadcast_to(v.frame_length, v.frames), as lengths[k] or lengths.sum()."
            )


def _agree(sides: list[Side], real: list[Side], along: cp.Variable | None = None) -> bool:
    """Whether two statements of a rule have the same values at some point, with `along` at 1."""
    if [(x.excess.shape, x.equation) for x in sides] != [
        (x.excess.shape, x.equation) for x in real
    ]:
        return False
    for ours, theirs in zip(sides, real, strict=True):
        found = []
        for excess in (ours.excess, theirs.excess):
            rng, at = np.random.default_rng(0), {}
            for x in excess.variables():
                at[x.id] = Sized(1.0, 1.0) if x is along else Sized(rng.uniform(1, 2, x.shape), 0.0)
            found.append(Evaluator(at, 1e-12)(excess))
        if not ((found[0].low <= found[1].high) & (found[1].low <= found[0].high)).all():
            return False
    return True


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

"""The rules on the whole horizon: the two budgets, and a cycle whose start is free.

Each has one multiplier. At given multipliers the other stages return a plan and a bound. The
lowered is convex, so any mixture of plans is a plan too. The best mixture of those found so far
that keeps the rules gives the next multipliers, until it meets the best bound. This is column
generation, or Kelley's cutting planes seen from the other side.

Until some mixture keeps the rules, the objective has weight 0, and a bound below 0 proves that
none ever will.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lcopt.check.bound import Multipliers
from lcopt.check.compiled import Played
from lcopt.methods.fast.lowered import Plan, empty_plan
from lcopt.methods.fast.stages import Proof, Stages, Witness

_MOST_PLANS = 400
#: Plans outside the best mixture are forgotten once they take this many bytes.
_MOST_BYTES = 2e8
#: The share of its terms by which a mixture may pass a rule, which is rounding.
_ROUNDING = 1e-12


def feasible_plan(stages: Stages) -> Plan:
    """Return a plan that keeps the limits.

    Raises:
        NoScheduleError: None was found.
    """
    plan = stages.walk()
    if not _rows(stages):
        return plan
    search = _Search(stages, plan)
    search.reach_feasibility()
    return search.mixed()


def best_plan(stages: Stages) -> tuple[Plan, Proof]:
    """Return the best plan under the limits, and its proof.

    Raises:
        NoScheduleError: No plan was found.
    """
    if not _rows(stages):
        if stages.may_fail:
            stages.walk()
        plan = stages.optimise(Multipliers())
        return plan, stages.prove(stages.witness(plan, Multipliers()))
    search = _Search(stages, stages.walk())
    search.try_prices(1.0, [0.0] * len(search.rows))
    search.reach_feasibility()
    search.close_gap()
    assert search.best is not None
    return search.mixed(), search.best


def _rows(stages: Stages) -> list[str]:
    """Return the names of the `Multipliers` that are in play."""
    limits = stages.limits
    budgets = {"radiated": limits.radiated_budget, "drawn": limits.drawn_budget}
    return [name for name, most in budgets.items() if most < math.inf] + [
        "cyclic"
    ] * stages.lowered.trades


class _Search:
    """The plans so far, their best mixture, and the best bound."""

    def __init__(self, stages: Stages, first: Plan) -> None:
        self.stages, self.rows = stages, _rows(stages)
        self.best: Proof | None = None
        self.last: Witness | None = None
        self._plans: dict[int, tuple[np.ndarray, np.ndarray, float]] = {}
        self._keys = itertools.count()
        played = stages.play(first)
        scale = played.totals.moved or stages.instance.energy_scale or first.level[0] or 1.0
        self.mixture = Mixture([scale] * len(self.rows))
        self._add(first, played)

    def reach_feasibility(self) -> None:
        """Add plans until some mixture keeps the rules."""
        for _ in range(_MOST_PLANS):
            if self.mixture.feasible:
                return
            changed = self.try_prices(*self.mixture.multipliers)
            assert self.last is not None
            failure = self.stages.failure(None, self.last)
            if not self.mixture.feasible and (
                failure.refutation or not changed or self.stages.watch.stopped
            ):
                break
        raise failure

    def close_gap(self) -> None:
        """Add plans until the best mixture meets the best bound."""
        for _ in range(_MOST_PLANS):
            assert self.best is not None
            if self.mixture.value == 0 < self.best.bound.value:
                # An optimum of 0 needs prices past a threshold, which the search only approaches.
                self.try_prices(1.0, [2 * price for price in self.mixture.multipliers[1]])
            bound = self.best.bound.value
            near = (
                bound < math.inf
                and bound - self.mixture.value <= 10 * self.stages.accuracy * abs(bound)
            )
            if near or self.stages.watch.stopped or not self.try_prices(*self.mixture.multipliers):
                return

    def try_prices(self, objective: float, prices: list[float]) -> bool:
        """Add the best plan at these multipliers, and return whether the mixture has changed."""
        given: dict = dict(zip(self.rows, prices, strict=True))
        multipliers = Multipliers(objective=objective, **given)
        plan = self.stages.optimise(multipliers)
        self.last = self.stages.witness(plan, multipliers)
        if objective:
            proof = self.stages.prove(self.last)
            self.best = min(self.best or proof, proof, key=lambda each: each.bound.value)
        played = self.stages.play(plan)
        return played.totals.kept and self._add(plan, played)

    def mixed(self) -> Plan:
        """Return the best mixture. Each phase runs at its mean power, which can only help."""
        plan = empty_plan(self.stages.lowered)
        plan.level[0] = 0.0
        for key, weight in self.mixture.weights.items():
            duration, power, start = self._plans[key]
            plan.duration[:] += weight * duration
            plan.power[:] += weight * duration * power
            plan.level[0] += weight * start
        np.divide(plan.power, plan.duration, out=plan.power, where=plan.duration > 0)
        plan.level[0] = min(plan.level[0], self.stages.lowered.store.initial)
        if not self.stages.lowered.trades:
            plan.level[0] = self.stages.lowered.store.initial
        return plan

    def _add(self, plan: Plan, played: Played) -> bool:
        limits, totals = self.stages.limits, played.totals
        excess = {
            "radiated": totals.radiated - limits.radiated_budget * (1 + _ROUNDING),
            "drawn": totals.drawn - limits.drawn_budget * (1 + _ROUNDING),
            "cyclic": limits.cycle - totals.rise - _ROUNDING * totals.moved,
        }
        if len(self._plans) * 2 * plan.power.nbytes > _MOST_BYTES:
            self._plans = {key: it for key, it in self._plans.items() if not self.mixture.drop(key)}
        key = next(self._keys)
        self._plans[key] = plan.duration, plan.power, float(plan.level[0])
        return self.mixture.add(key, played.objective, [float(excess[row]) for row in self.rows])


#: What the stand-in column that makes the program feasible costs.
_PENALTY = Fraction(2**3000)
#: Taken from every excess, so that a plan that just keeps a row drives the stand-in out. It is too
#: small for a float, and so are the weights that it allows.
_HAIR = Fraction(1, 2**2200)


class _Column(NamedTuple):
    value: Fraction
    entries: list[Fraction]


class Mixture:
    """The best mixture of a few plans: a linear program with at most four rows, solved exactly.

        maximise Σ θ_j·value_j   subject to   Σ θ_j·excess_j ≤ 0,   Σ θ_j = 1,   θ ≥ 0

    Its columns can differ in size by 1e12 and more, which no floating-point solver's tolerances
    allow for. So this is the revised simplex method, in fractions. Plans are added one by one,
    under keys of 0 or more.
    """

    def __init__(self, scales: Sequence[float]) -> None:
        """Start with no plan. `scales` are typical sizes of the rows' excesses, above 0."""
        size, zero, one = len(scales) + 1, Fraction(0), Fraction(1)
        units = [[one if i == j else zero for j in range(size)] for i in range(size)]
        self._columns = {-2 - i: _Column(zero, units[i]) for i in range(size - 1)}  # The slacks.
        self._columns[-1] = _Column(-_PENALTY, [*(-Fraction(x) for x in scales), one])
        self._basis = list(self._columns)
        self._inverse = [
            [*row[:-1], Fraction(x)] for row, x in zip(units, [*scales, 1], strict=True)
        ]

    def add(self, key: int, value: float, excess: Sequence[float]) -> bool:
        """Add a plan, and return whether the best mixture has changed."""
        self._columns[key] = _Column(
            Fraction(value), [*(Fraction(x) - _HAIR for x in excess), Fraction(1)]
        )
        changed = False
        while (entering := self._entering()) is not None:
            self._pivot(entering)
            changed = True
        return changed

    def drop(self, key: int) -> bool:
        """Forget a plan unless the best mixture rests on it. Return whether it was forgotten."""
        return key not in self._basis and bool(self._columns.pop(key))

    @property
    def feasible(self) -> bool:
        """Whether the plans so far can be mixed to keep every row."""
        return -1 not in self._basis

    @property
    def weights(self) -> dict[int, float]:
        """θ, by key, where it is above 0."""
        pairs = zip(self._basis, self._inverse, strict=True)
        return {key: float(row[-1]) for key, row in pairs if key >= 0 and float(row[-1])}

    @property
    def value(self) -> float:
        """The value of the best mixture, once that is feasible."""
        return sum(float(self._columns[key].value) * weight for key, weight in self.weights.items())

    @property
    def multipliers(self) -> tuple[float, list[float]]:
        """The weight of the value, and the rows' prices, at which to look for another plan.

        The weight is 0 for as long as the stand-in column sets the prices.
        """
        prices = self._prices()[:-1]
        if not self.feasible:
            return 0.0, [float(price / _PENALTY) for price in prices]
        return 1.0, [float(price) for price in prices]

    def _prices(self) -> list[Fraction]:
        values = [self._columns[key].value for key in self._basis]
        return [_dot(values, column) for column in zip(*self._inverse, strict=True)]

    def _entering(self) -> int | None:
        """Return the first column that improves the mixture: Bland's rule, which cannot cycle."""
        prices = self._prices()
        gaining = (key for key, it in self._columns.items() if it.value > _dot(prices, it.entries))
        return next(gaining, None)

    def _pivot(self, entering: int) -> None:
        inverse, order = self._inverse, list(self._columns)
        moves = [_dot(row, self._columns[entering].entries) for row in inverse]
        rows = (i for i, move in enumerate(moves) if move > 0)
        leaving = min(rows, key=lambda i: (inverse[i][-1] / moves[i], order.index(self._basis[i])))
        pivot = [x / moves[leaving] for x in inverse[leaving]]
        for i, move in enumerate(moves):
            inverse[i] = [x - move * y for x, y in zip(inverse[i], pivot, strict=True)]
        inverse[leaving], self._basis[leaving] = pivot, entering


def _dot(one: Sequence[Fraction], other: Sequence[Fraction]) -> Fraction:
    return sum((x * y for x, y in zip(one, other, strict=True)), Fraction(0))

"""The rules on the whole horizon: the two budgets, and a cycle whose start is free.

Each has one multiplier. At given multipliers the other stages return a plan and a bound. The
problem is convex, so any mixture of plans is a plan too. The best mixture of those found so far
that keeps the rules gives the next multipliers, until it meets the best bound. This is column
generation, or Kelley's cutting planes seen from the other side.

Until some mixture keeps the rules, the objective has weight 0, and a bound below 0 proves that
none ever will.
"""

import itertools
import math

import numpy as np

from lcopt.check.bound import Multipliers
from lcopt.methods.fast.mixture import Mixture
from lcopt.methods.fast.problem import Plan, empty_plan
from lcopt.methods.fast.stages import NoScheduleError, Played, Proof, Stages

_MOST_PLANS = 400
#: Plans outside the best mixture are forgotten once they take this many bytes.
_MOST_BYTES = 2e8
#: The share of its terms by which a mixture may pass a rule, which is rounding.
_ROUNDING = 1e-12


def feasible_plan(stages: Stages, cycle_slack: float = 0.0) -> Plan:
    """Return a plan that keeps the limits. A free cycle may end `cycle_slack` lower, J.

    Raises:
        NoScheduleError: None was found.
    """
    plan = stages.walk()
    if not _rows(stages):
        return plan
    search = _Search(stages, plan, cycle_slack)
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
        return plan, stages.prove(plan, Multipliers())
    search = _Search(stages, stages.walk(), 0.0)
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
    ] * stages.problem.trades


class _Search:
    """The plans so far, their best mixture, and the best bound."""

    def __init__(self, stages: Stages, first: Plan, cycle_slack: float) -> None:
        self.stages, self.rows, self.cycle_slack = stages, _rows(stages), cycle_slack
        self.best: Proof | None = None
        self.last: Proof | None = None
        self._plans: dict[int, tuple[np.ndarray, np.ndarray, float]] = {}
        self._keys = itertools.count()
        played = stages.play(first)
        scale = played.totals.moved or stages.instance.energy_scale or 1.0
        self.mixture = Mixture([scale] * len(self.rows))
        self._add(first, played)

    def reach_feasibility(self) -> None:
        """Add plans until some mixture keeps the rules."""
        for _ in range(_MOST_PLANS):
            if self.mixture.feasible:
                return
            changed = self.try_prices(*self.mixture.multipliers)
            assert self.last is not None
            slack = self.last.multipliers.cyclic * self.cycle_slack
            failure = NoScheduleError(None, self.last._replace(bound=self.last.bound + slack))
            if not self.mixture.feasible and (
                failure.proven or not changed or self.stages.watch.stopped
            ):
                break
        raise failure

    def close_gap(self) -> None:
        """Add plans until the best mixture meets the best bound."""
        for _ in range(_MOST_PLANS):
            assert self.best is not None
            if self.mixture.value == 0 < self.best.bound:
                # An optimum of 0 needs prices past a threshold, which the search only approaches.
                self.try_prices(1.0, [2 * price for price in self.mixture.multipliers[1]])
            bound = self.best.bound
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
        self.last = self.stages.prove(plan, multipliers)
        if objective and (self.best is None or self.last.bound < self.best.bound):
            self.best = self.last
        played = self.stages.play(plan)
        return played.totals.broken < 0 and self._add(plan, played)

    def mixed(self) -> Plan:
        """Return the best mixture. Each phase runs at its mean power, which can only help."""
        plan = empty_plan(self.stages.problem)
        plan.level[0] = 0.0
        for key, weight in self.mixture.weights.items():
            duration, power, start = self._plans[key]
            plan.duration[:] += weight * duration
            plan.power[:] += weight * duration * power
            plan.level[0] += weight * start
        np.divide(plan.power, plan.duration, out=plan.power, where=plan.duration > 0)
        plan.level[0] = min(plan.level[0], self.stages.problem.store.initial)
        if not self.stages.problem.trades:
            plan.level[0] = self.stages.problem.store.initial
        return plan

    def _add(self, plan: Plan, played: Played) -> bool:
        limits, totals, level = self.stages.limits, played.totals, played.schedule.level
        assert level is not None
        excess = {
            "radiated": totals.radiated - limits.radiated_budget * (1 + _ROUNDING),
            "drawn": totals.drawn - limits.drawn_budget * (1 + _ROUNDING),
            "cyclic": level[0] - level[-1] - self.cycle_slack - _ROUNDING * totals.moved,
        }
        if len(self._plans) * 2 * plan.power.nbytes > _MOST_BYTES:
            self._plans = {key: it for key, it in self._plans.items() if not self.mixture.drop(key)}
        key = next(self._keys)
        self._plans[key] = plan.duration, plan.power, float(level[0])
        return self.mixture.add(key, played.objective, [float(excess[row]) for row in self.rows])

"""What `lcopt.verify` finds in anybody's schedule."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lcopt.check.claims import (
    TOLERANCE,
    Bound,
    is_certified,
    is_zero_optimum,
    proven_gap,
    signed_gap,
    upper_of,
)
from lcopt.check.problem import Problem
from lcopt.check.replay import MOST_LISTED, Violation, replay_from
from lcopt.errors import InfeasibleError
from lcopt.system.checks import Array, read_only
from lcopt.system.ready_made import Rule
from lcopt.system.schedule import Schedule, with_level

if TYPE_CHECKING:
    from lcopt.check.rule_set import Judgement, RuleSet, Values


class BrokenRule(Violation):
    """A `Violation` of a rule, which `constraint` names. Its frame is the last that it reads."""

    def __str__(self) -> str:
        place = f"frame {self.frame}" + ("" if self.phase is None else f", phase {self.phase}")
        return f"{place}: rule {self.constraint!r} is broken by {self.size:.3g} {self.unit}".strip()


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """What `lcopt.verify` found.

    Attributes:
        violations: The broken constraints and rules in order of time, at most 1,000 of each kind.
        bits: The expected bits, replayed. An infeasible schedule cannot really deliver them.
        upper_bound: No feasible schedule has a greater objective. It is infinite if nothing is
            proven, and −∞ if no schedule keeps the rules.
        gap: (upper_bound − objective)/|upper_bound|. It can be negative for an infeasible schedule.
        schedule: The schedule, with its replayed level.
        prices: The prices behind the bound, bit/J, shape (K, phases).
        objective: The replayed objective; it equals `bits` unless another was given.
        reason: Where the schedule goes past the peak of a loss curve, or that it passes the bound
            by its allowances; else None.
    """

    violations: tuple[Violation, ...]
    bits: float
    upper_bound: float
    gap: float
    schedule: Schedule
    prices: Array
    objective: float = math.nan
    reason: str | None = None

    def __post_init__(self) -> None:
        if math.isnan(self.objective):
            object.__setattr__(self, "objective", self.bits)

    @property
    def feasible(self) -> bool:
        """Whether the schedule breaks no constraint."""
        return not self.violations

    @property
    def certified(self) -> bool:
        """Whether the schedule is feasible, and within 1e-6 of the bound on either side."""
        return self.feasible and is_certified(abs(self.gap), TOLERANCE)

    def __repr__(self) -> str:
        if self.feasible:
            objective = "" if self.objective == self.bits else f"objective {self.objective:.8g}, "
            return (
                f"Report(feasible, {self.bits:.8g} bits, {objective}gap {self.gap:.1e} "
                f"to the upper bound {self.upper_bound:.8g})"
            ) + (f"\n  {self.reason}" if self.reason else "")
        lines = ["Report(NOT feasible)", *(f"  {v}" for v in self.violations[:5])]
        if len(self.violations) > 5:
            lines.append(f"  and {len(self.violations) - 5:,} more in .violations")
        return "\n".join(lines)


def start_of(problem: Problem, schedule: Schedule) -> float:
    """Return the level from which a given schedule is replayed, J."""
    battery = problem.horizon.link.battery
    if not problem.free_start or schedule.level is None:
        return battery.initial
    return min(max(float(schedule.level[0]), 0.0), battery.capacity)


def report_of(
    problem: Problem,
    schedule: Schedule,
    bounds: Sequence[Bound | None],
    choices: "Iterable[Values]" = ({},),
    conflict: InfeasibleError | None = None,
) -> Report:
    """Replay and judge anybody's schedule. No other place makes a `Report`.

    Args:
        problem: By which it is judged.
        schedule: The decisions.
        bounds: The least counts.
        choices: Values of the user's variables, of which those that suit the schedule best count.
        conflict: The proof that no schedule keeps the rules, if there is one.
    """
    start, terms, broken = start_of(problem, schedule), 0.0, []
    if problem.custom:
        from lcopt.check.rule_set import RuleSet

        rules = RuleSet.of(problem)
        tried = (rules.judge_schedule(schedule, start, own) for own in choices)
        _, played, _, judgement, _ = min(tried, key=lambda each: each.judgement.demerit)
        objective, terms, broken = *judgement[:2], list(_broken_rules(rules, judgement))
    else:
        played = replay_from(problem.physics, schedule, start)
        objective = played.bits
    best = min(bounds, key=lambda bound: upper_of(problem, bound), default=None)
    upper, reason = upper_of(problem, best, objective) if conflict is None else -math.inf, None
    if (frame := played.past_the_peak) is not None:
        reason = (
            f"In {problem.horizon.place_of(frame)} it charges or draws past the peak of a loss "
            "curve, which gains no power. No bound under a rule or an objective of your own "
            "covers such a schedule."
        )
        upper = math.inf if problem.has_own_functions else upper
    near_zero = is_zero_optimum(objective, upper, terms, TOLERANCE)
    gap = proven_gap(objective, upper, terms) if near_zero else signed_gap(objective, upper)
    if gap < -TOLERANCE and not (reason or broken or played.violations):
        reason = (
            "Its objective is above the proven bound, so it holds only within the allowances: it "
            "breaks the physics or a rule by too little for any one entry to be listed."
        )
    prices = np.zeros(schedule.duration.shape)
    return Report(
        violations=tuple(sorted((*played.violations, *broken), key=lambda each: each.frame)),
        bits=played.bits,
        upper_bound=upper,
        gap=gap,
        schedule=with_level(schedule, played.level),
        prices=read_only(prices if best is None else prices + best.prices),
        objective=objective,
        reason=reason,
    )


def _broken_rules(rules: "RuleSet", judgement: "Judgement") -> Iterator[BrokenRule]:
    """Yield each entry that is broken, with the last frame that it reads."""
    for name, side, excess, share in judgement.breaches:
        rule, last = rules.problem.rules.get(name), rules.frames_read(side.excess)[1]
        unit = rule.statement.excess_unit if isinstance(rule, Rule) else ""
        for index in map(tuple, np.argwhere(share)[:MOST_LISTED].tolist()):
            frame = min(int(last[index]), rules.horizon.frames - 1)
            phase = index[1] if isinstance(rule, Rule) and len(index) > 1 else None
            yield BrokenRule(name, frame, phase, float(excess[index]), unit)

"""Prove that rules cannot hold together, and say which, where, and how far to relax them.

The rules are given slack, and the least slack is bounded like any other objective. So a
conflict is proven, and never inferred from a solver's status.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.expressions import substitute
from lcopt.check.rule_set import RuleSet
from lcopt.errors import InfeasibleError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.attempts import attempts_at
from lcopt.methods.convex.candidates import silent_candidate
from lcopt.methods.convex.rescale import Scaler, positive
from lcopt.methods.convex.rule_input import Rule, Side
from lcopt.methods.convex.rule_scale import first_scale
from lcopt.methods.convex.rule_search import RuleSearch
from lcopt.methods.convex.terms import Evaluator
from lcopt.methods.interface import Options
from lcopt.results.infeasible import conflict_error
from lcopt.system.packets import Packets
from lcopt.system.ready_made import ReadyMade

#: The relative accuracy of how far a rule must be relaxed.
_ACCURACY = 1e-4

#: A least slack under this may be the rounding of the bound, and proves nothing.
_LEAST_PROVEN = RULE_SLACK / 100

#: The ready-made rules that are not linear in a shift of their argument.
_SEARCHED = ("peak_power", "charge_limit", "discharge_limit", "data_arrivals")


def find_conflict(rules: RuleSet, options: Options) -> InfeasibleError | None:
    """Return the error that names a conflict among the rules, or None if none is proven."""
    if not _least_slack(rules, options):
        return None
    budgets = {name for name in rules.rules if _is_budget(rules, name)}
    names = list(rules.rules)
    for name in sorted(names, key=lambda name: (name not in budgets, name)):
        others = [other for other in names if other != name]
        if others and options.seconds_left and _least_slack(_only(rules, others), options):
            names = others

    conflict = {name: _amount(_only(rules, names), name, options) for name in names}
    frame = None if budgets & set(names) else _first_failing_frame(rules, options)
    given = {name: rule.source for name, rule in rules.rules.items()}
    return conflict_error(rules.fullest, given, conflict, frame)


def proves_conflict(rules: RuleSet, options: Options) -> bool:
    """Return whether it is proven that the rules cannot hold together."""
    return _least_slack(rules, options) > 0


def _only(rules: RuleSet, names: Iterable[str]) -> RuleSet:
    return rules.replace(rules={name: rules.rules[name] for name in names}, goal=None)


def _is_budget(rules: RuleSet, name: str) -> bool:
    """Whether a rule is one limit on a sum over the whole horizon."""
    rule, last_frame = rules.rules[name], rules.instance.frames - 1
    if isinstance(rule.source, ReadyMade):
        return rule.source.kind in ("mean_power", "battery_throughput")
    spans = [rules.frames_read(side.excess) for side in rule.sides if side.excess.size == 1]
    whole = all(first == 0 and last == last_frame for first, last in spans)
    return last_frame > 0 and len(spans) == len(rule.sides) and whole


def _least_slack(rules: RuleSet, options: Options, *, against: RuleSet | None = None) -> float:
    """Return a proven least slack with which the rules hold; 0 if none is proven.

    It is the share that remains of what a silent radio breaks them by, so it is at most 1. With
    `against`, a stricter version of the rules, it is measured by those and found accurately.
    """
    rules = rules.replace(goal=None)
    if (silent := silent_candidate(rules)) is None or not silent.judgement.breaches:
        return 0.0
    evaluate = Evaluator(rules.valued(silent.fields, silent.own), 0.0)
    scaler = Scaler(rules.by_id(first_scale(rules).units))
    slack = cp.Variable(bounds=[0, 2])

    def relaxed(side: Side, stricter: Side) -> Side:
        room = evaluate(side.excess).value
        if not side.equation:
            room = np.maximum(np.maximum(room, evaluate(stricter.excess).value), 0.0)
        room = np.where(np.isfinite(room), room, positive(scaler.size(side.excess)))
        return Side(side.excess - room * slack, side.equation) if room.any() else side

    elastic: dict[str, Rule] = {name: Rule([]) for name in rules.rules}
    for (name, side), (_, stricter) in zip(rules.sides(), (against or rules).sides(), strict=True):
        elastic[name].sides.append(relaxed(side, stricter))

    def decided(search: RuleSearch) -> bool:
        if (best := search.best) and best.objective > -_LEAST_PROVEN:
            return True
        return search.upper < -_LEAST_PROVEN and against is None

    least = -_run(rules.replace(rules=elastic, goal=-slack), options, decided).upper
    return least if least > _LEAST_PROVEN else 0.0


def _run(rules: RuleSet, options: Options, stop: Callable[[RuleSearch], bool]) -> RuleSearch:
    search = RuleSearch(rules, _ACCURACY)
    for _ in attempts_at(search, options):
        if stop(search):
            break
    return search


def _amount(rules: RuleSet, name: str, options: Options) -> float:
    """Return the least shift of rule `name` with which all of `rules` hold; NaN if not found."""
    rule = rules.rules[name]
    if isinstance(rule.source, ReadyMade) and rule.source.kind in _SEARCHED:
        return _searched_amount(rules, name, options)
    shift, sides = cp.Variable(nonneg=True), []
    for side, step in zip(rule.sides, _steps(rules, name), strict=True):
        if side.excess.size:
            signs = (1, -1) if side.equation else (1,)
            sides += [Side(sign * side.excess - step * shift) for sign in signs]
    elastic = rules.replace(rules={**rules.rules, name: Rule(sides)}, goal=-shift)
    search = _run(elastic, options, lambda _: False)
    best = search.best
    least = -best.objective if best is not None and search.gap < 1 else -search.upper
    return least * (1 + _ACCURACY) if least > 0 else math.nan


def _steps(rules: RuleSet, name: str) -> list[np.ndarray]:
    """Return how far each constraint of a rule gives way for a unit of its argument."""
    rule = rules.rules[name]
    if not (isinstance(rule.source, ReadyMade) and rule.source.arguments):
        return [np.ones(side.excess.shape) for side in rule.sides]
    at_one = rules.rule_from(name, _with_limit(rule.source, 1.0))
    nothing = Scaler({variable.id: 0.0 for variable in rules.stand_ins})
    return [nothing.size(side.excess) for side in at_one.sides]


def _with_limit(rule: ReadyMade, limit: object) -> ReadyMade:
    return dataclasses.replace(
        rule, arguments={**rule.arguments, next(iter(rule.arguments)): limit}
    )


def _searched_amount(rules: RuleSet, name: str, options: Options) -> float:
    """Find the shift by secants from the infeasible side, with bisection as a safeguard."""
    source = rules.rules[name].source
    limit = next(iter(source.arguments.values()))

    def slack_at(shift: float) -> float:
        moved = rules.rule_from(name, _with_limit(source, np.maximum(limit + shift, 0.0)))
        moved_rules = rules.replace(rules={**rules.rules, name: moved})
        return _least_slack(moved_rules, options, against=rules)

    size = float(np.max(limit))
    sign, low, high, slack = 1.0, 0.0, math.inf, slack_at(0.0)
    if source.arguments.get("deadline") is not None and size and not slack_at(-size):
        sign, high = -1.0, size  # It is the deadlines that fail, so less data must arrive.
    trial = min(size or rules.instance.mean_power or 1.0, high) / 8
    by_secant = False
    for _ in range(80):
        if high - low <= 5 * _ACCURACY * low or low > 1e30:
            return high
        if not options.seconds_left:
            break
        if found := slack_at(sign * trial):
            by_secant = slack - found > 10 * _ACCURACY * slack or (by_secant and found < slack)
            ahead = trial + found * (trial - low) / (slack - found) if by_secant else 16 * trial
            low, slack, trial = trial, found, min(ahead * (1 + 2 * _ACCURACY), 1e3 * trial)
        else:  # A secant that is enough is usually all but exact, so look just below it.
            high, trial = trial, trial * (1 - 4 * _ACCURACY) if by_secant else math.inf
            by_secant = False
        if not low < trial < high:
            trial, by_secant = (low + high) / 2 if low else high / 16, False
    return high if math.isfinite(high) else math.nan


def _first_failing_frame(rules: RuleSet, options: Options) -> int | None:
    """Return the first k for which the problem cut off after frame k is infeasible."""
    holds, fails = 0, rules.instance.frames
    while fails - holds > 1:
        if not options.seconds_left:
            return None
        frames = min(max(4 * holds, 1), (holds + fails) // 2)
        if _least_slack(_cut(rules, frames), options):
            fails = frames
        else:
            holds = frames
    return fails - 1


def _cut(rules: RuleSet, frames: int) -> RuleSet:
    """Return the first `frames` frames, with the entries of the rules that read no later one."""
    head = RuleSet.of(_first_frames(rules.instance, frames), {}, None, rules.free_start)

    def padded(filler: Callable[[tuple[int, ...]], object]) -> dict[int, cp.Expression]:
        return {
            id(old): cp.concatenate([new, filler((old.shape[0] - new.shape[0], *old.shape[1:]))])
            for old, new in zip(rules.stand_ins, head.stand_ins, strict=True)
        }

    kept = {}
    for name, rule in rules.rules.items():
        sides = []
        for side in (side for side in rule.sides if side.excess.size):
            early = np.flatnonzero(rules.frames_read(side.excess)[1].ravel(order="F") < frames)
            if early.size:
                # A nonlinear atom has a domain, which later frames must be free to meet.
                later = padded(np.zeros if side.excess.is_affine() else cp.Variable)
                excess = cp.vec(substitute(side.excess, later), order="F")[early]
                sides.append(Side(excess, side.equation))
        kept[name] = Rule(sides)
    return head.replace(rules=kept)


def _first_frames(instance: Instance, frames: int) -> Instance:
    link = dataclasses.replace(
        instance.link,
        frame_length=instance.length[:frames],
        path_gain=instance.gain[:frames],
        sleep_power=instance.load[:frames],
    )
    if isinstance(instance.source, Packets):
        return Instance.of(link, Packets(instance.packets[:frames]))
    return Instance.of(link, instance.harvest[:frames])

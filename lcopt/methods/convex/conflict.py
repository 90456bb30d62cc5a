"""Show that rules cannot hold together, and say which, where, and how far to relax them.

The rules are given slack, and the checker bounds the least slack like any other objective. So a
conflict is proven, and never inferred from a solver's status.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.claims import Refutation, Replayed
from lcopt.check.conic_form import positive
from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.expressions import domain_floors, substitute
from lcopt.check.lagrangian import LEAST_SLACK
from lcopt.check.problem import Problem
from lcopt.check.rule_input import Side, Stated, without_unread
from lcopt.check.rule_set import Judged, RuleSet
from lcopt.errors import InfeasibleError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.candidates import silent_candidate
from lcopt.methods.convex.magnitudes import Sizes
from lcopt.methods.convex.rule_search import RuleSearch, first_scales
from lcopt.methods.convex.solvers import attempts_at
from lcopt.methods.interface import Options
from lcopt.results.infeasible import conflict_error
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.ready_made import Rule

#: The relative accuracy of how far a rule must be relaxed.
_ACCURACY = 1e-4


class Slack(NamedTuple):
    """What a search for the least slack found.

    Attributes:
        least: A bound on it, as a share of what a silent radio breaks the rules by; 0 if none.
        refutation: The checker's proof that it is above 0.
        best: The schedule that needs least.
        frames: How many frames are read by the entries on which that bound rests.
    """

    least: float = 0.0
    refutation: Refutation | None = None
    best: Judged | None = None
    frames: int = 0


def find_conflict(problem: Problem, options: Options) -> InfeasibleError | None:
    """Return the error that names a conflict among the rules, or None if none is proven."""
    rules = RuleSet.of(problem.only(problem.rules))
    if (silent := silent_candidate(rules)) is None:
        return None
    # What a silent radio breaks often fails by itself, and then one search does for all the rest.
    broken, slack = {breach.name for breach in silent.judgement.breaches}, Slack()
    if len(broken) < len(problem.rules):
        alone = problem.only(name for name in problem.rules if name in broken)
        slack = least_slack(RuleSet.of(alone), options)
    slack = slack if slack.refutation else least_slack(rules, options)
    if (refutation := slack.refutation) is None:
        return None
    budgets = {name for name in problem.rules if _is_budget(rules, name)}
    for name in sorted(refutation.problem.rules, key=lambda name: (name not in budgets, name)):
        others = problem.only(other for other in refutation.problem.rules if other != name)
        if others.rules and options.seconds_left:
            refutation = least_slack(RuleSet.of(others), options).refutation or refutation

    few = refutation.problem
    trials = [trial for name in few.rules for trial in _eased_just_enough(few, name, options)]
    frame = None if budgets & set(few.rules) else _first_failing_frame(rules, slack, options)
    fullest = Instance.on(problem.horizon).starting_at(min(problem.fullest_start, 1e30))
    return conflict_error(problem, refutation, trials, frame, fullest.why_silent(frame))


def least_slack(rules: RuleSet, options: Options, *, against: RuleSet | None = None) -> Slack:
    """Search for the least slack with which the rules hold, until it is 0 or shown not to be.

    With `against`, a stricter version of the rules, it is measured by those and found accurately.
    """
    if (silent := silent_candidate(rules)) is None or not silent.judgement.breaches:
        return Slack(best=silent)
    values = rules.sized(silent.played.fields, silent.own, silent.played.origin)
    evaluate = Evaluator({**values, rules.slack.id: Sized(np.ones(()), 0.0)}, 0.0)
    guess, own = first_scales(rules, silent.own)
    sizes = Sizes({**rules.by_id(guess.units), **own.units, rules.slack.id: 0.0})
    given: dict[str, list[Array]] = {name: [] for name in rules.rules}

    def widen(atom: Any, place: int) -> Array:
        lacking = domain_floors(atom)[place] - evaluate(atom.args[place]).value
        if np.isfinite(evaluate(atom).value).all():
            return np.zeros(lacking.shape)
        size = np.minimum(positive(sizes.spread(atom.args[place])), positive(abs(lacking)))
        return np.where(lacking >= 0, lacking + size, 0.0)

    def room(name: str, place: int, side: Side) -> Array:
        found = evaluate(side.excess).value
        if not side.equation:
            stricter = [x for x in (against or rules).rules[name].sides if x.excess.size][place]
            more = evaluate(stricter.excess).value
            found = np.maximum(found, np.where(np.isfinite(more), more.clip(0.0), 0.0))
        given[name].append(np.where(np.isfinite(found), found, positive(sizes.size(side.excess))))
        return given[name][-1]

    def decided(search: RuleSearch) -> bool:
        if (best := search.best) and best.judgement.objective > -LEAST_SLACK:
            return True
        # No schedule need have the physics of a range of sizes, or spill as the solver does.
        claims = sum(claimed > -10 * LEAST_SLACK for claimed in search.claimed)
        in_vain = claims > (
            0 if rules.horizon.least else 1 if may_spill(rules.horizon) else math.inf
        )
        return in_vain or (search.upper < -LEAST_SLACK and against is None)

    near = {**silent.own, rules.slack.id: np.ones(())}
    search = RuleSearch(rules.with_slack(widen, room), _ACCURACY, own=near)
    any(decided(search) for _ in attempts_at(search, options))
    least = -search.upper if search.upper < -LEAST_SLACK else 0.0
    frames = 0
    for name, duals in search.proof.duals.items() if least else ():
        for side, dual, each in zip(
            search.rules.rules[name].sides, duals, given[name], strict=True
        ):
            rests = abs(dual * np.ravel(each, order="F")) > _ACCURACY / dual.size  # They sum to 1.
            last = np.ravel(rules.frames_read(side.excess)[1], order="F")
            frames = max(frames, 1 + int(last[rests].max(initial=-1)))
    return Slack(least, search.proof.refutation, search.best, frames)


def may_spill(horizon: Horizon) -> bool:
    """Whether a packet may not fit, which is not convex under a ceiling on the level."""
    return bool(horizon.packets.any()) and math.isfinite(horizon.link.battery.capacity)


def replayed_under(problem: Problem, found: Judged | None) -> Replayed | None:
    """Ask the checker whether a schedule found for other rules keeps those of `problem`."""
    if found is None:
        return None
    start = float(found.played.level[0])
    return RuleSet.of(problem).judge_schedule(found.schedule, start, found.own).replayed


def _is_budget(rules: RuleSet, name: str) -> bool:
    """Whether a rule is one limit on a sum over the whole horizon."""
    sides = [side for side in rules.rules[name].sides if side.excess.size and not side.inner]
    last_frame = rules.horizon.frames - 1
    if isinstance(rule := rules.problem.rules[name], Rule):
        return rule.statement.scope == "total"
    spans = [rules.frames_read(side.excess) for side in sides if side.excess.size == 1]
    whole = all(first == 0 and last == last_frame for first, last in spans)
    return last_frame > 0 and len(spans) == len(sides) and whole


def _eased_just_enough(
    problem: Problem, name: str, options: Options
) -> Iterator[Replayed | Refutation | None]:
    """Yield the evidence on the least shift of rule `name` with which all the rules hold."""
    rule, rules = problem.rules[name], RuleSet.of(problem)
    if isinstance(rule, Rule) and not _gives_way_linearly(rule):
        yield from _searched_amount(rules, name, options)
        return
    shift, sides = cp.Variable(nonneg=True), []
    for side, step in zip(rules.rules[name].sides, _steps(rules, name), strict=True):
        if side.inner:
            sides.append(side)
        elif side.excess.size:
            signs = (1, -1) if side.equation else (1,)
            sides += [Side(sign * side.excess - step * shift) for sign in signs]
    elastic = rules.variant(rules={**rules.rules, name: Stated(sides)}, goal=-shift)
    list(attempts_at(search := RuleSearch(elastic, _ACCURACY), options))
    enough, too_little = [], None
    if (best := search.best) is not None and (least := -best.judgement.objective) > 0:
        amounts = (least * (1 + margin) for margin in (0.0, _ACCURACY))
        enough = [replayed_under(problem.eased(name, amount), best) for amount in amounts]
    met = any(math.isclose(x, search.upper, rel_tol=100 * _ACCURACY) for x in search.claimed)
    if not (any(enough) and search.gap < 100 * _ACCURACY) and met and search.upper < 0:
        eased = problem.eased(name, -search.upper * (1 - 10 * _ACCURACY))
        too_little = least_slack(RuleSet.of(eased), options).refutation
    yield from [too_little] if too_little else enough


def _gives_way_linearly(rule: Rule) -> bool:
    """Whether a shift of the limit adds a constant to each constraint."""
    field, _, scope, *_ = rule.statement
    clipped = rule.window > 1 and np.ndim(rule.limit) and rule.statement.is_floor
    return not (clipped or scope == "so far" or (scope == "phase" and field != "level"))


def _steps(rules: RuleSet, name: str) -> list[Array]:
    """Return how far each constraint of a rule gives way for a unit of its argument."""
    rule = rules.problem.rules[name]
    if not (isinstance(rule, Rule) and rule.arguments):
        return [np.ones(side.excess.shape) for side in rules.rules[name].sides]
    at_one = RuleSet.of(rules.problem.with_rules({name: rule.with_limit(1.0)}))
    nothing = Sizes({variable.id: 0.0 for variable in rules.stand_ins})
    return [nothing.size(side.excess) for side in at_one.rules[name].sides]


def _searched_amount(
    rules: RuleSet, name: str, options: Options
) -> Iterator[Replayed | Refutation | None]:
    """Find the shift by secants from the infeasible side, with bisection as a safeguard."""
    problem, rule, tried = rules.problem, rules.problem.rules[name], dict[float, Slack]()

    def slack_at(shift: float) -> float:
        tried[shift] = least_slack(RuleSet.of(problem.eased(name, shift)), options, against=rules)
        return tried[shift].least

    size = float(np.max(rule.limit))
    sign, low, high, slack = 1.0, 0.0, math.inf, slack_at(0.0)
    if rule.deadline is not None and size and not slack_at(-size):
        sign, high = -1.0, size  # It is the deadlines that fail, so less data must arrive.
    trial = min(size or Instance.on(rules.horizon).mean_power or 1.0, high) / 8
    by_secant = False
    for _ in range(80):
        if high - low <= 5 * _ACCURACY * low or low > 1e30 or not options.seconds_left:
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
    for margin in (0.0, _ACCURACY) if math.isfinite(high) else ():
        eased = problem.eased(name, sign * high * (1 + margin))
        yield replayed_under(eased, tried[sign * high].best)
    yield tried[sign * low].refutation if low else None


def _first_failing_frame(rules: RuleSet, whole: Slack, options: Options) -> int | None:
    """Return the first k for which the problem cut off after frame k is infeasible.

    Short cuts are tried first, since they cost least. A cut that fails suggests where: at the last
    frame on which its proof rests. Bisection takes every third turn, in case that is no help.
    """
    holds, fails, suggested, turn = 0, rules.horizon.frames, whole.frames, 0
    while fails - holds > 1:
        if not options.seconds_left:
            return None
        frames = min(suggested, fails - 1)
        if frames <= holds or turn % 3 == 2:
            frames = (holds + fails) // 2
        turn += frames <= 4 * holds
        frames = min(max(4 * holds, 1), frames)
        if (slack := least_slack(_cut(rules, frames), options)).least:
            fails, suggested = frames, slack.frames
        else:
            holds = frames
    return fails - 1


def _cut(rules: RuleSet, frames: int) -> RuleSet:
    """Return the first `frames` frames, with the entries of the rules that read no later one."""
    head = RuleSet.of(
        Problem(rules.horizon.cut(slice(frames)), free_start=rules.problem.free_start)
    )
    padded: dict[int, Any] = {
        id(old): cp.concatenate([new, np.zeros((old.shape[0] - new.shape[0], *old.shape[1:]))])
        for old, new in zip(rules.stand_ins, head.stand_ins, strict=True)
    }
    kept = {name: Stated([]) for name in rules.rules}
    for name, side in rules.sides():
        early = np.flatnonzero(rules.frames_read(side.excess)[1].ravel(order="F") < frames)
        if early.size:
            excess = cp.vec(substitute(side.excess, padded), order="F")[early]
            kept[name].sides.append(Side(without_unread(excess), side.equation))
    return head.variant(rules=kept)

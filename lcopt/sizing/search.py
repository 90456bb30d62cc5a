"""Find the least size for a node that knows its harvest, and say why none may be enough.

The search only proposes sizes and ranges, and the checker's `Bracket` moves on the evidence. The
step to the next range grows after a success and shrinks after a failure. Where more never hurts,
this is plain bisection.
"""

import math

import numpy as np

from lcopt import dispatch
from lcopt.check.claims import Replayed
from lcopt.check.problem import Problem
from lcopt.check.sizes import QUANTITIES, Bracket, Capacity, Goal, HarvestScale, Quantity, Time
from lcopt.errors import InfeasibleError, InputError, SolverError
from lcopt.methods.interface import Finding, Options, Verdict
from lcopt.progress import Line
from lcopt.results.size import Size, describe_stretch, no_size_error, size_of
from lcopt.results.solution import Solution

_MOST_STEPS = 600
#: Sizes further than this factor from the first guess are not tried.
_RANGE = 1e15
#: The search is stuck once its step is under this share of the bracket that was asked for.
_SMALLEST_STEP = 1 / 256
#: A battery within this share of its capacity counts as full, where a stretch begins.
_FULL = 1e-3

_CUT_SHORT = "The search for a time cuts the harvest short, so cut arrays too: limits[:v.frames]."


def least_size(name: str, given: Problem, goal: Goal, line: Line) -> tuple[Size, set[str]]:
    """Return the least size of the quantity `name`, and the rules that its proof had to leave out.

    Raises:
        InfeasibleError: It is proven that no size is enough.
        SolverError: None was found to be enough, though one may be.
    """
    quantity = QUANTITIES[name](given)
    bracket = close_bracket(quantity, goal, line)
    if bracket.at_high is None:
        raise none_is_enough(bracket)
    if isinstance(quantity, Time) and not bracket.low and bracket.high < 1e-12 * quantity.most:
        raise InputError("Any time is enough, however short; give the bits that are due.")
    solution = _best_at(*bracket.at_high)
    stretch = (0, len(solution.harvest) - 1) if isinstance(quantity, Time) else None
    if bracket.below and not stretch:
        stretch = bracket.below.verdict.stretch or _stretch_of(bracket, solution)
    return size_of(bracket, solution, stretch=stretch, reason=_reason(bracket)), quantity.left_out


def first_guess(quantity: Quantity) -> float:
    """Return the first size to try."""
    if not isinstance(quantity, Capacity):
        return quantity.most if isinstance(quantity, Time) else 1.0
    battery = quantity.given.horizon.link.battery
    usual = max(quantity.given.physics.energy_scale, battery.initial)
    return battery.capacity if 0 < battery.capacity < math.inf else usual or 1.0


def close_bracket(quantity: Quantity, goal: Goal, line: Line) -> Bracket:
    """Return the bracket on the least size, closed as far as proofs allow."""
    easier = None
    if isinstance(quantity, Time) and quantity.own:  # A user's rules need a proof for each frame.
        easier = close_bracket(Time(quantity.given.only(quantity.ready)), goal, line)

    def decide(problem: Problem, bits: float) -> Verdict:
        line.show(between(quantity, bracket.low, bracket.high))
        try:
            return dispatch.decide(problem, bits)
        except InputError as error:
            if problem.horizon.frames < quantity.given.horizon.frames and quantity.own:
                error.args = (f"{error} {_CUT_SHORT}",)
            raise

    bracket, tolerance = Bracket(quantity, goal, decide, easier), goal.tolerance
    if not isinstance(quantity, Time):
        bracket.test(0.0)
    guess = step = first_guess(quantity)
    for _ in range(_MOST_STEPS):
        low, high = bracket.low, bracket.high
        if bracket.closed or low >= quantity.most:
            return bracket
        if not max(guess / _RANGE, _SMALLEST_STEP * tolerance * low) < step <= _RANGE * guess:
            break
        probe = min(low + step, (low + high) / 2, quantity.reach(low), quantity.most)
        if bracket.rule_out(probe):
            step = max(
                (probe - low) * (2 if high < math.inf else 4), step * (probe < low + step / 4)
            )
            if high == math.inf:
                _rule_out_the_rest(bracket)
            continue
        step = (probe - low) / (2 if low else 4)
        bracket.test(min(max(probe, low * (1 + tolerance)), quantity.most))
    _search_without_proof(bracket, guess)
    return bracket


def between(quantity: Quantity, low: float, high: float) -> str:
    """Say where the least size is known to lie."""
    upper = f"to {high:.6g}{quantity.unit}" if math.isfinite(high) else "or more"
    return f"least {quantity.noun}: {low:.6g}{quantity.unit} {upper}"


def _rule_out_the_rest(bracket: Bracket) -> None:
    """Look for a proof against all sizes above the lower end."""
    if isinstance(bracket.quantity, Capacity):
        bracket.rule_out(math.inf)
    elif bracket.below and (stretch := bracket.below.verdict.stretch):
        bracket.rule_out_all(*stretch)


def _search_without_proof(bracket: Bracket, guess: float) -> None:
    """Lower the upper end alone, where the lower end is stuck."""
    most = min(bracket.quantity.most, 1e6 * guess)
    for _ in range(_MOST_STEPS):
        failed, high = bracket.too_small, bracket.high
        if high == math.inf and failed < most:
            bracket.test(min(max(guess, 4 * failed), bracket.quantity.most))
        elif bracket.tolerance * high < high - failed < math.inf and high > 16 * guess / _RANGE:
            bracket.test((failed + high) / 2)
        else:
            return


def _best_at(problem: Problem, verdict: Verdict) -> Solution:
    """Return the schedule with the most bits, which is no worse than the one that sufficed."""
    options, method, enough = (
        Options(progress=False),
        dispatch.quickest_for(problem),
        verdict.evidence,
    )
    assert isinstance(enough, Replayed)
    try:
        finding = verdict.finding or dispatch.find(problem, method, options)
    except SolverError as error:
        finding = Finding(enough, None, method.replace("auto", "cvxpy"), reason=str(error))
    if finding.replayed.bits < enough.bits:
        finding = finding._replace(replayed=enough)
    return dispatch.solution_from(problem, finding, options)


def _solve(problem: Problem) -> Solution:
    return dispatch.solve(problem, dispatch.quickest_for(problem), Options(progress=False))


def none_is_enough(bracket: Bracket) -> InfeasibleError | SolverError:
    """Return the error that says why no size is enough, from what fails at the greatest."""
    quantity, stretch = bracket.quantity, bracket.below and bracket.below.verdict.stretch
    if bracket.low < quantity.most:
        return no_size_error(bracket, _doubt(quantity))
    size, where = quantity.most, "With an unlimited battery"
    if isinstance(quantity, HarvestScale) and math.isinf(bracket.low) and stretch:
        size, dark = bracket.too_small, describe_stretch(quantity.given.horizon, stretch)
        where = (
            f"Nothing is harvested in {dark}, so the battery alone must carry the node. At a scale "
            f"of {size:.6g}"
        )
    elif math.isfinite(size):
        where = "Over the whole harvest" if isinstance(quantity, Time) else "At that scale"
    try:
        most = _solve(quantity.at(size)).upper_bound
    except InfeasibleError as error:
        return no_size_error(bracket, f"{where}, {str(error)[0].lower()}{str(error)[1:]}", error)
    except (SolverError, InputError):
        return no_size_error(bracket, "")
    due = f"at most {most:.8g} bits can be delivered, and {bracket.bits:.8g} are due"
    return no_size_error(bracket, f"{where}, {due}.")


def _stretch_of(bracket: Bracket, solution: Solution) -> tuple[int, int] | None:
    """Return the frames from the last full battery to the first that fails at the lower bound."""
    try:
        _solve(bracket.quantity.at(bracket.low))
    except InfeasibleError as error:
        level, last = solution.schedule.level, error.frame
        if last is None or level is None:
            return 0, len(solution.harvest) - 1
        full = np.flatnonzero(level[: last + 1] >= (1 - _FULL) * solution.link.battery.capacity)
        return int(full[-1]) if full.size else 0, last
    except SolverError:
        pass
    return None


def _reason(bracket: Bracket) -> str | None:
    if bracket.high == 0:
        return (
            "Even a size of 0 is enough. To ask more of the node, give bits, a sleep load or a "
            "rule such as min_rate."
        )
    if bracket.closed:
        return None
    doubt = _doubt(bracket.quantity)
    return f"No smaller size was found to be enough, but that is not proven. {doubt}"


def left_out_of_the_proof(names: set[str]) -> str:
    """Say that some rules read the size in a way that a proof cannot follow."""
    return (
        f"The lower bound leaves out your own rules {', '.join(map(repr, sorted(names)))}. A rule "
        "stays in that proof only if the size changes its constant terms alone, and linearly."
    )


def _doubt(quantity: Quantity) -> str:
    if quantity.left_out:
        return left_out_of_the_proof(quantity.left_out)
    if quantity.own and isinstance(quantity, Time):
        return "Under your own rules, a proof of a time needs a solve for each frame."
    return "The demand may be just on the edge of what can be met; try a wider tolerance."

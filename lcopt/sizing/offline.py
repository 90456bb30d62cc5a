"""The least size for a node that knows its harvest in advance, and why none may be enough."""

import math

import numpy as np

from lcopt.errors import InfeasibleError, InputError, SolverError
from lcopt.results.solution import Solution
from lcopt.sizing.horizon import Time
from lcopt.sizing.own_rules import own_names
from lcopt.sizing.quantities import Capacity, HarvestScale, Quantity
from lcopt.sizing.result import WORDS, Size, describe_stretch
from lcopt.sizing.search import Bracket, search
from lcopt.sizing.verdicts import Case

QUANTITIES: dict[str, type[Quantity]] = {
    "capacity": Capacity,
    "harvest_scale": HarvestScale,
    "time": Time,
}

#: A battery within this share of its capacity counts as full, where a stretch begins.
_FULL = 1e-3


def least_size(name: str, given: Case, bits: float, tolerance: float) -> Size:
    """Return the least size of the quantity `name`.

    Raises:
        InfeasibleError: It is proven that no size is enough.
        SolverError: None was found to be enough, though one may be.
    """
    question = QUANTITIES[name](given, bits)
    bracket = close_bracket(question, tolerance)
    if math.isinf(bracket.high):
        raise none_is_enough(name, question, bracket)
    if isinstance(question, Time) and not bracket.low and bracket.high < 1e-12 * question.most:
        raise InputError("Any time is enough, however short; give the bits that are due.")
    solution = question.at(bracket.high).solution or question.case(bracket.high).solve()
    assert isinstance(solution, Solution)
    stretch = bracket.proof and (bracket.proof.stretch or _stretch_of(question, bracket, solution))
    if isinstance(question, Time):
        stretch = (0, len(solution.harvest) - 1)
    return Size(
        quantity=name,
        value=bracket.high,
        lower_bound=bracket.low,
        solution=solution,
        stretch=stretch,
        tolerance=tolerance,
        too_small=bracket.failed,
        reason=_reason(question, bracket, tolerance),
    )


def close_bracket(question: Quantity, tolerance: float) -> Bracket:
    """Return the bracket on the least size. Its upper end is infinite if none was found."""
    if isinstance(question, Time):
        return search(question, tolerance, _before_own_rules(question, tolerance))
    nothing = question.at(0.0)
    if nothing.enough:
        return Bracket(high=0.0)
    return search(question, tolerance)


def _before_own_rules(question: Time, tolerance: float) -> Bracket:
    """Rule out what the ready-made rules can, since a user's own need a proof for each frame."""
    if not question.own:
        return Bracket()
    given = question.given
    ready_made = {name: rule for name, rule in given.rules.items() if name not in question.own}
    easier = search(Time(given._replace(rules=ready_made), question.bits), tolerance)
    return Bracket(low=easier.low, failed=easier.low, proof=easier.proof)


def none_is_enough(
    name: str, question: Quantity, bracket: Bracket
) -> InfeasibleError | SolverError:
    """Return the error that says why no size is enough, from what fails at the greatest."""
    noun, unit = WORDS[name]
    if bracket.low < question.most:
        return SolverError(
            f"No {noun} that was tried is enough, but that is proven only up to "
            f"{bracket.low:.6g}{unit}. {_doubt(question)}"
        )
    size, claim, proof = question.most, f"No {noun} is enough.", bracket.proof
    where = "With an unlimited battery"
    if isinstance(question, HarvestScale) and math.isinf(bracket.low) and proof and proof.stretch:
        stretch = describe_stretch(question.given.instance, proof.stretch)
        size, where = bracket.failed, f"At a scale of {bracket.failed:.6g}"
        claim += f" Nothing is harvested in {stretch}, so the battery alone must carry the node."
    elif math.isfinite(size):
        claim = f"No {noun} up to {size:.6g}{unit} is enough."
        where = "Over the whole harvest" if isinstance(question, Time) else "At that scale"
    try:
        most = question.case(size).solve().upper_bound
    except InfeasibleError as error:
        cause = str(error)[0].lower() + str(error)[1:]
        return InfeasibleError(f"{claim} {where}, {cause}", error.conflict, error.frame)
    except (SolverError, InputError):
        return InfeasibleError(claim)
    return InfeasibleError(
        f"{claim} {where}, at most {most:.8g} bits can be delivered, and {question.bits:.8g} "
        "are due."
    )


def _stretch_of(question: Quantity, bracket: Bracket, solution: Solution) -> tuple[int, int] | None:
    """Return the frames from the last full battery to the first that fails at the lower bound."""
    try:
        if not isinstance(question, Time):
            question.case(bracket.low).solve()
    except InfeasibleError as error:
        level, last = solution.schedule.level, error.frame
        if last is None or level is None:
            return 0, len(solution.harvest) - 1
        full = np.flatnonzero(level[: last + 1] >= (1 - _FULL) * solution.link.battery.capacity)
        return int(full[-1]) if full.size else 0, last
    except SolverError:
        pass
    return None


def _reason(question: Quantity, bracket: Bracket, tolerance: float) -> str | None:
    if bracket.high == 0:
        return (
            "Even a size of 0 is enough. To ask more of the node, give bits, a sleep load or a "
            "rule such as min_rate."
        )
    if bracket.within(tolerance):
        return None
    return f"No smaller size was found to be enough, but that is not proven. {_doubt(question)}"


def _doubt(question: Quantity) -> str:
    if names := own_names(question.given.rules):
        return (
            f"If your own rules ({', '.join(map(repr, names))}) read the size, a proof needs it in "
            "their constant terms only. For a time, it also needs a solve for each frame."
        )
    return "The demand may be just on the edge of what can be met; try a wider tolerance."

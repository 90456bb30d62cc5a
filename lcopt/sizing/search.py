"""Close a bracket on the least size that is enough, without assuming that more never hurts.

The lower end moves only when a whole range of sizes is ruled out. The step to the next range grows
after a success and shrinks after a failure. Where more never hurts, this is plain bisection.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from lcopt.sizing.verdicts import Verdict

_MOST_STEPS = 600
#: Sizes further than this factor from the first guess are not tried.
_RANGE = 1e15
#: The search is stuck once its step is under this share of the bracket that was asked for.
_SMALLEST_STEP = 1 / 256


class Question(Protocol):
    """Whether sizes are enough.

    Attributes:
        guess: The first size to try.
        most: The greatest size, which may be infinite.
    """

    guess: float
    most: float

    def at(self, size: float) -> Verdict:
        """Judge one size."""

    def over(self, low: float, high: float) -> Verdict:
        """Judge all sizes above `low` and up to `high`. Only "not enough" counts."""

    def reach(self, low: float) -> float:
        """Return the greatest `high` that `over` takes with `low`."""

    def beyond(self, low: float, proof: Verdict) -> Verdict | None:
        """Return a proof against all sizes above `low`, if there is one. `proof` reached `low`."""


@dataclass
class Bracket:
    """What a search knows.

    Attributes:
        low: No smaller size is enough.
        high: This size is enough; infinite if none was found.
        failed: The greatest size under `high` that was not found to be enough.
        proof: The verdict that ruled out the sizes up to `low`.
    """

    low: float = 0.0
    high: float = math.inf
    failed: float = 0.0
    proof: Verdict | None = None

    def within(self, tolerance: float) -> bool:
        """Whether the bracket is at most `tolerance` of its upper end wide."""
        return self.high - self.low <= tolerance * self.high < math.inf

    def test(self, question: Question, size: float) -> None:
        """Judge one size inside the bracket."""
        if size >= self.high:
            return
        if question.at(size).enough:
            self.high, self.failed = size, self.failed if self.failed < size else self.low
        else:
            self.failed = max(self.failed, size)


def search(question: Question, tolerance: float, start: Bracket | None = None) -> Bracket:
    """Return the bracket, closed as far as proofs allow. `start` holds what is known already."""
    bracket, step = start or Bracket(), question.guess
    for _ in range(_MOST_STEPS):
        low, high = bracket.low, bracket.high
        if bracket.within(tolerance) or low >= question.most:
            return bracket
        if not max(question.guess / _RANGE, _SMALLEST_STEP * tolerance * low) < step:
            break
        if step > _RANGE * question.guess:
            break
        probe = min(low + step, (low + high) / 2, question.reach(low))
        verdict = question.over(low, probe)
        if verdict.enough is False:
            step = (probe - low) * (2 if high < math.inf else 4)
            bracket.low, bracket.proof, bracket.failed = probe, verdict, max(bracket.failed, probe)
            if high == math.inf and (beyond := question.beyond(probe, verdict)):
                bracket.low, bracket.proof = math.inf, beyond
            continue
        step = (probe - low) / (2 if low else 4)
        bracket.test(question, min(max(probe, low * (1 + tolerance)), question.most))
    _search_without_proof(question, bracket, tolerance)
    return bracket


def _search_without_proof(question: Question, bracket: Bracket, tolerance: float) -> None:
    """Lower the upper end alone, where the lower end is stuck."""
    size = question.guess
    while bracket.high == math.inf and bracket.failed < min(question.most, 1e6 * question.guess):
        bracket.test(question, size := min(max(size, 4 * bracket.failed), question.most))
    while (
        tolerance * bracket.high < bracket.high - bracket.failed < math.inf
        and bracket.high > 16 * question.guess / _RANGE
    ):
        bracket.test(question, (bracket.failed + bracket.high) / 2)

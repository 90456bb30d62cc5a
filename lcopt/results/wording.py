"""A solution's objective and duals in words, with their units, for titles and summaries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lcopt.results.solution import Solution
from lcopt.system.horizon import Horizon
from lcopt.system.ready_made import Objective, Rule


def maximises_bits(solution: Solution) -> bool:
    """Whether the proof is about the total bits, and so about the average rate."""
    return solution.objective_function is None and solution.objective == solution.bits


def objective_unit(solution: Solution) -> str:
    """Return "bit", or "" for a user's own objective, whose unit is not known."""
    known = maximises_bits(solution) or isinstance(solution.objective_function, Objective)
    return "bit" if known else ""


def objective_name(solution: Solution) -> str:
    """Name what was maximised."""
    function = solution.objective_function
    if isinstance(function, Objective):
        return function.words
    return "total" if maximises_bits(solution) else "objective"


def dual_unit(solution: Solution, rule: str) -> str:
    """Return the unit of a rule's dual, such as "bit/J"."""
    given = solution.constraints.get(rule)
    gained = objective_unit(solution) or "objective"
    if isinstance(given, Rule):
        unit = given.statement.excess_unit
        return f"{gained}/{'(s on the air)' if unit == 's' else unit}"
    return f"{gained} per unit of the rule"


def describe_dual(solution: Solution, rule: str) -> str:
    """Give a rule's dual with its unit; if it has many entries, their sum and the largest."""
    return "; ".join(_describe_parts(solution, rule, solution.duals[rule]))


def _describe_parts(solution: Solution, rule: str, dual: Any) -> Iterator[str]:
    if isinstance(dual, list | tuple):
        for part in dual:
            yield from _describe_parts(solution, rule, part)
        return
    values, unit = np.asarray(dual, dtype=float), dual_unit(solution, rule)
    if values.size <= 1 or not values.any():
        yield f"{values.sum():.6g} {unit}"
        return
    index = [int(i) for i in np.unravel_index(np.argmax(abs(values)), values.shape)]
    yield (
        f"{values.sum():.6g} {unit} summed over {values.size:,} entries; the largest is "
        f"{values[tuple(index)]:.6g} {unit}, {_place(solution, rule, index)}"
    )


def _place(solution: Solution, rule: str, index: list[int]) -> str:
    """Say where an entry of a dual is. Only a ready-made rule is known to run along the frames."""
    given = solution.constraints.get(rule)
    if not isinstance(given, Rule):
        return f"at entry {index}"
    instance, window = Horizon(solution.link, solution.harvest), given.window
    frame = index[0] * window
    time = instance.time_of(frame) or f"{instance.edges[frame]:.10g} s"
    phase = f"phase {index[1]} of " if len(index) > 1 else ""
    return f"in {'the window from ' if window > 1 else phase}frame {frame} (at {time})"

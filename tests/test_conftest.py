"""The check that every test makes sees each solution that is returned, and it can fail."""

import dataclasses

import pytest

import lcopt
from lcopt import objectives, rules

LINK = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(5.0), bandwidth=1.0, noise_density=1.0)
HARVEST = [6.0, 0.0]
READY_MADE = {
    "no rules": {},
    "a rule": {"constraints": {"peak": rules.peak_power(2.0)}},
    "an objective": {"objective": objectives.max_min_fairness()},
    "a free start": {"free_start": True},
}
ANY = {**READY_MADE, "an own rule": {"constraints": {"keep": lambda v: v.level[-1] >= 1}}}
CALLS = [
    ("closed-form", "no rules"),
    *(("fast", name) for name in READY_MADE),
    *((method, name) for method in ("auto", "cvxpy", "model") for name in ANY),
]


@pytest.mark.parametrize(("method", "name"), CALLS)
def test_the_check_sees_the_very_solution_that_is_returned(checked_solutions, method, name):
    keywords = ANY[name]
    if method == "model":
        solution = lcopt.formulate(LINK, HARVEST, **keywords).solve()
    else:
        solution = lcopt.solve(LINK, HARVEST, method, **keywords)
    assert solution in checked_solutions
    assert solution.certified
    assert solution.constraints == keywords.get("constraints", {})


@pytest.mark.parametrize("name", ["no rules", "a rule"])
@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_the_check_refuses_a_certified_objective_away_from_its_bound(name, factor):
    solution = lcopt.solve(LINK, HARVEST, "cvxpy", **ANY[name])
    with pytest.raises(AssertionError, match="certified"):
        dataclasses.replace(solution, upper_bound=factor * solution.upper_bound)

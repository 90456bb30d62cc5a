"""A user's own rules by the fast method, and the checker's test of what was recognised in them."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import lcopt
from lcopt.check.bound import bound_on_bits
from lcopt.check.claims import Refutation
from lcopt.check.implied import Implied, Relaxation
from lcopt.check.problem import Problem
from lcopt.check.rule_set import RuleSet
from tests.instances import unit_radio

LN2 = math.log(2)
BURST = [9.0, 0.0, 0.0]


def solve(rule=None, method="fast", link=None, harvest=BURST, **keywords):
    constraints = {"own": rule} if rule else None
    return lcopt.solve(link or unit_radio(), harvest, method, constraints=constraints, **keywords)


@pytest.mark.parametrize("method", ["fast", "auto"])
@pytest.mark.parametrize(
    ("rule", "dual"),
    [
        (lambda v: v.level[-1] >= 3, 1.0),
        (lambda v: 1000 * v.level[3] - 1000 >= 2000, 1e-3),
        (lambda v: v.level[1:] / 3.6 >= 3 / 3.6, [0, 0, 3.6]),
        (lambda v: [v.level[2] >= 1, cp.min(v.level[1:]) >= 3], [0, 1]),
        (lambda v: cp.pos(4 - v.level[-1]) <= 1, 1.0),
        (lambda v: v.level[-1] - v.level[0] >= 3, 1.0),
        (lambda v: cp.mean(v.radiated_energy) <= 2, 3.0),
        (lambda v: cp.cumsum(v.radiated_energy + 1)[-1] <= 9, 1.0),
        (lambda v: v.phase_radiated <= 2 * v.duration, [[0, 1]] * 3),
    ],
)
def test_a_limit_in_other_words_has_its_dual_in_those_words(rule, dual, method):
    solve()  # Once the fast method is compiled, "auto" prefers it.
    solution = solve(rule, method)
    assert (solution.method, solution.certified) == ("fast", True)
    assert solution.bits == pytest.approx(3 * math.log2(3), rel=1e-8)
    np.testing.assert_allclose(solution.duals["own"], np.divide(dual, 3 * LN2), 1e-3, 1e-6)
    assert solution.rule_cost == pytest.approx(6 - 3 * math.log2(3), rel=1e-6)


def test_a_limit_that_keeps_a_phase_off_has_a_dual():
    solution = solve(lambda v: v.drawn[1, 1] <= 0, harvest=[4.0, 0.0])
    assert (1 - 1 / 5) / LN2 <= solution.duals["own"] <= 1 / LN2  # It is not unique.


def test_a_rule_that_the_answer_keeps_anyway_needs_no_solver():
    solution = solve(lambda v: cp.abs(cp.diff(cp.hstack([v.frame_bits, 2]))) <= 0.1)
    assert (solution.bits, solution.certified) == (pytest.approx(6), True)
    np.testing.assert_array_equal(solution.duals["own"], [0, 0, 0])


@pytest.mark.parametrize(
    ("rule", "powers"),
    [
        (lambda v: v.frame_bits[2] + v.radiated_energy[2] >= 10, [1, 1, 7]),
        (lambda v: v.level[1] <= 2, [7, 1, 1]),
        (lambda v: v.level[1] + v.level[2] >= 17.5, [0, 0.5, 8.5]),
        (lambda v: cp.sum(v.radiated_energy[:2]) <= 2, [1, 1, 7]),
        (lambda v: v.frame_bits[0] <= 1, [1, 4, 4]),
    ],
)
def test_a_near_miss_is_refused_by_name_and_goes_to_cvxpy(rule, powers):
    with pytest.raises(lcopt.UnsupportedError, match="the rule 'own', which the answer"):
        solve(rule)
    solution = solve(rule, "auto")
    assert (solution.method, solution.certified) == ("cvxpy", True)
    assert solution.bits == pytest.approx(np.log2(1 + np.array(powers)).sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("objective", "optimum"),
    [
        (lambda v: v.frame_bits @ [1, 1, 2], 2 * math.log2(3) + 2 * math.log2(6)),
        (lambda v: cp.min(v.frame_bits), 2.0),
        (lambda v: cp.sum(v.layer_bits) - cp.sum(v.drawn) * 3 / (8 * LN2), 5 - 0.75 / LN2),
    ],
)
def test_an_objective_in_other_words(objective, optimum):
    solution = solve(objective=objective)
    assert (solution.objective, solution.certified) == (pytest.approx(optimum, rel=1e-6), True)


def test_a_floor_between_frames_is_none_between_their_phases():
    # The circuit makes a short burst best, which the second frame feeds by a dip in the level.
    link = unit_radio(lcopt.Battery(initial=1.0), circuit_power=1.0, strategy="ltm")
    fast, convex = (
        solve(lambda v: v.level[1:] >= 1, method, link, [0.5, 0.5]) for method in ("fast", "cvxpy")
    )
    assert fast.certified
    assert fast.bits == pytest.approx(convex.bits, rel=2e-6)
    assert fast.bits == pytest.approx(1 / (math.e * LN2), rel=1e-6)


def test_a_conflict_is_told_in_the_rules_own_units():
    with pytest.raises(lcopt.InfeasibleError) as caught:
        solve(lambda v: 1000 * v.level[2:] >= 9500)
    assert (caught.value.conflict, caught.value.frame) == ({"own": pytest.approx(500, 1e-5)}, 1)


def test_a_size_under_an_own_limit_needs_no_conic_solver(monkeypatch):
    solve()
    monkeypatch.delattr(cp.Problem, "solve")
    rule = {"own": lambda v: v.frame_bits >= 1}
    found = lcopt.size(unit_radio(), BURST, "capacity", constraints=rule)
    assert (found.value, found.certified) == (pytest.approx(2, rel=1e-4), True)


def carried(rule, ready, multipliers):
    """Whether a bound, and a refutation, under `ready` count for `rule`."""
    asked = Problem.of(unit_radio(), BURST, {"own": rule})
    relaxed = asked.with_rules({"limit": ready})
    proposal = Implied("own", ready, sparse.csr_array(np.array(multipliers, dtype=float)))
    relaxation = Relaxation(RuleSet.of(asked), relaxed, [proposal])
    bound = bound_on_bits(asked.with_rules({}), np.ones((3, 1)))._replace(problem=relaxed)
    return relaxation.bound(bound) is not None, bool(relaxation.refutation(Refutation(relaxed)))


@pytest.mark.parametrize(
    ("rule", "floor", "multipliers", "follows"),
    [
        (lambda v: 2 * v.level[-1] >= 4, 1.999, [[0.5]], (True, True)),
        (lambda v: 2 * v.level[-1] >= 4, 2.0, [[0.5]], (True, False)),
        (lambda v: v.level[-1] - v.frame_bits[0] >= 2, 1.999, [[1]], (True, True)),
        (lambda v: 2 * v.level[-1] >= 4, 2 + 1e-12, [[0.5]], (False, False)),
        (lambda v: 2 * v.level[-1] >= 4, 3.0, [[1]], (False, False)),
        (lambda v: v.level[-1] <= 2, 1.0, [[-1]], (False, False)),
        (lambda v: v.level[-2] >= 2, 1.0, [[1]], (False, False)),
        (lambda v: v.level[-1] + 1e-12 * v.frame_bits[0] >= 2, 1.0, [[1]], (False, False)),
        (lambda v: v.level[-1] - cp.Variable() >= 2, 1.0, [[1]], (False, False)),
        (lambda v: v.level[-1] >= 2, 1.0, [[np.nan]], (False, False)),
    ],
)
def test_the_checker_takes_only_a_limit_that_follows(rule, floor, multipliers, follows):
    assert carried(rule, lcopt.rules.final_reserve(floor), multipliers) == follows


@pytest.mark.parametrize("floor", [math.inf, math.nan])
def test_a_floor_that_is_no_number_follows_from_nothing(floor):
    proposed = lcopt.rules.final_reserve(1.0).with_limit(floor)
    assert carried(lambda v: v.level[-1] >= 2, proposed, [[1]]) == (False, False)

"""`formulate`: parameters, and an expert's own solve."""

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from lcopt.methods.convex.program import Program
from tests.instances import paper_link

HARVEST = [0.1, 0.0, 0.05, 0.02]


def reserved(energy, **options):
    constraints = {"keep": lcopt.rules.final_reserve(energy)}
    return lcopt.solve(paper_link(), HARVEST, "cvxpy", constraints=constraints, **options)


def test_parameters_need_no_rebuild(monkeypatch):
    expected = {energy: reserved(energy) for energy in (0.005, 0.02, 0.01)}
    energy = cp.Parameter(nonneg=True)
    model = lcopt.formulate(
        paper_link(), HARVEST, constraints={"keep": lambda v: v.level[-1] >= energy}
    )
    assert model.problem.is_dpp()
    for energy.value, wanted in expected.items():
        solution = model.solve()
        assert solution.bits == pytest.approx(wanted.bits, rel=1e-6)
        assert solution.duals == pytest.approx(wanted.duals, rel=1e-3)
        assert solution.rule_cost == pytest.approx(wanted.rule_cost, rel=1e-3)
        monkeypatch.setattr(Program, "__init__", None)


def test_a_parameter_may_multiply_a_field():
    limit = cp.Parameter(nonneg=True, value=0.0)
    rule = {"peak": lambda v: v.phase_radiated <= limit * v.duration}
    model = lcopt.formulate(paper_link(), HARVEST, constraints=rule)
    limit.value = 0.02
    solution = model.solve()
    assert solution.schedule.layer_power.sum(axis=1).max() == pytest.approx(0.02, rel=1e-6)


@pytest.mark.parametrize("solver", ["ECOS", "CLARABEL"])
def test_an_own_solve_is_checked(solver):
    rule = {"keep": lcopt.rules.final_reserve(0.01)}
    model = lcopt.formulate(paper_link(), HARVEST, constraints=rule)
    value = model.problem.solve(solver=solver) * model.objective_unit
    solution = model.solution()
    assert solution.certified
    assert solution.attempts[0].name == solver
    assert solution.bits == pytest.approx(reserved(0.01).bits, rel=1e-6)
    assert value == pytest.approx(solution.bits, rel=1e-6)


def test_an_own_problem_is_checked_against_its_extras():
    model = lcopt.formulate(paper_link(), HARVEST)
    view = model.view
    problem = cp.Problem(
        cp.Minimize(-cp.min(view.frame_bits / 1e6)),
        [*model.problem.constraints, view.level[-1] >= 0.01],
    )
    problem.solve(solver="ECOS")
    solution = model.solution(problem)
    expected = reserved(0.01, objective=lcopt.objectives.max_min_fairness())
    assert solution.certified
    assert 1e6 * solution.objective == pytest.approx(expected.objective, rel=1e-6)
    assert list(solution.duals) == ["extra 0"]


def test_extras_that_are_not_declared_are_kept_but_not_certified():
    model = lcopt.formulate(paper_link(), HARVEST)
    extra = model.view.level[-1] >= 0.01
    cp.Problem(model.problem.objective, [*model.problem.constraints, extra]).solve(solver="ECOS")
    with pytest.warns(lcopt.UncertifiedWarning):
        solution = model.solution()
    assert solution.schedule.level[-1] == pytest.approx(0.01, rel=1e-6)


def test_a_rough_solve_is_not_certified():
    model = lcopt.formulate(paper_link(), HARVEST)
    model.problem.solve(solver="SCS", eps=1e-2)
    with pytest.warns(lcopt.UncertifiedWarning):
        solution = model.solution()
    assert solution.bits < lcopt.solve(paper_link(), HARVEST, "cvxpy").bits < solution.upper_bound


def test_misuse_is_refused():
    model = lcopt.formulate(paper_link(), HARVEST)
    with pytest.raises(lcopt.InputError, match="solve it first"):
        model.solution()
    model.problem.solve(solver="ECOS")
    with pytest.raises(lcopt.InputError, match="lacks"):
        model.solution(cp.Problem(model.problem.objective, model.problem.constraints[1:]))
    inner = model.problem.variables()[0] <= 5
    with pytest.raises(lcopt.InputError, match="inner variables"):
        model.solution(cp.Problem(model.problem.objective, [*model.problem.constraints, inner]))


def test_a_parameter_may_change_its_scale():
    weights, rule = cp.Parameter(4, value=[1.0] * 4), {"keep": lcopt.rules.final_reserve(0.01)}
    model = lcopt.formulate(
        paper_link(), HARVEST, constraints=rule, objective=lambda v: weights @ v.frame_bits
    )
    weights.value = [1e-9, 2e-9, 3e-9, 4e-9]
    expected = reserved(0.01, objective=lcopt.objectives.weighted_bits([1, 2, 3, 4]))
    assert model.solve().objective == pytest.approx(1e-9 * expected.objective, rel=1e-6)


def test_a_weight_that_is_set_to_0_later_frees_a_dark_frame():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
    weights = cp.Parameter(2, nonneg=True)
    model = lcopt.formulate(link, [0.0, 3.0], objective=lambda v: weights @ cp.log(v.frame_bits))
    weights.value = [0.0, 1.0]
    found = model.solve()
    assert (found.objective, found.certified) == (pytest.approx(np.log(2.0), rel=1e-6), True)


def test_a_model_with_a_penalty_is_solved_again_beside_a_full_coin_cell():
    """Each frame sends what it harvests, since a joule from the cell costs more than it earns."""
    battery, kept = lcopt.Battery(4800.0, 2400.0), cp.Parameter(nonneg=True)
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), battery, bandwidth=1.0, noise_density=1.0)
    model = lcopt.formulate(
        link, [3.0, 3.0], objective=lambda v: cp.sum(v.frame_bits) - cp.pos(kept - v.level[-1])
    )
    for kept.value, bits in ((2400.0, 4.0), (2392.0, 6.0)):
        assert model.solve().objective == pytest.approx(bits, rel=1e-6)


def test_a_parameter_that_is_a_plain_number_may_weigh_a_sum():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
    cost = cp.Parameter(nonneg=True, value=2)
    found = lcopt.solve(
        link, [7.0, 0.0], objective=lambda v: cp.sum(v.frame_bits) - cost * cp.sum(v.drawn)
    )
    assert found.objective == pytest.approx(3.0, rel=1e-6)

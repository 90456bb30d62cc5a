"""The cvxpy method without rules: accuracy, solvers, limits."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.program import Program
from tests.instances import REFERENCES, paper_link, random_instance

HARVEST = [0.1, 0.0, 0.05, 0.02]


def solve(link, harvest, **options):
    return lcopt.solve(link, harvest, method="cvxpy", **options)


@pytest.mark.parametrize("case", REFERENCES.values(), ids=REFERENCES)
def test_reference_optima(case):
    solution = solve(case.link, case.harvest)
    assert solution.certified
    assert case.upper * (1 - 1e-6) <= solution.bits <= case.upper * (1 + 1e-9)
    assert solution.upper_bound >= case.lower * (1 - 1e-9)
    assert lcopt.verify(case.link, case.harvest, solution.schedule, solution.prices).feasible


@pytest.mark.parametrize("seed", range(100))
def test_seeded_instances_are_certified(seed):
    link, harvest = random_instance(seed, any_losses=seed % 3 == 0)
    solution = solve(link, harvest)
    report = lcopt.verify(link, harvest, solution.schedule, solution.prices)
    assert report.feasible
    assert report.gap <= 1e-6


@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
@pytest.mark.parametrize("decibels", [-90, -60, -40, 80, 120])
def test_extreme_snr_spreads_energy_evenly(strategy, decibels):
    snr = 10 ** (decibels / 10)
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), strategy=strategy, noise_density=1e-6 / snr)
    solution = solve(link, [3.0, 0.0, 0.0])
    assert solution.bits == pytest.approx(3e6 * np.log1p(snr) / np.log(2), rel=1e-6)


@pytest.mark.parametrize("solver", ["ECOS", "clarabel", "SCS"])
def test_a_named_solver_works_alone(solver):
    solution = solve(paper_link(), HARVEST, solver=solver)
    assert solution.certified
    assert {attempt.name.split(",")[0] for attempt in solution.attempts} == {solver.upper()}
    assert solution.attempts[-1].gap == pytest.approx(solution.gap)


def test_an_iteration_limit_is_never_reported_as_success():
    with pytest.warns(lcopt.UncertifiedWarning, match="gap"):
        solution = solve(paper_link(), HARVEST, solver="CLARABEL", solver_options={"max_iter": 2})
    assert not solution.certified
    assert "user_limit" in solution.reason
    assert lcopt.verify(paper_link(), HARVEST, solution.schedule, solution.prices).feasible
    assert solution.bits <= solve(paper_link(), HARVEST).bits <= solution.upper_bound


def test_a_time_limit_ends_the_attempts():
    with pytest.warns(lcopt.UncertifiedWarning, match="time limit"):
        solution = solve(paper_link(), HARVEST * 500, time_limit=0)
    assert len(solution.attempts) == 1


def test_a_failing_solver_hands_over_to_the_next(monkeypatch):
    from lcopt.methods.convex import solvers

    real, seen = solvers.run, []

    def first_fails(problem, solver, *rest):
        seen.append(solver)
        return solvers.Outcome("failed") if solver == seen[0] else real(problem, solver, *rest)

    monkeypatch.setattr(solvers, "run", first_fails)
    solution = solve(paper_link(), HARVEST)
    assert solution.certified
    assert [attempt.status for attempt in solution.attempts] == ["failed", "optimal"]

    monkeypatch.setattr(solvers, "run", lambda *_: solvers.Outcome("infeasible"))
    with pytest.raises(lcopt.SolverError, match="No solver gave a schedule"):
        solve(paper_link(), HARVEST)
    with pytest.raises(lcopt.SolverError):  # A solver's word alone proves no conflict.
        solve(paper_link(), HARVEST, constraints={"cyclic": lcopt.rules.cyclic()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "ECSO"}, "Did you mean 'ECOS'"),
        ({"solver": "OSQP"}, "solver is 'OSQP'"),
        ({"solver": 3}, "solver"),
        ({"solver_options": {"max_iter": 2}}, "name one"),
        ({"solver": "CLARABEL", "solver_options": {"speed": 2}}, "speed"),
        ({"solver": "ECOS", "solver_options": {"speed": 2}}, "speed"),
    ],
)
def test_bad_solver_choices(options, message):
    with pytest.raises(lcopt.InputError, match=message):
        solve(paper_link(), HARVEST, **options)


def test_the_size_limit_is_checked_before_building(monkeypatch):
    monkeypatch.setattr(Program, "__init__", None)
    harvest = np.ones(500_000 // 10 + 1)
    for call in (solve, lcopt.formulate):
        with pytest.raises(lcopt.UnsupportedError, match='method="fast"'):
            call(paper_link(), harvest)


@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
def test_cvxpy_objects_do_not_grow_with_the_horizon(strategy):
    def nodes(part):
        return 1 + sum(map(nodes, part.args))

    def count(repeats):
        problem = Program(Instance.of(paper_link(strategy=strategy), HARVEST * repeats)).problem()
        return sum(map(nodes, [problem.objective, *problem.constraints]))

    assert count(2) == count(200)


def test_unused_layers_get_no_time():
    link = paper_link(strategy="ltm", battery=lcopt.Battery())
    duration = solve(dataclasses.replace(link, circuit_power=0.0), [0.01]).schedule.duration
    assert np.count_nonzero(duration[0, 1:]) == 1

"""Right answers under rules at every scale, and claims that are proven."""

import dataclasses
import math
import subprocess
import sys
import tracemalloc
from datetime import datetime

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from lcopt import rules
from tests.convex import hard_rules, rule_family
from tests.convex.hard_rules import FOUR, SMALL

HARD = {name: rest for name, *rest in hard_rules.cases()}


def solve(link, harvest, *, objective=None, free_start=False, **constraints):
    options = {"constraints": constraints, "objective": objective, "free_start": free_start}
    return lcopt.solve(link, harvest, "cvxpy", **options)


def unit_radio(battery=None, **fields):
    """p W for a frame of 1 s send log2(1 + p) bits."""
    channel = lcopt.Channel([1.0], [1.0])
    return lcopt.Link(channel, battery or lcopt.Battery(), bandwidth=1, noise_density=1, **fields)


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_are_right_and_verify_agrees(name):
    right, link, harvest, options = HARD[name]
    solution = lcopt.solve(link, harvest, "cvxpy", **options)
    assert solution.certified
    assert solution.objective == pytest.approx(right, rel=1e-6, abs=0 if right else 1e-4)
    report = lcopt.verify(link, harvest, solution.schedule, solution.prices, **options)
    assert report.certified
    assert report.objective == pytest.approx(solution.objective, rel=1e-6)


@pytest.mark.parametrize("seed", [*range(2 * len(rule_family.KINDS)), 108, 229, 762, 1885])
def test_the_seeded_family_meets_its_formulas(seed):
    _, known = rule_family.problem(seed)
    solution = lcopt.solve(known.link, known.harvest, "cvxpy", **known.options)
    assert solution.certified
    assert rule_family.fault_in(solution, known) is None


def test_a_full_battery_does_not_excuse_a_broken_cycle():
    link = unit_radio(lcopt.Battery(1e4, 1e4))
    spends = lcopt.Schedule([[0, 1]], [[0, 0]], [[0, 1e-6]], [[2e-6]])
    report = lcopt.verify(link, [1e-6], spends, constraints={"cyclic": rules.cyclic()})
    assert [(v.constraint, v.frame) for v in report.violations] == [("cyclic", 0)]


def test_a_penalty_that_is_not_incurred_does_not_hide_a_gap():
    def objective(v):
        return cp.sum(v.frame_bits) - 1e9 * cp.sum(cp.pos(1.0 - v.frame_bits))

    short = lcopt.Schedule([[0, 1]], [[0, 0]], [[0, 0]], [[3.0]])
    report = lcopt.verify(unit_radio(), [15.0], short, objective=objective)
    assert report.gap == pytest.approx(0.5, rel=1e-5)


def test_an_optimum_of_zero_gives_its_absolute_distance():
    solution = solve(SMALL, FOUR, objective=lambda v: v.level[-1] - 0.03)
    assert solution.certified
    assert abs(solution.objective) < 1e-7
    assert solution.objective == solution.upper_bound or "within" in solution.reason


def test_worthless_energy_has_no_price():
    _, link, harvest, options = HARD["four packets a day"]
    solution = lcopt.solve(link, harvest, "cvxpy", **options)
    assert not solution.prices.any()
    assert lcopt.verify(link, harvest, solution.schedule, solution.prices).feasible


def test_a_parameter_for_each_frame_costs_memory_in_proportion():
    def peak_memory(frames):
        limit = cp.Parameter(frames, value=np.full(frames, 0.5))
        tracemalloc.start()
        solve(unit_radio(), np.ones(frames), duty=lambda v: v.on_time <= limit)
        lcopt.formulate(
            unit_radio(), np.ones(frames), constraints={"duty": lambda v: v.on_time <= limit}
        ).solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_memory(400) < 5 * peak_memory(100)


def test_a_model_follows_a_function_of_its_parameter():
    dbw = cp.Parameter()
    rule = {"peak": lambda v: v.phase_radiated <= 10 ** (dbw / 10) * v.duration}
    model = lcopt.formulate(unit_radio(), [20.0], constraints=rule)
    for dbw.value in (0.0, 10.0):
        assert model.solve().bits == pytest.approx(math.log2(1 + 10 ** (dbw.value / 10)), rel=1e-6)


def test_rules_over_no_entries_hold():
    solution = solve(
        unit_radio(),
        [3.0],
        none=lambda v: v.on_time[v.harvest == 0] == 0,
        total=lambda v: cp.sum(v.on_time[v.harvest == 0]) <= 0,
        empty=lambda v: [],
    )
    assert solution.bits == pytest.approx(2, rel=1e-6)
    assert solution.duals["none"].shape == (0,)


@pytest.mark.parametrize(
    "rule",
    [
        lambda v: cp.max(v.on_time[v.harvest == 7]) <= 1,
        lambda v: v.on_time <= cp.log(cp.Parameter(value=0.0)),
        lambda v: cp.real(v.on_time * 1j) <= 1,
        lambda v: cp.PowConeND(v.level, v.on_time[0], np.array([0.5, 0.5])),
    ],
)
def test_whatever_goes_wrong_in_a_rule_names_it(rule):
    with pytest.raises(lcopt.LcoptError, match="'mine'"):
        solve(unit_radio(), [3.0], mine=rule)


def test_atoms_need_not_be_classes(monkeypatch):
    huber = cp.huber
    monkeypatch.setattr(cp, "huber", lambda *args: huber(*args))
    solution = solve(
        unit_radio(),
        [8.0],
        square=lambda v: cp.sum_squares(v.radiated_energy) <= 9,
        huber=lambda v: cp.huber(v.radiated_energy, 5.0) <= 16,
        grown=lambda v: cp.exp(v.on_time) <= 3,
    )
    assert solution.bits == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "conflict", "frame"),
    [
        # Frames of 2 s share 6 J, so each of the three can radiate 1 W and send 1 bit/s.
        ({"a": rules.min_rate(1.8)}, {"a": 0.8}, 1),
        ({"a": rules.final_reserve(7.0)}, {"a": 1.0}, 2),
        ({"a": lambda v: v.level[2] >= 7}, {"a": 1.0}, 1),
        ({"a": lambda v: cp.log(v.frame_bits) >= math.log(3.6)}, {"a": math.log(1.8)}, 1),
        ({"a": lambda v: cp.sum(v.frame_bits) >= 8}, {"a": 2.0}, None),
        ({"a": rules.min_rate(0.5), "b": rules.peak_power(0.25)}, {"a": 0.178, "b": 0.1642}, 0),
        ({"a": rules.min_rate(0.5), "b": rules.mean_power(0.25)}, {"a": 0.178, "b": 0.1642}, None),
        ({"a": rules.data_arrivals(3.0, deadline=0)}, {"a": 1.0}, 1),
        ({"a": rules.data_arrivals(0.5), "b": rules.min_rate(0.5)}, {"a": 0.5, "b": 0.25}, 0),
    ],
)
def test_a_conflict_gives_its_frame_and_the_shift_of_each_argument(given, conflict, frame):
    timing = "interleaved" if frame == 1 else "sequential"
    link = unit_radio(lcopt.Battery(initial=6.0), frame_length=2.0, timing=timing)
    with pytest.raises(lcopt.InfeasibleError) as caught:
        solve(link, [0.0] * 3, **given)
    assert caught.value.conflict == pytest.approx(conflict, rel=2e-3)
    assert caught.value.frame == frame


def test_a_conflict_names_the_time_and_the_unit():
    harvest = lcopt.Trace([0.0, 0.1], 3600.0, datetime(2024, 6, 1))
    message = r"is 0 \(2024-06-01 00:00:00\). Relax 'demand' by 100 bit/s. The battery is empty"
    with pytest.raises(lcopt.InfeasibleError, match=message):
        solve(SMALL, harvest, demand=rules.min_rate(100.0))


def test_a_variable_with_a_far_limit_is_not_called_unbounded():
    y = cp.Variable()
    solution = solve(
        SMALL, FOUR, objective=lambda v: cp.sum(v.frame_bits) + y, far=lambda v: y <= 1e20
    )
    assert solution.objective == pytest.approx(1e20, rel=1e-6)


def test_a_start_far_above_the_harvest_is_not_called_infeasible():
    link = unit_radio(lcopt.Battery(losses=lcopt.ConstantEfficiency(1.0, 0.5)))
    solution = solve(
        link, [1e-6], objective=lambda v: -v.level[0], free_start=True, rate=rules.min_rate(10.0)
    )
    assert solution.objective == pytest.approx(-2 * 1023, rel=1e-6)


def test_verify_names_each_broken_rule_with_its_frame():
    link, harvest = unit_radio(), [3.0, 1.0, 3.0]
    schedule = lcopt.Schedule([[0, 1]] * 3, [[0, 0]] * 3, [[0, 0]] * 3, [[3.0], [1.0], [3.0]])
    given = {
        "rate": rules.min_rate(1.5),
        "peak": rules.peak_power([9, 9, 2]),
        "data": rules.data_arrivals([2, 1, 1]),
        "own": lambda v: v.frame_bits[1:] >= v.frame_bits[:-1],
    }
    report = lcopt.verify(link, harvest, schedule, constraints=given)
    assert [dataclasses.astuple(v) for v in report.violations] == [
        ("rate", 1, None, pytest.approx(0.5), "bit"),
        ("own", 1, None, pytest.approx(1.0), ""),
        ("peak", 2, 1, pytest.approx(1.0), "J"),
        ("data", 2, None, pytest.approx(1.0), "bit"),
    ]
    assert report.upper_bound == -math.inf
    assert "frame 1: rule 'rate' is broken by 0.5 bit" in repr(report)


def test_verify_finds_the_best_values_of_a_rules_variables():
    least = cp.Variable()
    schedule = lcopt.Schedule([[0, 1]] * 2, [[0, 0]] * 2, [[0, 0]] * 2, [[7.0], [1.0]])
    floor = {"floor": lambda v: v.frame_bits >= least}
    report = lcopt.verify(
        unit_radio(), [7, 1], schedule, constraints=floor, objective=lambda v: least
    )
    assert report.feasible
    assert (report.objective, report.upper_bound) == pytest.approx((1, math.log2(5)), rel=1e-6)
    assert least.value is None


def test_a_loaded_solution_is_proven_again(tmp_path):
    limits = {"cyclic": rules.cyclic(), "data": rules.data_arrivals(1e6)}
    solve(SMALL, FOUR, free_start=True, **limits).save(tmp_path / "saved.npz")
    s = lcopt.load(tmp_path / "saved.npz")
    options = {"objective": s.objective_function, "free_start": s.free_start}
    report = lcopt.verify(
        s.link, s.harvest, s.schedule, s.prices, constraints=s.constraints, **options
    )
    assert report.certified


def test_verify_with_prices_and_no_rules_loads_no_solver():
    code = """if True:
        import sys, lcopt
        schedule = lcopt.Schedule([[0, 1]], [[0, 0]], [[0, 0]], [[3.0]])
        assert lcopt.verify(lcopt.Link(lcopt.Channel([1], [1])), [3.0], schedule, [1.0]).feasible
        assert not {"cvxpy", "numba"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_ceiling_that_no_float_can_reach_is_not_called_unbounded():
    with pytest.warns(lcopt.UncertifiedWarning):
        solve(unit_radio(), [1.0], free_start=True, data=rules.data_arrivals(2000.0))


@pytest.mark.filterwarnings("ignore::lcopt.UncertifiedWarning")
def test_the_rounding_of_a_large_penalty_does_not_lower_the_bound():
    def objective(v):
        return cp.sum(v.frame_bits) - 1e9 * cp.sum(cp.abs(v.frame_bits - 1e6))

    assert solve(SMALL, FOUR, objective=objective).upper_bound >= 4e6


def test_fairness_is_zero_where_a_rule_silences_a_frame():
    fairness = lcopt.objectives.proportional_fairness()
    solution = solve(SMALL, FOUR, objective=fairness, duty=rules.duty_cycle([1, 0, 1, 1]))
    assert (solution.objective, solution.upper_bound) == (0, 0)

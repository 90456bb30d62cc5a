"""Rules and objectives as people write them. The radio sends log2(1 + P) bit/s."""

import math
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import lcopt
from tests.instances import unit_radio

LN2 = math.log(2)
DAY, BURST = [4.0, 4.0, 1.0, 0.0], [9.0, 0.0, 0.0]
HOURS = pd.date_range("2024-03-30 22:00", periods=6, freq="h", tz="Europe/Rome")


def solve(harvest, rule=None, objective=None, method="cvxpy"):
    constraints = {"rule": rule} if rule else None
    return lcopt.solve(unit_radio(), harvest, method, constraints=constraints, objective=objective)


def bits_at(*watts):
    return np.log2(1 + np.array(watts)).sum()


def in_a_perspective(v):
    share = cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(v.radiated_energy), share) <= 6, share == 2]


def in_a_support_function(v):
    ball = cp.Variable(3)
    return cp.suppfunc(ball, [cp.norm(ball) <= 1])(v.radiated_energy) <= 27**0.5


def above_one_joule(v):
    over = cp.Variable(v.frames)
    inner = cp.Problem(cp.Minimize(cp.sum(over)), [over >= v.radiated_energy - 1, over >= 0])
    return partial_optimize(inner, opt_vars=[over])


def heat(v, step=lambda state: 0.99 * state):
    state = 0
    for k in range(v.frames):
        state = step(state) + v.radiated_energy[k]
    return state


def squares_and_hinges(v):
    return sum(
        v.frame_bits[k] - 0.05 * cp.square(v.level[k + 1]) - 0.1 * cp.pos(v.radiated_energy[k] - 2)
        for k in range(v.frames)
    )


def discounted(v):
    value = cp.minimum(v.level[-1], 0.0)
    for k in reversed(range(v.frames)):
        value = v.frame_bits[k] + 0.99 * cp.minimum(value, 1000.0)
    return value


def a_squared_parameter_in_a_perspective(v):
    most, x, s = cp.Parameter(pos=True, value=2.0), cp.Variable(), cp.Variable(nonneg=True)
    tied = [x == v.radiated_energy[0], s == v.on_time[0]]
    return [*tied, cp.perspective(cp.square(x) - most**2, s) <= 0]


def a_squared_parameter_in_a_support_function(v):
    ball = cp.Variable(3)
    return cp.suppfunc(ball, [cp.norm(ball) <= 1])(TWO**2 * v.radiated_energy) <= 4 * 3**0.5


TWO, NONE = cp.Parameter(pos=True, value=2.0), cp.Parameter(nonneg=True, value=0.0)
BAND, PEAK_COST = cp.Variable(3, nonneg=True), 3 / (4 * LN2)
LIMITS = pd.Series([1.0, 3.0, 4.0])

#: The optimum, the harvest, the rule and the objective.
CASES = {
    "the square of the peak": (
        3 - PEAK_COST,
        BURST,
        None,
        lambda v: cp.sum(v.frame_bits) - PEAK_COST * cp.square(cp.max(v.radiated_energy)),
    ),
    "a perspective": (bits_at(2, 2, 2), BURST, in_a_perspective),
    "a support function": (6.0, [20.0, 0, 0], in_a_support_function),
    "an inner problem": (bits_at(2, 2, 2), BURST, lambda v: above_one_joule(v) <= 3),
    "an inner problem in the objective": (
        bits_at(2, 2, 2) - 1 / LN2,
        BURST,
        None,
        lambda v: cp.sum(v.frame_bits) - above_one_joule(v) / (3 * LN2),
    ),
    "an indicator": (
        3.0,
        BURST,
        None,
        lambda v: cp.sum(v.frame_bits) - cp.transforms.indicator([v.radiated_energy <= 1]),
    ),
    "NonPos": (3.0, BURST, lambda v: cp.constraints.NonPos(v.radiated_energy - 1)),
    "a power cone": (3.0, BURST, lambda v: cp.PowCone3D(*np.ones((2, 3)), v.radiated_energy, 0.3)),
    "a generator": (3.0, BURST, lambda v: (v.radiated_energy[k] <= 1 for k in range(3))),
    "a state carried through a loop": (168.0, [1.0] * 168, lambda v: heat(v) <= 100),
    "a nonlinear state": (
        100.0,
        [1.0] * 100,
        lambda v: heat(v, lambda state: cp.pos(state - 0.5)) <= 60,
    ),
    "a concave state": ((1 - 0.99**40) / 0.01, [1.0] * 40, None, discounted),
    "a parameter in a perspective": (bits_at(2), [7.0], a_squared_parameter_in_a_perspective),
    "a parameter in a support function": (3.0, BURST, a_squared_parameter_in_a_support_function),
    "a parameter in a factor": (3.0, BURST, lambda v: cp.max(v.radiated_energy) * TWO**2 <= 4),
    "weights of 0": (
        6.0,
        BURST,
        lambda v: 0 * cp.abs(v.level[1:] - cp.Variable(3)) + NONE * cp.max(v.drawn) <= v.on_time,
        lambda v: cp.sum(v.frame_bits) - 0 * cp.norm1(v.level) - NONE * cp.max(v.level),
    ),
    "a weight of 0 on a norm": (
        6.0,
        BURST,
        lambda v: 0 * cp.norm1(v.level) <= v.on_time,
        lambda v: cp.sum(v.frame_bits) - 0 * cp.norm1(v.level) - NONE * cp.max(v.level),
    ),
    "a small chance of error": (
        -4 * math.exp(-22.5),
        DAY,
        None,
        lambda v: -cp.sum(cp.exp(-10 * v.radiated_energy)),
    ),
    "a delay near its pole": (
        -4 * (2 ** (1 + 1e-4) - 1),
        DAY,
        lambda v: cp.inv_pos(v.frame_bits - 1) <= 1e4,
        lambda v: -cp.sum(v.radiated_energy),
    ),
    "squares and hinges from a loop": (24.0, [1.0] * 24, None, squares_and_hinges),
    "a shared band": (
        3 * math.log(4),
        BURST,
        lambda v: cp.sum(BAND) <= 3,
        lambda v: cp.sum(v.radiated_energy - cp.kl_div(BAND, BAND + v.radiated_energy)),
    ),
    "the first of a running sum": (
        bits_at(0.5, 0.5, 8),
        BURST,
        lambda v: [cp.cumsum(cp.log(1 - v.radiated_energy))[1] >= -2 * LN2],
    ),
    "a Series on the left": (bits_at(1, 3, 4), BURST, lambda v: LIMITS >= v.radiated_energy),  # noqa: SIM300
    "a Series less a field": (
        bits_at(2, 2, 2),
        BURST,
        lambda v: (LIMITS - v.radiated_energy).sum() >= 2,
    ),
}


@pytest.mark.filterwarnings("ignore:.*NonPos:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:(?s).*too many subexpressions")
@pytest.mark.parametrize("method", ["cvxpy", "auto"])
@pytest.mark.parametrize("name", CASES)
def test_an_expression_gives_its_optimum(name, method):
    optimum, *problem = CASES[name]
    solution = solve(*problem, method=method)
    assert solution.certified
    assert solution.objective == pytest.approx(optimum, rel=1.1e-6, abs=0)


def test_a_parameter_inside_an_atom_may_be_set_later():
    knee = cp.Parameter(pos=True)

    def objective(v):
        return cp.sum(v.frame_bits - cp.huber(v.radiated_energy, knee) / (8 * LN2))

    model = lcopt.formulate(unit_radio(), [20.0], objective=objective)
    knee.value = 1.0
    assert model.solve().objective == pytest.approx(2 - 5 / (8 * LN2), rel=1e-6)


def test_a_loop_too_deep_for_cvxpy_is_shown_how_to_use_a_variable():
    with pytest.raises(lcopt.InputError, match=r"'rule' is nested too deeply.*cvxpy.Variable"):
        solve([1.0] * 3000, lambda v: heat(v) <= 100)


def test_a_deep_expression_is_judged_by_its_own_value():
    one_watt = lcopt.Schedule([[0, 1]] * 40, *np.zeros((2, 40, 2)), np.ones((40, 1)))
    value = (1 - 0.99**40) / 0.01
    rule = {"rule": lambda v: discounted(v) >= value + 1}
    report = lcopt.verify(
        unit_radio(), [3.0] * 40, one_watt, constraints=rule, objective=discounted
    )
    assert (report.objective, report.upper_bound) == pytest.approx((value, 2 * value), rel=1e-6)
    assert [x.size for x in report.violations] == [pytest.approx(1, rel=1e-4)]


def test_a_parameter_in_a_perspective_is_followed():
    most, share = cp.Parameter(pos=True), cp.Variable(nonneg=True)

    def rule(v):
        return [cp.perspective(cp.square(v.radiated_energy[0]) - most**2, share) <= 0, share == 1]

    model = lcopt.formulate(unit_radio(), [7.0], constraints={"rule": rule})
    for most.value in (1.0, 3.0):
        assert model.solve().bits == pytest.approx(bits_at(most.value), rel=1e-6)


def test_constraints_from_a_loop_keep_their_own_duals():
    most = np.linspace(0.5, 1.5, 30)

    def looped(v):
        caps = [cp.square(v.radiated_energy[k]) <= most[k] ** 2 for k in range(29)]
        return [v.radiated_energy[29] == most[29], *caps]

    duals = solve([99.0] + [0.0] * 29, looped).duals["rule"]
    slopes = 1 / (LN2 * (1 + most))
    np.testing.assert_allclose(duals, [slopes[29], *(slopes / (2 * most))[:29]], rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "cvxpy"])
@pytest.mark.parametrize(
    ("rule", "powers"),
    [
        (lambda v: [sum(v.radiated_energy[j] for j in range(k)) <= k for k in range(3)], [1, 1, 7]),
        (lambda v: v.radiated_energy <= np.array([1, np.inf, 1]), [1, 7, 1]),
        (lambda v: -v.radiated_energy >= np.array([-np.inf, -1, -1]), [7, 1, 1]),
        (lambda v: v.level <= v.link.battery.capacity, [3, 3, 3]),
        (lambda v: {k: v.radiated_energy[k] <= 1 for k in range(3)}.values(), [1, 1, 1]),
        (lambda v: np.array([v.radiated_energy[k] <= 1 for k in range(3)]), [1, 1, 1]),
        (lambda v: cp.real(v.radiated_energy) <= 1, [1, 1, 1]),
    ],
)
def test_a_rule_in_a_form_that_cvxpy_takes(rule, powers, method):
    solution = solve(BURST, rule, method=method)
    assert (solution.bits, solution.certified) == (pytest.approx(bits_at(*powers), 1e-6), True)


def test_a_comparison_of_plain_numbers_that_fails_is_a_conflict():
    with pytest.raises(lcopt.InfeasibleError):
        solve(BURST, lambda v: [sum(v.frame_bits[j] for j in range(k)) >= 1 for k in range(3)])


def test_an_objective_of_0_takes_any_schedule_that_keeps_the_rules():
    solution = solve(BURST, lambda v: v.frame_bits >= 1, lambda v: 0)
    assert (solution.objective, solution.certified) == (0, True)
    assert solution.to_frame().bits.min() >= 1 - 1e-8


@pytest.mark.parametrize(
    "rule",
    [
        lambda v: v.on_time <= np.timedelta64(30, "m"),
        lambda v: np.timedelta64(1800 * 10**9, "ns") >= v.on_time,
        lambda v: v.on_time <= pd.Timedelta("30min"),
        lambda v: v.on_time <= (HOURS + pd.Timedelta("30min") - v.times),
        lambda v: (HOURS + pd.Timedelta("30min") - v.times).to_numpy() - v.on_time >= 0,
    ],
)
def test_a_duration_in_a_rule_is_its_seconds(rule):
    solution = solve(pd.Series(1.5, HOURS), rule)
    assert solution.bits == pytest.approx(6 * 1800 * 2, rel=1e-6)
    assert cp.Constant(np.timedelta64(30, "m")).value == 30  # Elsewhere, cvxpy is as it was.


SHARE = cp.Parameter(nonneg=True, value=0.25)


@pytest.mark.parametrize(
    ("limit", "power"),
    [
        (lambda energy: energy[0] <= SHARE, 0.25),
        (lambda energy: SHARE * energy[0] <= 0.125, 0.5),
        (lambda energy: energy[0] / SHARE + SHARE <= 1.25, 0.25),
        (lambda energy: cp.norm(energy) <= 0.5**0.5, 0.5),
        (lambda energy: cp.sum_squares(energy) <= 0.5, 0.5),
        (lambda energy: cp.quad_over_lin(energy, 4) <= 0.125, 0.5),
        (lambda energy: cp.norm(energy, 1) <= 1, 0.5),
        (lambda energy: cp.max(energy) <= 0.5, 0.5),
        (lambda energy: cp.min(-energy) >= -0.5, 0.5),
        (lambda energy: cp.log_sum_exp(energy) <= 0.5 + LN2, 0.5),
    ],
)
def test_parameters_and_reductions_in_a_loop(limit, power):
    def each_pair_of_frames(v):
        return [limit(v.radiated_energy[[k, (k + 1) % v.frames]]) for k in range(v.frames)]

    solution = solve([1.0] * 30, each_pair_of_frames)
    assert (solution.bits, solution.certified) == (pytest.approx(30 * bits_at(power), 1e-6), True)
    assert len(solution.duals["rule"]) == 30


def test_a_model_follows_a_parameter_in_a_loop():
    share = cp.Parameter(nonneg=True)
    rule = {"rule": lambda v: [share * v.radiated_energy[k] <= 1 - share for k in range(30)]}
    model = lcopt.formulate(unit_radio(), [9.0] * 30, constraints=rule)
    for share.value, power in ((0.5, 1.0), (0.25, 3.0), (0.0, 9.0)):
        assert model.solve().bits == pytest.approx(30 * bits_at(power), rel=1e-6)


def test_a_column_against_a_row_is_warned_of():
    with pytest.warns(UserWarning, match=r"'rule' combines shapes \(3,\) and \(3, 1\)"):
        solve(BURST, lambda v: v.radiated_energy - np.array([[1.0], [3], [7]]) <= 0)


def test_a_rolling_window_fails_where_it_ends():
    # Two bits in each pair of frames need 3 J up to frame 2, and 4 J up to frame 3.
    with pytest.raises(lcopt.InfeasibleError) as caught:
        solve([3.5] + [0.0] * 7, lambda v: cp.convolve(np.ones(2), v.frame_bits)[1:-1] >= 2)
    assert caught.value.frame == 3


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [
        (lambda v: LIMITS @ v.radiated_energy <= 4, "series.to_numpy() @ expression"),
        (lambda v: (1 / 0 for _ in "x"), "ZeroDivisionError"),
        (lambda v: v.level[9] >= 1, "level has 4 entries"),
        (lambda v: np.log(v.level) >= 1, "cvxpy's functions"),
        (lambda v: v.times.hour * v.frame_bits <= 1, "a harvest with a clock"),
        (lambda v: cp.PowCone3D(*v.on_time, TWO / 4), "give it as a number"),
        (lambda v: 0 * above_one_joule(v) <= 3, "leave that term out"),
    ],
)
def test_a_fault_in_a_rule_names_the_rule_and_a_remedy(rule, remedy):
    with pytest.raises(lcopt.InputError, match=f"(?s)'rule'.*{re.escape(remedy)}"):
        solve(BURST, rule)


def test_pandas_is_left_as_it_was_outside_a_rule():
    solve(BURST, lambda v: LIMITS - v.radiated_energy >= 0)
    assert not hasattr(cp.Variable(), "__pandas_priority__")


def test_a_semidefinite_rule_takes_one_attempt():
    def rule(v):
        return cp.bmat([[2, v.radiated_energy[0]], [v.radiated_energy[0], 0.5]]) >> 0

    with pytest.warns(lcopt.UncertifiedWarning, match="PSD cone"):
        solution = solve(BURST, rule)
    assert solution.bits == pytest.approx(bits_at(1, 4, 4), rel=1e-6)
    assert len(solution.attempts) == 1


@pytest.mark.parametrize("method", ["cvxpy", "fast"])
def test_a_rule_by_the_clock_and_its_duals_by_time(method):
    # The clocks go forward in this night, so the fifth hour is 03:00. It owes 2 bit/s for 3 W.
    def rule(v):
        return v.frame_bits >= 2 * 3600 * (v.times.hour == 3)

    table = solve(pd.Series([8.0, 0, 0, 0, 0, 0], HOURS), rule, method=method).to_frame()
    np.testing.assert_allclose(table.radiated_energy / 3600, [1, 1, 1, 1, 3, 1], rtol=1e-3)
    assert table.dual_rule["2024-03-31 03:00"] == pytest.approx(4 / 2 - 1, rel=1e-3)


def test_the_table_has_only_duals_with_one_value_for_each_frame():
    rules = {
        "queue": lcopt.rules.data_arrivals([6, 0, 0], deadline=2),
        "end": lambda v: v.level[-1] >= 1,
        "loop": lambda v: [v.radiated_energy[k] <= 1 + 9 * k for k in range(3)],
    }
    solution = lcopt.solve(unit_radio(), [50.0, 0, 0], constraints=rules)
    table = solution.to_frame().filter(like="dual")
    assert list(table) == ["dual_queue_0", "dual_queue_1", "dual_loop"]
    np.testing.assert_array_equal(table.dual_loop, solution.duals["loop"])


def test_the_cost_of_the_rules_is_found_when_read_and_at_the_parameters_of_the_solve(monkeypatch):
    worth, solves, solve_once = cp.Parameter(nonneg=True, value=1.0), [], cp.Problem.solve

    def counted(*arguments, **keywords):
        solves.append(arguments)
        return solve_once(*arguments, **keywords)

    solution = solve(
        BURST, lambda v: v.radiated_energy <= 1, lambda v: worth * cp.sum(cp.sqrt(v.frame_bits))
    )
    monkeypatch.setattr(cp.Problem, "solve", counted)
    worth.value = 5.0
    assert solution.rule_cost == pytest.approx(3 * 2**0.5 - 3, rel=1e-5)
    assert solves


# A queue. The second layer is decoded once in a hundred times, and needs next to no power.


def least_energy(**count):
    link = lcopt.Link(lcopt.Channel([1.0, 1000.0], [0.99, 0.01]), bandwidth=1.0, noise_density=1.0)
    queue = {"queue": lcopt.rules.data_arrivals([2, 0], deadline=1, **count)}
    return lcopt.solve(
        link, [9.0, 9.0], constraints=queue, objective=lambda v: -cp.sum(v.radiated_energy)
    )


def test_a_queue_that_is_mostly_lost_says_so():
    solution = least_energy()
    assert solution.objective == pytest.approx(-2 / 1000, rel=1e-6)
    assert re.search(r"Only 1% .* 'queue' .* count='expected'", solution.reason)


def test_a_queue_of_expected_bits_arrives():
    solution = least_energy(count="expected")
    assert solution.certified
    assert solution.bits == pytest.approx(2, rel=1e-6)
    assert solution.reason is None
    with pytest.raises(lcopt.InputError, match="count"):
        least_energy(count="decoded")

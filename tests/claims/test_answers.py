"""Small problems on which a false claim is easily made, each with its right answer."""

import dataclasses
import json
import math
import re
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import lcopt
from lcopt import Battery, Channel, Link, Packets, rules
from lcopt.cli.main import main
from tests.claims import plain
from tests.instances import unit_radio as radio

#: With no battery limit, this harvest gives 2.25 J and 1.70 bits to each frame.
DAY = [4.0, 4.0, 1.0, 0.0]
#: The sensor's load takes 15 µW, and this brings 10.
DIM = [1e-5] * 4
COIN_CELL = 2400.0
#: At the least size next to nothing is left to spend, so the best schedule there may lack a proof.
only_the_bracket = pytest.mark.filterwarnings("ignore::lcopt.UncertifiedWarning")


def sensor(stored=COIN_CELL):
    battery = Battery(2 * stored, stored)
    return Link(Channel.rayleigh(3), battery, sleep_power=15e-6, bandwidth=1e5, noise_density=1e-11)


def assert_proven(solution, optimum):
    assert solution.certified
    assert solution.objective == pytest.approx(optimum, rel=1.1e-6)
    assert solution.upper_bound >= optimum - 1e-8 * abs(optimum)


def assert_brackets(sized, least, rounding=1e-6):
    assert sized.lower_bound <= least * (1 + rounding)
    assert sized.value >= least * (1 - rounding)


def conflict_of(*arguments, **keywords):
    with pytest.raises(lcopt.InfeasibleError) as caught:
        lcopt.solve(*arguments, **keywords)
    return caught.value


# A large battery excuses nothing.


def through_a_variable(v):
    kept = cp.Variable()
    return [kept <= v.level[-1], kept >= COIN_CELL]


@only_the_bracket
@pytest.mark.parametrize(
    "constraints",
    [
        {"keep": rules.final_reserve(COIN_CELL), "duty": rules.duty_cycle(0.5, window=2)},
        {"keep": lambda v: cp.sqrt(v.level[-1]) >= math.sqrt(COIN_CELL)},
        {"keep": through_a_variable},
    ],
    ids=["ready-made", "atom", "variable"],
)
def test_the_panel_for_a_coin_cell_carries_the_whole_load(constraints):
    sized = lcopt.size(sensor(), DIM, "harvest_scale", constraints=constraints)
    assert_brackets(sized, 15 / 10)
    assert sized.certified


def test_a_coin_cell_cannot_stay_as_full_as_it_began():
    error = conflict_of(sensor(), DIM, "cvxpy", constraints={"keep": rules.reserve(COIN_CELL)})
    assert (error.frame, list(error.conflict)) == (0, ["keep"])


def test_a_coin_cell_gives_no_power_unless_it_is_drawn():
    nothing = np.zeros((4, 2))
    schedule = lcopt.Schedule([[0.0, 1.0]] * 4, nothing, nothing, [[0.0, 15e-6]] * 4)
    report = lcopt.verify(sensor(), DIM, schedule)
    assert not report.feasible
    assert {each.constraint for each in report.violations} == {"power_balance"}


def test_spending_is_not_optimal_when_the_aim_is_to_keep():
    spending = lcopt.solve(sensor(2e-3), DIM).schedule
    report = lcopt.verify(sensor(), DIM, spending, objective=lambda v: v.level[-1] - COIN_CELL)
    assert report.feasible
    assert not report.certified
    assert report.objective == pytest.approx(-2e-3, rel=1e-5)
    assert report.upper_bound >= -4 * 5e-6 * (1 + 1e-6)


def through_a_running_sum(v):
    parts = cp.Variable(2)
    return [cp.cumsum(parts)[-1] <= v.level[-1], parts >= [1e9, 0.0]]


def through_a_difference(v):
    z, w = cp.Variable(), cp.Variable()
    return [z - w <= v.level[-1], z >= 2e9, w <= 1e9]


def through_a_running_maximum(v):
    z = cp.Variable(2)
    return [cp.cummax(-v.level) <= -z, z >= 1e9]


@pytest.mark.parametrize(
    "rule", [through_a_running_sum, through_a_difference, through_a_running_maximum]
)
def test_no_variable_hides_two_joules_in_a_gigajoule(rule):
    spending = lcopt.Schedule([[0.0, 1.0]], [[0.0, 0.0]], [[0.0, 2.0]], [[2.0]])
    for initial, feasible in ((1e9, False), (1e9 + 3, True)):
        report = lcopt.verify(
            radio(Battery(initial=initial)), [0.0], spending, constraints={"keep": rule}
        )
        assert report.feasible == feasible


def through_a_depth_of_discharge(v):
    depth = cp.Variable()
    return [depth >= COIN_CELL + cp.sum(v.drawn - v.stored), depth <= COIN_CELL]


def through_a_counter_of_charge(v):
    start, count = v.link.battery.initial, cp.Variable(v.frames + 1)
    return [count[0] == start, cp.diff(count) == cp.sum(v.stored - v.drawn, 1), count[-1] >= start]


@pytest.mark.parametrize("rule", [through_a_depth_of_discharge, through_a_counter_of_charge])
@pytest.mark.parametrize("spent", [0.0, 2e-5])
def test_a_level_that_a_rule_counts_for_itself_excuses_nothing(rule, spent):
    harvest, kept = [2e-5] * 4, {"keep": rules.final_reserve(COIN_CELL - spent)}
    schedule = lcopt.solve(sensor(), harvest, constraints=kept).schedule
    report = lcopt.verify(sensor(), harvest, schedule, constraints={"keep": rule})
    assert report.feasible == (not spent)
    assert sum(each.size for each in report.violations) == pytest.approx(spent, rel=1e-2)


def test_a_report_says_so_if_the_allowances_take_it_past_its_bound():
    def offset(v):
        used = cp.Variable()
        return [used >= 1e6 + cp.sum(v.radiated_energy), used <= 1e6 + 1]

    beyond = lcopt.Schedule([[0.0, 1.0]], [[0.0, 0.0]], [[0.0, 0.0]], [[1.001]])
    report = lcopt.verify(radio(), [2.0], beyond, constraints={"budget": offset})
    assert not report.certified
    assert "above the proven bound" in report.reason


@pytest.mark.parametrize(
    ("stored", "rule"),
    [
        (1e6, lambda v, start: through_a_counter_of_charge(v)),
        (2400.0, lambda v, start: cp.quad_form(v.level, np.eye(5) - 1 / 5) <= 1),
        (1e8, lambda v, start: cp.cumsum(v.level) >= start * np.arange(1, 6)),
        (1e8, lambda v, start: cp.log_sum_exp(-v.level) <= 2 - start),
    ],
    ids=["counter", "quad_form", "cumsum", "log_sum_exp"],
)
def test_a_high_level_changes_no_optimum(stored, rule):
    def solved(start):
        own = {"own": lambda v: rule(v, start)}
        return lcopt.solve(radio(Battery(start + 50, start)), DAY, constraints=own)

    assert_proven(solved(stored), solved(40.0).objective)


@pytest.mark.parametrize(
    "total",
    [lambda x: cp.sum(x) / 2, cp.mean, cp.min, lambda x: np.array([0.5, 0.5]) @ x],
)
def test_a_penalty_that_is_not_incurred_makes_no_optimum_of_0(total):
    """The harvest sends 2 bits in each frame, and leaves the level where the penalty begins."""

    def objective(v):
        return total(v.frame_bits - 1e7 * cp.pos(5 - v.level[1:]))

    link, nothing = radio(Battery(5.0, 5.0)), np.zeros((2, 2))
    silent = lcopt.Schedule([[1.0, 0.0]] * 2, nothing, nothing, nothing[:, :1])
    assert not lcopt.verify(link, [3.0, 3.0], silent, objective=objective).certified
    solution = lcopt.solve(link, [3.0, 3.0], objective=objective)
    assert_proven(solution, 2.0)
    assert solution.reason is None


@pytest.mark.parametrize("price", [1e16, 1e20, 1e100])
def test_huge_prices_that_cancel_prove_no_optimum_of_0(price):
    """The first frame's load takes all that is stored, and the second can send 2 bits."""
    link, harvest = radio(Battery(initial=1.0), sleep_power=1.0), [0.0, 4.0]
    silent = lcopt.Schedule([[1, 0]] * 2, np.zeros((2, 2)), [[1, 0], [0, 0]], np.zeros((2, 1)))
    report = lcopt.verify(link, harvest, silent, prices=[price, 0.4])
    assert (report.feasible, report.certified) == (True, False)
    assert report.upper_bound >= 2


def test_nanojoules_on_kilojoules():
    """The mean harvest is 1 µW, which is ten times the noise."""
    link = Link(
        Channel([1.0], [1.0]),
        Battery(2400.0, 1200.0),
        frame_length=1e-3,
        bandwidth=1e5,
        noise_density=1e-12,
    )
    solution = lcopt.solve(link, [2e-6, 3e-7, 7e-7], "fast", constraints={"cycle": rules.cyclic()})
    assert_proven(solution, 3e-3 * 1e5 * math.log2(11))


# An atom holds only on its domain.


def test_headroom_is_kept_on_a_sunny_day():
    limits = {"peak": rules.peak_power(1.0), "room": lambda v: cp.inv_pos(6 - v.level[1:]) <= 1}
    solution = lcopt.solve(radio(Battery(10.0, 2.0)), [8.0] * 3, constraints=limits)
    assert solution.schedule.level.max() <= 5 + 1e-6
    assert_proven(solution, 3.0)


def test_an_overloaded_queue_breaks_its_limit_on_delay():
    delay = {"delay": lambda v: cp.inv_pos(v.frame_bits - 2) <= 2}
    report = lcopt.verify(radio(), DAY, lcopt.solve(radio(), DAY).schedule, constraints=delay)
    assert not report.feasible
    assert {each.constraint for each in report.violations} == {"delay"}


def test_a_delay_that_the_last_frame_cannot_afford():
    """1.9 bits take 2.73 J, so 9 J last for three frames."""
    delay = {"delay": lambda v: cp.inv_pos(v.frame_bits - 1.8) <= 10}
    assert conflict_of(radio(), DAY, constraints=delay).frame == 3


def test_no_amount_resolves_a_delay_in_a_dark_frame():
    link = radio(Battery(20.0), timing="interleaved")
    delay = {"delay": lambda v: cp.inv_pos(v.frame_bits) <= 5}
    error = conflict_of(link, [0.0, 4.0, 1.0, 0.0], constraints=delay)
    assert error.frame == 0
    assert not math.isfinite(error.conflict["delay"])


def test_a_dark_frame_with_no_weight_adds_nothing():
    def objective(v):
        return np.array([0.0, 1.0, 1.0, 1.0]) @ cp.log(v.frame_bits)

    solution = lcopt.solve(radio(), [0.0, 4.0, 1.0, 0.0], objective=objective)
    assert_proven(solution, 3 * math.log(math.log2(1 + 5 / 3)))


# More can hurt.


@only_the_bracket
@pytest.mark.parametrize(("quantity", "joules"), [("harvest_scale", 6.0), ("capacity", 1.0)])
def test_a_size_under_a_ceiling(quantity, joules):
    """Two bits in four frames take √2 − 1 J in each."""
    limits = {"cell": rules.discharge_limit(1.0), "ceiling": lambda v: v.level <= 8}
    link, harvest = radio(Battery(100.0)), Packets([6.0] * 4)
    sized = lcopt.size(link, harvest, quantity, constraints=limits, bits=2.0, tolerance=1e-2)
    assert_brackets(sized, (math.sqrt(2) - 1) / joules)
    assert sized.certified


@only_the_bracket
def test_the_time_to_drain_a_leaking_cell():
    link = radio(Battery(10.0, 10.0, leakage=0.05), frame_length=10.0)
    limits = {"cell": rules.discharge_limit(1.0), "low": lambda v: v.level[-1] <= 4}
    sized = lcopt.size(link, [0.0, 0.0], "time", constraints=limits, bits=1.0, tolerance=1e-2)
    assert_brackets(sized, brentq(lambda t: 10 * math.exp(-t / 20) - t - 4, 0, 10))
    assert sized.certified


def size_for_a_night(rule):
    """Three dark frames take 1.5 J."""
    link, harvest = radio(timing="interleaved", sleep_power=0.5), [9.0, 0.0, 0.0, 0.0, 9.0]
    return lcopt.size(link, harvest, "capacity", constraints={"keep": rule}, tolerance=1e-2)


def test_a_rule_that_compares_the_size_is_left_out_of_the_proof():
    def waived(v):
        return v.level[1:] >= (0.0 if 1.6 <= v.link.battery.capacity <= 1.7 else 2.0)

    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        sized = size_for_a_night(waived)
    assert_brackets(sized, 1.6)
    assert any("keep" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "kept",
    [
        lambda floor: floor,
        lambda floor: np.where(np.arange(5) > 0, floor, 0.0),
        lambda floor: cp.Variable(5, bounds=[floor, None]),
        lambda floor: cp.Parameter(value=1.0) * floor,
    ],
    ids=["number", "where", "bounds", "parameter"],
)
def test_a_rule_that_is_linear_in_the_size_stays_in_the_proof(kept):
    with warnings.catch_warnings(action="error", category=UserWarning):
        sized = size_for_a_night(lambda v: v.level[1:] >= kept(0.2 * v.link.battery.capacity))
    assert_brackets(sized, 1.5 / 0.8)
    assert sized.certified


def time_for(rule, frames=4):
    """The radio sends 2 bit/s, and has no battery."""
    link, harvest, own = radio(Battery(0.0)), [3.0] * frames, {"rate": rule}
    return lcopt.size(link, harvest, "time", constraints=own, bits=2.5, tolerance=1e-2)


@pytest.mark.parametrize(
    ("rule", "frames"),
    [
        (lambda v: [v.frame_bits[k] >= 1.5 * v.frame_length for k in range(v.frames)], 4),
        (lambda v: cp.sum(v.on_time) <= v.frames * v.frame_length, 4),
        (lambda v: cp.sum(cp.hstack([x / v.frame_length for x in v.on_time])) <= 3, 4),
        (lambda v: v.phase_radiated <= 3 * v.frame_length, 2),
    ],
)
def test_a_time_refuses_a_rule_that_a_shorter_last_frame_would_change(rule, frames):
    with pytest.raises(lcopt.InputError, match="'rate' takes frame_length for one number"):
        time_for(rule, frames)


def test_a_time_under_a_rule_with_a_length_for_each_frame():
    def rule(v):
        lengths = np.broadcast_to(v.frame_length, v.frames)
        return [v.frame_bits[k] >= 1.5 * lengths[k] for k in range(v.frames)]

    assert_brackets(sized := time_for(rule), 1.25)
    assert sized.certified


def test_a_time_says_that_it_cuts_the_harvest_short():
    with pytest.raises(lcopt.InputError, match=re.escape("limits[:v.frames]")):
        time_for(lambda v: v.frame_bits >= np.full(4, 0.5))


def harvest_of_day_by_reshape(v):
    return v.harvest.reshape((2, 2)).sum(axis=1)[0]


def harvest_of_day_by_pandas(v):
    clock = pd.date_range("2026-01-01", periods=4, freq="12h")
    return pd.Series(v.harvest, clock).resample("D").sum().iloc[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("harvested", [harvest_of_day_by_reshape, harvest_of_day_by_pandas])
def test_a_rule_that_rearranges_the_harvest_gets_no_false_lower_bound(harvested):
    """The first two frames must harvest 3 J, and they have 4 at a scale of 1."""
    rule = {"day": lambda v: 0 * v.level[0] + harvested(v) >= 3}
    sized = lcopt.size(
        radio(), [1.0, 3.0, 0.5, 9.0], "harvest_scale", constraints=rule, tolerance=1e-2
    )
    assert_brackets(sized, 0.75)


def test_a_time_reads_a_series_on_the_harvests_own_clock():
    """From 10 s on, the first frame may radiate nothing, so a bit takes 1.5 s."""
    limit = pd.Series([3.0] * 10 + [0.0, 3.0], pd.to_timedelta(range(12), "s"))
    peak = {"peak": lambda v: rules.peak_power(limit)(v)}
    harvest = pd.Series(9.0, limit.index[10:])
    with warnings.catch_warnings(action="ignore"):
        sized = lcopt.size(radio(), harvest, "time", constraints=peak, bits=1.0, tolerance=1e-2)
    assert_brackets(sized, 1.5)


def test_the_amount_for_a_deadline_of_0_resolves_its_conflict():
    """3 W send 2 bits, and 4 arrive."""
    error = conflict_of(radio(), [3.0], constraints={"queue": rules.data_arrivals(4.0, deadline=0)})
    assert error.conflict["queue"] == pytest.approx(2.0, rel=1e-3)
    fewer = rules.data_arrivals(4.0 - error.conflict["queue"], deadline=0)
    assert lcopt.solve(radio(), [3.0], constraints={"queue": fewer}).certified


def test_an_amount_resolves_its_conflict_or_is_called_a_least_one():
    """The last packet fills the cell, so the last level is at least 10 J less the limit."""
    limits = {"cell": rules.discharge_limit(3.0), "low": lambda v: v.level[-1] <= 6}
    error = conflict_of(radio(Battery(10.0)), Packets([8.0] * 3), constraints=limits)
    assert set(error.conflict) == {"cell", "low"}
    for name, amount in error.conflict.items():
        if amount != pytest.approx(1.0, rel=2e-3) or amount < 1 - 1e-7:
            assert amount <= 1
            assert "at least" in str(error)
            assert not re.search(rf"'{name}' by \d", str(error))


# Ordinary convex expressions.


def test_a_running_sum_of_squares():
    limits = {"decoding": lambda v: cp.cumsum(cp.square(v.frame_bits)) <= [1, 2]}
    assert_proven(lcopt.solve(radio(), [4.0, 1.0], constraints=limits), 2.0)


def test_a_weighted_geometric_mean():
    def mean(v):
        return cp.geo_mean(v.frame_bits[[0, 2, 3]], [0.52479145, 1.71990536, 1.86913337])

    link = radio(Battery(6.0, 1.0), path_gain=[1.0, 0.0, 0.3, 2.0])
    solution = lcopt.solve(link, [8.0, 1.0, 0.0, 1.0], objective=mean)
    assert solution.certified
    assert solution.objective == pytest.approx(1.8788604, rel=1.1e-6)


# The optimum wastes energy.


def test_harvest_then_transmit():
    """The harvest of the time on the air is not taken."""

    def half_duplex(v):
        return [v.stored[:, 1] == 0, v.drawn[:, 1] >= v.radiated_energy]

    best = minimize_scalar(
        lambda t: -t * math.log2(1 + 10 * (1 - t) / t), bounds=(0.01, 1), options={"xatol": 1e-9}
    )
    solution = lcopt.solve(radio(), [10.0], constraints={"half duplex": half_duplex})
    assert_proven(solution, -best.fun)
    assert "waste" in solution.reason.lower()


def test_a_joule_for_each_bit():
    def sensing(v):
        return cp.sum(v.drawn - v.stored, axis=1) >= v.radiated_energy + v.frame_bits

    solution = lcopt.solve(radio(), Packets([3.0]), constraints={"sensing": sensing})
    assert_proven(solution, 3 - brentq(lambda p: p + math.log2(1 + p) - 3, 0, 3))
    assert "waste" in solution.reason.lower()


def test_nothing_is_wasted_unless_a_rule_calls_for_it():
    solution = lcopt.solve(radio(), DAY, constraints={"keep": lambda v: v.level[-1] >= 1})
    assert_proven(solution, 4 * math.log2(3))
    assert "waste" not in (solution.reason or "").lower()


def test_the_fast_method_proves_a_tie():
    problem = plain.Problem(
        [1.0, 3.0, 0.0],
        timing="interleaved",
        capacity=3.0,
        initial=3.0,
        sleep=[0.0, 0.1, 0.1],
        amplifier=0.4,
        rules={"peak": plain.Ready("peak_power", 1.0), "charge": plain.Ready("charge_limit", 0.4)},
    )
    solution = lcopt.solve(*problem.public(), "fast", **problem.keywords())
    assert solution.method == "fast"
    assert_proven(solution, plain.optimum(problem).value)


# Input is taken for what it is.


@pytest.mark.parametrize("method", ["fast", "cvxpy"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_limit_is_aligned_by_time(method, order):
    clock = pd.date_range("2026-01-01", periods=3, freq="1s")
    peak = {"peak": rules.peak_power(pd.Series([0.0, 1.0, 3.0], clock)[::order])}
    solution = lcopt.solve(radio(), pd.Series([0.0, 9.0, 9.0], clock), method, constraints=peak)
    assert_proven(solution, 0 + 1 + 2)


@pytest.mark.parametrize(("count", "unit"), [(900 * 10**9, "ns"), (900, "s"), (15, "m")])
def test_a_numpy_duration_is_a_duration(count, unit):
    assert_proven(lcopt.solve(radio(frame_length=np.timedelta64(count, unit)), [1.0]), 900.0)


def test_the_view_of_another_model_is_refused():
    other = lcopt.formulate(radio(), Packets([0.001, 0.0])).view
    relay = {"relay": lambda v: cp.cumsum(v.frame_bits) <= cp.cumsum(other.frame_bits)}
    with pytest.raises(lcopt.InputError, match="relay"):
        lcopt.solve(radio(), Packets([4.0, 1.0]), constraints=relay)


@pytest.mark.filterwarnings("ignore:method='cvxpy' was not used")
@pytest.mark.parametrize("method", ["auto", "fast", "cvxpy"])
def test_a_channel_that_is_always_out(method):
    link = Link(Channel([0.0], [1.0]), timing="interleaved")
    solution = lcopt.solve(link, [8.0, 0.0], method, constraints={"peak": rules.peak_power(3.0)})
    assert (solution.bits, solution.upper_bound, solution.certified) == (0.0, 0.0, True)


# A size means what the user would type back in.

SUPERCAPACITOR = """
timing = "interleaved"
frame_length = "3 h"
sleep_power = "4 uA"
channel = {{ distribution = "rayleigh", states = 6 }}

[harvest]
power = {harvest}
unit = "mW"

[battery]
capacity = "{capacity}"
max_voltage = "3.3 V"
min_voltage = "2.2 V"
leakage = "2 uA"
initial = "60 %"
"""
MILLIWATTS = [0, 0, 0.4, 1.2, 0.9, 0.1, 0, 0, 0, 0, 0.2, 0.5, 0.6, 0, 0, 0]
JOULES_PER_FARAD = (3.3**2 - 2.2**2) / 2


@pytest.fixture
def typed(tmp_path):
    """Write the scenario with some capacity, and return its path."""

    def write(capacity="4 F"):
        path = tmp_path / "node.toml"
        path.write_text(SUPERCAPACITOR.format(capacity=capacity, harvest=MILLIWATTS))
        return str(path)

    return write


def least_capacitor():
    """In J. The load is counted midway between the two voltages, and the leak at the higher."""

    def lowest_level(capacity):
        level, lowest, seconds = 0.6 * capacity, math.inf, 3 * 3600
        for power in MILLIWATTS:
            level *= math.exp(-2e-6 * 3.3 / capacity * seconds)
            level = min(capacity, level + (1e-3 * power - 4e-6 * 2.75) * seconds)
            lowest = min(lowest, level)
        return lowest

    return brentq(lowest_level, 0.1, 10.0)


def size_in_python(path):
    node = lcopt.read_scenario(path)
    return lcopt.size(node.link, node.harvest, "capacity", constraints=node.constraints)


def test_a_capacitor_keeps_its_leakage_current_and_its_share_as_it_is_sized(typed):
    sized = size_in_python(typed())
    assert_brackets(sized, least_capacitor())
    assert sized.certified
    battery = sized.solution.link.battery
    assert battery.initial == pytest.approx(0.6 * sized.value)
    assert battery.leakage == pytest.approx(2e-6 * 3.3 / sized.value)


def test_the_size_of_a_capacitor_suffices_when_it_is_typed_back_in(typed):
    sized = size_in_python(typed())
    for capacity in (f"{sized.value!r} J", f"{sized.value / JOULES_PER_FARAD * (1 + 1e-12)!r} F"):
        assert lcopt.read_scenario(typed(capacity)).solve().certified
    with pytest.raises(lcopt.InfeasibleError):
        lcopt.read_scenario(typed(f"{sized.lower_bound * (1 - 1e-4)!r} J")).solve()


def test_the_farads_that_the_command_prints_suffice(typed, capsys):
    assert main(["size", typed()]) == 0
    farads = re.search(r"Least capacity.*\(([\d.]+ m?F)\)", capsys.readouterr().out)[1]
    assert main(["solve", typed(farads)]) == 0


@pytest.mark.parametrize("capacity", ["4 F", "50 mF"])
def test_the_command_and_python_agree_on_a_capacitor(typed, capsys, capacity):
    assert main(["size", typed(capacity), "--json"]) == 0
    printed, sized = json.loads(capsys.readouterr().out), size_in_python(typed(capacity))
    assert printed["value"] == pytest.approx(sized.value, rel=1e-12)
    assert printed["lower_bound"] == pytest.approx(sized.lower_bound, rel=1e-12)
    assert_brackets(sized, least_capacitor())


def test_the_battery_of_a_scenario_is_an_ordinary_value(typed):
    battery = lcopt.read_scenario(typed()).link.battery
    fields = {"capacity": battery.capacity, "initial": battery.initial, "leakage": battery.leakage}
    assert fields == pytest.approx(
        {"capacity": 12.1, "initial": 0.6 * 12.1, "leakage": 2e-6 * 3.3 / 12.1}
    )
    same = Battery(**fields)
    assert (battery, hash(battery), repr(battery)) == (same, hash(same), repr(same))
    assert dataclasses.asdict(battery) == dataclasses.asdict(same)
    assert dataclasses.replace(battery, capacity=20.0) == Battery(
        20.0, same.initial, same.losses, same.leakage
    )


def test_a_replaced_start_and_leakage_are_what_is_sized(typed):
    """The longest night takes 12 h of 11 µW, and a cell that small starts full."""
    node = lcopt.read_scenario(typed())
    battery = dataclasses.replace(node.link.battery, initial=5.0, leakage=0.0)
    sized = lcopt.size(dataclasses.replace(node.link, battery=battery), node.harvest)
    assert_brackets(sized, 12 * 3600 * 11e-6)
    assert sized.solution.link.battery.initial == sized.value


def test_the_battery_of_a_scenario_is_saved_as_its_numbers(typed, tmp_path):
    node = lcopt.read_scenario(typed())
    solution, battery = node.solve(), node.link.battery
    same = Battery(battery.capacity, battery.initial, battery.losses, battery.leakage)
    twin = dataclasses.replace(solution, link=dataclasses.replace(solution.link, battery=same))
    solution.save(tmp_path / "read.lcopt")
    twin.save(tmp_path / "built.lcopt")
    assert lcopt.load(tmp_path / "read.lcopt").link == solution.link
    assert (tmp_path / "read.lcopt").read_bytes() == (tmp_path / "built.lcopt").read_bytes()

"""The checker's formulas, against values that are worked out apart from it."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt import Battery, Channel, Link, Packets, Schedule, rules
from lcopt.check.conic_form import ConicForm
from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.problem import Problem
from lcopt.check.replay import level_sizes, replay
from lcopt.check.rule_set import RuleSet


def unit(battery=None, **fields):
    """A link that sends log2(1 + P) bits a second."""
    channel = Channel([1.0], [1.0])
    return Link(channel, battery or Battery(), bandwidth=1.0, noise_density=1.0, **fields)


def draining(*powers):
    """A schedule that radiates from the battery alone, for a second in each frame."""
    sending = [[0.0, 1.0]] * len(powers)
    return Schedule(sending, np.zeros((len(powers), 2)), [[0, p] for p in powers], np.c_[[*powers]])


def test_the_physics_of_an_idle_frame():
    """F(x) = x − x²/4 peaks at 2 W, and delivers 0.75 W from a draw of 1 W."""
    battery = Battery(9.0, 1.0, lcopt.Resistive(1.0, 2.0), leakage=1e-12)
    link = unit(battery, sleep_power=0.75, circuit_power=3.0, frame_length=[1.0, 2.0, 4.0])
    physics = Problem.of(link, [0.0, 1.75, 5.0]).physics
    assert physics.idle_flow == pytest.approx([-1.0, 0.75, 1.0])
    assert physics.gathered == pytest.approx([0.0, 1.5, 4.0])
    assert physics.leaked == pytest.approx([1e-12, 2e-12, 4e-12], rel=1e-11, abs=0)
    assert physics.energy_scale == 20.0
    assert physics.can_send(1.0).tolist() == [False, False, True]


@pytest.mark.parametrize("seed", range(20))
def test_the_envelope_has_the_best_layer_at_every_power(seed):
    rng = np.random.default_rng(seed)
    gains, odds = np.sort(rng.lognormal(0, 2, 12)), rng.dirichlet(np.full(12, 0.4))
    link = Link(Channel(gains, odds), bandwidth=1.0, noise_density=1.0)
    index, floor = Problem.of(link, [1.0]).physics.envelope
    powers = np.geomspace(1e-6, 1e6, 400)
    worth = odds[::-1].cumsum()[::-1] / (1 / gains + powers[:, None])
    assert index[np.searchsorted(floor, powers) - 1].tolist() == worth.argmax(axis=1).tolist()


def test_a_levels_size_is_what_has_moved_and_one_frames_energy():
    """Half leaks as each frame opens, and the second packet is cut to the room that is left."""
    link = unit(Battery(10.0, 8.0, leakage=math.log(2)), timing="interleaved")
    problem = Problem.of(link, Packets([1.0, 9.0]))
    played = replay(problem.horizon, draining(1.0, 9.5))
    assert played.level == pytest.approx([8.0, 4.0, 0.5])
    moved = [0.0, 4 + 1 + 1, 6 + 2 + 8 + 9.5]
    sizes = level_sizes(problem.physics, played.fields, played.origin)
    assert sizes == pytest.approx(np.add(moved, [8.0, 4.0, 0.5]))


@pytest.mark.parametrize("stored", [4.0, 4e3, 4e6])
@pytest.mark.parametrize(
    "floor",
    [
        lambda x, c: x >= c,
        lambda x, c: cp.sqrt(x) >= c**0.5,
        lambda x, c: [(z := cp.Variable()) <= x, z >= c],
    ],
)
def test_a_floor_is_allowed_the_same_whatever_is_stored(stored, floor):
    """A joule has moved and a frame draws one, so the level's size is 2 J."""
    link, keep = unit(Battery(initial=stored)), {"keep": lambda v: floor(v.level[-1], stored - 1)}
    for excess, holds in ((1.5e-8, True), (6e-8, False)):
        assert lcopt.verify(link, [0.0], draining(1 + excess), constraints=keep).feasible == holds


def test_rules_gather_into_the_tightest_limits():
    given = {
        "low": rules.reserve([1.0, 3.0]),
        "high": rules.reserve(2.0),
        "rate": rules.min_rate(5.0),
        "mean": rules.mean_power(0.5),
        "peak": rules.peak_power([4.0, 9.0]),
        "lower": rules.peak_power(6.0),
    }
    limits = Problem.of(unit(frame_length=[2.0, 6.0]), [1.0, 1.0], given).limits
    assert limits.reserve.tolist() == [2.0, 3.0]
    assert limits.least_bits.tolist() == [10.0, 30.0]
    assert limits.peak_power.tolist() == [4.0, 6.0]
    assert (limits.radiated_budget, limits.drawn_budget) == (4.0, math.inf)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (rules.peak_power, [1.0, 2.0]),
        (rules.reserve, [3.0, 6.0]),
        (rules.min_rate, [2.0, 4.0]),
        (rules.data_arrivals, [4.0, 8.0]),
    ],
)
def test_a_finer_series_gives_each_frame_its_tightest_its_mean_or_its_sum(rule, expected):
    halves = pd.date_range("2026-03-01 00:00", periods=6, freq="30min", tz="UTC")
    limit = pd.Series([9.0, 9.0, 1.0, 3.0, 6.0, 2.0], halves)
    hours = pd.date_range("2026-03-01 02:00", periods=2, freq="1h", tz="Europe/Paris")
    problem = Problem.of(unit(), pd.Series([1.0, 1.0], hours), {"rule": rule(limit)})
    assert problem.rules["rule"] == rule(expected)


def test_the_last_month_of_a_series_lasts_to_its_end():
    days = pd.Series(1.0, pd.date_range("2026-01-01", "2026-03-31", freq="D"))
    for months in (pd.period_range("2026-01", periods=3, freq="M"), days.index[[0, 31, 59]]):
        limit = pd.Series([1.0, 2.0, 3.0], months)
        limit = limit if isinstance(months, pd.PeriodIndex) else limit.asfreq("MS")
        found = Problem.of(unit(), days, {"keep": rules.reserve(limit)}).rules["keep"]
        assert found.limit.tolist() == days.index.month.tolist()


def test_a_series_that_misses_the_harvest_is_refused():
    hours = pd.date_range("2026-03-01", periods=4, freq="1h")
    late = {"peak": rules.peak_power(pd.Series(1.0, hours[1:]))}
    with pytest.raises(lcopt.InputError, match=r"Rule 'peak'.*Extend power"):
        lcopt.solve(unit(), pd.Series(1.0, hours[:3]), constraints=late)


EXPRESSIONS = [
    lambda x: np.array([[1.0, -2.0, 0.5], [0.0, 3.0, -1.0]]) @ x - 4,
    lambda x: cp.cumsum(cp.square(x - 2)) / -3,
    lambda x: cp.norm(x - [1.0, 5.0, 0.0]) + cp.inv_pos(x[0]),
    lambda x: cp.rel_entr(x[0], x[1]) - cp.log(x[2]),
    lambda x: cp.maximum(x, 2.0) - cp.geo_mean(x),
    lambda x: cp.max(x) + cp.abs(x[1] - 1.5) + cp.exp(x[0]) + cp.sum_largest(x, 2),
    lambda x: cp.square(cp.pos(x - 2)) + cp.quad_over_lin(x[0], x[1]),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_a_range_has_the_value_and_holds_the_points_around_it(expression):
    rng, x, centre = np.random.default_rng(0), cp.Variable(3), np.array([1.0, 2.5, 3.0])
    found = Evaluator({x.id: Sized(centre, centre)}, 1e-3)(stated := expression(x))
    x.value = centre
    assert found.value == pytest.approx(stated.value, rel=1e-14)
    reach = np.zeros(stated.shape)
    for _ in range(100):
        x.value = centre * (1 + 1e-3 * rng.choice([-1.0, 1.0], 3))
        reach = np.maximum(reach, abs(stated.value - found.value))
    assert (found.movement <= 4 * reach + 1e-14).all()
    assert (found.movement >= reach / 4).all()


class WildHints:
    """Sizes, tangents and shifts that have nothing to do with the problem."""

    def __init__(self, rng):
        self.rng = rng

    def size(self, node):
        return self.rng.lognormal(0, 1, node.shape)

    def argument(self, atom):
        return self.size(atom.args[0])

    def tangent_at(self, atom):
        centre = [self.rng.normal(1, 2, arg.shape) for arg in atom.args]
        return centre if self.rng.random() < 0.5 else None

    def shift(self, _atom):
        return (self.rng.normal(0, 3), self.rng.lognormal()) if self.rng.random() < 0.5 else None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_whatever_the_hints_the_cones_allow_what_the_rule_does(expression, seed):
    rng, level, x = np.random.default_rng(seed), np.array([1.0, 2.5, 3.0]), cp.Variable(3)
    x.value, sign = level, 1 if expression(x).is_convex() else -1
    edge = {"edge": lambda v: sign * expression(v.level) <= sign * expression(x).value + 1e-5}
    stated = RuleSet.of(Problem.of(unit(timing="interleaved"), [1.0, 1.0], edge))
    origin = rng.uniform(0, 5)
    form = ConicForm(stated, WildHints(rng), origin, {}, 1.0, lambda s: np.ones(s.excess.shape) > 0)
    there = cp.Problem(
        cp.Minimize(0), [*form.cones.values(), stated.fields.level == level - origin]
    )
    there.solve(solver="CLARABEL")
    assert there.status == cp.OPTIMAL


def test_a_draw_past_the_peak_is_named_and_no_own_rules_bound_covers_it():
    link = unit(Battery(9.0, 9.0, lcopt.Resistive(1.0, 2.0)))
    past = Schedule([[0.0, 1.0]], [[0.0, 0.0]], [[0.0, 3.0]], [[0.75]])
    report = lcopt.verify(link, [0.0], past, objective=lambda v: cp.sum(v.drawn))
    assert (report.feasible, report.certified, report.upper_bound) == (True, False, math.inf)
    assert "past the peak" in report.reason
    assert lcopt.verify(link, [0.0], past).upper_bound == pytest.approx(1.0)

"""`verify` on schedules made by hand, and on the same schedules broken on purpose."""

import dataclasses
import math

import numpy as np
import pytest

import lcopt
from lcopt.check.claims import proven_gap
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import round_schedule
from tests.instances import REFERENCES, random_instance

# s = (4, 1) W, q = (1, 1/2), and F(x) = x − x²/100.
LSC = lcopt.Link(
    channel=lcopt.Channel([0.25, 1.0], [0.5, 0.5]),
    battery=lcopt.Battery(capacity=6.0, losses=lcopt.Resistive(1.0, 10.0)),
    circuit_power=1.0,
    frame_length=2.0,
    bandwidth=1.0,
    noise_density=1.0,
)
HARVEST = [10.0, 0.0]


def by_hand(**changes):
    """Frame 0 idles, fills the battery and radiates 9 W; frame 1 draws 5 J in one second."""
    fields = {
        "duration": np.array([[1.0, 1.0], [1.0, 1.0]]),
        "charge": np.array([[10.0, 0.0], [0.0, 0.0]]),
        "discharge": np.array([[0.0, 0.0], [0.0, 5.0]]),
        "layer_power": np.array([[6.0, 3.0], [0.0, 3.0]]),
    }
    for name, (place, value) in changes.items():
        fields[name][place] = value
    return lcopt.Schedule(**fields)


def test_the_replay_matches_arithmetic_by_hand():
    report = lcopt.verify(LSC, HARVEST, by_hand())
    assert report.feasible
    assert report.bits == pytest.approx(math.log2(1 + 6 / 7) + 0.5 * 2 + 0.5 * 2)
    assert report.schedule.level == pytest.approx([0, 6, 1])
    assert report.upper_bound == pytest.approx(lcopt.solve(LSC, HARVEST, "cvxpy").bits, rel=2e-6)
    assert report.gap == pytest.approx(1 - report.bits / report.upper_bound)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"duration": ((1, 0), 1.5)}, ("frame_length", 1, None, 0.5, "s")),
        ({"duration": ((1, 0), 0.25)}, ("frame_length", 1, None, 0.75, "s")),
        ({"duration": (0, [2.0, -0.5])}, ("negative_duration", 0, 1, 0.5, "s")),
        ({"charge": ((1, 1), -2.0)}, ("negative_charge", 1, 1, 2.0, "J")),
        ({"discharge": ((0, 1), -2.0)}, ("negative_discharge", 0, 1, 2.0, "J")),
        ({"layer_power": ((1, 0), -1.0)}, ("negative_power", 1, 1, 1.0, "J")),
        ({"charge": ((0, 0), 13.0)}, ("charge_above_harvest", 0, 0, 3.0, "J")),
        ({"discharge": ((1, 0), 0.5)}, ("idle_discharge", 1, 0, 0.5, "J")),
        ({"layer_power": ((1, 1), 4.0)}, ("power_balance", 1, 1, 0.25, "J")),
        ({"charge": ((0, 1), 2.0)}, ("power_balance", 0, 1, 2.0, "J")),
        ({"discharge": ((1, 1), 8.0)}, ("empty_battery", 1, 1, 2.0, "J")),
        (
            {"discharge": ((1, 1), 0.0), "layer_power": ((1, 1), 0.0)},
            ("power_balance", 1, 1, 1.0, "J"),
        ),
    ],
)
def test_each_broken_constraint_is_named_with_its_place_and_size(changes, expected):
    report = lcopt.verify(LSC, HARVEST, by_hand(**changes), prices=[0.1, 0.1])
    assert not report.feasible
    assert [dataclasses.astuple(v) for v in report.violations] == [pytest.approx(expected)]
    assert f"frame {expected[1]}" in repr(report)


def test_only_interleaved_timing_lets_the_level_peak_inside_a_frame():
    burst = lcopt.Schedule([[1.0, 1.0]], [[10.0, 0.0]], [[0.0, 9.0]], [[0.0, 17.0]])
    assert lcopt.verify(dataclasses.replace(LSC, timing="interleaved"), [10.0], burst).feasible
    (violation,) = lcopt.verify(LSC, [10.0], burst).violations
    assert (violation.constraint, violation.size) == ("empty_battery", pytest.approx(3.0))


def test_small_deficits_add_up():
    link, frames = lcopt.Link(lcopt.Channel([1], [1])), 100
    on, ones = np.tile([0.0, 1.0], (frames, 1)), np.ones(frames)
    schedule = lcopt.Schedule(on, 0 * on, 0.9e-9 * on, ones[:, None])
    assert lcopt.verify(link, ones, schedule, prices=ones).violations[0].frame == 11


def test_a_given_level_is_not_trusted():
    claimed = dataclasses.replace(by_hand(discharge=((1, 1), 8.0)), level=[0, 9, 1])
    assert lcopt.verify(LSC, HARVEST, claimed).schedule.level == pytest.approx([0, 6, -2])


def test_bad_prices_are_refused():
    with pytest.raises(lcopt.InputError, match="prices has shape"):
        lcopt.verify(LSC, HARVEST, by_hand(), prices=[1.0])
    with pytest.raises(lcopt.InputError, match="prices go down to -1"):
        lcopt.verify(LSC, HARVEST, by_hand(), prices=[1.0, -1.0])


def test_a_bound_below_the_objective_proves_nothing():
    assert proven_gap(1.001, 1.0) == math.inf
    assert proven_gap(1 + 1e-15, 1.0) == 0
    assert proven_gap(1.0, math.inf) == math.inf


@pytest.mark.parametrize("name", list(REFERENCES)[::3])
def test_any_prices_give_a_valid_bound(name):
    case, rng = REFERENCES[name], np.random.default_rng(0)
    best = lcopt.solve(case.link, case.harvest, "fast")
    for spread in (1e-4, 1e-2, 1, 5):
        prices = best.prices * rng.lognormal(0, spread, best.prices.shape)
        prices *= rng.random(prices.shape) > spread / 20
        report = lcopt.verify(case.link, case.harvest, best.schedule, prices)
        assert report.upper_bound >= case.lower * (1 - 1e-12)


@pytest.mark.parametrize("seed", range(60))
def test_rounding_makes_any_point_feasible(seed):
    link, harvest = random_instance(seed, any_losses=seed % 2)
    rng, shape = np.random.default_rng(seed), (harvest.size, link.phases - 1)
    duration = link.frame_length * rng.normal(0.2, 0.3, shape) * 10.0 ** rng.choice([0, -14], shape)
    change = link.frame_length * harvest.mean() * rng.normal(0, 1, shape)
    schedule = round_schedule(Instance.of(link, harvest), duration, change)
    assert lcopt.verify(link, harvest, schedule, np.ones(harvest.size)).violations == ()

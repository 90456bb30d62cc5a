"""Each ready-made rule and objective against a formula, where it binds, in µJ and in J.

The radio has one state, 1 Hz and frames of 1 s. Powers are multiples of `unit`, which is also
the noise, so that p units sent for a whole frame give log2(1 + p) bits.
"""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lcopt
from lcopt import objectives, rules


def bits(*powers):
    return float(np.log2(1 + np.array(powers)).sum())


@pytest.fixture(
    params=[
        (1e-6, "lsc", "sequential"),
        (1.0, "ltm", "sequential"),
        (1e-6, "ltm", "interleaved"),
        (1.0, "lsc", "interleaved"),
    ],
    ids=str,
)
def radio(request):
    unit, strategy, timing = request.param

    def solve(harvest, rule=None, *, initial=0.0, capacity=math.inf, channel=None, **options):
        link = lcopt.Link(
            channel or lcopt.Channel([1.0], [1.0]),
            lcopt.Battery(capacity * unit, initial * unit),
            strategy=strategy,
            timing=timing,
            bandwidth=1.0,
            noise_density=unit,
        )
        constraints = {"rule": pickle.loads(pickle.dumps(rule))} if rule else {}
        if "objective" in options:
            options["objective"] = pickle.loads(pickle.dumps(options["objective"]))
        harvest = unit * np.array(harvest, dtype=float)
        solution = lcopt.solve(link, harvest, "cvxpy", constraints=constraints, **options)
        assert solution.certified
        assert lcopt.verify(
            solution.link, harvest, solution.schedule, np.ones(harvest.size)
        ).feasible
        return solution

    solve.unit, solve.strategy = unit, strategy
    return solve


def near(value, rel=1e-6):
    return pytest.approx(value, rel=rel, abs=0)


def test_final_reserve(radio):
    solution = radio([8, 0], rules.final_reserve(2 * radio.unit))
    assert solution.bits == near(bits(3, 3))
    assert solution.schedule.level[-1] == near(2 * radio.unit, 1e-7)
    assert solution.duals["rule"] == near(1 / (4 * math.log(2) * radio.unit), 1e-4)
    assert solution.rule_cost == near(bits(4, 4) - bits(3, 3), 1e-4)


def test_reserve(radio):
    solution = radio([0, 9], rules.reserve(radio.unit), initial=4)
    assert solution.bits == near(bits(3, 9))
    assert radio([0, 9], rules.reserve([2 * radio.unit, 0]), initial=4).bits == near(bits(2, 11))


def test_cyclic(radio):
    assert radio([0, 6], rules.cyclic(), initial=1).bits == near(bits(1, 5))


@pytest.mark.parametrize(
    ("capacity", "start", "free"),
    [(2, 2, bits(2, 6)), (50, 3, bits(28, 28)), (math.inf, 3, math.inf)],
)
def test_cyclic_with_a_free_start(radio, capacity, start, free):
    solution = radio([0, 6], rules.cyclic(), capacity=capacity, free_start=True)
    assert solution.bits == near(bits(start, 6 - start))
    assert solution.link.battery.initial == solution.schedule.level[0]
    assert solution.link.battery.initial == near(start * radio.unit, 1e-3)
    assert solution.rule_cost == near(free - solution.bits, 1e-4)


def test_peak_power(radio):
    solution = radio([1, 9, 0], rules.peak_power(3 * radio.unit))
    assert solution.bits == near(bits(1, 3, 3))
    assert solution.schedule.layer_power.max() <= 3 * radio.unit * (1 + 1e-7)


def test_mean_power(radio):
    assert radio([1, 9, 0], rules.mean_power(2 * radio.unit)).bits == near(bits(1, 2.5, 2.5))


def test_charge_limit(radio):
    solution = radio([8, 0], rules.charge_limit(radio.unit))
    assert solution.bits == near(bits(7, 1))


def test_discharge_limit(radio):
    solution = radio([8, 0, 0], rules.discharge_limit(radio.unit))
    assert solution.bits == near(bits(6, 1, 1))
    assert solution.schedule.discharge.max() <= radio.unit * (1 + 1e-7)


@pytest.mark.parametrize("fraction", [0.25, 1e-5])
def test_duty_cycle(radio, fraction):
    assert radio([2, 2], rules.duty_cycle(fraction)).bits == near(2 * fraction * bits(2 / fraction))


def test_duty_cycle_over_a_window(radio):
    # The dark frame lends its time to the next; the last window has one frame.
    solution = radio([0, 2, 3], rules.duty_cycle(0.25, window=2))
    assert solution.bits == near(0.5 * bits(4) + 0.25 * bits(12))
    assert solution.duals["rule"].shape == (2,)


def test_min_rate(radio):
    assert radio([4, 0], rules.min_rate([0, 2])).bits == near(bits(1, 3))
    assert radio([7, 0, 0], rules.min_rate([0, 0, 2], window=2)).bits == near(bits(2, 2, 3))


def test_base_layer(radio):
    # The weak state has the noise 1 and the strong one 0.01; the free optimum ignores the weak.
    solution = radio([3], rules.base_layer(1.0), channel=lcopt.Channel([1, 100], [0.1, 0.9]))
    if radio.strategy == "lsc":  # log2((1 + 3)/(1 + P)) = 1 leaves P = 1 to the strong layer.
        expected = 1 + 0.9 * bits(100)
    else:

        def loss(time):
            left = 3 - time * (2 ** (1 / time) - 1)
            return -1 - 0.9 * (1 - time) * bits(100 * left / (1 - time))

        expected = -minimize_scalar(loss, bounds=(0.3, 1), options={"xatol": 1e-10}).fun
        if solution.link.timing == "sequential":
            expected = _sequential_base_layer()
    assert solution.bits == near(expected)
    assert solution.rule_cost > 0.1


def _sequential_base_layer():
    """The weak layer goes first, after the idling that its power needs."""

    def loss(time):
        energy = time * (2 ** (1 / time) - 1)
        rest = 1 - max(time, energy / 3)
        return -1 - 0.9 * rest * bits(100 * (3 - energy) / rest)

    return -min(loss(0.5), minimize_scalar(loss, bounds=(0.3, 0.99), options={"xatol": 1e-10}).fun)


def test_data_arrivals(radio):
    assert radio([8, 0], rules.data_arrivals([1, 9])).bits == near(bits(1, 7))
    starved = radio([8, 0], rules.data_arrivals([0.5, 0.25]))
    assert starved.bits == near(0.75)
    assert starved.duals["rule"][-1] == near(1.0, 1e-4)


def test_data_deadlines(radio):
    # The 4 bits of frame 0 are due after frame 1, which takes 6 of the 7 units.
    solution = radio([7, 0, 0], rules.data_arrivals([4, 0, 9], deadline=1))
    assert solution.bits == near(bits(3, 3, 1))
    assert [dual.shape for dual in solution.duals["rule"]] == [(3,), (3,)]


def test_battery_throughput(radio):
    assert radio([8, 0, 0], rules.battery_throughput(2 * radio.unit)).bits == near(bits(6, 1, 1))


def test_max_min_fairness(radio):
    solution = radio([2, 0, 9], objective=objectives.max_min_fairness())
    assert solution.objective == near(bits(1))
    assert solution.rule_cost is None


def test_proportional_fairness(radio):
    # Frame 1 may send for a tenth of its time, so it is worth less than an even share.
    def loss(energy):
        return -math.sqrt(bits(8 - energy) * 0.1 * bits(energy / 0.1))

    best = minimize_scalar(loss, bounds=(0, 8), options={"xatol": 1e-10})
    solution = radio(
        [8, 0], rules.duty_cycle([1, 0.1]), objective=objectives.proportional_fairness()
    )
    assert solution.objective == near(-best.fun)
    assert solution.rule_cost == near(bits(4) + best.fun, 1e-4)


@pytest.mark.parametrize(
    "objective", [objectives.proportional_fairness, objectives.max_min_fairness]
)
def test_fairness_is_zero_when_a_frame_has_no_energy(radio, objective):
    solution = radio([0, 3], objective=objective())
    assert solution.objective == 0
    assert "frame 0 has no energy" in solution.reason


def test_weighted_bits(radio):
    solution = radio([7, 0], objective=objectives.weighted_bits([1, 2]))
    assert solution.objective == near(bits(2) + 2 * bits(5))
    assert solution.bits == near(bits(2, 5), 1e-4)


def test_bits_less_wear(radio):
    # At this cost the margins 1/(1 + 7) and 1/(1 + 1) differ by just the wear.
    cost = (1 / 2 - 1 / 8) / math.log(2)
    solution = radio([8, 0], objective=objectives.bits_less_wear(cost / radio.unit))
    assert solution.objective == near(bits(7, 1) - cost)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules.final_reserve(-1), "energy is -1 J"),
        (lambda: rules.peak_power([1, math.nan]), r"power\[1\]"),
        (lambda: rules.peak_power("1 W"), "plain number in W"),
        (lambda: rules.duty_cycle(10), "at most 1"),
        (lambda: rules.min_rate(1, window=0), "window"),
        (lambda: rules.data_arrivals(1, deadline=0.5), "deadline"),
        (lambda: objectives.weighted_bits([[1]]), "weights"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(lcopt.InputError, match=message):
        make()

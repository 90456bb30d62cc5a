"""The printed algorithms are optimal where they should be, and fail where the manual says."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lcopt
from lcopt import paper
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.closed_form.hull import Conditions
from lcopt.methods.closed_form.short_horizon import OneFrame
from tests.instances import REFERENCES, paper_link, random_instance

ALGORITHMS = {
    paper.theorem_2: ("ltm", 1),
    paper.algorithm_1: ("ltm", 1),
    paper.algorithm_2: ("ltm", 2),
    paper.theorem_4: ("lsc", 1),
    paper.theorem_5: ("lsc", 1),
    paper.lemma_7: ("lsc", 7),
    paper.algorithm_3: ("lsc", 2),
}
IDEAL = (paper.theorem_2, paper.theorem_4, paper.lemma_7)


def instance_for(algorithm, seed, **battery):
    strategy, frames = ALGORITHMS[algorithm]
    link, harvest = random_instance(seed, strategy=strategy, timing="sequential")
    if algorithm in IDEAL:
        link, battery = replace(link, circuit_power=0), {**battery, "losses": lcopt.Lossless()}
    return replace(link, battery=replace(link.battery, **battery)), np.resize(harvest, frames)


def judge(algorithm, link, harvest, method="closed-form"):
    prices = lcopt.solve(link, harvest, method).prices
    return lcopt.verify(link, harvest, algorithm(link, harvest), prices)


def named(name):
    return REFERENCES[name].link, REFERENCES[name].harvest


@pytest.mark.parametrize(
    ("algorithm", "battery"),
    [
        (paper.theorem_2, {}),
        (paper.theorem_4, {}),
        (paper.lemma_7, {}),
        (paper.theorem_5, {"losses": lcopt.Lossless(), "capacity": math.inf}),
        (paper.algorithm_2, {"capacity": math.inf}),
    ],
)
def test_optimal_where_the_result_holds(algorithm, battery):
    for seed in range(200):
        method = "cvxpy" if seed < 20 else "closed-form"
        report = judge(algorithm, *instance_for(algorithm, seed, **battery), method)
        assert report.feasible, seed
        assert report.gap <= (1e-6 if method == "cvxpy" else 1e-9), seed


def test_algorithm_1_is_optimal_for_two_states_and_no_capacity_limit():
    for seed in range(200):
        link, harvest = instance_for(paper.algorithm_1, seed, capacity=math.inf)
        gain = link.channel.mean_gain
        link = replace(link, channel=lcopt.Channel([0.03 * gain, 3 * gain], [0.7, 0.3]))
        report = judge(paper.algorithm_1, link, harvest)
        assert report.feasible, seed
        assert report.gap <= 1e-9, seed


def test_algorithm_3_is_optimal_without_losses_or_limit_wherever_it_has_a_case():
    ideal = {"losses": lcopt.Lossless(), "capacity": math.inf}
    cases = [instance_for(paper.algorithm_3, seed, **ideal) for seed in range(200)]
    assert lcopt.assert_optimal(paper.algorithm_3, cases, tolerance=1e-9).counts["optimal"] > 100


@pytest.mark.parametrize("algorithm", [paper.algorithm_1, paper.theorem_5, paper.algorithm_3])
def test_feasible_on_any_battery(algorithm):
    cases = [instance_for(algorithm, seed) for seed in range(200)]
    counts = lcopt.cross_validate(algorithm, cases, shrink=False).counts
    assert counts["infeasible"] == counts["crashed"] == 0
    assert min(counts["optimal"], counts["short"]) > 0


def test_layer_caps_are_where_the_marginal_rates_cross():
    for seed in range(200):
        link, _ = random_instance(seed, strategy="lsc")
        envelope = strategy_of(link).envelope
        assert paper.active_layers(link) == envelope.index[::-1].tolist()
        assert paper.layer_caps(link) == pytest.approx((envelope.ceiling - envelope.floor)[::-1])


def test_one_frame_needs_at_most_two_layers():
    for seed in range(500):
        link, harvest = instance_for(paper.algorithm_1, seed)
        solution = lcopt.solve(link, harvest, "closed-form")
        assert np.count_nonzero(solution.schedule.duration[0, 1:]) <= 2, seed


@pytest.mark.parametrize(
    ("algorithm", "name", "printed", "optimum"),
    [
        (paper.algorithm_1, "burst-power-small-battery-ltm", 271_007, 588_457),
        (paper.theorem_5, "burst-power-resistance", 1_176_443, 1_183_948),
        (paper.theorem_5, "burst-power-small-battery", 276_973, 603_385),
    ],
)
def test_the_burst_power_is_not_always_best(algorithm, name, printed, optimum):
    report = judge(algorithm, *named(name))
    assert report.feasible
    assert (round(report.bits), round(report.upper_bound)) == (printed, optimum)


@pytest.mark.parametrize(
    ("name", "one_layer", "optimum"),
    [("two-layers-and-idle", 660_352, 661_073), ("two-layers-and-idle-wide", 2_629_423, 2_681_788)],
)
def test_a_frame_with_idle_time_can_need_two_layers(name, one_layer, optimum):
    solution = lcopt.solve(*named(name), "closed-form")
    assert solution.schedule.duration[0, 0] > 0
    assert np.count_nonzero(solution.schedule.duration[0, 1:]) == 2
    assert round(solution.bits) == optimum
    assert round(lcopt.baselines.fixed_rate(*named(name)).bits) == one_layer
    assert judge(paper.algorithm_1, *named(name)).bits < one_layer


def test_algorithm_1_can_pick_the_wrong_pair():
    channel = lcopt.Channel([0.03, 20, 100], [0.85, 0.03, 0.12])
    link = lcopt.Link(channel, strategy="ltm")
    assert judge(paper.algorithm_1, link, [0.06]).bits == pytest.approx(0.12e6 * math.log2(6001))
    assert judge(paper.theorem_2, link, [0.06]).bits == pytest.approx(0.15e6 * math.log2(1201))


def test_theorem_5_is_silent_if_the_battery_alone_cannot_power_the_circuit():
    link = paper_link(battery=lcopt.Battery(losses=lcopt.Resistive(60, 1.5)))
    report = judge(paper.theorem_5, link, [0.01])
    assert report.bits == 0
    assert report.upper_bound > 1e6


def test_algorithm_3_does_not_carry_between_bursts():
    link, harvest = named("carry-between-bursts")
    empty = replace(link, battery=replace(link.battery, initial=0))
    apart = lcopt.solve(link, harvest[:1]).bits + lcopt.solve(empty, harvest[1:]).bits
    report = judge(paper.algorithm_3, link, harvest)
    assert report.feasible
    assert report.bits <= apart
    assert (round(apart), round(report.upper_bound)) == (1_631_349, 1_739_733)


def test_algorithm_3_has_no_case_that_shares_the_initial_energy():
    link, harvest = named("share-initial-energy")
    with pytest.raises(lcopt.UnsupportedError, match="frame 1 should discharge"):
        paper.algorithm_3(link, harvest)
    assert lcopt.solve(link, harvest).schedule.level == pytest.approx([0.04, 0.02, 0], abs=1e-8)


def test_algorithm_2_carries_least_and_overfills_inside_a_frame():
    link, harvest = named("peak-inside-frame")
    report = judge(paper.algorithm_2, link, harvest)
    assert not report.feasible
    assert (round(report.bits), round(report.upper_bound)) == (2_536_639, 2_290_548)
    unlimited = replace(link, battery=replace(link.battery, capacity=math.inf))
    assert judge(paper.algorithm_2, unlimited, harvest).schedule.level[1] < link.battery.capacity
    assert lcopt.verify(unlimited, harvest, report.schedule).feasible


def test_algorithm_2_has_no_case_for_a_frame_that_must_save():
    with pytest.raises(lcopt.UnsupportedError, match="energy in store"):
        paper.algorithm_2(paper_link(strategy="ltm", battery=lcopt.Battery(0.01)), [0.1, 0.0])


def test_a_frame_that_saves_can_need_three_layers():
    link, (early, late) = named("three-layers")
    full = link.battery.capacity
    last = OneFrame(Conditions.of(link, late), 1.0, full, False)

    def with_layers(kept):
        gains, decoded = link.channel.gains[kept], link.channel.decode_probabilities[kept]
        channel = lcopt.Channel([0, *gains], -np.diff([1, *decoded, 0]).round(12))
        first = OneFrame(Conditions.of(replace(link, channel=channel), early), 1.0, full, False)
        return -minimize_scalar(
            lambda carry: -first.best_use(full, carry).bits - last.best_use(carry, 0.0).bits,
            bounds=(0, full),
            options={"xatol": 1e-14},
        ).fun

    two = max(with_layers(list(pair)) for pair in itertools.combinations(range(3), 2))
    report = judge(paper.algorithm_2, link, [early, late])
    assert report.bits < two
    assert (round(two), round(report.upper_bound)) == (4_570_569, 4_573_130)


def test_theorem_2_is_bound_to_its_layer_order():
    assert judge(paper.theorem_2, *named("layer-order-sequential")).gap <= 1e-9
    report = judge(paper.theorem_2, *named("layer-order-interleaved"))
    assert (round(report.bits), round(report.upper_bound)) == (2_690_600, 2_754_116)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_other_instances_have_no_case(algorithm):
    link, harvest = instance_for(algorithm, 0)
    with pytest.raises(lcopt.UnsupportedError, match="has no case"):
        algorithm(replace(link, strategy="ltm" if link.strategy == "lsc" else "lsc"), harvest)
    if algorithm is not paper.lemma_7:
        with pytest.raises(lcopt.UnsupportedError, match="K = 3"):
            algorithm(link, [0.1] * 3)
    if algorithm in IDEAL:
        with pytest.raises(lcopt.UnsupportedError, match="no circuit power"):
            algorithm(replace(link, circuit_power=0.01), harvest)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_channel_in_outage_gives_no_bits(algorithm):
    link, harvest = instance_for(algorithm, 0, capacity=math.inf, initial=0)
    report = judge(algorithm, replace(link, channel=lcopt.Channel([0.0], [1.0])), harvest)
    assert report.feasible
    assert report.bits == 0

"""The paper's three policies in expectation."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from lcopt.policies import Greedy, MeanValue, Optimal
from tests.instances import paper_link, random_instance

LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1], [1 / 3, 1 / 3, 1 / 3])
BEND = 5 / 1.5**2


def test_the_reference_table():
    link = paper_link()
    optimal = Optimal(link, LAW, frames=50)
    rates = [
        lcopt.expected_bits(link, policy, LAW, 50) / 50
        for policy in (optimal, MeanValue(link, LAW), Greedy(link))
    ]
    assert optimal.expected_bits / 50 == pytest.approx(3_830_840, rel=1e-5)
    assert rates[0] == pytest.approx(3_830_840, rel=1e-6)
    assert rates[1] == pytest.approx(3_806_000, abs=200)
    assert rates[2] == pytest.approx(3_327_292, rel=1e-6)


def exhaustive(timing, capacity, powers, frames):
    """Try every on-time and end level on fine grids, at every node of the harvest's tree."""
    levels, on = np.linspace(0, capacity, 81), np.linspace(0, 1, 1001)[1:]
    start, end = levels[:, None, None], levels[None, :, None]

    def best_bits(power):
        peak = start + (1 - on) * (power - BEND * power**2)
        peak = np.minimum(peak, capacity) if timing == "sequential" else peak
        flow = (end - peak) / on
        with np.errstate(invalid="ignore"):
            charge = (1 - np.sqrt(1 - 4 * BEND * flow)) / (2 * BEND)
        draw = np.minimum(-flow, 1 / (2 * BEND))
        radiated = power - 0.01 + np.where(flow > 0, -charge, draw - BEND * draw**2)
        bits = np.where(radiated >= 0, on * 1e6 * np.log2(1 + abs(radiated) / 1e-3), -np.inf)
        idle = np.where(end <= start + power - BEND * power**2, 0.0, -np.inf)
        return np.maximum(bits.max(axis=2), idle[..., 0])

    tables = [best_bits(power) for power in powers]

    def node(level, left):
        if left == 1:
            return np.mean([table[level].max() for table in tables])
        later = np.array([node(end, left - 1) for end in range(levels.size)])
        return np.mean([(table[level] + later).max() for table in tables])

    return node(0, frames)


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
def test_optimal_matches_an_exhaustive_search(timing):
    battery = lcopt.Battery(0.004, losses=lcopt.Resistive(5.0, 1.5))  # It fills inside a frame.
    link = paper_link(channel=lcopt.Channel([1.0], [1.0]), battery=battery, timing=timing)
    law = lcopt.HarvestDistribution([0.002, 0.014])
    policy, searched = Optimal(link, law, 3), exhaustive(timing, 0.004, law.values, 3)
    leaves = [lcopt.simulate(link, policy, h).bits for h in itertools.product(law.values, repeat=3)]
    assert searched <= policy.upper_bound
    assert np.mean(leaves) == pytest.approx(searched, rel=3e-4)
    assert np.mean(leaves) == pytest.approx(lcopt.expected_bits(link, policy, law, 3), rel=1e-12)


def tree_optimum(link, values, first, transitions, frames):
    """The best causal LTM policy as one convex program over the tree, in 10 mW, 10 mJ and Mbit."""
    noise, decoded = 0.1 / link.channel.layer_gains, link.channel.decode_probabilities
    capacity, bend, rules = 100 * link.battery.capacity, BEND / 100, []

    def node(level, state, left):
        power = 100 * values[state]
        time, bits = cp.Variable(link.phases, nonneg=True), 0
        rules.append(cp.sum(time) == 1)
        for phase in range(link.phases):
            t, after = time[phase], cp.Variable()
            if phase == 0:
                change = t * (power - bend * power**2)
            else:
                sent, drawn, radiated = (cp.Variable(nonneg=True) for _ in range(3))
                change = sent - bend * cp.quad_over_lin(sent, t) - drawn
                supply = t * (power - 1) - sent + drawn - bend * cp.quad_over_lin(drawn, t)
                rules.extend([radiated <= supply, sent <= t * power])
                rate = -cp.rel_entr(t, t + radiated / noise[phase - 1]) / math.log(2)
                bits += decoded[phase - 1] * rate
            rules.append(after <= level + change)
            if link.timing == "sequential" or phase == link.phases - 1:
                rules.extend([after >= 0] + [after <= capacity] * math.isfinite(capacity))
            level = after
        if left > 1:
            bits += sum(p * node(level, s, left - 1) for s, p in enumerate(transitions[state]))
        return bits

    total = sum(p * node(0, state, frames) for state, p in enumerate(first))
    return 1e6 * cp.Problem(cp.Maximize(total), rules).solve(solver="CLARABEL")


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
@pytest.mark.parametrize("capacity", [0.003, 0.03, math.inf])
def test_optimal_matches_a_convex_program_over_the_tree(timing, capacity):
    link = paper_link(
        channel=lcopt.Channel([0.15, 2.0], [0.45, 0.55]),
        battery=lcopt.Battery(capacity, losses=lcopt.Resistive(5.0, 1.5)),
        strategy="ltm",
        timing=timing,
    )
    values, transitions = [0.006, 0.09], [[0.8, 0.2], [0.4, 0.6]]
    policy = Optimal(link, lcopt.MarkovHarvest(values, transitions), 3, tolerance=1e-7)
    best = tree_optimum(link, values, [2 / 3, 1 / 3], transitions, 3)
    assert policy.expected_bits == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_optimal_keeps_its_bounds_and_beats_the_others(seed):
    link, harvest = random_instance(seed, most_frames=8, any_losses=bool(seed % 2))
    law, frames = lcopt.HarvestDistribution.fit(harvest, states=2), len(harvest)
    optimal = Optimal(link, law, frames)
    earned, *others = (  # At most 2^8 levels, so these are exact.
        lcopt.expected_bits(link, policy, law, frames)
        for policy in (optimal, MeanValue(link, law), Greedy(link))
    )
    assert optimal.grid_error <= 1e-5
    assert optimal.expected_bits * (1 - 1e-9) <= earned <= optimal.upper_bound * (1 + 1e-9)
    assert max(others) <= optimal.upper_bound * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(30, 45))
def test_with_no_uncertainty_optimal_is_the_offline_optimum(seed):
    link, harvest = random_instance(seed, most_frames=8, any_losses=bool(seed % 2))
    certain = lcopt.MarkovHarvest(harvest[:, None], np.ones((len(harvest), 1, 1)))
    run = lcopt.simulate(link, Optimal(link, certain, len(harvest)), harvest)
    assert run.bits == pytest.approx(lcopt.solve(link, harvest).bits, rel=1e-5)


def test_the_stated_grid_error_covers_a_finer_grid():
    link = paper_link(battery=lcopt.Battery(losses=lcopt.Resistive(5.0, 1.5)))
    coarse, fine = (Optimal(link, LAW, 12, tolerance=t) for t in (1e-3, 1e-6))
    assert coarse.expected_bits < fine.expected_bits < fine.upper_bound < coarse.upper_bound
    assert coarse.grid_error <= 1e-3


def test_a_harvest_outside_the_law_is_still_spent_with_care():
    link, harvest = paper_link(battery=lcopt.Battery()), [1.0, 0.0, 0.02, 0.0]
    bits = lcopt.simulate(link, Optimal(link, LAW, 4), harvest).bits
    assert 1.2 * lcopt.simulate(link, Greedy(link), harvest).bits < bits


@pytest.mark.parametrize("capacity", [math.inf, 30.0])
@pytest.mark.parametrize("windfall", [1.0, 20.0])
def test_a_windfall_far_above_the_law_is_spread_over_the_frames(capacity, windfall):
    link, harvest = paper_link(battery=lcopt.Battery(capacity)), [windfall, 0.05, 0.05, 0.05]
    run = lcopt.simulate(link, Optimal(link, lcopt.HarvestDistribution([0.05]), 4), harvest)
    even = lcopt.solve(link, [np.mean(harvest)]).bits
    assert run.bits == pytest.approx(4 * even, rel=3e-3)


def test_the_fraction_of_mean_value_is_the_imagined_harvest():
    link = paper_link(battery=lcopt.Battery(losses=lcopt.Resistive(5.0, 1.5)))
    for fraction in (0.5, 1.0):
        kept = lcopt.simulate(link, MeanValue(link, LAW, fraction), [0.1]).schedule.level[1]
        best = lcopt.solve(link, [0.1, fraction * 0.05], "closed-form").schedule.level[1]
        assert kept == pytest.approx(best, rel=5e-3)
    assert MeanValue(link, LAW).fraction == 0.5


def test_optimal_refuses_what_it_did_not_plan_for():
    link = paper_link()
    policy = Optimal(link, LAW, 2)
    with pytest.raises(lcopt.InputError, match="frames is 2, but the harvest is longer"):
        lcopt.simulate(link, policy, [0.1] * 3)
    with pytest.raises(lcopt.InputError, match="frame_length=60"):
        lcopt.simulate(link, policy, lcopt.Trace([0.1, 0.1], 60.0))
    with pytest.raises(lcopt.InputError, match="tolerance is 0"):
        Optimal(link, LAW, 2, tolerance=0)
    with pytest.raises(lcopt.InputError, match="law must be"):
        Optimal(link, [0.0, 0.1], 2)

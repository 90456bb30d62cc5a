"""Policies under limits, leakage, a load and packets, against optima found in other ways."""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt import rules
from lcopt.online.catalogue import POLICY_NAMES, build_policy
from lcopt.policies import Greedy, MeanValue, Optimal, RecedingHorizon, Stationary
from tests.instances import NODES, paper_link, random_node
from tests.online.regulated import DEMAND, LIMITS, NODE, halves, year

FEASIBLE = [name for name, case in NODES.items() if case.bits is not None]


def values_of(harvest):
    return harvest.energy if isinstance(harvest, lcopt.Packets) else np.asarray(harvest, float)


def certain(harvest):
    """The law under which `harvest` is the only one."""
    values = values_of(harvest)
    law = lcopt.MarkovHarvest(values[:, None], np.ones((values.size, 1, 1)))
    return lcopt.RandomPackets(law) if isinstance(harvest, lcopt.Packets) else law


def random_limits(seed, link, harvest):
    """Any mix of the limits that always hold, sized so that they bind."""
    rng, length = np.random.default_rng([seed, 7]), np.mean(link.frame_length)
    power = values_of(harvest).mean() / (length if isinstance(harvest, lcopt.Packets) else 1)
    limits = {
        "peak_power": (power + link.circuit_power) * link.amplifier_efficiency,
        "charge_limit": power,
        "discharge_limit": 2 * (power + link.circuit_power),
        "duty_cycle": 0.5,
        "reserve": 0.3 * min(link.battery.capacity, link.battery.initial or power * length),
    }
    return {
        name: getattr(rules, name)(limit * rng.uniform(0.1, 2))
        for name, limit in limits.items()
        if rng.random() < 0.5
    }


@pytest.mark.parametrize("name", FEASIBLE[::3])
def test_with_no_uncertainty_optimal_meets_the_reference(name):
    _, link, harvest, limits, bits, _ = NODES[name]
    policy = Optimal(link, certain(harvest), len(harvest), constraints=limits)
    run = lcopt.simulate(link, policy, harvest, limits)
    assert run.short_frames.size == 0
    assert bits * (1 - 1.1e-5) <= run.bits <= bits * (1 + 1e-8)
    assert policy.expected_value <= bits * (1 + 1e-8) <= policy.upper_bound * (1 + 1e-7)


@pytest.mark.parametrize("name", [name for name in NODES if name not in FEASIBLE])
def test_a_silent_node_fails_in_the_reference_frame(name):
    _, link, harvest, _, _, frame = NODES[name]
    assert lcopt.simulate(link, lambda seen: seen.transmit(0), harvest).unserved_frames[0] == frame


@pytest.mark.parametrize("seed", range(12))
def test_with_no_uncertainty_optimal_meets_the_offline_optimum_under_any_rules(seed):
    link, harvest = random_node(seed, most_frames=6)
    limits = random_limits(seed, link, harvest)
    try:
        free = lcopt.solve(link, harvest, constraints=limits)
    except lcopt.InfeasibleError:
        limits, free = {}, None
    if free is not None:  # Every frame is to get some of what an even schedule would give it.
        fair = lcopt.objectives.max_min_fairness()
        least = lcopt.solve(link, harvest, constraints=limits, objective=fair).objective
        limits["demand"] = rules.min_rate(0.9 * max(least, 0) / np.asarray(link.frame_length))
    policy = Optimal(link, certain(harvest), len(harvest), constraints=limits, missed_price=1e4)
    run = lcopt.simulate(link, policy, harvest, limits)
    if free is not None:
        assert run.short_frames.size == 0
        assert run.bits == pytest.approx(lcopt.solve(link, harvest, constraints=limits).bits, 2e-5)


def exhaustive(link, powers, frames, least_rate):
    """Try every on-time and end level on fine grids, at every node of the harvest's tree.

    The battery is lossless. A missed bit costs 2 bits, and a joule that is lacking 3e9.
    """
    load, kept, capacity = link.sleep_power, math.exp(-link.battery.leakage), link.battery.capacity
    levels, on = np.linspace(0, capacity, 401), np.linspace(0, 0.4, 201)[1:]

    def values(level, power):
        idle = min(power - load, 0.006)
        start = kept * level
        peak = start + (1 - on) * idle
        peak = np.minimum(peak, capacity) if link.timing == "sequential" else peak
        flow = (levels[:, None] - peak) / on
        taken = np.minimum(power - load - 0.01 - np.maximum(flow, -0.02), 0.004 / 0.5)
        fits = (taken > 0) & (flow <= 0.006)
        bits = np.where(fits, on * 1e6 * np.log2(1 + 0.5 * abs(taken) / 1e-3), 0).max(axis=1)
        return np.where(bits > 0, bits - 2 * np.maximum(least_rate - bits, 0), -np.inf)

    def silent(power, later):
        end = np.minimum(kept * levels + min(power - load, 0.006), capacity)
        return np.interp(end, levels, later) + 3e9 * np.minimum(end, 0) - 2 * least_rate

    tables = {power: np.array([values(level, power) for level in levels]) for power in powers}
    later = np.zeros(levels.size)
    for _ in range(frames):
        best = [np.maximum((t + later).max(axis=1), silent(u, later)) for u, t in tables.items()]
        later = np.mean(best, axis=0)
    return later[np.searchsorted(levels, link.battery.initial - 1e-15)]


@pytest.mark.parametrize(
    ("timing", "initial", "least_rate"),
    [("sequential", 0.004, 0.0), ("interleaved", 0.004, 1e5), ("interleaved", 0.0012, 0.0)],
)
def test_optimal_matches_an_exhaustive_search(timing, initial, least_rate):
    link = paper_link(
        channel=lcopt.Channel([1.0], [1.0]),
        battery=lcopt.Battery(0.008, initial, leakage=0.1),
        timing=timing,
        sleep_power=0.0008,
        amplifier_efficiency=0.5,
    )
    limits = {
        "peak": rules.peak_power(0.004),
        "airtime": rules.duty_cycle(0.4),
        "charge": rules.charge_limit(0.006),
        "discharge": rules.discharge_limit(0.02),
        "demand": rules.min_rate(least_rate),
    }
    law = lcopt.HarvestDistribution([0.0002, 0.009])
    policy = Optimal(link, law, 3, constraints=limits, missed_price=2, unserved_price=3e9)
    runs = [
        lcopt.simulate(link, policy, harvest, limits)
        for harvest in itertools.product(law.values, repeat=3)
    ]
    earned = np.mean([r.bits - 2 * r.missed_bits - 3e9 * r.unserved_energy for r in runs])
    searched = exhaustive(link, law.values, 3, least_rate)
    assert searched <= earned * (1 + 1e-5)
    assert earned == pytest.approx(searched, rel=2e-3)
    assert policy.expected_value * (1 - 1e-9) <= earned <= policy.upper_bound * (1 + 1e-9)
    assert policy.expected_bits == pytest.approx(np.mean([r.bits for r in runs]), rel=1e-9)
    assert any(r.unserved_energy for r in runs) == (initial < 0.002)


@pytest.mark.parametrize("seed", range(24))
def test_every_policy_keeps_the_limits(seed):
    link, harvest = random_node(seed, most_frames=8)
    limits, rng = random_limits(seed, link, harvest), np.random.default_rng(seed)
    law = lcopt.HarvestDistribution.fit(harvest, states=2)
    varies = any(np.ndim(x) for x in (link.path_gain, link.frame_length, link.sleep_power))
    names = [n for n in POLICY_NAMES[:5] if not (varies and n == "stationary")]
    size = values_of(harvest).max() + link.circuit_power

    def erratic(seen):
        amount = size * rng.lognormal(0, 2)
        return seen.transmit(amount) if rng.random() < 0.6 else seen.leave(amount)

    for policy in [erratic, *(build_policy(n, link, harvest, law, limits) for n in names)]:
        run = lcopt.simulate(link, policy, harvest, limits)
        table, most = (
            run.to_frame(),
            {k: next(iter(r.arguments.values())) for k, r in limits.items()},
        )
        most = {name: (1 + 1e-8) * limit for name, limit in most.items()}
        used = run.schedule.duration > 0
        assert (table.on_time <= most.get("duty_cycle", 2) * table.frame_length).all()
        assert (table.radiated_energy <= most.get("peak_power", 1e99) * table.on_time).all()
        assert run.schedule.discharge[used].max() <= most.get("discharge_limit", 1e99)
        stored = link.battery.losses.stored(run.schedule.charge[used])
        assert stored.max() <= most.get("charge_limit", 1e99)
        assert (
            table.level_end[table.on_time > 0] >= most.get("reserve", 0) * (1 - 1e-6) - 1e-12
        ).all()
        assert not table.on_time[table.unserved_energy > 0].any()


@pytest.mark.parametrize("name", FEASIBLE[1::16])
def test_a_perfect_forecast_meets_the_reference(name):
    _, link, harvest, limits, bits, _ = NODES[name]
    values = values_of(harvest)
    policy = RecedingHorizon(link, lambda seen, _: values[seen.frame + 1 :], values.size, limits)
    assert lcopt.simulate(link, policy, harvest, limits).bits == pytest.approx(bits, rel=2e-5)


def test_a_forecast_that_cannot_be_met_still_carries_the_load_first():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(1.0, 0.007), sleep_power=0.001)
    limits = {"demand": rules.min_rate(1e6)}  # This takes 1 mW, and 3 mJ are spare for 4 s.
    policy = RecedingHorizon(link, lambda seen, _: np.zeros(3 - seen.frame), 4, limits)
    run = lcopt.simulate(link, policy, np.zeros(4), limits)
    assert run.unserved_energy == 0
    assert run.bits == pytest.approx(4e6 * math.log2(1.75), rel=0.01)


def test_mean_value_plans_with_the_gain_of_the_next_frame():
    link, harvest = paper_link(path_gain=[0.1, 3.0], sleep_power=[1e-3, 2e-3]), [0.04, 0.01]
    each = [MeanValue(link, lcopt.HarvestDistribution([0.01]), fraction=1), Greedy(link)]
    run = lcopt.simulate(link, lambda seen: each[seen.frame](seen), harvest)
    assert run.bits == pytest.approx(lcopt.solve(link, harvest).bits, rel=2e-6)


def test_a_series_in_time_is_aligned_with_the_harvest():
    times = pd.date_range("2025-01-01", periods=4, freq="s")
    gain, harvest = pd.Series([0.1, 1, 3, 2], times), pd.Series([0.05, 0.0, 0.05, 0.02], times)
    link, law = paper_link(path_gain=gain), lcopt.HarvestDistribution([0.0, 0.05])
    plain = dataclasses.replace(link, path_gain=gain.to_numpy())
    for build in (Greedy, lambda x: MeanValue(x, law), lambda x: Optimal(x, law, 4)):
        wanted = lcopt.simulate(plain, build(plain), harvest).bits
        assert lcopt.simulate(link, build(link), harvest).bits == wanted
    with pytest.raises(lcopt.InputError, match="cut path_gain to begin with the harvest"):
        lcopt.simulate(link, Optimal(link, law, 3), harvest[1:])


@pytest.mark.parametrize("packets", [False, True])
def test_the_long_run_rate_is_what_a_longer_horizon_adds(packets):
    battery = lcopt.Battery(0.06, 0.03, lcopt.Resistive(5.0, 1.5), leakage=0.05)
    link = paper_link(battery=battery, sleep_power=0.002, amplifier_efficiency=0.5)
    limits = {"peak": rules.peak_power(0.01), "demand": rules.min_rate(3e5)}
    law = lcopt.HarvestDistribution([0.001, 0.05])
    law = lcopt.RandomPackets(law) if packets else law
    policy = Stationary(link, law, constraints=limits)
    longer, shorter = (
        lcopt.expected_bits(link, policy, law, frames, constraints=limits) for frames in (48, 40)
    )
    assert policy.average_rate == pytest.approx((longer - shorter) / 8, rel=1e-3)


@pytest.mark.parametrize(
    ("limits", "best", "share", "missed"),
    [(LIMITS, 1.16123542e10, 0.99, 0), (LIMITS | DEMAND, 1.15948410e10, 0.97, 0.002)],
)
def test_the_regulated_sensor_over_a_year(limits, best, share, missed):
    """Each week is run by a policy that was fitted to the weeks before and after it."""
    even, odd = (Stationary(NODE, lcopt.MarkovHarvest.fit(h), constraints=limits) for h in halves())

    def policy(seen):
        return (even if seen.frame // 168 % 2 else odd)(seen)

    run = lcopt.simulate(NODE, policy, year(), limits)
    assert share * best <= run.bits <= best
    assert run.unserved_energy == 0
    assert run.missed_frames.size <= missed * 8760

"""The stationary policy with its saved and tabulated forms, and the receding horizon."""

import json
import math
import pickle
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.online.catalogue import build_policy
from lcopt.policies import (
    Optimal,
    RecedingHorizon,
    Stationary,
    persistence,
    same_time_yesterday,
)
from tests.instances import DATA, paper_link, random_instance

LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])
DAILY = lcopt.MarkovHarvest(
    [[0.0, 0.0], [0.02, 0.05], [0.04, 0.1], [0.0, 0.01]],
    [[[0.5, 0.5], [0.5, 0.5]]] + [[[0.8, 0.2], [0.3, 0.7]]] * 3,
    step=21_600.0,
    start=0.0,
)
NODE = paper_link(
    battery=lcopt.Battery(1000.0, losses=lcopt.Resistive(5.0, 1.5)), timing="interleaved"
)


@pytest.mark.parametrize(
    ("link", "law"),
    [
        (paper_link(), LAW),
        (paper_link(strategy="ltm", timing="interleaved"), LAW),
        (paper_link(battery=lcopt.Battery(0.0)), LAW),
        (paper_link(), lcopt.MarkovHarvest([0.002, 0.1], [[0.7, 0.3], [0.4, 0.6]])),
        (NODE, DAILY),
    ],
)
def test_the_long_run_rate_is_what_a_longer_horizon_adds(link, law):
    policy = Stationary(link, law)
    seconds = 8 * policy.link.frame_length
    longer, shorter = (Optimal(link, law, frames).expected_bits for frames in (40, 32))
    assert policy.average_rate == pytest.approx((longer - shorter) / seconds, rel=2e-5)
    longer, shorter = (lcopt.expected_bits(link, policy, law, frames) for frames in (40, 32))
    assert policy.average_rate == pytest.approx((longer - shorter) / seconds, rel=2e-5)


def test_an_unlimited_ideal_battery_evens_the_harvest_out():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]))
    assert Stationary(link, LAW).average_rate == pytest.approx(1e6 * math.log2(51), rel=1e-4)


def test_the_slot_follows_the_clock_of_the_trace():
    policy, power = Stationary(NODE, DAILY), [0.0, 0.05, 0.1, 0.01, 0.0]
    midnight = lcopt.simulate(NODE, policy, lcopt.Trace(power, 21_600.0))
    later = lcopt.Trace(power[1:], 21_600.0, datetime(2024, 3, 1, 6))
    np.testing.assert_allclose(
        lcopt.simulate(NODE, policy, later).frame_bits, midnight.frame_bits[1:], rtol=1e-12
    )
    with pytest.raises(lcopt.InputError, match="another time of day"):
        lcopt.simulate(NODE, Optimal(NODE, DAILY, 4), later)
    by_name = lcopt.simulate(NODE, build_policy("optimal", NODE, later, DAILY), later)
    from_midnight = lcopt.simulate(NODE, Optimal(NODE, DAILY, 5), lcopt.Trace(power, 21_600.0))
    assert by_name.bits == pytest.approx(from_midnight.bits, rel=1e-3)


def test_tables_that_cannot_be_right_are_refused():
    with pytest.raises(lcopt.InputError, match=r"trace.resample\(60\)"):
        Stationary(paper_link(frame_length=60.0), DAILY)
    with pytest.raises(lcopt.InputError, match="too large a table"):
        Stationary(NODE, DAILY, levels=10**6)


@pytest.mark.parametrize(("link", "law"), [(paper_link(strategy="ltm"), LAW), (NODE, DAILY)])
def test_a_loaded_or_pickled_policy_decides_alike(link, law, tmp_path):
    policy, harvest = Stationary(link, law, levels=33), 1.1 * law.sample(20)
    policy.save(tmp_path / "policy.lcopt")
    wanted = lcopt.simulate(policy.link, policy, harvest).frame_bits
    for copy in (lcopt.load(tmp_path / "policy.lcopt"), pickle.loads(pickle.dumps(policy))):
        assert (copy.link, copy.law, copy.average_rate) == (policy.link, law, policy.average_rate)
        np.testing.assert_array_equal(lcopt.simulate(copy.link, copy, harvest).frame_bits, wanted)


def test_the_frozen_policy_still_opens():
    frozen, fresh = lcopt.load(DATA / "policy-v1.lcopt"), Stationary(NODE, DAILY)
    assert (frozen.link, frozen.law) == (fresh.link, DAILY)
    old, new = (lcopt.expected_bits(NODE, policy, DAILY, 8) for policy in (frozen, fresh))
    assert old == pytest.approx(new, rel=2e-3)


@pytest.mark.parametrize(
    ("version", "change", "words"),
    [
        (4, {}, "upgrade lcopt"),
        (1, {"worth": np.zeros((1, 1, 2))}, "does not fit"),
        (1, {"levels": np.zeros(33)}, "do not rise"),
        (1, {"worth": np.full((4, 2, 33), np.nan)}, "finite"),
    ],
)
def test_a_newer_or_damaged_policy_is_refused(version, change, words, tmp_path):
    with np.load(DATA / "policy-v1.lcopt") as saved:
        arrays = dict(saved) | change
    header = json.loads(arrays.pop("lcopt.json")) | {"format": version}
    with (tmp_path / "p").open("wb") as file:
        np.savez(file, **arrays)
    with zipfile.ZipFile(tmp_path / "p", "a") as archive:
        archive.writestr("lcopt.json", json.dumps(header))
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.load(tmp_path / "p")


@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
def test_a_device_that_follows_the_csv_loses_what_was_measured(strategy, tmp_path):
    link, harvest = paper_link(strategy=strategy), np.random.default_rng(1).uniform(0, 0.11, 200)
    policy = Stationary(link, LAW)
    table = policy.lookup_table(levels=6, harvest=harvest)
    table.to_csv(tmp_path / "table.csv")
    rows = pd.read_csv(tmp_path / "table.csv")
    assert len(rows) == 3 * 6
    layers = [int(name[5:]) for name in rows if name.startswith("time_")]
    bend = 5 / 1.5**2

    def device(seen):
        row = rows[(rows.harvest <= seen.harvest) & (rows.level <= seen.level)].iloc[-1]
        time, power = np.zeros((2, 10))
        time[layers], power[layers] = ([row[f"{k}_{i}"] for i in layers] for k in ("time", "power"))
        on, total = (time, power) if strategy == "ltm" else ([time.max()], power.sum(keepdims=True))
        spare = seen.harvest - 0.01 - total
        draw = (1 - np.sqrt(1 - 4 * bend * np.maximum(-spare, 0))) / (2 * bend)
        charge = [seen.harvest, *np.maximum(spare, 0)]
        return lcopt.Decision([row.idle_time, *on], charge, [0, *draw], power)

    coarse, full = (lcopt.simulate(link, p, harvest).bits for p in (device, policy))
    assert table.loss == pytest.approx(1 - coarse / full, rel=1e-6)


def test_a_finer_table_loses_less():
    policy = Stationary(paper_link(), LAW)
    coarse, fine = (policy.lookup_table(levels=levels).loss for levels in (3, 64))
    assert 0 < fine < 1e-3 < coarse


@pytest.mark.parametrize("seed", range(25))
def test_a_table_is_feasible_on_any_harvest(seed):
    link, harvest = random_instance(seed, any_losses=bool(seed % 2))
    policy = Stationary(link, lcopt.HarvestDistribution.fit(harvest, states=3), levels=33)
    other = harvest * np.random.default_rng(seed).lognormal(0, 1, harvest.size)
    run = lcopt.simulate(link, policy.lookup_table(levels=5, harvest=harvest), other)
    assert lcopt.verify(link, other, run.schedule, np.ones(len(other))).feasible


@pytest.mark.parametrize("seed", range(20))
def test_a_perfect_forecast_earns_the_offline_optimum(seed):
    link, harvest = random_instance(seed, most_frames=10, any_losses=bool(seed % 2))
    policy = RecedingHorizon(link, lambda seen, _: harvest[seen.frame + 1 :], len(harvest))
    best = lcopt.solve(link, harvest).bits
    assert lcopt.simulate(link, policy, harvest).bits == pytest.approx(best, rel=1e-5)


def test_the_ready_made_forecasts():
    link = paper_link(frame_length=21_600.0)

    def seen(past):
        return lcopt.Observation(
            link=link, frame=len(past), harvest=9, level=0, past=np.array(past)
        )

    assert persistence(seen([1.0]), 2).tolist() == [9, 9]
    assert same_time_yesterday(seen([1.0, 2, 3, 4, 5]), 6).tolist() == [3, 4, 5, 9, 3, 4]
    assert same_time_yesterday(seen([1.0]), 4).tolist() == [9, 9, 1, 9]
    assert same_time_yesterday(seen([]), 2).tolist() == [9, 9]


@pytest.mark.parametrize(
    ("values", "words"),
    [([0.1] * 3, "has 3 values; give 2"), ([0.1, -1], "is -1 W"), ([math.nan], "finite")],
)
def test_a_bad_forecast_is_refused_by_frame(values, words):
    policy = RecedingHorizon(paper_link(), lambda seen, frames: values, 3)
    with pytest.raises(lcopt.InputError, match=f"forecast in frame 0.*{words}"):
        lcopt.simulate(paper_link(), policy, [0.1])

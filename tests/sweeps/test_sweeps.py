import contextlib
import dataclasses
import json
import math
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import lcopt
from tests.instances import DATA, paper_link

PLAIN = lcopt.Link(lcopt.Channel([1.0], [1.0]))
HARVEST = [0.1, 0.0, 0.05]
LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])


def sweep(*arguments, **options):
    return lcopt.sweep(*arguments, **{"methods": ["fast"], "workers": 1} | options)


def test_the_table_against_shannons_formula():
    table = sweep(PLAIN, [0.001], {"harvest_scale": [1, 3], "bandwidth": [1e6, 5e5]})
    assert list(table.columns) == [
        *("harvest_scale", "bandwidth", "method", "bits", "average_rate", "objective"),
        *("upper_bound", "gap", "certified", "error", "infeasible"),
    ]
    expected = [1e6, 5e5 * math.log2(3), 2e6, 5e5 * math.log2(7)]
    np.testing.assert_allclose(table.bits, expected, rtol=1e-6)
    assert table.certified.all()
    assert table.error.isna().all()


@pytest.mark.parametrize(
    ("vary", "changes"),
    [
        (
            {"battery.losses.resistance": 2.0},
            {"battery": lcopt.Battery(0.03, 0, lcopt.Resistive(2, 1.5))},
        ),
        (
            {"initial": 1.0, "capacity": 2.0, "losses": lcopt.Lossless()},
            {"battery": lcopt.Battery(2, 1)},
        ),
        (
            {"charge": 0.5, "losses": lcopt.ConstantEfficiency()},
            {"battery": lcopt.Battery(0.03, 0, lcopt.ConstantEfficiency(0.5))},
        ),
        ({"snr_gap": 3, "strategy": "ltm"}, {"strategy": "ltm", "rate_function": lcopt.SnrGap(3)}),
        ({"extra_path_loss": 10}, {"channel": lcopt.Channel.gamma(1, 10, mean=0.1, edge="upper")}),
        ({"frame_length": 5.0}, {"frame_length": 5.0}),
    ],
)
def test_each_kind_of_field(vary, changes):
    table = sweep(paper_link(), HARVEST, {name: [value] for name, value in vary.items()})
    assert table.bits[0] == pytest.approx(lcopt.solve(paper_link(**changes), HARVEST, "fast").bits)


def test_labelled_objects_and_a_function_that_builds_the_link():
    channels = {shape: lcopt.Channel.gamma(shape, 5) for shape in (1, 4)}
    by_label = sweep(paper_link(), HARVEST, {"channel": channels})
    built = sweep(lambda shape: paper_link(channel=channels[shape]), HARVEST, {"shape": [1, 4]})
    assert list(by_label.channel) == list(built["shape"]) == [1, 4]
    assert list(by_label.bits) == list(built.bits)


def test_a_timed_harvest_is_resampled(tmp_path):
    series = pd.Series(0.001, pd.date_range("2024", periods=4, freq="1min"))
    for harvest in (series, lcopt.Trace([0.001] * 4, 60)):
        store = tmp_path / type(harvest).__name__
        table = sweep(PLAIN, harvest, {"frame_length": [30, 120]}, store=store)
        np.testing.assert_allclose(table.bits, 240e6, rtol=1e-6)


def test_policies_meet_the_same_scaled_traces():
    policies = {
        "mine": lambda link, law: lcopt.policies.MeanValue(link, law),
        "theirs": "mean-value",
    }
    link, options = paper_link(), {"policies": policies, "seeds": [3, 8], "frames": 6}
    bits = sweep(link, LAW, {"harvest_scale": [0.5]}, **options).set_index(["method", "seed"]).bits
    for seed in (3, 8):
        trace, policy = (
            LAW.sample(6, seed=seed) / 2,
            lcopt.policies.MeanValue(link, LAW.scaled(0.5)),
        )
        assert bits["fast", seed] == lcopt.solve(link, trace, "fast").bits
        assert (
            bits["mine", seed] == bits["theirs", seed] == lcopt.simulate(link, policy, trace).bits
        )


def test_policies_keep_the_rules_and_report_their_shortfall(tmp_path):
    link = lcopt.Link(PLAIN.channel, lcopt.Battery(0.0), sleep_power=0.001)
    rules = {"peak": lcopt.rules.peak_power(0.003), "demand": lcopt.rules.min_rate(1e3)}
    policies = {
        "shipped": "greedy",
        "told": lambda link, _, constraints: lcopt.policies.Greedy(link, constraints),
        "unaware": lambda link, _: lambda seen: seen.transmit(0.007),
    }
    options = {"methods": [], "policies": policies, "constraints": rules, "store": tmp_path / "s"}
    table = sweep(link, [0.008, 0.0], **options)
    np.testing.assert_allclose(table.bits, 2e6, rtol=1e-6)
    np.testing.assert_allclose(table.unserved_energy, 0.001)
    np.testing.assert_allclose(table.missed_bits, 1e3)
    assert sweep(link, [0.008, 0.0], **options).equals(table)


def test_packets_are_drawn_and_scaled():
    law = lcopt.RandomPackets(lcopt.HarvestDistribution([0.002]))
    link = dataclasses.replace(PLAIN, frame_length=2.0)
    table = sweep(link, law, {"harvest_scale": [1, 3]}, methods=[], policies="greedy", frames=3)
    np.testing.assert_allclose(table.bits, [6e6, 12e6], rtol=1e-6)


def test_rules_apply_and_an_infeasible_point_loses_no_other():
    rules = {"keep": lambda v: v.level[-1] >= 0.002}
    with pytest.warns(UserWarning, match="1 of 3 points failed"):
        table = sweep(
            PLAIN, [0.005], {"capacity": [-1, 0.001, 1]}, methods="auto", constraints=rules
        )
    assert table.error[0].startswith("InputError: capacity is -1")
    assert table.error[1].startswith("InfeasibleError")
    assert table.infeasible.tolist() == [False, True, False]
    assert table.bits[2] == pytest.approx(2e6, rel=1e-6)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"capacty": [1]}, {}, "Did you mean 'capacity'"),
        ({"capacity": 1}, {}, "list of values"),
        ({"strategy": "lsc"}, {}, "list of values"),
        ({"capacity": []}, {}, "empty"),
        ({"capacity": [1, 1.0]}, {}, "alike"),
        ({"capacity": [1], "battery.capacity": [2]}, {}, "twice"),
        ({"capacity": [-1, math.nan]}, {}, "capacity is -1"),
        ({"capacity": range(1001), "initial": range(1001)}, {}, "limit"),
        ({"area": [1]}, {}, "pass area= too"),
        ({"capacity": ["1 mAh"]}, {}, "voltage"),
        (["capacity"], {}, "give a dict"),
        ({}, {"methods": ["quick"]}, "methods is 'quick'"),
        ({}, {"methods": []}, "both empty"),
        ({}, {"policies": ["gredy"]}, "Did you mean 'greedy'"),
        ({}, {"policies": ["greedy"], "free_start": True}, "cannot honour free_start"),
        ({}, {"policies": "greedy", "constraints": {"end": lcopt.rules.cyclic()}}, "rule 'end'"),
        ({}, {"seeds": 3}, "one known trace"),
        ({}, {"workers": 0}, "workers is 0"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, vary, options, message):
    with pytest.raises(lcopt.InputError, match=message):
        sweep(PLAIN, HARVEST, vary, store=tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()


def frozen_sweep(store, **changes):
    arguments = {
        "link": PLAIN,
        "harvest": [0.002, 0.0],
        "vary": {"capacity": [0.0, 0.001, math.inf]},
    }
    return sweep(**arguments | changes, store=store)


@pytest.fixture
def store(tmp_path):
    return shutil.copy(DATA / "sweep-v1.jsonl", tmp_path / "s.jsonl")


def test_the_frozen_store_resumes_and_runs_only_what_is_missing(store):
    before = store.read_text()
    table = frozen_sweep(store)
    np.testing.assert_allclose(table.bits, [1e6 * math.log2(3), 2e6, 2e6], rtol=1e-6)
    added = store.read_text().removeprefix(before)
    assert [json.loads(line)["point"] for line in added.splitlines()] == [2]
    assert frozen_sweep(store).equals(table)
    assert store.read_text() == before + added


def test_a_store_cut_anywhere_in_a_result_resumes(tmp_path):
    store = tmp_path / "s"
    table, whole = frozen_sweep(store), store.read_bytes()
    for length in range(whole.index(b"\n"), len(whole), 53):
        store.write_bytes(whole[:length])
        assert frozen_sweep(store).equals(table)
        resumed = store.read_bytes()
        assert frozen_sweep(store).equals(table)
        assert store.read_bytes() == resumed


@pytest.mark.parametrize(
    "changes",
    [
        {"link": dataclasses.replace(PLAIN, circuit_power=1e-9)},
        {"harvest": [0.002, 1e-12]},
        {"harvest": lcopt.Trace([0.002, 0.0], 2.0)},
        {"vary": {"capacity": [0.001, 0.0, math.inf]}},
        {"methods": ["cvxpy"]},
        {"free_start": True},
    ],
)
def test_another_sweep_is_refused_and_the_store_untouched(store, changes):
    with pytest.raises(lcopt.InputError, match="another sweep"):
        frozen_sweep(store, **changes)
    assert store.read_bytes() == (DATA / "sweep-v1.jsonl").read_bytes()


def test_a_newer_store_and_a_foreign_file_are_refused(store):
    store.write_text(store.read_text().replace('"format": 1', '"format": 3'))
    with pytest.raises(lcopt.InputError, match="newer"):
        frozen_sweep(store)
    store.write_text("my thesis")
    with pytest.raises(lcopt.InputError, match="not the store"):
        frozen_sweep(store)
    assert store.read_text() == "my thesis"


def test_a_failed_point_is_tried_again_on_resuming(tmp_path):
    ready = tmp_path / "ready"
    policies = {"mine": lambda link, _: ready.read_text() and lcopt.policies.Greedy(link)}
    with pytest.warns(UserWarning, match="FileNotFoundError"):
        sweep(PLAIN, [0.001], policies=policies, store=tmp_path / "s")
    ready.write_text("yes")
    table = sweep(PLAIN, [0.001], policies=policies, store=tmp_path / "s")
    np.testing.assert_allclose(table.bits, 1e6)


def test_two_runs_cannot_mix_their_rows_in_one_store(tmp_path):
    store, refusals = tmp_path / "s", []

    def meanwhile(link, _):
        for harvest in ([0.001], [0.003]):
            with pytest.raises(lcopt.InputError, match="in use by another run") as refusal:
                sweep(PLAIN, harvest, store=store)
            refusals.append(refusal)
        return lcopt.policies.Greedy(link)

    table = sweep(PLAIN, [0.001], policies={"mine": meanwhile}, store=store)
    assert table.error.isna().all()
    assert len(refusals) == 2
    assert len(store.read_text().splitlines()) == 3


def test_of_runs_that_start_together_only_one_gets_the_store(tmp_path):
    def attempt(store, start, power):
        start.wait()
        with contextlib.suppress(lcopt.InputError):
            return sweep(PLAIN, [power], store=store).bits[0]

    sweep(PLAIN, [0.001])
    for round_ in range(10):
        store, start = tmp_path / str(round_), threading.Barrier(3)
        with ThreadPoolExecutor(3) as threads:
            tries = [
                threads.submit(attempt, store, start, power) for power in (0.001, 0.003, 0.007)
            ]
        (bits,) = (each.result() for each in tries if each.result())
        _, line = store.read_text().splitlines()
        assert json.loads(line)["result"]["bits"] == bits


def test_stores_of_two_sweeps_that_were_joined_are_refused(store, tmp_path):
    frozen_sweep(tmp_path / "other", harvest=[0.004, 0.0])
    store.write_text(store.read_text() + (tmp_path / "other").read_text())
    with pytest.raises(lcopt.InputError, match="another sweep"):
        frozen_sweep(store)


def test_the_panels_area_and_values_with_units():
    link = lcopt.Link(PLAIN.channel, lcopt.Battery(losses=lcopt.Resistive(0.0, 2.0)))
    vary = {"area": [1e-4, "2 cm^2"], "capacity": ["0.0001 mAh"]}
    table = sweep(link, [0.004, 0.0], vary, area=1e-4)
    expected = [1e6 * math.log2((1 + total - 0.72) * 1.72) for total in (4, 8)]
    np.testing.assert_allclose(table.bits, expected, rtol=1e-6)


def test_packets_are_scaled_and_series_are_aligned_at_each_frame_length():
    table = sweep(PLAIN, lcopt.Packets([0.002], [0], 2), {"harvest_scale": [1, 3]}, methods="cvxpy")
    np.testing.assert_allclose(table.bits, [2e6, 4e6], rtol=1e-6)
    seconds = pd.to_timedelta(np.arange(20), unit="s")
    gains = [pd.Series(np.where(np.arange(20) < 10, 0, gain), seconds) for gain in (1, 3)]
    vary = {"path_gain": gains, "frame_length": [1, 2]}
    table = sweep(PLAIN, pd.Series(0.001, seconds[10:14]), vary, methods="cvxpy")
    assert list(table.path_gain.unique()) == ["series 1", "series 2"]
    np.testing.assert_allclose(table.bits, [4e6, 4e6, 8e6, 8e6], rtol=1e-6)


def test_the_plot_averages_seeds_and_keeps_labels_as_text(tmp_path):
    channels = {r"$\oops$": PLAIN.channel, "_b": lcopt.Channel([2.0], [1.0])}
    vary = {"channel": channels, "capacity": [0.001, 0.01, 0.1]}
    table = sweep(PLAIN, LAW, vary, seeds=3, frames=4)
    figure = lcopt.plot_sweep(table, tmp_path / "p.png")
    (panel,) = figure.axes
    assert (panel.get_xlabel(), panel.get_xscale()) == ("Battery capacity (mJ)", "log")
    assert len(figure.legends[0].get_texts()) == 2
    means = table.average_rate.to_numpy().reshape(2, 3, 3).mean(axis=2)
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines], means)


def test_the_plot_takes_infinity_and_many_curves():
    vary = {"capacity": [0, 0.01, math.inf], "circuit_power": np.arange(8) / 1e3}
    figure = lcopt.plot_sweep(sweep(PLAIN, HARVEST, vary | {"strategy": ["lsc", "ltm"]}))
    assert [len(panel.lines) for panel in figure.axes] == [8, 8]
    assert {label.get_text() for label in figure.axes[0].get_xticklabels()} == {"0", "0.01", "∞"}

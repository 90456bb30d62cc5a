"""A channel from samples and from files."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt import Channel
from lcopt.kernels.strategy import strategy_of
from tests.instances import SHARED

LORA = SHARED / "data" / "lorawan_vineyard_hourly.csv"


def rate(gains, samples, power):
    """The integral of max q/(s + z), piece by piece between every crossing of two states."""
    q, s = np.array([np.mean(samples >= gain) for gain in gains]), 1 / np.asarray(gains)
    pairs = itertools.combinations(range(len(q)), 2)
    cuts = [(q[i] * s[j] - q[j] * s[i]) / (q[j] - q[i]) for i, j in pairs]
    cuts = np.unique(np.clip([0, power, *cuts], 0, power))[:, None]
    return (q * np.log((s + cuts[1:]) / (s + cuts[:-1]))).max(axis=1).sum()


@pytest.mark.parametrize("seed", range(12))
def test_no_other_states_give_more_rate(seed):
    rng = np.random.default_rng(seed)
    samples = rng.lognormal(0, rng.uniform(0.5, 3), 11) * (rng.random(11) > 0.1)
    states, snr = 1 + seed % 3, rng.uniform(-5, 35)
    power = 10 ** (snr / 10) / samples.mean()
    chosen = Channel.from_samples(samples, states, design_snr=snr).layer_gains
    others = itertools.combinations(samples[samples > 0], states)
    best = max(rate(gains, samples, power) for gains in others)
    assert rate(chosen, samples, power) == pytest.approx(best, rel=1e-12)


def test_the_default_is_best_on_average():
    samples = np.random.default_rng(3).lognormal(0, 2.5, 12)
    powers = 10 ** (np.arange(-10, 41, 5) / 10) / samples.mean()
    full = [rate(samples, samples, power) for power in powers]

    def share(gains):
        return sum(rate(gains, samples, p) / most for p, most in zip(powers, full, strict=True))

    best = max(map(share, itertools.combinations(samples, 2)))
    assert share(Channel.from_samples(samples, 2).layer_gains) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("states", [1, 4, 50])
def test_each_state_is_supported_by_its_samples(states):
    samples = np.random.default_rng(0).exponential(1e-9, 2000)
    channel = Channel.from_samples(samples, states)
    assert channel.layers == states
    assert np.isin(channel.layer_gains, samples).all()
    supported = [np.mean(samples >= gain) for gain in channel.layer_gains]
    assert channel.decode_probabilities == pytest.approx(supported)


def test_a_smooth_law_loses_little_to_eight_states():
    samples = -np.log1p(-(np.arange(20_000) + 0.5) / 20_000)
    link = {"noise_density": 1.0, "bandwidth": 1.0}
    few, every = Channel.from_samples(samples, design_snr=20), Channel(samples, [5e-5] * 20_000)
    rates = [strategy_of(lcopt.Link(c, **link)).phase_rate(np.array([100.0])) for c in (few, every)]
    assert 0.997 < rates[0] / rates[1] <= 1


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        ([1e-9, 1e-8], {}),
        ([-90, -80], {"unit": "dB"}),
        ([90, 80], {"quantity": "path_loss"}),
        ([-70, -60], {"quantity": "rssi", "transmit_power": 0.1}),
        ([-100, -90], {"quantity": "rssi", "unit": "dBW", "transmit_power": 0.1}),
        ([1e-7, 1e-6], {"quantity": "rssi", "unit": "mW", "transmit_power": 0.1}),
        ([0, 10], {"quantity": "snr", "transmit_power": 0.1, "noise_power": 1e-10}),
    ],
)
def test_quantities(samples, options):
    channel = Channel.from_samples(samples, **options)
    assert channel.gains == pytest.approx([1e-9, 1e-8], rel=1e-12, abs=0)
    assert channel.probabilities.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "samples",
    [
        [2, None, 2, np.nan],
        np.ma.masked_equal([2, 7, 2, 7], 7),
        pd.Series([2, None, 2, None], dtype="Int64"),
    ],
)
def test_lost_packets(samples):
    channel = Channel.from_samples(samples)
    assert channel == Channel([0, 2], [0.5, 0.5])
    assert "Missing samples count as outages: 2 (50.0%)." in channel.with_path_loss(3).notes
    assert Channel.from_samples(samples, lost="skip") == Channel([2], [1])


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ([], {}, "shape"),
        ([1j], {}, "abs"),
        ([np.nan], {}, "No sample has a signal"),
        ([-80], {}, "decibels"),
        ([-80], {"quantity": "rssi"}, "needs transmit_power"),
        ([-80], {"transmit_power": 1, "unit": "dB"}, "transmit_power is set"),
        ([80], {"quantity": "rssi", "transmit_power": 0.025}, "more power would arrive"),
        ([-80, -9999], {"quantity": "rssi", "transmit_power": 1}, r"samples\[1\] is -9999"),
        ([5], {"quantity": "snr", "transmit_power": 1}, "needs noise_power"),
        ([1], {"states": 0}, "states"),
        ([1], {"states": 1001}, "at most 1,000"),
        ([1], {"unit": "dBm"}, "'linear', 'dB'"),
    ],
)
def test_refusals(samples, options, cause):
    with pytest.raises(lcopt.InputError, match=cause):
        Channel.from_samples(samples, **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("gain\n1e-9\n1e-8\n", {}),
        ("rssi\n-90,0\n-80,0\n", {"transmit_power": 1e-3}),
        ("gain_dB\n-90\n-80\n", {}),
        ("Path loss [dB]\n90\n80\n", {}),
        ("rssi\n-\n-90\n-80\n", {"transmit_power": 1e-3}),
        ("n,tx power (dBm),rx (dBm)\n1,0,-90\n2,0,-80\n", {"transmit_power": 1e-3}),
        ("rx power (uW)\n1e-6\n1e-5\n", {"transmit_power": 1e-3}),
        ("-90\n-80\n", {"quantity": "rssi", "transmit_power": 1e-3}),
        ("rssi,snr\n-1,0\n-1,10\n", {"quantity": "snr", "transmit_power": 1, "noise_power": 1e-9}),
        ("n;gain\n1;1e-9\n2;-9999\n3;\n4;0\n5;1e-8\n", {"lost": "skip", "missing": 0}),
    ],
)
def test_files(save, text, options):
    channel = lcopt.read_channel(save(text), **options)
    assert channel.gains == pytest.approx([1e-9, 1e-8], rel=1e-12, abs=0)


def test_lost_packets_at_the_ends_of_a_file(save):
    text = "n,rssi\n1,\n2,-99\n3,n/a\n4,\n"
    channel = lcopt.read_channel(save(text), transmit_power=1e-3)
    assert channel.probabilities.tolist() == [0.75, 0.25]


def test_a_node_that_joins_late(save):
    text = "rssi a;rssi b\n" + "-80;\n" * 1500 + "-80;-90\n" * 500
    channel = lcopt.read_channel(save(text), column="b", transmit_power=1e-3)
    assert channel.probabilities.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("rssi,snr\n-80,5\n-81,6\n", {}, "any of 'rssi', 'snr'. Set column"),
        ("level\n-80\n-81\n", {}, "Set quantity"),
        ("rssi (dBm)\n-80\n", {"unit": "dBW"}, "Leave unit out"),
        ("rssi\n-80\n0\n-81\n", {}, "far above every other RSSI"),
        ("rssi (%)\n80\n", {}, "convert it to dBm"),
        ("rssi\n-80\n81\n", {}, "line 3, 'rssi' is '81'"),
    ],
)
def test_files_that_leave_something_open(save, text, options, cause):
    with pytest.raises(lcopt.InputError, match=cause):
        lcopt.read_channel(save(text), transmit_power=0.025, **options)


@pytest.mark.skipif(not LORA.exists(), reason="the real files are absent")
@pytest.mark.parametrize("name", ["RSSI", "SNR"])
@pytest.mark.parametrize("node", range(1, 9))
def test_each_real_node_solves(name, node):
    column, radio = f"{name}_0{node}", {"bandwidth": 125e3, "noise_density": 1.6e-20}
    channel = lcopt.read_channel(LORA, column=column, transmit_power=0.025, noise_power=2e-15)
    decibels = pd.read_csv(LORA, sep=";")[column]
    gains = 10 ** (decibels / 10) * (1e-3 if name == "RSSI" else 2e-15) / 0.025
    supported = [(gains >= gain * (1 - 1e-13)).mean() for gain in channel.layer_gains]
    assert channel.decode_probabilities == pytest.approx(supported)
    solution = lcopt.solve(lcopt.Link(channel, circuit_power=0.02, **radio), [0.03, 0, 0.01])
    assert solution.certified
    assert solution.bits > 0

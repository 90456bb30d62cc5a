"""The single-layer sender and the one that knows the channel."""

import math
from dataclasses import replace

import pytest

import lcopt
from lcopt.baselines import fixed_rate, known_channel
from tests.instances import paper_link, random_instance

CHANNEL = lcopt.Channel([0.0, 0.1, 10.0], [0.1, 0.6, 0.3])


@pytest.mark.parametrize(("power", "gain", "chance"), [(0.01, 10.0, 0.3), (1.0, 0.1, 0.9)])
def test_fixed_rate_codes_for_the_best_state(power, gain, chance):
    solution = fixed_rate(lcopt.Link(CHANNEL), [power])
    assert solution.link.channel.layer_gains.tolist() == [gain]
    assert solution.bits == pytest.approx(chance * 1e6 * math.log2(1 + gain * power / 1e-3))
    assert solution.certified


def test_fixed_rate_reaches_the_rayleigh_formula():
    link = lcopt.Link(lcopt.Channel.rayleigh(300, truncation=1.5))
    nats = fixed_rate(link, [0.01]).average_rate / 1e6 * math.log(2)
    assert nats == pytest.approx(1.0878079, rel=1e-4)


def test_known_channel_is_the_mean_capacity():
    result = known_channel(lcopt.Link(CHANNEL, frame_length=2.0), [0.02, 0.0])
    rate = 1e6 * (0.6 * math.log2(1 + 1) + 0.3 * math.log2(1 + 100))
    assert result.average_rate == pytest.approx(rate)
    assert result.bits == pytest.approx(4 * rate)
    assert result.certified


def test_the_baselines_bracket_both_strategies():
    for seed in range(100):
        link, harvest = random_instance(seed, most_frames=2)
        ltm, lsc = (lcopt.solve(replace(link, strategy=x), harvest).bits for x in ("ltm", "lsc"))
        chain = [fixed_rate(link, harvest).bits, ltm, lsc, known_channel(link, harvest).bits]
        assert all(chain[i] <= chain[i + 1] * (1 + 1e-9) for i in range(3)), seed


def test_a_channel_in_outage_gives_no_bits():
    link = paper_link(channel=lcopt.Channel([0.0], [1.0]))
    assert fixed_rate(link, [0.1]).bits == known_channel(link, [0.1]).bits == 0


def test_the_baselines_take_a_real_node():
    battery = lcopt.Battery(leakage=math.log(2))
    link = lcopt.Link(
        CHANNEL, battery, path_gain=[0, 2], sleep_power=1e-3, amplifier_efficiency=0.5
    )
    packets = lcopt.Packets([0.023, 0.0])  # It leaves 10 mJ for the amplifier in frame 1.
    assert fixed_rate(link, packets).bits == pytest.approx(0.3e6 * math.log2(1 + 100), rel=1e-6)
    mean = 1e6 * (0.6 * math.log2(1 + 1) + 0.3 * math.log2(1 + 100))
    assert known_channel(link, packets).bits == pytest.approx(mean, rel=1e-6)

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import lcopt
from lcopt import Channel


def test_states_are_sorted_and_merged_and_an_outage_has_no_layer():
    channel = Channel([2.0, 0.0, 0.5, 2.0], [0.1, 0.2, 0.3, 0.4])
    assert channel.gains.tolist() == [0.0, 0.5, 2.0]
    assert channel.probabilities == pytest.approx([0.2, 0.3, 0.5])
    assert channel.layers == 2
    assert channel.decode_probabilities == pytest.approx([0.8, 0.5])
    assert lcopt.Link(channel, strategy="ltm").phases == 3


def test_a_channel_is_a_frozen_value():
    gains = np.array([1.0, 2.0])
    channel = Channel(gains, [0.5, 0.5])
    gains[0] = 7.0
    assert channel == Channel([2, 1], [0.5, 0.5])
    assert hash(channel) == hash(dataclasses.replace(channel))
    with pytest.raises(ValueError, match="read-only"):
        channel.gains[0] = 3.0


@pytest.mark.parametrize(
    ("build", "law"),
    [
        (lambda **k: Channel.gamma(2.5, **k), stats.gamma(2.5, scale=3 / 2.5).cdf),
        (Channel.rayleigh, lambda h: stats.rayleigh(scale=math.sqrt(1.5)).cdf(np.sqrt(h))),
        (
            lambda **k: Channel.nakagami(2, **k),
            lambda h: stats.nakagami(2, scale=math.sqrt(3)).cdf(np.sqrt(h)),
        ),
        (
            lambda **k: Channel.rician(4, **k),
            lambda h: stats.rice(math.sqrt(8), scale=math.sqrt(0.3)).cdf(np.sqrt(h)),
        ),
    ],
)
def test_bins_follow_the_law_of_the_amplitude(build, law):
    edges = np.linspace(0, 12, 7)
    expected = np.diff([*law(edges[:-1]), 1.0])
    for edge, gains in (("lower", edges[:-1]), ("upper", edges[1:])):
        channel = build(states=6, truncation=4, mean=3, edge=edge)
        assert channel.gains == pytest.approx(gains)
        assert channel.probabilities == pytest.approx(expected, abs=1e-12)


def test_path_loss_scales_the_gains():
    assert Channel([2.0], [1]).with_path_loss(30).gains == pytest.approx([2e-3])

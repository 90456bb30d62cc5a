from datetime import datetime

import numpy as np
import pytest

import lcopt
from lcopt import HarvestDistribution, MarkovHarvest

CHAIN = MarkovHarvest(
    [[0.0, 0.01], [0.05, 0.1]], [[[0.9, 0.1], [0.2, 0.8]], [[0.6, 0.4], [0.3, 0.7]]]
)


def test_a_distribution_sorts_and_merges():
    law = HarvestDistribution([0.1, 0.0, 0.1], [0.25, 0.5, 0.25])
    assert law == HarvestDistribution([0.0, 0.1])
    assert hash(law) == hash(HarvestDistribution([0.0, 0.1]))
    assert law.mean == 0.05
    assert law.scaled(2) == HarvestDistribution([0.0, 0.2])


def test_samples_follow_the_probabilities():
    power = HarvestDistribution([0.0, 1.0, 2.0], [0.2, 0.0, 0.8]).sample(20_000)
    assert set(power) == {0.0, 2.0}
    assert np.mean(power == 0) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("law", [CHAIN, HarvestDistribution([0.0, 1.0])])
def test_more_samples_extend_fewer(law):
    many = law.sample(40, traces=5, seed=7)
    np.testing.assert_array_equal(law.sample(9, traces=2, seed=7), many[:2, :9])
    np.testing.assert_array_equal(law.sample(40, seed=7), many[0])
    assert not np.array_equal(law.sample(40, seed=8), many[0])


def test_the_long_run_mean_of_a_chain():
    assert MarkovHarvest([0.0, 3.0], [[0.8, 0.2], [0.4, 0.6]]).mean == pytest.approx(1.0)
    assert MarkovHarvest([0.0, 3.0], [[0, 1], [1, 0]]).mean == pytest.approx(1.5)
    assert CHAIN.scaled(0).mean == 0


def test_a_fit_recovers_the_chain():
    trace = lcopt.Trace(CHAIN.sample(20_000), 43_200.0, datetime(2024, 1, 1, 6))
    fitted = MarkovHarvest.fit(trace, states=2)
    np.testing.assert_array_equal(fitted.values, CHAIN.values)
    np.testing.assert_allclose(fitted.transitions, CHAIN.transitions, atol=0.02)
    assert (fitted.step, fitted.start) == (43_200, 21_600)


@pytest.mark.parametrize("states", [1, 2, 5])
def test_fits_keep_the_mean_and_the_night(states):
    sun = np.maximum(np.sin(2 * np.pi * np.arange(24 * 60) / 24) - 1e-9, 0)
    trace = lcopt.Trace(sun * np.random.default_rng(0).random(sun.size), 3600.0)
    chain = MarkovHarvest.fit(trace, states=states)
    flat = HarvestDistribution.fit(trace, states=states)
    assert chain.values.shape == (24, states)
    assert not chain.values[12:].any()
    assert chain.mean == pytest.approx(trace.power.mean(), rel=1e-9)
    assert flat.mean == pytest.approx(trace.power.mean(), rel=1e-12)
    assert flat.values.size == states
    assert (flat.values[0] == 0) == (states > 1)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: HarvestDistribution([0, -1]), r"values\[1\] is -1 W"),
        (lambda: HarvestDistribution([0, 1], [0.5, 0.6]), "sum to 1.1"),
        (lambda: HarvestDistribution([0, 1], [1]), "give one for each"),
        (lambda: MarkovHarvest([0, 1], [[1, 0]]), r"give \(2, 2\)"),
        (lambda: MarkovHarvest([[0, 1], [2]], []), "values is not an array"),
        (lambda: MarkovHarvest([0, 1], [[1, 0], [0.5, 0.4]]), "from state 1 in slot 0"),
        (lambda: MarkovHarvest([0, 1], [[2, -1], [0, 1]]), "from state 0 in slot 0"),
        (lambda: MarkovHarvest([1, 1], [[1, 0], [0, 1]]), "different values"),
        (lambda: MarkovHarvest.fit([0.0, 1.0, 2.0]), "period=None"),
        (lambda: MarkovHarvest.fit(lcopt.Trace([0.0] * 99, 7000.0)), "no whole number"),
    ],
)
def test_bad_models_are_refused(build, words):
    with pytest.raises(lcopt.InputError, match=words):
        build()

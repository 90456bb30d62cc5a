"""Each statement of the paper's numerical section. docs/figures.md lists them by test."""

import numpy as np
import pytest

import lcopt
from lcopt.studies import figures

STRATEGIES = pytest.mark.parametrize("strategy", ["ltm", "lsc"])
ADAPTIVE = ["offline", "optimal online", "mean value"]


def wide(table):
    return table.pivot(index=table.columns[1], columns=["strategy", "curve"], values="average_rate")


@pytest.fixture(scope="module")
def shape():
    return wide(figures.against_shape((0.5, 1, 3, 10, 50, 500)))


@pytest.fixture(scope="module")
def resistance():
    return wide(figures.against_resistance((1, 10, 40, 200), effort=figures.QUICK))


@pytest.fixture(scope="module")
def capacity():
    return wide(figures.against_capacity((0, 0.03, 0.1, 1.0, 2.0), effort=figures.QUICK))


def test_a_larger_shape_is_a_steadier_channel():
    likeliest = [
        lcopt.Channel.gamma(x, 11, edge="upper").probabilities.max() for x in (3, 30, 3000)
    ]
    assert likeliest == sorted(likeliest)
    assert likeliest[-1] > 0.99


def test_a_mean_on_a_bin_edge_keeps_two_states_and_a_gap():
    assert figures.paper_link("lsc", shape=1e4).channel.probabilities.max() < 0.51
    rates = wide(figures.against_shape((1e4,), states=10))["lsc"].iloc[0]
    assert rates["layered"] / rates["known channel"] == pytest.approx(0.92, abs=0.005)


def test_upper_edges_raise_the_mean_gain():
    assert figures.paper_link("lsc").channel.mean_gain == pytest.approx(1.26, abs=0.005)


def test_rates_rise_with_the_shape(shape):
    assert (shape.diff().dropna() > 0).all(axis=None)


def test_with_ten_states_the_rate_need_not_rise():
    rates = wide(figures.against_shape((0.5, 1.5, 20, 30), states=10))["ltm"]
    assert rates["layered"][0.5] == pytest.approx(rates["layered"][1.5], rel=1e-9)
    assert rates["known channel"][30] < rates["known channel"][20]


@STRATEGIES
def test_layers_approach_the_known_channel(shape, strategy):
    share = shape[strategy, "layered"] / shape[strategy, "known channel"]
    assert share.is_monotonic_increasing
    assert share.iloc[0] < 0.55
    assert 0.95 < share.iloc[-1] < 1


def test_ltm_is_never_above_lsc(shape, resistance, capacity):
    assert (shape["ltm"] <= shape["lsc"] * (1 + 1e-9)).all(axis=None)
    for table in (resistance, capacity):
        assert (table["ltm"] < table["lsc"]).all(axis=None)


def test_ltm_can_equal_lsc(shape):
    assert shape["ltm", "layered"][500] == pytest.approx(shape["lsc", "layered"][500], rel=1e-9)


def test_ltm_gains_nothing_over_a_fixed_rate_in_the_shape_figure(shape):
    np.testing.assert_allclose(shape["ltm", "layered"], shape["ltm", "fixed rate"], rtol=1e-9)
    assert shape["lsc", "layered"][1] > 1.03 * shape["lsc", "fixed rate"][1]


@STRATEGIES
def test_rates_fall_with_resistance_to_the_greedy_rate(resistance, strategy):
    rates = resistance[strategy]
    assert (rates[ADAPTIVE].diff().dropna() < 0).all(axis=None)
    np.testing.assert_allclose(rates.loc[200, ADAPTIVE], rates.loc[200, "greedy"], rtol=2e-3)


@STRATEGIES
def test_greedy_ignores_resistance_and_capacity(resistance, capacity, strategy):
    rates = [*resistance[strategy, "greedy"], *capacity[strategy, "greedy"]]
    np.testing.assert_allclose(rates, rates[0], rtol=1e-9)


def test_greedy_stores_nothing_even_with_no_losses():
    link = figures.paper_link("lsc", resistance=0)
    schedule = lcopt.simulate(link, lcopt.policies.Greedy(link), [0.05, 0.1, 0.0]).schedule
    assert abs(schedule.duration * schedule.charge).max() < 1e-12


def test_greedy_needs_the_battery_when_the_harvest_is_low():
    def bits(**changes):
        link = figures.paper_link("lsc", **changes)
        return lcopt.simulate(link, lcopt.policies.Greedy(link), [0.01]).bits

    assert bits(resistance=50) < 0.9 * bits()
    assert bits(capacity=0.001) < 0.9 * bits()


@STRATEGIES
def test_mean_value_beats_greedy_at_low_resistance(resistance, strategy):
    rates = resistance[strategy].loc[1]
    assert rates["offline"] > rates["optimal online"] > rates["mean value"] > 1.15 * rates["greedy"]


@STRATEGIES
def test_rates_rise_with_capacity_to_a_plateau(capacity, strategy):
    rates = capacity[strategy][ADAPTIVE]
    assert (rates.loc[:0.1].diff().dropna() > 0).all(axis=None)
    np.testing.assert_allclose(rates.loc[2.0], rates.loc[1.0], rtol=2e-4)


@STRATEGIES
def test_a_finite_battery_needs_no_dynamic_programme(strategy):
    solution = lcopt.solve(figures.paper_link(strategy), figures.LAW.sample(50), "cvxpy")
    assert solution.certified


def test_water_filling_follows_the_caps_of_theorem_4():
    table = figures.water_filling([0.003, 0.05])
    noise, decoded = 1e-3 / np.array([0.1, 0.25, 0.5, 1.0]), np.array([1, 0.85, 0.76, 0.65])
    crossings = (decoded[1:] * noise[:-1] - decoded[:-1] * noise[1:]) / -np.diff(decoded)
    np.testing.assert_allclose(table.power[4:], np.diff([0, *crossings[::-1], 0.05]))
    np.testing.assert_allclose(table.power[:4], [0.003, 0, 0, 0])
    assert table.layer[:4].tolist() == [4, 3, 2, 1]

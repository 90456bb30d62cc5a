"""The best response and LSC's envelope, against brute force."""

import numpy as np
import pytest
from scipy import integrate, optimize

import lcopt
from lcopt.system import response
from tests.instances import random_instance


def seeded(seed):
    link, harvest = random_instance(seed, 4, any_losses=seed % 2)
    typical = link.bandwidth / (harvest.mean() + link._layers.noise.min())
    shape = (harvest.size, link.phases - 1)
    return link, harvest, typical * np.random.default_rng(seed).lognormal(-1.5, 1.5, shape)


@pytest.mark.parametrize("seed", range(40))
def test_no_point_of_a_grid_beats_the_response_and_the_response_is_attained(seed):
    link, harvest, prices = seeded(seed)
    losses, found = link.battery.losses, response.respond(link, harvest, prices)
    top = 4 * (abs(found.flow[0]).max() + harvest[0] + link.circuit_power)
    charge, discharge = np.meshgrid(np.linspace(0, harvest[0], 41), np.linspace(0, top, 401))
    power = harvest[0] - charge + losses.delivered(discharge) - link.circuit_power
    flow, power = (losses.stored(charge) - discharge)[power >= 0, None], power[power >= 0, None]
    grid = (link._layers.phase_rate(power) + prices[0] * flow).max(axis=0, initial=-np.inf)
    noise = 1e-10 * prices[0] * top
    assert np.all(grid <= found.value[0] + noise)

    powered = np.isfinite(found.value)
    flow = response.flow_at(link, harvest[:, None], found.power)
    attained = link._layers.phase_rate(found.power) + prices * flow
    assert attained[powered] == pytest.approx(found.value[powered], rel=1e-7, abs=noise.max())


@pytest.mark.parametrize("seed", range(40))
def test_the_search_for_users_models_agrees_with_the_formulas(seed):
    link, harvest, prices = seeded(seed)
    prices[0, 0] = 0.0
    expected = response.respond(link, harvest, prices).value
    with np.errstate(all="ignore"):
        found = response._by_search(link, harvest[:, None], prices).value
    powered, noise = expected > -np.inf, 1e-12 * prices.max() * harvest.max()
    assert found[powered] == pytest.approx(expected[powered], rel=1e-10, abs=noise)


@pytest.mark.parametrize("seed", range(10))
def test_layered_water_filling_is_the_best_split_and_equals_the_integral(seed):
    rng = np.random.default_rng(seed)
    channel = lcopt.Channel(rng.lognormal(0, 1.5, 4), rng.dirichlet(np.ones(4)))
    layers = lcopt.Link(channel, bandwidth=1.0, noise_density=1.0)._layers
    power = np.array([rng.uniform(0.1, 30)])
    rate = layers.phase_rate(power)[0]

    def expected_rate(split):
        return layers.sent_rate(split) @ layers.decoded

    def marginal(z):
        return np.max(layers.decoded / (layers.noise + z)) / np.log(2)

    assert expected_rate(layers.split(power)) == pytest.approx(rate, rel=1e-13)
    assert integrate.quad(marginal, 0, power[0], limit=500)[0] == pytest.approx(rate, rel=1e-6)
    best = optimize.minimize(lambda x: -expected_rate(power * x**2 / (x @ x)), np.ones(4))
    assert rate * (1 - 1e-5) <= -best.fun <= rate * (1 + 1e-13)

"""Properties that the physics of real nodes must have, whatever solves them."""

from dataclasses import replace

import numpy as np
import pytest

import lcopt
from lcopt.kernels.instance import Instance
from tests.instances import random_node

SEEDS = pytest.mark.parametrize("seed", range(40))


def bits(link, harvest):
    """Return the optimum, or −1 for a node that cannot stay alive."""
    try:
        solution = lcopt.solve(link, harvest, "fast")
    except lcopt.InfeasibleError:
        return -1.0
    assert solution.certified
    return solution.bits


@SEEDS
def test_more_leakage_or_load_never_helps(seed):
    link, harvest = random_node(seed)
    instance, best = Instance.of(link, harvest), bits(link, harvest)
    leakier = replace(
        link.battery, leakage=2 * link.battery.leakage + 0.01 / instance.length.mean()
    )
    heavier = instance.load + 0.01 * instance.mean_power
    for worse in (replace(link, battery=leakier), replace(link, sleep_power=heavier)):
        assert bits(worse, harvest) <= best + 1e-6 * abs(best)


@SEEDS
def test_a_constant_path_gain_equals_a_scaled_channel(seed):
    link, harvest = random_node(seed, path_gain=0.01)
    scaled = replace(link, path_gain=1.0, channel=link.channel.with_path_loss(20))
    assert bits(scaled, harvest) == pytest.approx(bits(link, harvest), rel=1e-6)


@SEEDS
def test_splitting_interleaved_frames_changes_nothing_without_leakage(seed):
    link, harvest = random_node(seed, timing="interleaved")
    link = replace(link, battery=replace(link.battery, leakage=0.0))
    instance = Instance.of(link, harvest)
    share = np.random.default_rng(seed).uniform(0.1, 0.9, instance.frames)
    halves = replace(
        link,
        frame_length=(instance.length * [share, 1 - share]).T.ravel(),
        path_gain=instance.gain.repeat(2),
        sleep_power=instance.load.repeat(2),
    )
    split = instance.harvest.repeat(2)
    if isinstance(harvest, lcopt.Packets):
        split = lcopt.Packets(np.kron(instance.packets, [1.0, 0.0]))
    assert bits(halves, split) == pytest.approx(bits(link, harvest), rel=1e-6)


@SEEDS
def test_any_prices_give_a_valid_bound(seed):
    link, harvest = random_node(seed, sleep_power=0.0)
    solution, rng = lcopt.solve(link, harvest, "fast"), np.random.default_rng(seed)
    for spread in (0.01, 2.0):
        prices = solution.prices * rng.lognormal(0, spread, solution.prices.shape)
        report = lcopt.verify(link, harvest, solution.schedule, prices)
        assert report.upper_bound >= solution.bits * (1 - 1e-12)


@pytest.mark.parametrize("timing", ["interleaved", "sequential"])
def test_a_leak_that_halves_the_level_in_each_frame_does_not_underflow(timing):
    battery = lcopt.Battery(0.5, leakage=np.log(2), losses=lcopt.Resistive(5.0, 1.5))
    link = lcopt.Link(lcopt.Channel.rayleigh(4), battery, circuit_power=0.01, timing=timing)
    harvest = 0.03 * np.maximum(np.sin(np.arange(12_000) / 600), 0.0)
    assert bits(link, harvest) > 0

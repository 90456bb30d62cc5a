"""What must hold of the optimum, by whichever method it is found."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import exp1, lambertw

import lcopt
from tests.instances import random_instance

ANY_HORIZON = pytest.mark.parametrize("method", ["cvxpy", "fast"])
EVERY_METHOD = pytest.mark.parametrize("method", ["cvxpy", "closed-form", "fast"])


@ANY_HORIZON
@pytest.mark.parametrize("seed", range(12))
def test_more_never_hurts(seed, method):
    link, harvest = random_instance(seed, 8, strategy="ltm", timing="sequential")
    battery, losses = link.battery, link.battery.losses
    extra = np.random.default_rng(seed).exponential(harvest.mean() / 3, harvest.size)
    roomier = replace(battery, capacity=2 * battery.capacity + extra[0] * link.frame_length)
    cooler = replace(battery, losses=replace(losses, resistance=losses.resistance / 3))
    base = lcopt.solve(link, harvest, method).bits
    for name, (better, its_harvest) in {
        "harvest": (link, harvest + extra),
        "capacity": (replace(link, battery=roomier), harvest),
        "resistance": (replace(link, battery=cooler), harvest),
        "interleaved": (replace(link, timing="interleaved"), harvest),
    }.items():
        assert lcopt.solve(better, its_harvest, method).bits >= base * (1 - 1e-6), name


@ANY_HORIZON
@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
@pytest.mark.parametrize("seed", range(12))
def test_superposition_is_at_least_time_multiplexing(seed, timing, method):
    link, harvest = random_instance(seed, 8, strategy="ltm", timing=timing)
    superposed = lcopt.solve(replace(link, strategy="lsc"), harvest, method)
    assert superposed.bits >= lcopt.solve(link, harvest, method).bits * (1 - 1e-6)


@EVERY_METHOD
@pytest.mark.parametrize(("watt", "second"), [(1e-6, 1e3), (1e5, 1e-4)])
@pytest.mark.parametrize("seed", range(8))
def test_a_change_of_units_changes_nothing(seed, watt, second, method):
    link, harvest = random_instance(seed, 2 if method == "closed-form" else 8)
    battery, joule = link.battery, watt * second
    losses = replace(battery.losses, resistance=battery.losses.resistance / watt)
    converted = replace(
        link,
        battery=lcopt.Battery(battery.capacity * joule, battery.initial * joule, losses),
        circuit_power=link.circuit_power * watt,
        frame_length=link.frame_length * second,
        bandwidth=link.bandwidth / second,
        noise_density=link.noise_density * joule,
    )
    expected = lcopt.solve(link, harvest, method).bits
    assert lcopt.solve(converted, harvest * watt, method).bits == pytest.approx(expected, rel=1e-6)


def rayleigh_nats(snr, method, states, **fields):
    """The rate in nat/s/Hz over lower-edge states on [0, 1.5]."""
    channel = lcopt.Channel.rayleigh(states, truncation=1.5)
    link = lcopt.Link(channel, bandwidth=1.0, noise_density=1.0, **fields)
    return lcopt.solve(link, [snr], method).bits * math.log(2)


@EVERY_METHOD
@pytest.mark.parametrize(("snr", "printed"), [(1, 0.2666526), (10, 1.1348345), (100, 2.7563689)])
def test_many_layers_reach_the_broadcast_rate_of_shamai_and_steiner(snr, printed, method):
    edge = 2 / (1 + math.sqrt(1 + 4 * snr))
    formula = 2 * exp1(edge) - 2 * exp1(1) - math.exp(-edge) + math.exp(-1)
    assert formula == pytest.approx(printed, abs=5e-8)
    assert rayleigh_nats(snr, method, 2000) == pytest.approx(formula, rel=1e-6)


@EVERY_METHOD
@pytest.mark.parametrize(("snr", "printed"), [(1, 0.2643804), (10, 1.0878079), (100, 2.5451105)])
def test_one_layer_at_constant_power_reaches_the_best_outage_rate(snr, printed, method):
    rate = lambertw(snr).real
    formula = rate * math.exp(1 / snr - 1 / rate)
    assert formula == pytest.approx(printed, abs=5e-8)
    # The best threshold is a state, beside worse ones. With no battery the power is constant.
    gains = np.expm1(rate) / snr * np.array([0, 0.5, 0.9, 1, 1.1, 2])
    channel = lcopt.Channel(gains, -np.diff(np.exp(-gains), append=0))
    link = lcopt.Link(channel, lcopt.Battery(0), "ltm", bandwidth=1.0, noise_density=1.0)
    assert lcopt.solve(link, [snr], method).bits * math.log(2) == pytest.approx(formula, rel=1e-6)


@EVERY_METHOD
@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
@pytest.mark.parametrize("circuit", [1e-4, 1e-2, 1.0])
def test_the_burst_power_obeys_the_lambert_formula(circuit, strategy, method):
    link, noise = (
        lcopt.Link(lcopt.Channel([1], [1]), strategy=strategy, circuit_power=circuit),
        1e-3,
    )
    nats = 1 + lambertw((circuit / noise - 1) / math.e).real
    power, harvest = noise * math.expm1(nats), circuit / 2
    solution = lcopt.solve(link, [harvest], method)
    assert solution.schedule.duration[0, 0] > 0.1
    # The bits are flat in the power at the optimum, so a gap of 1e-6 fixes it to about 1e-3.
    assert solution.schedule.layer_power[0, 0] == pytest.approx(power, rel=5e-3)
    expected = harvest / (power + circuit) * link.bandwidth * nats / math.log(2)
    assert solution.bits == pytest.approx(expected, rel=1e-6)

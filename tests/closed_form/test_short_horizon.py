"""The closed form for one frame and for two."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import lambertw

import lcopt
from lcopt.kernels.instance import Instance
from lcopt.methods.closed_form.method import refusal
from tests.instances import REFERENCES, paper_link, random_instance, random_losses

SHORT = [case for case in REFERENCES.values() if len(case.harvest) <= 2]


def solve(link, harvest):
    return lcopt.solve(link, harvest, "closed-form")


@pytest.mark.parametrize("case", SHORT, ids=lambda case: case.name)
def test_reference_optimum_is_reached_and_proven(case):
    solution = solve(case.link, case.harvest)
    assert solution.method == "closed-form"
    assert solution.gap <= 1e-10
    assert case.lower * (1 - 1e-9) <= solution.bits <= case.upper * (1 + 1e-9)
    assert refusal(Instance.of(case.link, case.harvest)) is None


@pytest.mark.parametrize("seed", range(100))
def test_cvxpy_agrees(seed):
    link, harvest = random_instance(seed, most_frames=2, any_losses=seed % 2 == 1)
    ours, theirs = solve(link, harvest), lcopt.solve(link, harvest, "cvxpy")
    assert theirs.bits * (1 - 1e-9) <= ours.bits <= theirs.upper_bound * (1 + 1e-9)


def test_seeded_instances_are_proven():
    for seed in range(1500):
        link, harvest = random_instance(seed, most_frames=2, any_losses=seed % 2 == 1)
        if link.strategy == "ltm" and seed % 3 == 0:
            link = replace(link, rate_function=lcopt.SnrGap(4.0))
        assert solve(link, harvest).gap <= 1e-10, seed


def test_ties_and_kinks_are_proven():
    """Round numbers put the harvest, the circuit, the peaks and the capacity exactly together."""
    models = [
        lcopt.Lossless(),
        lcopt.Resistive(0.25, 1),
        lcopt.Resistive(1, 1),
        lcopt.ConstantEfficiency(0.5, 0.5),
        lcopt.PiecewiseLinear([(0.5, 0.5), (1, 0.75)], [(0.5, 0.5), (1.5, 1)]),
    ]
    for seed in range(1500):
        rng = np.random.default_rng(seed)
        weights = rng.integers(0, 3, 4) + np.array([1, 0, 0, 0])
        channel = lcopt.Channel(rng.choice([0, 0.1, 1, 2, 10, 100], 4), weights / weights.sum())
        capacity = rng.choice([0, 0.25, 1, 2, 1e12, math.inf])
        link = lcopt.Link(
            channel,
            lcopt.Battery(capacity, min(capacity, rng.choice([0, 0.25, 1])), rng.choice(models)),
            strategy=("lsc", "ltm")[seed % 2],
            timing=("sequential", "sequential", "interleaved")[seed % 3],
            circuit_power=rng.choice([0, 0.25, 0.5, 1]),
            noise_density=1e-6,
        )
        assert solve(link, rng.choice([0, 0.25, 0.5, 1, 2], rng.integers(1, 3))).gap <= 1e-10, seed


def test_frames_that_spend_and_then_save_are_proven():
    """Layers that nearly tie at the harvest make the trough bind, which few random links do."""
    three_layers = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        gains = np.sort(np.exp(rng.uniform(-2, 9, 5))) * 1e-3
        decoded = np.exp(rng.normal(0, 0.03, 5)) / np.log1p(gains / 1e-3)
        decoded = np.minimum.accumulate(decoded / decoded[0])
        capacity = rng.choice([math.inf, 10 ** rng.uniform(-3, 0)])
        losses = random_losses(rng, 10.0) if seed % 2 else lcopt.Lossless()
        battery = lcopt.Battery(capacity, min(capacity, 10 ** rng.uniform(-3, 0)), losses)
        link = lcopt.Link(lcopt.Channel(gains, -np.diff(decoded, append=0)), battery, "ltm")
        solution = solve(link, [1.0, 10 ** rng.uniform(-2, 0)])
        assert solution.gap <= 1e-10, seed
        three_layers += np.count_nonzero(solution.schedule.duration[0, 1:] > 1e-6) >= 3
    assert three_layers >= 5


@pytest.mark.parametrize("initial", [1e-12, 1e-3])
@pytest.mark.parametrize("circuit_power", [1e-4, 0.01, 10.0])
def test_burst_power_follows_the_lambert_formula(circuit_power, initial):
    battery, noise = lcopt.Battery(initial=initial * circuit_power), 1e-3
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), battery, circuit_power=circuit_power)
    expected = noise * math.expm1(1 + lambertw((circuit_power / noise - 1) / math.e).real)
    solution = solve(link, [0.0])
    assert solution.schedule.layer_power[0, 0] == pytest.approx(expected, rel=1e-9)
    assert solution.gap <= 1e-10


def test_a_users_own_classes_are_refused():
    class Leaky(lcopt.Losses):
        def stored(self, charge):
            return 0.5 * charge

        def delivered(self, discharge):
            return discharge

        def best_charge(self, price):
            return np.where(price < 0.5, np.inf, 0.0)

        def best_discharge(self, price):
            return np.where(price < 1, np.inf, 0.0)

    link = paper_link(battery=lcopt.Battery(losses=Leaky()))
    assert "Leaky" in refusal(Instance.of(link, [0.1]))
    with pytest.raises(lcopt.UnsupportedError, match=r"Leaky.*method='cvxpy'"):
        solve(link, [0.1])


def test_no_solver_and_no_compiler_is_loaded():
    code = (
        "import sys, lcopt;"
        "lcopt.solve(lcopt.Link(lcopt.Channel([1], [1])), [0.1, 0.0], 'closed-form');"
        "print([name for name in ('cvxpy', 'numba', 'scipy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

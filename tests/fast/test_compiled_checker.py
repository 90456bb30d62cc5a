"""The compiled physics, rounding, replay and bound agree with the numpy originals."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.check.bound import admissible, upper_bound
from lcopt.check.replay import replay
from lcopt.fast import proof
from lcopt.fast.plan import empty_plan
from lcopt.fast.radio import radio_of
from lcopt.kernels.rounding import round_schedule
from lcopt.system.checks import read_only
from lcopt.system.instance import Instance
from tests.instances import random_instance

SEEDS = pytest.mark.parametrize("seed", range(80))


def noisy_plan(seed):
    instance = Instance.of(*random_instance(seed, any_losses=seed % 2))
    rng, plan = np.random.default_rng(seed), empty_plan(instance.frames, instance.link.phases)
    shape, length = plan.duration.shape, instance.frame_length
    plan.duration[:] = length * rng.normal(0.1, 0.3, shape)
    plan.change[:] = length * instance.harvest.mean() * rng.normal(0, 0.2, shape)
    return instance, radio_of(instance), plan, rng


@SEEDS
def test_rounding_and_replay(seed):
    instance, radio, plan, _ = noisy_plan(seed)
    expected = round_schedule(instance, plan.duration[:, 1:], plan.change[:, 1:])
    schedule, bits = proof.replay(instance, radio, proof.round_plan(instance, radio, plan))
    played = replay(instance, schedule)
    assert played.violations == ()
    assert bits == pytest.approx(played.bits, rel=1e-12)
    assert schedule.level == pytest.approx(played.level, abs=1e-12 * instance.energy_scale)
    assert bits == pytest.approx(replay(instance, expected).bits, rel=1e-9)


@SEEDS
def test_both_replays_reject_the_same_frame(seed):
    instance, radio, plan, rng = noisy_plan(seed)
    sound = proof.round_plan(instance, radio, plan)
    for name in ("duration", "charge", "discharge", "layer_power"):
        for sign in (1, -1):
            table = getattr(sound, name).copy()
            unit = instance.frame_length if name == "duration" else instance.harvest.max()
            table[tuple(rng.integers(table.shape))] += sign * unit * rng.lognormal(-2, 2)
            broken = dataclasses.replace(sound, **{name: table})
            played = replay(instance, broken)
            if played.violations:
                with pytest.raises(lcopt.SolverError, match=rf" {played.violations[0].frame}\."):
                    proof.replay(instance, radio, broken)
            else:
                assert proof.replay(instance, radio, broken)[1] == pytest.approx(played.bits)


@SEEDS
def test_the_bound(seed):
    instance, radio, plan, rng = noisy_plan(seed)
    link, shape = instance.link, plan.prices.shape
    typical = link.bandwidth / (instance.harvest.mean() + link._layers.noise.min())
    for free in (0.0, 0.2):
        drawn = typical * rng.lognormal(-1, 2, shape) * (rng.random(shape) >= free)
        prices = read_only(admissible(instance, drawn))
        found = proof.upper_bound(radio, instance.harvest, prices)
        assert found == pytest.approx(upper_bound(instance, prices), rel=1e-10)

"""The compiled replay and bound agree with the numpy originals, and any prices give a bound."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.check import compiled_node, compiled_replay
from lcopt.check.bound import Multipliers, upper_bound
from lcopt.check.limits import NO_LIMITS, lower_rules
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.methods.fast.problem import empty_plan
from lcopt.methods.fast.stages import Stages
from lcopt.methods.fast.watch import Watch
from lcopt.methods.interface import Options
from tests.instances import random_limits, random_node

SEEDS = pytest.mark.parametrize("seed", range(60))


def stages_of(instance, limits=NO_LIMITS):
    return Stages(instance, limits, 1e-9, Watch(Options(), instance.frames))


def noisy_schedule(seed):
    instance = Instance.of(*random_node(seed, sleep_power=0.0))
    stages, rng = stages_of(instance), np.random.default_rng(seed)
    plan = empty_plan(stages.problem)
    plan.duration[:] = instance.length[:, None] * rng.normal(0.1, 0.3, plan.power.shape)
    plan.power[:] = instance.mean_power * rng.normal(1, 1, plan.power.shape)
    return instance, stages, stages.play(plan), rng


@SEEDS
def test_any_plan_rounds_to_a_feasible_schedule_that_both_replay_alike(seed):
    instance, _, (schedule, totals, _), _ = noisy_schedule(seed)
    played = replay(instance, schedule)
    assert (played.violations, totals.broken) == ((), -1)
    expected = (played.bits, played.radiated.sum(), played.drawn.sum())
    assert (totals.bits, totals.radiated, totals.drawn) == pytest.approx(expected, rel=1e-12)
    assert schedule.level == pytest.approx(played.level, abs=1e-12 * instance.energy_scale)


@SEEDS
def test_the_compiled_replay_rejects_all_that_the_other_does(seed):
    instance, stages, (sound, _, _), rng = noisy_schedule(seed)
    for name in ("duration", "charge", "discharge", "layer_power"):
        for sign in (1, -1):
            table = getattr(sound, name).copy()
            unit = instance.length.mean() if name == "duration" else instance.mean_power
            table[tuple(rng.integers(table.shape))] += sign * unit * rng.lognormal(-2, 2)
            changed = dataclasses.replace(sound, **{name: table})
            played = replay(instance, changed)
            totals = compiled_replay.replay(
                instance, stages.node, NO_LIMITS, changed, sound.level[0]
            )[1]
            if played.violations:
                assert 0 <= totals.broken <= played.violations[0].frame
            elif totals.broken < 0:
                assert totals.bits == pytest.approx(played.bits)


@pytest.mark.parametrize(
    "rule",
    [
        lcopt.rules.peak_power(2.0),
        lcopt.rules.charge_limit(1.0),
        lcopt.rules.discharge_limit(1.0),
        lcopt.rules.duty_cycle(0.5),
        lcopt.rules.reserve(0.5),
        lcopt.rules.min_rate([0.0, 3.0]),
        lcopt.rules.final_reserve(0.5),
        lcopt.rules.mean_power(1.0),
        lcopt.rules.battery_throughput(1.0),
        lcopt.rules.cyclic(),
    ],
)
def test_the_compiled_replay_sees_each_broken_rule(rule):
    link = lcopt.Link(
        lcopt.Channel([1.0], [1.0]), lcopt.Battery(9.0, 1.0), bandwidth=1, noise_density=1
    )
    instance, schedule = (
        Instance.of(link, [5.0, 0.0]),
        lcopt.solve(link, [5.0, 0.0], "fast").schedule,
    )
    limits = lower_rules(instance, {"rule": rule})
    level, totals = compiled_replay.replay(
        instance, compiled_node.node_of(instance, limits), limits, schedule, 1.0
    )
    assert totals.broken >= 0 or not compiled_replay.keeps_totals(limits, level, totals)


@SEEDS
def test_any_prices_give_the_same_valid_bound_in_both(seed):
    link, harvest = random_node(seed, sleep_power=0.0)
    instance, rng = Instance.of(link, harvest), np.random.default_rng(seed)
    keywords = random_limits(seed, link, harvest) | {"free_start": False}
    if getattr(keywords["objective"], "kind", "") == "max_min_fairness":
        keywords["objective"] = None
    try:
        best = lcopt.solve(link, harvest, "fast", **keywords)
    except lcopt.InfeasibleError:
        best = lcopt.solve(link, harvest, "fast")
        keywords = {"constraints": {}, "objective": None}
    limits = lower_rules(instance, keywords["constraints"], keywords["objective"])
    stages, typical = stages_of(instance, limits), best.prices.mean() or 1.0
    plan = empty_plan(stages.problem)
    shape = (instance.frames, 1) if instance.interleaved else plan.prices.shape
    plan.prices[:] = typical * rng.lognormal(0, 1, shape)
    plan.rate_prices[:] = rng.random(instance.frames) * bool(len(stages.problem.thrift))
    budgets = typical * rng.random(2) * np.isfinite([limits.radiated_budget, limits.drawn_budget])
    proof = stages.prove(plan, Multipliers(radiated=budgets[0], drawn=budgets[1]))
    searched = upper_bound(instance, proof.prices, limits, proof.multipliers)
    assert min(searched, proof.bound) >= best.objective - 1e-9 * abs(best.objective)
    if instance.can_send.all() and (stages.problem.frames.attenuation < np.inf).all():
        assert proof.bound == pytest.approx(searched, rel=1e-8)
    guessed = proof.load_prices * rng.lognormal(0, 1, proof.load_prices.shape)
    looser = stages.bound(limits, proof.prices, proof.multipliers, guessed).bound
    assert looser >= proof.bound - 1e-9 * abs(proof.bound)

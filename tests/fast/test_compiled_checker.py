"""The compiled replay and bound agree with the numpy originals, and any prices give a bound."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.check.bound import Multipliers, upper_bound
from lcopt.check.compiled import Checker
from lcopt.check.problem import Problem
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.methods.fast.lowered import empty_plan
from lcopt.methods.fast.stages import Stages
from lcopt.methods.fast.watch import Watch
from lcopt.methods.interface import Options
from tests.instances import random_limits, random_node

SEEDS = pytest.mark.parametrize("seed", range(60))


def stages_of(problem):
    return Stages(problem, 1e-9, Watch(Options(), problem.horizon.frames))


def noisy_schedule(seed):
    stages = stages_of(Problem.of(*random_node(seed, sleep_power=0.0)))
    instance, rng = stages.instance, np.random.default_rng(seed)
    plan = empty_plan(stages.lowered)
    plan.duration[:] = instance.length[:, None] * rng.normal(0.1, 0.3, plan.power.shape)
    plan.power[:] = instance.mean_power * rng.normal(1, 1, plan.power.shape)
    return instance, stages, stages.play(plan), rng


@SEEDS
def test_any_plan_rounds_to_a_feasible_schedule_that_both_replay_alike(seed):
    instance, _, (schedule, totals, *_), _ = noisy_schedule(seed)
    played = replay(instance, schedule)
    assert (played.violations, totals.kept) == ((), True)
    expected = (played.bits, played.fields.radiated.sum(), played.fields.drawn.sum())
    assert (totals.bits, totals.radiated, totals.drawn) == pytest.approx(expected, rel=1e-12)
    assert schedule.level == pytest.approx(played.level, abs=1e-12 * played.scale)


@SEEDS
def test_the_compiled_replay_rejects_all_that_the_other_does(seed):
    instance, stages, (sound, *_), rng = noisy_schedule(seed)
    for name in ("duration", "charge", "discharge", "layer_power"):
        for sign in (1, -1):
            table = getattr(sound, name).copy()
            unit = instance.length.mean() if name == "duration" else instance.mean_power
            table[tuple(rng.integers(table.shape))] += sign * unit * rng.lognormal(-2, 2)
            changed = dataclasses.replace(sound, **{name: table})
            played = replay(instance, changed)
            totals = stages.checker.replay(changed, sound.level[0]).totals
            assert not (played.violations and totals.kept)
            if totals.kept:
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
    schedule = lcopt.solve(link, [5.0, 0.0], "fast").schedule
    assert Checker(Problem.of(link, [5.0, 0.0])).replay(schedule, 1.0).replayed
    assert not Checker(Problem.of(link, [5.0, 0.0], {"rule": rule})).replay(schedule, 1.0).replayed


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
    stages = stages_of(Problem.of(link, harvest, keywords["constraints"], keywords["objective"]))
    limits, typical = stages.limits, best.prices.mean() or 1.0
    plan = empty_plan(stages.lowered)
    shape = (instance.frames, 1) if instance.interleaved else plan.prices.shape
    plan.prices[:] = typical * rng.lognormal(0, 1, shape)
    plan.rate_prices[:] = rng.random(instance.frames) * bool(len(stages.lowered.cheapest))
    budgets = typical * rng.random(2) * np.isfinite([limits.radiated_budget, limits.drawn_budget])
    witness = stages.witness(plan, Multipliers(radiated=budgets[0], drawn=budgets[1]))
    bound = stages.prove(witness).bound.value
    searched, _ = upper_bound(stages.problem.physics, witness.prices, limits, witness.multipliers)
    assert min(searched, bound) >= best.objective - 1e-9 * abs(best.objective)
    if instance.can_send.all() and (stages.lowered.frames.attenuation < np.inf).all():
        assert bound == pytest.approx(searched, rel=1e-8)
    guessed = witness.load_prices * rng.lognormal(0, 1, witness.load_prices.shape)
    looser = stages.prove(witness._replace(load_prices=guessed)).bound.value
    assert looser >= bound - 1e-9 * abs(bound)

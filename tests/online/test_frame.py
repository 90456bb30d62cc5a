"""The one-frame solver behind every policy, against the references and the other methods."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.policies import Greedy, MeanValue, Optimal, RecedingHorizon, persistence
from tests.instances import REFERENCES, paper_link, random_instance


def two_frames(link, harvest):
    """MeanValue, told the second frame's harvest, and then Greedy: the offline optimum."""
    each = [MeanValue(link, lcopt.HarvestDistribution(harvest[1:]), fraction=1), Greedy(link)]
    return lcopt.simulate(link, lambda seen: each[seen.frame](seen), harvest)


@pytest.mark.parametrize("name", [n for n, case in REFERENCES.items() if len(case.harvest) <= 2])
def test_short_references(name):
    _, link, harvest, lower, upper = REFERENCES[name]
    if len(harvest) == 1:
        bits, allowed = lcopt.simulate(link, Greedy(link), harvest).bits, 1e-9
    else:
        bits, allowed = two_frames(link, harvest).bits, 1e-7
    assert lower * (1 - allowed) <= bits <= upper * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(150))
def test_greedy_is_the_closed_form_in_every_frame(seed):
    link, harvest = random_instance(seed, most_frames=4, any_losses=bool(seed % 2))
    run = lcopt.simulate(link, Greedy(link), harvest)
    for power, level, bits in zip(harvest, run.schedule.level, run.frame_bits, strict=False):
        battery = dataclasses.replace(link.battery, initial=max(level, 0.0))
        best = lcopt.solve(dataclasses.replace(link, battery=battery), [power], "closed-form")
        assert bits == pytest.approx(best.bits, rel=1e-9, abs=1e-12 * run.bits)


@pytest.mark.parametrize("seed", range(60))
def test_mean_value_is_the_closed_form_of_two_frames(seed):
    link, harvest = random_instance(seed, any_losses=bool(seed % 2))
    harvest = np.array([harvest[0], harvest.mean()])
    best = lcopt.solve(link, harvest, "closed-form")
    assert two_frames(link, harvest).bits == pytest.approx(best.bits, rel=1e-7)


def test_greedy_charges_and_then_bursts():
    link = paper_link()
    schedule = lcopt.simulate(link, Greedy(link), [0.005]).schedule
    assert 0 < schedule.duration[0, 1] < 0.5
    assert schedule.layer_power.sum() > 0.005


@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
@pytest.mark.parametrize(("power", "level", "target"), [(0.1, 0.0, 0.02), (0.008, 0.03, 0.012)])
def test_leave_matches_a_rule_on_the_final_level(strategy, timing, power, level, target):
    battery = lcopt.Battery(0.03, level, lcopt.Resistive(5.0, 1.5))
    link = paper_link(strategy=strategy, timing=timing, battery=battery)
    run = lcopt.simulate(link, lambda seen: seen.leave(target), [power])
    best = lcopt.solve(link, [power], constraints={"end": lambda v: v.level[-1] >= target})
    assert run.schedule.level[-1] == pytest.approx(target, rel=1e-9)
    assert run.bits == pytest.approx(best.bits, rel=2e-6)


def test_leave_stores_all_it_can_if_the_target_is_out_of_reach():
    link = paper_link(battery=lcopt.Battery(losses=lcopt.Resistive(5.0, 1.5)))
    run = lcopt.simulate(link, lambda seen: seen.leave(np.inf), [0.1])
    assert run.schedule.level[-1] == pytest.approx(0.1 - 5 / 1.5**2 * 0.1**2)
    assert run.bits == pytest.approx(0, abs=1e-2)


class OwnLosses(lcopt.Losses):
    """A shipped model, hidden from the code that knows its formulas."""

    def __init__(self, model):
        self.model = model

    def stored(self, charge):
        return self.model.stored(charge)

    def delivered(self, discharge):
        return self.model.delivered(discharge)

    def best_charge(self, price):
        return self.model.best_charge(price)

    def best_discharge(self, price):
        return self.model.best_discharge(price)


class OwnGap(lcopt.RateFunction):
    def efficiency(self, snr):
        return np.log1p(snr / 2) / np.log(2)

    def best_snr(self, price):
        return np.maximum(1 / (np.log(2) * price) - 2, 0)


class TwoCodes(lcopt.RateFunction):
    """Straight lines through (0, 0), (2, 1) and (10, 2), and level after that."""

    def efficiency(self, snr):
        return np.interp(snr, [0, 2, 10], [0, 1, 2])

    def best_snr(self, price):
        return np.where(price < 1 / 8, 10.0, np.where(price < 1 / 2, 2.0, 0.0))


@pytest.mark.parametrize("seed", range(12))
def test_own_models_do_as_well_as_the_shipped_ones_they_copy(seed):
    gap = lcopt.SnrGap(10 * np.log10(2))
    link, harvest = random_instance(seed, 4, bool(seed % 2), strategy="ltm", rate_function=gap)
    battery = dataclasses.replace(link.battery, losses=OwnLosses(link.battery.losses))
    own = dataclasses.replace(link, battery=battery, rate_function=OwnGap())
    best = lcopt.solve(link, harvest[:1], "closed-form").bits
    assert lcopt.simulate(own, Greedy(own), harvest[:1]).bits == pytest.approx(best, rel=3e-7)


def test_a_rate_function_with_corners():
    link = lcopt.Link(
        lcopt.Channel([1.0], [1.0]), strategy="ltm", circuit_power=0.01, rate_function=TwoCodes()
    )
    # Bursts at the upper corner take 10 + 10 mW for 2 Mbit/s, so 5 mW pays for a quarter.
    assert lcopt.simulate(link, Greedy(link), [0.005]).bits == pytest.approx(0.5e6, rel=1e-6)


def test_a_receding_horizon_takes_an_own_loss_model():
    link, harvest = paper_link(), [0.1, 0.0, 0.05, 0.0]
    own = paper_link(battery=lcopt.Battery(0.03, losses=OwnLosses(link.battery.losses)))
    oracle = RecedingHorizon(own, lambda seen, frames: harvest[seen.frame + 1 :], 4)
    bits = lcopt.simulate(own, oracle, harvest).bits
    assert bits == pytest.approx(lcopt.solve(link, harvest).bits, rel=1e-5)


@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
@pytest.mark.parametrize(
    "changes",
    [
        {"channel": lcopt.Channel([0.0], [1.0])},
        {"channel": lcopt.Channel([0.0, 1.0], [1.0, 0.0])},
        {"circuit_power": 1.0},
    ],
)
def test_a_link_that_cannot_send_gets_no_bits_and_no_error(strategy, changes):
    link, law = paper_link(strategy=strategy, **changes), lcopt.HarvestDistribution([0, 0.1])
    for policy in (
        Greedy(link),
        MeanValue(link, law),
        Optimal(link, law, 3),
        lcopt.policies.Stationary(link, law),
        RecedingHorizon(link, persistence, 3),
        lambda seen: seen.transmit(0.01),
        lambda seen: seen.leave(0.01),
    ):
        assert lcopt.simulate(link, policy, [0.1, 0.0, 0.1]).bits == 0

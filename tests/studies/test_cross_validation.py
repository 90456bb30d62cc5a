"""cross_validate finds faults, shrinks them, and finds none where there are none."""

import math
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import lcopt
from lcopt import paper
from lcopt.kernels.instance import Instance
from lcopt.studies.random_instances import Ranges
from tests.instances import REFERENCES, paper_link

corrected = partial(lcopt.solve, method="closed-form")


def scaled(link, harvest, field, factor):
    schedule = corrected(link, harvest).schedule
    return replace(schedule, **{field: factor * getattr(schedule, field)})


def is_round(value):
    return value in (0, math.inf) or float(f"{value:.2g}") == value


def assert_readable(trial):
    link, battery = trial.link, trial.link.battery
    numbers = [*trial.harvest, *link.channel.gains, link.circuit_power, link.frame_length]
    assert all(map(is_round, [*numbers, battery.capacity, battery.initial]))
    assert trial.harvest.size == 1
    assert link.channel.gains.size <= 2


@pytest.mark.parametrize("seed", range(3))
def test_theorem_5_is_refuted_with_no_hint(seed, tmp_path):
    result = lcopt.cross_validate(paper.theorem_5, seed=seed, save=tmp_path / "found.toml")
    assert not result.passed
    assert len(result.trials) - result.counts["declined"] == 200
    assert result.counterexample.loss >= result.worst.loss / 2
    assert_readable(result.counterexample)
    saved = lcopt.read_scenario(tmp_path / "found.toml")
    prices = lcopt.solve(saved.link, saved.harvest, "cvxpy").prices
    report = lcopt.verify(
        saved.link, saved.harvest, paper.theorem_5(saved.link, saved.harvest), prices
    )
    assert report.gap == pytest.approx(result.counterexample.loss, abs=1e-5)


def test_a_planted_fault_of_a_thousandth_is_found_and_shrunk():
    result = lcopt.cross_validate(partial(scaled, field="layer_power", factor=0.999))
    assert result.counts["short"] > 150
    assert 4e-4 < result.counterexample.loss <= 1e-3
    assert_readable(result.counterexample)


def test_a_rare_planted_fault_keeps_its_cause():
    def forgetful(link, harvest):
        wrong = link.battery.initial > 0 and link.circuit_power > 0 and harvest.size == 2
        return scaled(link, harvest, "layer_power", 0.999 if wrong else 1)

    found = lcopt.cross_validate(forgetful).counterexample
    assert (found.harvest.size, found.link.channel.gains.size) == (2, 1)
    assert min(found.link.battery.initial, found.link.circuit_power) > 0


def test_the_corrected_method_passes(tmp_path):
    result = lcopt.assert_optimal(corrected, save=tmp_path / "found.toml")
    assert result.counts["optimal"] == 200
    assert result.counterexample is None
    assert not list(tmp_path.iterdir())
    assert lcopt.cross_validate(corrected, count=20, method="cvxpy").passed


def test_overspending_is_infeasible_however_many_bits_it_claims():
    result = lcopt.cross_validate(partial(scaled, field="layer_power", factor=1.001), count=30)
    assert (result.counterexample.outcome, result.worst.cause) == ("infeasible", "power_balance")
    assert result.counts["short"] == 0


@pytest.mark.parametrize(
    ("algorithm", "outcome", "words"),
    [
        (lambda link, harvest: 1 / 0, "crashed", "ZeroDivisionError.*test_cross_validation.py"),
        (lambda link, harvest: sys.exit(3), "crashed", "SystemExit"),
        (lambda link, harvest: None, "crashed", "return an lcopt.Schedule"),
        (lambda link, harvest: lcopt.Schedule(*np.full((4, 1, 2), np.nan)), "crashed", "finite"),
        (lambda link, harvest: lcopt.Schedule(*np.ones((4, 9, 2))), "infeasible", "shape"),
    ],
)
def test_a_broken_algorithm_is_reported(algorithm, outcome, words):
    assert lcopt.cross_validate(algorithm, count=5).counts[outcome] == 5
    with pytest.raises(AssertionError, match=words):
        lcopt.assert_optimal(algorithm, count=5)


def test_declining_everything_does_not_pass():
    with pytest.raises(AssertionError, match="Nothing was decided: Theorem 5 has no case"):
        lcopt.assert_optimal(paper.theorem_5, count=5, ranges={"strategy": "ltm"})


def test_an_algorithm_cannot_change_the_instance():
    def cheat(link, harvest):
        harvest *= 2
        return corrected(link, harvest)

    assert lcopt.cross_validate(cheat, [(paper_link(), [0.1])]).counts["infeasible"] == 1


def test_given_instances_are_judged_in_order_and_tabled(tmp_path):
    cases = [REFERENCES[x] for x in ("burst-power-small-battery", "three-layers")]
    result = lcopt.cross_validate(paper.theorem_5, cases, shrink=False)
    table = result.to_frame()
    assert table["outcome"].tolist() == ["short", "declined"]
    assert table["loss"][0] == pytest.approx(1 - 276_973 / 603_385, abs=1e-5)
    assert result.counterexample is result.worst
    result.plot(tmp_path / "loss.png")
    assert (tmp_path / "loss.png").stat().st_size > 1000


def test_a_long_given_instance_is_shrunk():
    def dislikes_a_spike(link, harvest):
        return scaled(link, harvest, "layer_power", 0.9 if harvest.max() > 0.5 else 1)

    harvest = np.random.default_rng(0).uniform(0, 0.1, 500)
    harvest[321] = 0.7321
    link = lcopt.Link(lcopt.Channel.rayleigh(50))
    assert_readable(lcopt.cross_validate(dislikes_a_spike, [(link, harvest)]).counterexample)


def test_draws_and_shrinking_stay_within_the_ranges():
    ranges = {"frames": 2, "states": (3, 4), "circuit_power": (0.002, 0.004), "resistance": 7}
    result = lcopt.cross_validate(lambda link, harvest: None, count=30, ranges=ranges)
    for trial in (*result.trials, result.counterexample):
        assert trial.harvest.size == 2
        assert trial.link.channel.gains.size in (3, 4)
        assert 0.002 <= trial.link.circuit_power <= 0.004
        assert trial.link.battery.losses == lcopt.Resistive(7, 1.5)


def test_other_loss_models_can_be_drawn():
    losses = lcopt.ConstantEfficiency(0.8, 0.9)
    result = lcopt.cross_validate(lambda link, harvest: None, count=3, ranges={"losses": losses})
    assert result.counterexample.link.battery.losses == losses


def test_a_seed_fixes_the_draws_and_all_are_admitted():
    ranges = Ranges()
    assert ranges.draw(1, 5)[0] == ranges.draw(1, 5)[0] != ranges.draw(2, 5)[0]
    drawn = [ranges.draw(0, index) for index in range(200)]
    assert all(ranges.admit(Instance.of(*case)) for case in drawn)
    assert {harvest.size for _, harvest in drawn} == {1, 2, 3, 4, 5, 6}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ranges": {"frame": 1}}, "Did you mean 'frames'"),
        ({"ranges": {"frames": (3, 1)}}, "in order"),
        ({"ranges": {"frames": 1.5}}, "whole number"),
        ({"ranges": {"capacity": (1, math.inf)}}, "finite"),
        ({"ranges": {"strategy": ("lsc", "ltm")}}, "give a list"),
        ({"ranges": {"harvest": -1}}, "0 or more"),
        ({"ranges": {"gain": []}}, "empty"),
        ({"count": 0}, "count is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"instances": []}, "empty"),
        ({"instances": (paper_link(), [0.1])}, r"instances\[0\] is of type Link"),
        ({"instances": [(paper_link(), [0.1])], "count": 3}, "for random instances"),
        ({"save": "no/such/folder.toml"}, "make the folder"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.cross_validate(corrected, **options)

"""cross_validate measures heuristics, and takes online policies as they are."""

import math
from functools import partial

import numpy as np
import pytest

import lcopt
from lcopt.policies import Greedy, MeanValue, Optimal
from tests.instances import paper_link

IDEAL = lcopt.Link(lcopt.Channel([1.0], [1.0]))
LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])


def spend_it_all(seen):
    return seen.leave(0.0)


@pytest.mark.parametrize("policy", [spend_it_all, Greedy, Greedy(IDEAL), lambda link: Greedy(link)])
def test_the_losses_of_a_policy_follow_the_formula(policy):
    snrs = np.array([1.0, 3.0, 8.0, 30.0, 200.0])
    losses = 1 - np.log1p(snrs) / (2 * np.log1p(snrs / 2))
    result = lcopt.cross_validate(policy, [(IDEAL, [1e-3 * snr, 0.0]) for snr in snrs])
    assert result.mean_loss == pytest.approx(losses.mean())
    assert result.median_loss == pytest.approx(losses[2])
    assert result.loss_quantile(0.75) == pytest.approx(losses[3])
    assert f"5 feasible schedules: mean {100 * losses.mean():.3g}%" in repr(result)


def test_a_built_policy_runs_on_its_own_link_law_and_horizon():
    policy = Optimal(paper_link(), LAW, 4, tolerance=1e-3)
    result = lcopt.cross_validate(policy, count=10)
    assert result.counts["optimal"] + result.counts["short"] == 10
    for trial in (*result.trials, result.counterexample):
        assert trial.link == policy.link
        assert trial.harvest.size == 4
        assert set(trial.harvest) <= {0.0, 0.05, 0.1}


def test_shrinking_keeps_the_link_of_a_built_policy():
    policy = Greedy(paper_link(frame_length=1.0))
    found = lcopt.cross_validate(policy, count=10, ranges={"frames": (2, 4)}).counterexample
    assert (found.link, found.harvest.size) == (policy.link, 2)


def test_a_builder_gets_each_drawn_link():
    result = lcopt.cross_validate(partial(MeanValue, law=LAW), count=10, shrink=False)
    assert result.name == "MeanValue"
    assert result.counts["optimal"] + result.counts["short"] == 10
    assert len({trial.link for trial in result.trials}) == 10


def test_a_decision_that_breaks_the_physics_is_infeasible():
    def overspend(seen):
        return lcopt.Decision([0, 1], [0, 0], [0, 0], [1.0])

    assert lcopt.cross_validate(overspend, [(IDEAL, [0.1])]).counts["infeasible"] == 1


def test_a_wide_tolerance_passes_a_heuristic_and_still_measures_it():
    result = lcopt.assert_optimal(spend_it_all, [(IDEAL, [0.002, 0.0])], tolerance=0.25)
    assert result.mean_loss == pytest.approx(1 - math.log2(3) / 2)


def test_there_is_no_loss_without_a_feasible_schedule():
    result = lcopt.cross_validate(lambda link, harvest: None, count=2)
    assert result.mean_loss is result.median_loss is result.loss_quantile(0.9) is None


@pytest.mark.parametrize(
    ("algorithm", "options", "words"),
    [
        (Greedy(IDEAL), {"ranges": {"capacity": 1.0}}, "capacity, but the policy is built for one"),
        (MeanValue, {}, r"MeanValue takes \(link, law"),
        (lambda: None, {}, "a function of a link and a harvest"),
    ],
)
def test_what_cannot_be_run_is_refused(algorithm, options, words):
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.cross_validate(algorithm, **options)

"""The simulator, the Monte Carlo form and the recursion for the expectation."""

import math
import pickle
from datetime import datetime

import numpy as np
import pytest
from scipy import stats

import lcopt
from lcopt import policies
from lcopt.online.catalogue import POLICY_NAMES, build_policy
from tests.instances import paper_link, random_instance

LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])


def steady(seen):
    return seen.transmit(0.03)


@pytest.mark.parametrize("seed", range(24))
def test_no_policy_beats_the_offline_bound_or_sees_the_future(seed):
    link, harvest = random_instance(seed, most_frames=12, any_losses=bool(seed % 2))
    harvest = np.append(harvest, harvest.mean())
    best, cut = lcopt.solve(link, harvest), len(harvest) // 2
    other = np.concatenate([harvest[:cut], 3 * harvest[cut:][::-1] + harvest.mean()])
    for name in POLICY_NAMES:
        policy = build_policy(name, link, harvest, lcopt.HarvestDistribution.fit(harvest, states=3))
        run, changed = (lcopt.simulate(link, policy, h) for h in (harvest, other))
        report = lcopt.verify(link, harvest, run.schedule, best.prices)
        assert report.feasible
        assert report.bits == pytest.approx(run.bits, rel=1e-12)
        assert run.bits <= best.upper_bound * (1 + 1e-9)
        for field in ("duration", "charge", "discharge", "layer_power"):
            before, after = (getattr(r.schedule, field)[:cut] for r in (run, changed))
            np.testing.assert_array_equal(before, after)


def test_a_policy_sees_the_present_and_the_past_only():
    link, views = paper_link(), []
    trace = lcopt.Trace([0.1, 0.02, 0.07], 1800.0, datetime(2024, 5, 1, 23, 30))

    def spy(seen):
        assert not set(trace.power[seen.frame + 1 :]) & set(seen.past.base)
        views.append(seen)
        return seen.leave(0.01 * seen.frame)

    run = lcopt.simulate(link, spy, trace)
    assert [(v.frame, v.harvest, v.time_of_day) for v in views] == [
        (0, 0.1, 84600),
        (1, 0.02, 0),
        (2, 0.07, 1800),
    ]
    assert [v.past.tolist() for v in views] == [[], [0.1], [0.1, 0.02]]
    assert [v.level for v in views] == np.maximum(run.schedule.level[:-1], 0).tolist()
    assert run.average_rate == run.bits / 5400
    with pytest.raises(ValueError, match="read-only"):
        views[2].past[0] = 1


@pytest.mark.parametrize(
    ("decision", "words"),
    [
        (([0, 1], [0, 0], [0, 0.05], [0.01]), "frame 2, phase 1: the battery is overdrawn"),
        (([0, 1], [0, 0], [0, 0], [0.5]), "frame 2, phase 1: the radio, its circuit"),
        (([0.5, 0], [0, 0], [0, 0], [0]), "frame 2: the durations miss"),
        (([1, 0], [0.5, 0], [0, 0], [0]), "frame 2, phase 0: the charge exceeds"),
    ],
)
def test_an_infeasible_decision_is_refused_in_its_frame(decision, words):
    link, asked = paper_link(channel=lcopt.Channel([1.0], [1.0])), []

    def policy(seen):
        asked.append(seen.frame)
        return lcopt.Decision(*decision) if seen.frame == 2 else seen.transmit(0)

    with pytest.raises(lcopt.InfeasibleError, match=words) as caught:
        lcopt.simulate(link, policy, [0.02] * 5)
    assert asked == [0, 1, 2]
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), lcopt.InputError)


@pytest.mark.parametrize("name", POLICY_NAMES)
def test_a_policy_built_for_a_smaller_battery_runs_on_a_larger_one(name):
    small, harvest = paper_link(), [0.1, 0.005, 0.1, 0.0]
    large = paper_link(battery=lcopt.Battery(1.0, 0.5, small.battery.losses))
    policy = build_policy(name, small, harvest, LAW)
    assert lcopt.simulate(large, policy, harvest).bits > lcopt.simulate(small, policy, harvest).bits


def test_a_policy_built_for_a_better_battery_is_refused():
    ideal = policies.Greedy(paper_link(battery=lcopt.Battery()))
    with pytest.raises(lcopt.InfeasibleError, match="frame 1"):
        lcopt.simulate(paper_link(), ideal, [0.1, 0.005])


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (policies.Greedy, "the class Greedy"),
        ("greedy", "give one that is built"),
        (lambda seen: 0.01, "frame 0 the policy returned float"),
        (lambda seen: lcopt.Decision([1, 0], [0, 0], [0, 0], [0]), "layer_power has 1 entries"),
        (lambda seen: seen.transmit(-1), "power is -1 W"),
        (lambda seen: seen.leave(math.nan), "level is nan"),
        (policies.Greedy(paper_link(strategy="ltm")), "duration has 11 entries"),
    ],
)
def test_a_malformed_policy_is_told_what_to_do(policy, words):
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.simulate(paper_link(), policy, [0.1])


def test_a_subclass_that_overrides_the_call_is_obeyed():
    class Mute(policies.Greedy):
        def __call__(self, observation):
            return observation.transmit(0)

    assert lcopt.simulate(paper_link(), Mute(paper_link()), [0.1]).bits == 0


def test_transmit_by_hand():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(0.004), circuit_power=0.01)
    run = lcopt.simulate(link, lambda seen: seen.transmit(0.015), [0.005, 0.1])
    # 4 mJ covers a deficit of 20 mW for 0.2 s; then the harvest pays for the whole frame.
    np.testing.assert_allclose(run.frame_bits, [0.2 * 4e6, 4e6])
    np.testing.assert_allclose(run.schedule.level, [0, 0, 0.004], atol=1e-15)
    assert lcopt.simulate(link, lambda s: s.transmit(0.015, 0.5), [0.1]).bits == pytest.approx(2e6)


@pytest.mark.parametrize("seed", range(60))
def test_transmit_and_leave_are_always_feasible(seed):
    link, harvest = random_instance(seed, most_frames=10, any_losses=bool(seed % 2))
    rng, length = np.random.default_rng(seed), link.frame_length

    def erratic(seen):
        size = harvest.max() * rng.lognormal(0, 2)
        return (
            seen.transmit(size, rng.exponential(length))
            if rng.random() < 0.6
            else seen.leave(size * length)
        )

    run = lcopt.simulate(link, erratic, harvest)
    assert lcopt.verify(link, harvest, run.schedule, np.ones(len(harvest))).feasible


def test_simple_policies_take_the_step_of_the_trace():
    link, trace = paper_link(), lcopt.Trace([0.1, 0.005], 60.0)
    exact = paper_link(frame_length=60.0)
    for build in (policies.Greedy, lambda link: policies.MeanValue(link, LAW)):
        assert lcopt.simulate(link, build(link), trace).bits == (
            lcopt.simulate(exact, build(exact), trace.power).bits
        )


def test_monte_carlo_is_simulate_on_common_traces():
    link = paper_link()
    chosen = {"optimal": policies.Optimal(link, LAW, 6), "steady": steady}
    found = lcopt.monte_carlo(link, chosen, LAW, 6, traces=40, seed=3, confidence=0.9)
    np.testing.assert_array_equal(found.harvest, LAW.sample(6, traces=40, seed=3))
    for name, policy in chosen.items():
        bits = [lcopt.simulate(link, policy, harvest).bits for harvest in found.harvest]
        np.testing.assert_allclose(found.bits[name], bits, rtol=1e-13)
        assert (found.bits[name] <= found.bits["offline"] * (1 + 1e-6)).all()
        interval = stats.t.interval(0.9, 39, np.mean(bits), stats.sem(bits))
        assert found.interval[name] == pytest.approx(interval)
    table = found.to_frame()
    assert list(table.index) == ["optimal", "steady", "offline"]
    assert table.loc["steady", "share"] == found.mean["steady"] / found.mean["offline"]
    assert table.loc["offline", "average_rate"] == found.mean["offline"] / 6
    assert "40 traces of 6 frames, 90% confidence" in repr(found)


def test_the_recursion_agrees_with_sampling_under_a_chain():
    link = paper_link(battery=lcopt.Battery(0.2, losses=lcopt.Resistive(5.0, 1.5)))
    law = lcopt.MarkovHarvest([[0.0, 0.03], [0.02, 0.1]], [[[0.9, 0.1], [0.3, 0.7]]] * 2)
    policy = policies.MeanValue(link, law)
    found = lcopt.monte_carlo(
        link, {"p": policy}, law, 30, traces=2000, confidence=0.999, offline=False
    )
    low, high = found.interval["p"]
    assert low < lcopt.expected_bits(link, policy, law, 30) < high
    assert math.isnan(found.share["p"])


def test_the_recursion_takes_a_function_but_not_one_that_reads_the_past():
    link = paper_link()
    leaves = [[a, b] for a in LAW.values for b in LAW.values]
    mean = np.mean([lcopt.simulate(link, steady, harvest).bits for harvest in leaves])
    assert lcopt.expected_bits(link, steady, LAW, 2) == pytest.approx(mean, rel=1e-12)
    for reader in (np.mean, len, lambda past: past.sum(), lambda past: past[-1]):
        with pytest.raises(lcopt.InputError, match="monte_carlo"):
            lcopt.expected_bits(link, lambda s, read=reader: s.transmit(read(s.past)), LAW, 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"policies": steady}, "give them by name"),
        ({"policies": {"offline": steady}}, "rename"),
        ({"traces": 1}, "traces is 1"),
        ({"confidence": 1}, "confidence is 1"),
        ({"seed": -1}, "seed is -1"),
        ({"frames": 0}, "frames is 0"),
    ],
)
def test_monte_carlo_refuses_bad_input(changes, words):
    arguments = {"link": paper_link(), "policies": {"a": steady}, "law": LAW, "frames": 2}
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.monte_carlo(**arguments | changes)

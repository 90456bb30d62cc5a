"""How the simulator holds policies to their rules, and reports what they could not promise."""

import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lcopt
from lcopt import rules
from lcopt.policies import Greedy, MeanValue, Optimal, RecedingHorizon, Stationary, persistence
from tests import frozen
from tests.instances import DATA, paper_link

#: One state and no losses, so that P mW sends log2(1 + P) Mbit/s.
PLAIN = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(1.0))
LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])
REAL = paper_link(
    battery=lcopt.Battery(0.06, 0.03, lcopt.Resistive(5.0, 1.5), leakage=0.01),
    sleep_power=0.002,
    amplifier_efficiency=0.5,
)
RULES = {
    "peak": rules.peak_power(0.01),
    "airtime": rules.duty_cycle(0.5),
    "floor": rules.reserve(0.002),
    "demand": rules.min_rate(2e5),
}


def holding(level, **changes):
    return dataclasses.replace(PLAIN, battery=lcopt.Battery(1.0, level), **changes)


@pytest.mark.parametrize(
    ("rule", "harvest", "words"),
    [
        (rules.peak_power([1, 0.002]), 0.003, "radiates 0.003 W, above the limit of 0.002 W"),
        (rules.duty_cycle([1, 0.5]), 0.003, "for 1 of the frame, above the limit of 0.5"),
        (rules.charge_limit([1, 0.001]), 0.005, "fills the cell at 0.002 W"),
        (rules.discharge_limit([1, 0.001]), 0.001, "drains the cell at 0.002 W"),
        (rules.reserve([0, 0.499]), 0.001, "down to 0.496 J, below the reserve of 0.499 J"),
    ],
)
def test_a_decision_that_breaks_a_rule_is_refused(rule, harvest, words):
    flow = harvest - 0.003
    decision = lcopt.Decision([0, 1], [0, max(flow, 0)], [0, max(-flow, 0)], [0.003])
    with pytest.raises(lcopt.InfeasibleError, match=f"rule 'law' in frame 1: .*{words}") as caught:
        lcopt.simulate(holding(0.5), lambda _: decision, [harvest] * 2, {"law": rule})
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.frame, list(copy.conflict)) == (1, ["law"])


TIMES = pd.date_range("2024-06-01", periods=4, freq="s")
PEAKS = pd.Series([0.001, 0.007, 0.003, 0.015], TIMES)


def test_a_limit_by_time_is_kept_on_a_harvest_with_its_rows_in_another_order():
    policy = Greedy(PLAIN, {"peak": rules.peak_power(PEAKS)})
    harvest = pd.Series([0.02, 0.03, 0.04, 0.05], TIMES).iloc[::-1]  # The newest row comes first.
    run = lcopt.simulate(PLAIN, policy, harvest)
    np.testing.assert_allclose(run.schedule.layer_power[:, 0], PEAKS)
    np.testing.assert_allclose(run.frame_bits, [1e6, 3e6, 2e6, 4e6])


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (TIMES[0] + (TIMES - TIMES[0]) / 2, "rule 'peak' is a series whose times are not those"),
        (TIMES + pd.Timedelta(days=1), "runs from 2024-06-01 .* the harvest runs from 2024-06-02"),
    ],
)
def test_a_limit_by_time_is_refused_on_a_harvest_with_other_times(times, words):
    limits = {"peak": rules.peak_power(PEAKS)}
    receding = lcopt.policies.RecedingHorizon(PLAIN, lcopt.policies.persistence, 2, limits)
    for policy in (Greedy(PLAIN, limits), receding):
        with pytest.raises(lcopt.InputError, match=words):
            lcopt.simulate(PLAIN, policy, pd.Series(0.02, times))


def test_a_shipped_policy_that_was_not_told_the_rules_is_refused():
    limits, greedy = {"airtime": rules.duty_cycle(0.01)}, Greedy(PLAIN)
    for attempt in (
        lambda: lcopt.simulate(PLAIN, greedy, [0.1], limits),
        lambda: lcopt.expected_bits(PLAIN, greedy, LAW, 2, constraints=limits),
        lambda: lcopt.monte_carlo(PLAIN, {"g": greedy}, LAW, 2, traces=9, constraints=limits),
        lambda: Stationary(PLAIN, LAW).lookup_table(constraints=limits),
    ):
        with pytest.raises(lcopt.InfeasibleError, match=r"'airtime'.*the same constraints"):
            attempt()


@pytest.mark.parametrize(
    "rule",
    [rules.cyclic(), rules.duty_cycle(0.1, window=3), rules.mean_power(1), lambda view: []],
)
def test_a_rule_that_no_policy_can_keep_is_refused_by_name(rule):
    limits = {"peak": rules.peak_power(1), "other": rule}
    for attempt in (
        lambda: Greedy(PLAIN, limits),
        lambda: MeanValue(PLAIN, LAW, constraints=limits),
        lambda: Optimal(PLAIN, LAW, 2, constraints=limits),
        lambda: Stationary(PLAIN, LAW, constraints=limits),
        lambda: RecedingHorizon(PLAIN, persistence, constraints=limits),
        lambda: lcopt.simulate(PLAIN, Greedy(PLAIN), [0.1], limits),
        lambda: lcopt.simulate(PLAIN, lambda seen: seen.leave(0, limits), [0.1]),
        lambda: lcopt.expected_bits(PLAIN, Greedy(PLAIN), LAW, 2, constraints=limits),
    ):
        with pytest.raises(lcopt.UnsupportedError, match="cannot keep the rule 'other'"):
            attempt()


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Greedy(PLAIN, [rules.peak_power(1)]), "give a dict"),
        (lambda: Stationary(holding(0, path_gain=[1, 2]), LAW), "path_gain cannot change by frame"),
        (lambda: Stationary(PLAIN, LAW, constraints={"r": rules.reserve([0, 1])}), "rule 'r'"),
        (lambda: Optimal(holding(0, path_gain=[1, 2]), LAW, 3), "path_gain has 2 entries"),
        (lambda: Stationary(REAL, LAW, unserved_price=1), "give at least that"),
        (lambda: MeanValue(REAL, LAW, missed_price=-1), "missed_price is -1"),
        (
            lambda: lcopt.simulate(PLAIN, Greedy(PLAIN, {"r": rules.reserve([0])}), [1, 1]),
            "Frame 1 is past the 1 values of the rule 'r'",
        ),
    ],
)
def test_bad_input(attempt, words):
    with pytest.raises(lcopt.InputError, match=words):
        attempt()


def test_transmit_keeps_the_rules_of_the_run_and_its_own():
    own = {"peak": rules.peak_power(0.003)}
    run = lcopt.simulate(
        holding(0.5, amplifier_efficiency=0.5),
        lambda seen: seen.transmit(1.0, constraints=own),
        [0.0, 0.0, 0.0],
        {"peak": rules.duty_cycle(0.5), "floor": rules.reserve(0.496)},
    )
    # 3 mW takes 6 mW, so half a frame costs 3 mJ, and the 1 mJ that is left lasts 1/6 s.
    np.testing.assert_allclose(run.frame_bits, [1e6, 2e6 / 6, 0], atol=1e-6)


def test_a_phase_at_its_peak_power_stores_the_rest():
    limits = {"peak": rules.peak_power(0.003)}
    run = lcopt.simulate(PLAIN, Greedy(PLAIN, limits), [0.01], limits)
    assert (run.bits, run.schedule.level[1]) == pytest.approx((2e6, 0.007))


def test_shortfalls_by_hand():
    link = holding(0.0025, sleep_power=0.001)
    limits = {"floor": rules.reserve(0.001), "demand": rules.min_rate(8e5)}
    run = lcopt.simulate(link, Greedy(link, limits), [0.0, 0.0, 0.0002, 0.003], limits)
    first = 1e6 * math.log2(1.5)
    np.testing.assert_allclose(run.schedule.level, [0.0025, 0.001, 0, 0, 0.001], atol=1e-15)
    # In the last frame it idles for half the time, to reach the reserve, before it sends.
    np.testing.assert_allclose(run.frame_bits, [first, 0, 0, 0.5e6 * math.log2(3)])
    assert run.unserved_energy == pytest.approx(0.0008)
    assert run.missed_bits == pytest.approx(4 * 8e5 - run.bits)
    assert run.unserved_frames.tolist() == [2]
    assert run.below_reserve_frames.tolist() == [1, 2]
    assert run.missed_frames.tolist() == run.short_frames.tolist() == [0, 1, 2, 3]
    table = run.to_frame()
    np.testing.assert_allclose(table.unserved_energy + table.sleep_energy, 0.001)
    assert table.missed_bits.sum() == pytest.approx(run.missed_bits)
    assert "0.0008 J unserved, 4 frames missed, 2 frames below the reserve" in repr(run)


def test_a_node_that_cannot_carry_its_load_sends_nothing():
    link, asked = holding(0.0005, sleep_power=0.001), []

    def stubborn(seen):
        asked.append(seen.frame)
        return lcopt.Decision([0.9, 0.1], [0, 0], [0, 0.005], [0.004])

    run = lcopt.simulate(link, stubborn, [0.0, 0.0])
    assert (run.bits, asked) == (0, [0, 1])
    np.testing.assert_allclose(run.frame_unserved_energy, [0.0005, 0.001])


def test_a_policy_sees_the_level_after_the_leak_and_the_packet():
    link, views = dataclasses.replace(PLAIN, battery=lcopt.Battery(3.0, 2.0, leakage=1.0)), []

    def spy(seen):
        views.append((seen.harvest, seen.packet, seen.level, seen.past.tolist()))
        return seen.transmit(0)

    lcopt.simulate(link, spy, lcopt.Packets([1.0, 5.0], times=[0, math.log(2)], end=9))
    assert views == [(0, 1, pytest.approx(2), []), (0, 5, 3, [1])]


def test_packets_are_fitted_drawn_and_compared():
    law = lcopt.HarvestDistribution.fit(lcopt.Packets([0.0, 0.003, 0.003, 0.0]))
    assert law == lcopt.RandomPackets(lcopt.HarvestDistribution([0, 0.003])) != law.law
    assert set(law.scaled(2).sample(20).energy) == {0, 0.006}
    assert lcopt.expected_bits(PLAIN, Greedy(PLAIN), law, 4) == pytest.approx(4e6)
    found = lcopt.monte_carlo(PLAIN, {"g": Greedy(PLAIN)}, law, 4, traces=3)
    best = [lcopt.solve(PLAIN, packets).bits for packets in law.sample(4, traces=3)]
    np.testing.assert_allclose(found.bits["offline"], best, rtol=1e-6)


def test_shares_are_of_the_optimum_under_the_same_rules_where_there_is_one():
    link, law = holding(0.0, sleep_power=0.001), lcopt.HarvestDistribution([0.0, 0.1])
    limits = {"peak": rules.peak_power(0.003), "airtime": rules.duty_cycle(0.5)}
    chosen = {"greedy": Greedy(link, limits)}
    found = lcopt.monte_carlo(link, chosen, law, 3, traces=12, constraints=limits)
    dark = found.harvest[:, 0] == 0  # Such a start cannot carry the load; any other is ample.
    assert found.infeasible_traces == dark.sum() > 0
    np.testing.assert_allclose(found.bits["offline"], np.where(dark, np.nan, 3e6), rtol=1e-6)
    assert found.share["greedy"] == pytest.approx(1, rel=1e-6)
    assert ((found.shortfalls["unserved_energy"]["greedy"] > 0) == dark).all()
    assert found.to_frame().unserved_frames["greedy"] > 0
    assert "load unserved in" in repr(found)
    (panel,) = found.plot(width="column").axes
    assert [bar.get_width() for bar in panel.patches] == list(found.to_frame().average_rate)


def test_a_higher_price_misses_less():
    limits, harvest = {"demand": rules.min_rate(1.5e6)}, LAW.sample(300)
    link = paper_link(battery=lcopt.Battery(0.05))
    free, dear = (
        lcopt.simulate(
            link, Stationary(link, LAW, constraints=limits, missed_price=p), harvest, limits
        )
        for p in (0, 100)
    )
    assert dear.missed_bits < 0.8 * free.missed_bits
    assert dear.bits < free.bits


def test_a_policy_with_rules_is_saved_whole(tmp_path):
    policy = Stationary(
        REAL, lcopt.RandomPackets(LAW), levels=33, constraints=RULES, missed_price=7
    )
    policy.save(tmp_path / "new.lcopt")
    harvest = policy.law.sample(20)
    wanted = lcopt.simulate(REAL, policy, harvest, RULES).frame_bits
    for path, allowed in ((tmp_path / "new.lcopt", 0), (DATA / "policy-v2.lcopt", 1e-4)):
        copy = lcopt.load(path)
        assert (copy.link, copy.law, copy.constraints) == (policy.link, policy.law, RULES)
        assert (copy.missed_price, copy.unserved_price) == (7, pytest.approx(policy.unserved_price))
        found = lcopt.simulate(REAL, copy, harvest, RULES).frame_bits
        np.testing.assert_allclose(found, wanted, rtol=allowed)


@pytest.mark.parametrize(
    ("link", "limits", "version"), [(PLAIN, None, 1), (REAL, None, 2), (PLAIN, RULES, 2)]
)
def test_only_what_is_new_needs_the_new_format(link, limits, version, tmp_path):
    Stationary(link, LAW, levels=5, constraints=limits).save(tmp_path / "p")
    assert frozen.version_of(tmp_path / "p") == version


@pytest.mark.parametrize("harvest", [[0.1, *[0] * 6, 0.05], lcopt.Packets(LAW.sample(900))])
def test_a_run_is_drawn_with_its_shortfalls(harvest):
    run = lcopt.simulate(REAL, Greedy(REAL, RULES), harvest, RULES)
    axes = Figure().subplots(3)
    run.plot(axes=axes)
    labels = {line.get_label() for panel in axes for line in panel.lines}
    assert {"reserve", "least rate", "rate missed", "below the reserve"} <= labels
    assert f"short in {run.short_frames.size} of" in axes[0].get_title("left")

"""The fast method under ready-made rules: optima, duals and conflicts, checked independently."""

import dataclasses
import math
import pickle

import numpy as np
import pytest

import lcopt
from benchmarks.fast_agreement import disagreement
from benchmarks.long_horizons import regulated_node
from lcopt import objectives, rules
from tests.instances import NODES, random_limits, random_node

#: ln(1 + P) nats in a second, with no losses.
PLAIN = lcopt.Link(
    lcopt.Channel([1.0], [1.0]),
    lcopt.Battery(10.0, 4.0),
    bandwidth=math.log(2),
    noise_density=1 / math.log(2),
)


def with_battery(link, **changes):
    return dataclasses.replace(link, battery=dataclasses.replace(link.battery, **changes))


@pytest.mark.parametrize("name", NODES)
def test_reference_nodes(name):
    case = NODES[name]
    if case.bits is None:
        with pytest.raises(lcopt.InfeasibleError) as caught:
            lcopt.solve(case.link, case.harvest, "fast", constraints=case.constraints)
        assert caught.value.frame == case.fails_in_frame
        return
    solution = lcopt.solve(case.link, case.harvest, "fast", constraints=case.constraints)
    assert (solution.method, solution.certified) == ("fast", True)
    assert solution.bits == pytest.approx(case.bits, rel=1e-6)
    assert lcopt.verify(case.link, case.harvest, solution.schedule, solution.prices).feasible


def test_a_regulated_node_over_a_year():
    link, year, limits = regulated_node()
    assert lcopt.solve(link, year, "fast", constraints=limits).bits == pytest.approx(1.16123542e10)
    limits["rate"] = rules.min_rate(100.0)
    solution = lcopt.solve(link, year, "fast", constraints=limits)
    assert solution.certified
    assert solution.bits == pytest.approx(1.15948410e10, rel=2e-8)
    with pytest.raises(lcopt.InfeasibleError) as caught:
        lcopt.solve(with_battery(link, initial=0.0), year, "fast", constraints=limits)
    assert caught.value.frame == 0


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
@pytest.mark.parametrize(
    ("keywords", "optimum"),
    [
        ({"constraints": {"r": rules.reserve(1.0)}}, 2 * math.log(2.5) + math.log(7)),
        ({"constraints": {"r": rules.final_reserve(7.0)}}, 3 * math.log(2)),
        ({"constraints": {"r": rules.cyclic()}}, 3 * math.log(3)),
        ({"constraints": {"r": rules.peak_power(2.5)}}, 2 * math.log(3) + math.log(3.5)),
        ({"constraints": {"r": rules.discharge_limit(1.0)}}, 2 * math.log(2) + math.log(8)),
        ({"constraints": {"r": rules.mean_power(1e-12)}}, 3 * math.log1p(1e-12)),
        ({"constraints": {"r": rules.battery_throughput(1.0)}}, 2 * math.log(1.5) + math.log(7)),
        ({"constraints": {"r": rules.duty_cycle(0.5)}}, math.log(5) + math.log(13) / 2),
        ({"constraints": {"r": rules.min_rate([math.log(4), 0, 0])}}, math.log(4 * 2 * 7)),
        ({"objective": objectives.weighted_bits([1, 0, 0])}, math.log(5)),
        ({"objective": objectives.bits_less_wear(0.5)}, 2 * math.log(2) - 1 + math.log(7)),
        ({"objective": objectives.max_min_fairness()}, math.log(3)),
        ({"free_start": True}, 2 * math.log(6) + math.log(7)),
        ({"free_start": True, "constraints": {"r": rules.cyclic()}}, 3 * math.log(3)),
    ],
)
def test_each_rule_and_objective_against_water_filling(keywords, optimum, timing):
    link = dataclasses.replace(PLAIN, timing=timing)
    solution = lcopt.solve(link, [0.0, 0.0, 6.0], "fast", **keywords)
    assert solution.certified
    assert solution.objective == pytest.approx(optimum, rel=1e-7)
    assert solution.upper_bound == pytest.approx(optimum, rel=1e-6)


def feasible_cases(seeds, most_frames):
    for seed in seeds:
        link, harvest = random_node(seed, most_frames)
        try:
            keywords = random_limits(seed, link, harvest)
            yield seed, link, harvest, keywords, lcopt.solve(link, harvest, "fast", **keywords)
        except lcopt.InfeasibleError:
            continue


def test_seeded_rules_are_certified():
    solutions = {seed: solution for seed, *_, solution in feasible_cases(range(500), 30)}
    assert len(solutions) > 300
    assert [seed for seed, solution in solutions.items() if not solution.certified] == []


@pytest.mark.parametrize("seed", range(40))
def test_the_two_methods_agree(seed):
    assert disagreement(seed, with_rules=seed % 4 > 0) is None


def test_duals_lie_between_the_finite_differences():
    """The optimum is concave in a rule's argument, except that a power limit multiplies time."""
    checked = set()
    for seed, link, harvest, keywords, solution in feasible_cases(range(250), 8):
        length, limits = solution.schedule.duration.sum(axis=1), keywords["constraints"]
        for name, rule in limits.items():
            if rule.kind == "cyclic" or not solution.objective > 0:
                continue
            value = next(iter(rule.arguments.values()))
            per_unit = {"duty_cycle": length, "min_rate": length}.get(rule.kind, 1.0)
            dual = np.asarray(solution.duals[name])
            if dual.ndim == 2:
                dual = (dual * (1.0 if rule.kind == "reserve" else solution.schedule.duration)).sum(
                    1
                )
            slope = np.sum(dual * per_unit * value) / solution.objective
            sign = -1 if rule.kind in ("reserve", "final_reserve", "min_rate") else 1
            slopes = []
            for step in (1e-3, -1e-3):
                moved = getattr(rules, rule.kind)(
                    np.minimum(
                        value * (1 + sign * step), 1 if rule.kind == "duty_cycle" else np.inf
                    )
                )
                try:
                    other = lcopt.solve(
                        link, harvest, "fast", **keywords | {"constraints": limits | {name: moved}}
                    )
                    slopes.append((other.objective / solution.objective - 1) / step)
                except lcopt.InfeasibleError:
                    slopes.append(math.inf)
            assert min(slopes) * 0.99 - 1e-3 <= slope <= max(slopes) * 1.01 + 1e-3, (seed, name)
            checked |= {rule.kind} if slope > 0.01 else set()
    assert len(checked) == 9


@pytest.mark.parametrize(
    ("limits", "free_start", "frame", "conflict"),
    [
        ({"rate": rules.min_rate(math.log(4))}, False, 1, {"rate": math.log(4 / 3)}),
        (
            {"keep": rules.reserve([0, 5, 0]), "peak": rules.peak_power(1.0)},
            False,
            1,
            {"keep": 1.0},
        ),
        ({"keep": rules.final_reserve(12.0)}, False, 2, {"keep": 2.0}),
        (
            {"rate": rules.min_rate(math.log(3)), "peak": rules.peak_power(1.0)},
            False,
            0,
            {"rate": math.log(1.5), "peak": 1.0},
        ),
        (
            {"rate": rules.min_rate(math.log(3)), "mean": rules.mean_power(1.0)},
            False,
            None,
            {"rate": math.log(1.5), "mean": 1.0},
        ),
        (
            {"rate": rules.min_rate(math.log(4)), "cycle": rules.cyclic()},
            True,
            2,
            {"rate": math.log(4 / 3), "cycle": 3.0},
        ),
    ],
)
def test_a_conflict_names_its_rules_its_frame_and_the_least_shifts(
    limits, free_start, frame, conflict
):
    with pytest.raises(lcopt.InfeasibleError) as caught:
        lcopt.solve(PLAIN, [0.0, 0.0, 6.0], "fast", constraints=limits, free_start=free_start)
    assert (caught.value.frame, caught.value.conflict) == (frame, pytest.approx(conflict, rel=1e-6))


def test_the_cost_of_the_rules_is_found_when_it_is_read_and_survives_pickling():
    solution = lcopt.solve(PLAIN, [0.0, 0.0, 6.0], "fast", constraints={"c": rules.cyclic()})
    sent = pickle.loads(pickle.dumps(solution))
    assert solution.rule_cost == sent.rule_cost == pytest.approx(math.log(7 / 3))
    assert dataclasses.replace(solution, reason="").rule_cost == solution.rule_cost


def test_a_free_start_with_no_capacity_limit():
    link = with_battery(PLAIN, capacity=math.inf)
    limited = lcopt.solve(
        link, [0.0, 1.0], "fast", constraints={"p": rules.peak_power(3.0)}, free_start=True
    )
    assert (limited.certified, limited.bits) == (True, pytest.approx(2 * math.log(4)))
    assert 5.0 <= limited.link.battery.initial <= 10.0
    assert limited.rule_cost == math.inf
    with pytest.raises(lcopt.InputError, match=r"unbounded.*capacity"):
        lcopt.solve(link, [0.0, 1.0], "fast", free_start=True)


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": {"mine": lambda v: v.frame_bits[0] <= 0.5}},
        {"constraints": {"mine": rules.duty_cycle(0.5, window=2)}},
        {"constraints": {"mine": rules.base_layer([0.1, 1.7])}},
        {"objective": objectives.proportional_fairness()},
    ],
)
def test_other_rules_are_refused_by_name_and_auto_sends_them_to_cvxpy(keywords):
    with pytest.raises(lcopt.UnsupportedError, match=r"(rule 'mine'|objective).*'cvxpy'"):
        lcopt.solve(PLAIN, [1.0, 2.0], "fast", **keywords)
    assert lcopt.solve(PLAIN, [1.0, 2.0], **keywords).method == "cvxpy"


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
@pytest.mark.parametrize("share", [1e-6, 1e-12, 1e-15])
@pytest.mark.parametrize("rule", [rules.reserve, rules.final_reserve])
def test_a_reserve_far_below_the_harvest_is_kept(rule, share, timing):
    link = dataclasses.replace(with_battery(PLAIN, initial=0.0), timing=timing)
    solution = lcopt.solve(link, [6.0, 6.0], "fast", constraints={"r": rule(6 * share)})
    assert solution.bits == pytest.approx(2 * math.log(7), rel=1e-6)
    assert solution.schedule.level[-1] >= 6 * share * (1 - 1e-8)


def test_a_rate_that_would_take_an_absurd_power_is_proven_infeasible():
    with pytest.raises(lcopt.InfeasibleError) as caught:
        lcopt.solve(PLAIN, [1.0], "fast", constraints={"r": rules.min_rate(1e4)})
    assert caught.value.conflict == {"r": pytest.approx(1e4 - math.log(6))}


def test_a_cycle_in_which_the_packet_only_makes_up_for_the_leak():
    link = dataclasses.replace(with_battery(PLAIN, leakage=0.3), path_gain=0.0)
    limits = {"cycle": rules.cyclic()}
    solution = lcopt.solve(link, lcopt.Packets([1.1]), "fast", constraints=limits, free_start=True)
    assert (solution.certified, solution.bits) == (True, 0.0)

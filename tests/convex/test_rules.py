"""Users' own rules and objectives: units, duals, truth on the replay, and refusals."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from lcopt import rules
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from tests.convex.random_rules import sending_instance
from tests.instances import REFERENCES, paper_link

HARVEST = [0.1, 0.0, 0.05, 0.02]
MODES = [(s, t) for s in ("lsc", "ltm") for t in ("sequential", "interleaved")]


def solve(link=None, harvest=HARVEST, *, objective=None, free_start=False, **constraints):
    options = {"constraints": constraints, "objective": objective, "free_start": free_start}
    return lcopt.solve(link or paper_link(), harvest, "cvxpy", **options)


def played(solution):
    return replay(Instance.of(solution.link, solution.harvest), solution.schedule)


def one_state(energy, bits):
    """A radio that sends `bits`·log2(1 + p) in a frame on p·`energy` J."""
    channel = lcopt.Channel([1.0], [1.0])
    return lcopt.Link(channel, bandwidth=bits, noise_density=energy / bits)


@pytest.mark.parametrize("case", list(REFERENCES.values())[::6], ids=lambda case: case.name)
def test_a_rule_that_does_not_bind_changes_nothing(case):
    solution = solve(
        case.link, case.harvest, idle=lambda v: cp.sum(v.layer_bits) <= 2 * case.upper + 1
    )
    assert solution.certified
    assert solution.bits == pytest.approx(case.upper, rel=1e-6)
    assert solution.rule_cost <= 1e-6 * case.upper
    assert solution.duals["idle"] < 1e-6


@pytest.mark.parametrize("seed", range(40))
def test_seeded_rules_are_certified(seed):
    link, harvest, options = sending_instance(seed, 12)
    solution = lcopt.solve(link, harvest, "cvxpy", **options)
    assert solution.certified
    assert not played(solution).violations


@pytest.mark.parametrize(("strategy", "timing"), MODES)
@pytest.mark.parametrize(
    ("rule", "value", "sign"),
    [
        (lambda v, x: v.level[-1] >= x, 0.01, -1),
        (lambda v, x: v.level[-1] == x, 0.01, 1),
        (lambda v, x: v.level[1] == x, 0.002, 1),
        (lambda v, x: v.on_time <= x, np.array([0.5, 0.2, 0.4, 0.3]), 1),
        (lambda v, x: v.frame_bits[:2] == x, np.array([2e6, 1e6]), 1),
        (lambda v, x: cp.sum_squares(v.radiated_energy) <= x, 1e-3, 1),
    ],
)
def test_duals_match_finite_differences(strategy, timing, rule, value, sign):
    link = paper_link(strategy=strategy, timing=timing)

    def at(x):
        constraints = {"rule": lambda v: rule(v, x)}
        return lcopt.solve(link, HARVEST, "cvxpy", constraints=constraints, tolerance=1e-7)

    dual = at(value).duals["rule"]
    assert np.shape(dual) == np.shape(value)
    step = 2e-3 * value * np.cos(np.arange(np.size(value)) / 3).reshape(np.shape(value))
    change = (at(value + step).bits - at(value - step).bits) / 2
    assert sign * np.sum(dual * step) == pytest.approx(change, rel=1e-3)


def test_the_order_of_rules_changes_nothing():
    given = {"a": rules.duty_cycle(0.5), "b": rules.final_reserve(0.01), "c": rules.min_rate(1e6)}
    first, second = solve(**given), solve(**dict(reversed(given.items())))
    assert first.bits == second.bits
    assert list(second.duals) == ["c", "b", "a"]
    for name in given:
        assert np.array_equal(first.duals[name], second.duals[name])


@pytest.mark.parametrize(("energy", "bits"), [(1e-9, 1e12), (1e4, 1e-3)])
@pytest.mark.parametrize(
    "ceiling",
    [
        lambda e, j: 1e9 * e[0] <= 1e9 * j,
        lambda e, j: cp.square(e[0]) <= j**2,
        lambda e, j: cp.power(e[0], 3, approx=False) <= j**3,
        lambda e, j: e[0] ** math.pi <= j**math.pi,
        lambda e, j: cp.pnorm(cp.hstack([e[0], j]), math.pi) <= 2 ** (1 / math.pi) * j,
        lambda e, j: cp.norm(cp.hstack([e[0], j])) <= math.sqrt(2) * j,
        lambda e, j: cp.abs(e[0]) + cp.pos(e[0] - j / 2) <= 1.5 * j,
        lambda e, j: cp.quad_over_lin(e[:1], 3 * j - e[0]) <= j / 2,
        lambda e, j: cp.quad_form(e, np.diag([1.0, 0.0])) <= j**2,
        lambda e, j: cp.huber(e[0], j / 2) <= 0.75 * j**2,
        lambda e, j: cp.log(2 * j - e[0]) >= math.log(j),
        lambda e, j: cp.log1p((2 * j - e[0]) / j) >= math.log(2),
        lambda e, j: cp.inv_pos(2 * j - e[0]) <= 1 / j,
        lambda e, j: cp.rel_entr(e[0], j) <= 0,
        lambda e, j: cp.entr(e[0]) + math.log(j) * e[0] >= 0,
        lambda e, j: cp.exp(e[0] / j) <= math.e,
        lambda e, j: cp.geo_mean(cp.hstack([2 * j - e[0], j])) >= j,
        lambda e, j: cp.cumsum(e)[0] <= j,
        lambda e, j: cp.SOC(cp.Constant(j), e[:1]),
        lambda e, j: cp.ExpCone(e[0], j, math.e * j),
        lambda e, j: cp.vstack([e, e]) <= np.array([j, 9 * j]),
    ],
)
def test_any_atom_in_any_units(energy, bits, ceiling):
    """Every rule says that frame 0 radiates at most one unit."""
    link = one_state(energy, bits)
    solution = solve(link, [8 * energy, 0], rule=lambda v: ceiling(v.radiated_energy, energy))
    assert solution.certified
    assert solution.bits == pytest.approx(4 * bits, rel=1e-6)


@pytest.mark.parametrize(("energy", "bits"), [(1.0, 1.0), (1e-9, 1e12)])
@pytest.mark.parametrize(
    ("objective", "best"),
    [
        (lambda x: cp.sum(cp.log(x)), lambda b: 2 * math.log(2 * b)),
        (lambda x: cp.sum(cp.sqrt(x)), lambda b: 2 * math.sqrt(2 * b)),
        (cp.harmonic_mean, lambda b: 2 * b),
        (lambda x: cp.sum_smallest(x, 1), lambda b: 2 * b),
        (lambda x: cp.Maximize(cp.minimum(x[0], x[1])), lambda b: 2 * b),
    ],
)
def test_any_objective_in_any_units(energy, bits, objective, best):
    link = one_state(energy, bits)
    solution = solve(link, [6 * energy, 0], objective=lambda v: objective(v.frame_bits))
    assert solution.certified
    assert solution.objective == pytest.approx(best(bits), rel=1e-6)


@pytest.mark.parametrize("bits", [1e-6, 1e12])
def test_a_rule_may_bring_variables(bits):
    least = cp.Variable(nonneg=True)
    link = one_state(1e-6, bits)
    solution = solve(
        link, [6e-6, 0], objective=lambda v: least, floor=lambda v: v.frame_bits >= least
    )
    assert solution.certified
    assert solution.objective == least.value == pytest.approx(2 * bits, rel=1e-6)
    assert solution.duals["floor"] == pytest.approx([0.5, 0.5], rel=1e-3)
    assert solution.rule_cost == math.inf


def test_an_objective_whose_optimum_is_zero():
    solution = solve(objective=lambda v: -cp.sum_squares(v.level[1:] - 0.01))
    assert solution.certified
    assert solution.schedule.level[1:] == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(("strategy", "timing"), MODES)
def test_ceilings_hold_on_the_replay(strategy, timing):
    link = paper_link(strategy=strategy, timing=timing)
    solution = solve(link, bits=lambda v: v.frame_bits <= 1e6, level=lambda v: v.level <= 0.012)
    assert played(solution).layer_bits.sum(axis=1) == pytest.approx(1e6, rel=1e-7)
    assert solution.schedule.level.max() <= 0.012 * (1 + 1e-7)


@pytest.mark.parametrize(("strategy", "timing"), MODES)
def test_every_field_means_what_the_replay_does(strategy, timing):
    model = lcopt.formulate(paper_link(strategy=strategy, timing=timing), HARVEST)
    solution, v = model.solve(), model.view
    real, duration = played(solution), solution.schedule.duration
    expected = {
        "level": real.level,
        "frame_bits": real.layer_bits.sum(axis=1),
        "layer_bits": real.layer_bits,
        "sent_bits": real.fields.sent_bits,
        "duration": duration,
        "on_time": duration[:, 1:].sum(axis=1),
        "phase_radiated": real.fields.radiated,
        "radiated_energy": real.fields.radiated.sum(axis=1),
        "stored": real.stored,
        "drawn": real.fields.drawn,
    } | ({"phase_level": real.phase_level} if timing == "sequential" else {})
    for name, values in expected.items():
        assert getattr(v, name).is_affine()
        assert getattr(v, name).value == pytest.approx(values, abs=1e-4 * values.max()), name


def test_a_rule_may_force_a_layer_that_the_free_optimum_leaves_unused():
    link = lcopt.Link(lcopt.Channel([1.0, 1.1, 4.0], [0.5, 0.01, 0.49]))
    assert 1 not in strategy_of(link).envelope.index
    solution = solve(link, middle=lambda v: v.sent_bits[:, 1] >= 1e6)
    assert solution.certified
    assert played(solution).fields.sent_bits[:, 1] == pytest.approx(1e6, rel=1e-6)


def test_a_rule_that_needs_waste_gets_no_more_than_it_needs():
    link = paper_link(battery=lcopt.Battery(1.0, 1.0))
    alone = solve(link, peak=rules.peak_power(0.01))
    found = solve(link, peak=rules.peak_power(0.01), drain=lambda v: v.level[-1] <= 0.1)
    assert found.certified
    assert found.bits == pytest.approx(alone.bits, rel=1e-6)
    assert "waste" in found.reason
    assert found.to_frame().drawn.sum() == pytest.approx(0.9, rel=1e-3)
    assert found.to_frame().unused.sum() > 0.8


def test_a_conflict_is_small_and_says_how_far_to_relax():
    given = {
        "duty": rules.duty_cycle(1.0),
        "keep": rules.final_reserve(6e-6),
        "rate": rules.min_rate(2e12),
        "peak": rules.peak_power(1.0),
    }
    with pytest.raises(lcopt.InfeasibleError, match="'keep', 'rate'") as caught:
        solve(one_state(1e-6, 1e12), [8e-6, 0], **given)
    assert caught.value.conflict == pytest.approx({"keep": 4e-6, "rate": 1e12}, rel=1e-3)


@pytest.mark.parametrize("excess", [1.0, 1e-5])
def test_a_rule_may_be_infeasible_alone(excess):
    with pytest.raises(lcopt.InfeasibleError) as caught:
        solve(full=lambda v: v.level[1] == 0.03 * (1 + excess))
    assert caught.value.conflict == pytest.approx({"full": 0.03 * excess}, rel=1e-2)


def test_a_silent_link_under_rules():
    solution = solve(harvest=[0.0, 0.0], duty=rules.duty_cycle(0.5))
    assert (solution.bits, solution.gap, solution.rule_cost) == (0, 0, 0)
    assert "no energy" in solution.reason
    with pytest.raises(lcopt.InfeasibleError, match="no energy"):
        solve(harvest=[0.0, 0.0], rate=rules.min_rate(1.0))


@pytest.mark.parametrize("harvest", [[0.0, 0.0], [0.0, 1e-5]])
def test_a_small_limit_on_a_frame_that_cannot_send(harvest):
    link = dataclasses.replace(REFERENCES["random-145"].link, frame_length=3600.0)
    solution = solve(link, harvest, slack=lambda v: v.layer_bits >= -1)
    assert solution.bits == pytest.approx(solve(link, harvest).bits, rel=1e-6)


def test_a_cone_that_is_not_checked_is_not_certified():
    def rule(v):
        return cp.lambda_max(cp.diag(v.on_time)) <= 0.5

    with pytest.warns(lcopt.UncertifiedWarning, match="PSD"):
        solution = solve(rule=rule)
    assert solution.bits == pytest.approx(solve(rule=rules.duty_cycle(0.5)).bits, rel=1e-5)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda v: cp.square(v.level[1]) >= 1, "not convex"),
        (lambda v: v.radiated_energy / v.on_time <= 1, "not convex"),
        (lambda v: v.level >= np.zeros(4), "4 frames"),
        (lambda v: v.on_time[:, None] <= np.ones(4), "shapes"),
        (lambda v: v.frames > 2, "bool"),
        (lambda v: v.harvest > 0, "bool"),
        (lambda v: v.level[-1], "an expression"),
        (lambda v: None, "NoneType"),
        (lambda v: 1 / 0, "ZeroDivisionError"),
        (lambda v: v.levle >= 0, "Did you mean 'level'"),
        (lambda v: 0 <= v.level[1] <= 1, "chained"),
        (lambda v: setattr(v, "level", 0), "read-only"),
        (lambda v: v.level >= math.inf, "finite"),
        (lambda v: v.level - math.inf <= 0, "finite"),
        (lambda v: v.level[0] <= cp.Variable(integer=True), "integer"),
        (lambda v: v.level[0] <= cp.Parameter(), "no value"),
        (rules.min_rate([1, 2]), "2 entries but there are 4 frames"),
        (rules.cyclic, "call it"),
        (0.01, "function"),
    ],
)
def test_bad_rules_are_named(rule, message):
    with pytest.raises(lcopt.InputError, match=f"(?s)mine.*{message}"):
        solve(mine=rule)


def test_interleaved_timing_has_no_phase_level():
    with pytest.raises(lcopt.InputError, match=r"'mine'.*interleaved"):
        solve(paper_link(timing="interleaved"), mine=lambda v: v.phase_level >= 0)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda v: v.frame_bits, "shape"),
        (lambda v: cp.max(v.frame_bits), "not concave"),
        (lambda v: cp.Minimize(v.level[1]), "negate"),
        (lambda v: cp.sum(v.frame_bits) + cp.Variable(), "unbounded"),
    ],
)
def test_bad_objectives_are_named(objective, message):
    with pytest.raises(lcopt.InputError, match=f"The objective.*{message}"):
        solve(objective=objective)


def test_a_free_start_without_a_limit_is_unbounded():
    link = dataclasses.replace(paper_link(), battery=lcopt.Battery())
    with pytest.raises(lcopt.InputError, match=r"unbounded.*cyclic"):
        solve(link, free_start=True)


def test_a_small_gain_from_an_unlimited_start_is_unbounded():
    link = paper_link(battery=lcopt.Battery(losses=lcopt.Resistive(5.0, 1.5)))
    with pytest.raises(lcopt.InputError, match="is unbounded"):
        solve(link, free_start=True, objective=lambda v: cp.sum(v.frame_bits) + 1e-3 * v.level[0])


def test_the_battery_is_not_drained_past_its_peak():
    link = paper_link(battery=lcopt.Battery(0.03, 0.03, lcopt.Resistive(5.0, 1.5)))
    solution = solve(
        link,
        objective=lambda v: -cp.sum(v.on_time),
        end=lambda v: v.level[-1] == 0.005,
        rate=rules.min_rate(1e5),
    )
    assert solution.schedule.discharge.max() == pytest.approx(1.5**2 / 10, rel=1e-6)


def test_energy_that_the_objective_does_not_need_is_radiated():
    battery = lcopt.Battery(0.3, 0.3, lcopt.Resistive(0.3, 1.0))
    channel = lcopt.Channel([5.8177], [1.0])
    link = lcopt.Link(channel, battery, circuit_power=0.3, bandwidth=1.0, noise_density=1.0)
    solution = solve(
        link,
        [0.3859, 0.3411, 1.96],
        objective=lcopt.objectives.max_min_fairness(),
        low=lambda v: cp.sum(v.phase_level) <= 0.4004,
    )
    # From a separate scalar model, written with quad_over_lin and rel_entr.
    assert solution.objective == pytest.approx(0.7050953, rel=1e-6)


@pytest.mark.parametrize(("bandwidth", "bits"), [(1e11, 1e3), (1e6, 0.01)])
def test_a_demand_below_the_solvers_precision_is_met(bandwidth, bits):
    link = lcopt.Link(
        lcopt.Channel([1.0], [1.0]), bandwidth=bandwidth, noise_density=1e-3 / bandwidth
    )
    data = rules.data_arrivals(bits, deadline=0)
    solution = solve(link, objective=lambda v: -cp.sum(v.on_time), data=data)
    assert played(solution).fields.sent_bits == pytest.approx(bits, rel=2e-8)


def test_staying_silent_leaves_no_specks_of_high_power():
    solution = solve(
        objective=lambda v: cp.sum(v.frame_bits) - 1e9 * cp.sum(v.on_time),
        peak=rules.peak_power(0.01),
    )
    assert not solution.schedule.layer_power.any()


@pytest.mark.parametrize(("strategy", "timing"), MODES)
def test_an_equation_on_stored_energy_holds_where_the_load_needs_less(strategy, timing):
    battery = lcopt.Battery(losses=lcopt.Resistive(5.0, 1.5))
    link = paper_link(battery=battery, strategy=strategy, timing=timing)
    solution = solve(
        link,
        stored=lambda v: cp.sum(v.stored) == 0.04,
        bits=lambda v: cp.sum(v.frame_bits) == 4e6,
    )
    time, charge = solution.schedule.duration, solution.schedule.charge
    assert (time * (charge - 5 / 1.5**2 * charge**2)).sum() == pytest.approx(0.04, rel=1e-7)
    assert solution.bits == pytest.approx(4e6, rel=1e-7)


def test_an_objective_that_rewards_waste_gets_it():
    """All that there is goes through the cell, and nothing is radiated."""
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(initial=1.0))
    found = lcopt.solve(
        link, [2.0, 3.0], objective=lambda v: cp.sum(v.drawn - 2 * v.phase_radiated)
    )
    assert (found.objective, found.certified) == (pytest.approx(6.0, rel=1e-6), True)
    assert "waste" in found.reason


def test_a_ceiling_while_packets_spill_says_that_it_is_not_convex():
    link = lcopt.Link(
        lcopt.Channel([1.0], [1.0]), lcopt.Battery(10.0), bandwidth=1, noise_density=1
    )
    given = {"cell": rules.discharge_limit(3.0), "low": lambda v: v.level[-1] <= 6.9}
    with pytest.raises(lcopt.SolverError, match="packets spill is not convex"):
        lcopt.solve(link, lcopt.Packets([8.0] * 3), constraints=given)

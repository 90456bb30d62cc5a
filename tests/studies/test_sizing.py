"""Sizes against formulas, reference values, and plain solves at smaller sizes."""

import dataclasses
import math
from importlib.resources import files

import numpy as np
import pytest

import lcopt
from lcopt import rules
from tests.instances import NODES, random_limits, random_node

ONE_STATE = lcopt.Channel([1.0], [1.0])


def node(capacity=math.inf, initial=0.0, leakage=0.0, **fields):
    """A link on which a power of P delivers log2(1 + P) bit/s."""
    battery = lcopt.Battery(capacity, initial, leakage=leakage)
    fields = {"bandwidth": 1.0, "noise_density": 1.0, "timing": "interleaved", **fields}
    return lcopt.Link(ONE_STATE, battery, **fields)


def assert_brackets(sized, least, tolerance=1e-4):
    assert sized.lower_bound <= least * (1 + 1e-7)
    assert sized.value >= least * (1 - 1e-7)
    assert sized.value - sized.lower_bound <= tolerance * sized.value
    assert sized.certified


@pytest.fixture(scope="module")
def lora():
    link = lcopt.Link(
        lcopt.Channel.rayleigh(10).with_path_loss(130),
        lcopt.Battery(20.0, 10.0, lcopt.Resistive(2.0, 2.5), leakage=1e-6),
        timing="interleaved",
        circuit_power=0.03,
        bandwidth=125e3,
        noise_density=1.6e-20,
        sleep_power=15e-6,
        amplifier_efficiency=0.3,
    )
    year = lcopt.read_harvest(str(files("pvlib") / "data/723170TYA.CSV"), area=2e-4, efficiency=0.1)
    limits = {
        "peak": rules.peak_power(0.025),
        "airtime": rules.duty_cycle(0.01),
        "demand": rules.min_rate(100.0),
        "cycle": rules.cyclic(),
    }
    return link, year, {"constraints": limits, "free_start": True}


@pytest.mark.parametrize(
    ("quantity", "least"), [("capacity", 11.997048), ("harvest_scale", 0.299594)]
)
def test_the_reference_node(lora, quantity, least):
    link, year, options = lora
    sized = lcopt.size(link, year, quantity, **options)
    assert_brackets(sized, least)
    assert sized.solution.certified
    assert "11-2" in sized.describe_stretch()


def test_a_seasonal_store_that_leaks(lora):
    link, year, options = lora
    small_panel = lcopt.Trace(0.16 * year.power, year.step)
    assert lcopt.size(link, small_panel, tolerance=1e-2, **options).certified


def test_the_least_time_of_yang_and_ulukus():
    case = NODES["yang-ulukus"]
    assert_brackets(lcopt.size(case.link, case.harvest, "time", bits=5_439_926), 9.5)


def test_a_time_ends_inside_a_frame():
    # 6 J over T seconds deliver T·log2(1 + 6/T) bits.
    sized = lcopt.size(node(initial=6.0), [0.0] * 4, "time", bits=2.5 * math.log2(1 + 6 / 2.5))
    assert_brackets(sized, 2.5)
    assert sized.solution.link.frame_length.tolist() == pytest.approx([1, 1, 0.5], rel=1e-3)


def test_a_time_is_found_though_the_node_dies_later():
    link, due = node(initial=4.0, sleep_power=1.0), 1.2 * math.log2(1 + 2.8 / 1.2)
    assert_brackets(lcopt.size(link, [0.0] * 50, "time", bits=due), 1.2)


def test_the_first_of_two_times_with_a_final_reserve():
    harvest, keep = [0.0, 5.0, 0.0, 0.0, 0.0, 0.0, 9.0, 9.0], {"keep": rules.final_reserve(4.0)}
    sized = lcopt.size(node(initial=1.5, sleep_power=1.0), harvest, "time", constraints=keep)
    assert_brackets(sized, 1 + 3.5 / 4)


def test_a_time_just_after_a_packet():
    keep = {"keep": rules.final_reserve(2.0)}
    sized = lcopt.size(node(leakage=3.0), lcopt.Packets([1, 0, 2, 0]), "time", constraints=keep)
    assert_brackets(sized, 2.0)


def test_a_capacity_for_bits():
    # The battery carries C of the 8 J into the second frame.
    sized = lcopt.size(node(), [8.0, 0.0], bits=math.log2(1 + 7) + math.log2(1 + 1))
    assert_brackets(sized, 1.0)
    assert sized.stretch == (0, 1)


def test_the_initial_level_is_cut_to_the_capacity():
    sized = lcopt.size(node(50.0, 40.0, sleep_power=1.0), [0.0, 0.0, 0.0, 9.0])
    assert_brackets(sized, 3.0)
    assert sized.solution.link.battery.initial == sized.value
    assert sized.stretch == (0, 2)


def test_a_cycle_that_only_a_small_battery_closes():
    # With ρ = 1/2 a full start of C needs C/2 ≥ 1, and ends at (C/2 − 1)/2 + 3 ≥ C: 2 ≤ C ≤ 10/3.
    link = node(100.0, 100.0, math.log(2), sleep_power=1.0)
    assert_brackets(lcopt.size(link, [0.0, 4.0], constraints={"cycle": rules.cyclic()}), 2.0)


def test_a_stretch_runs_through_the_end_of_a_cycle():
    cycle = {"constraints": {"cycle": rules.cyclic()}, "free_start": True}
    sized = lcopt.size(node(sleep_power=1.0), [0.0, 0.0, 9.0, 9.0, 0.0], **cycle)
    assert_brackets(sized, 3.0)
    assert sized.stretch == (4, 1)
    assert "3 s" in sized.describe_stretch()
    shaded = [(patch.get_x(), patch.get_width()) for patch in sized.plot().axes[1].patches]
    assert shaded == [(0, 2), (4, 1)]


def test_packets_are_scaled():
    packets = lcopt.Packets([1.0, 2.0], times=[0, 3], end=4)
    assert_brackets(lcopt.size(node(sleep_power=1.0), packets, "harvest_scale"), 3.0)


def test_nothing_is_needed():
    sized = lcopt.size(node(), [1.0, 0.0])
    assert (sized.value, sized.lower_bound, sized.stretch) == (0, 0, None)
    assert "min_rate" in sized.reason


@pytest.mark.parametrize(
    ("quantity", "capacity", "options", "why"),
    [
        ("capacity", 1.0, {"bits": 99.0}, "unlimited battery, at most 3 bits"),
        ("capacity", 1.0, {"constraints": {"demand": rules.min_rate(2.0)}}, "'demand'"),
        ("harvest_scale", 1.0, {}, r"Nothing is harvested in frames 1 to 2 \(2 s\)"),
        ("harvest_scale", 9.0, {"bits": 99.0}, r"up to 1e\+07 is enough"),
        ("time", 1.0, {"bits": 99.0}, "up to 3 s is enough.*sleep load through frame 2"),
    ],
)
def test_no_size_is_enough(quantity, capacity, options, why):
    with pytest.raises(lcopt.InfeasibleError, match=why):
        lcopt.size(node(capacity, sleep_power=1.0), [6.0, 0.0, 0.0], quantity, **options)


def test_a_huge_harvest_does_not_excuse_a_small_battery():
    with pytest.raises((lcopt.InfeasibleError, lcopt.SolverError)):
        lcopt.size(node(1.9999, sleep_power=1.0), [6.0, 0.0, 0.0], "harvest_scale")


@pytest.mark.parametrize(
    ("quantity", "rule", "least"),
    [
        ("capacity", lambda v: v.frame_bits >= 1.0, 4.0),
        ("capacity", lambda v: v.level[1:] >= 0.2 * v.link.battery.capacity, 2.5),
        ("harvest_scale", lambda v: v.frame_bits >= 1.0, 0.4),
        (
            "harvest_scale",
            lambda v: [
                v.stored[:, 0] <= np.full(3, 0.1) * v.harvest,
                v.stored[:, 1] <= 0,
                v.level[3] >= 1,
            ],
            1.0,
        ),
        ("time", lambda v: v.level[-1] >= 8.0, 6 / 9),
    ],
)
def test_own_rules(quantity, rule, least):
    link, harvest = node(9.0, 2.0, sleep_power=1.0), [10.0, 0.0, 0.0]
    sized = lcopt.size(link, harvest, quantity, constraints={"own": rule}, tolerance=1e-2)
    assert_brackets(sized, least, 1e-2)


def test_a_rule_that_multiplies_by_the_size_gets_no_proof():
    own = {"own": lambda v: v.level[-1] * v.link.battery.capacity >= 6}
    with pytest.warns(lcopt.UncertifiedWarning, match="'own'"):
        sized = lcopt.size(node(4.0, sleep_power=1.0), [9.0, 0.0], constraints=own, tolerance=0.05)
    assert sized.lower_bound <= 1 < 3 <= sized.value < 3.2


def test_a_time_ends_before_a_window_that_cannot_be_kept():
    limits = {"demand": rules.min_rate([0, 0, 9, 0], window=2), "keep": rules.final_reserve(3.5)}
    link, harvest = node(9.0, sleep_power=1.0), [3.0, 4.0, 0.0, 0.0]
    assert_brackets(
        lcopt.size(link, harvest, "time", constraints=limits, tolerance=0.05), 1.5, 0.05
    )


def resized(link, harvest, limits, quantity, size):
    """The problem at one size, built from the public types alone."""
    packets = isinstance(harvest, lcopt.Packets)
    values = harvest.energy if packets else np.asarray(harvest)
    if quantity == "capacity":
        initial = min(link.battery.initial, size)
        battery = dataclasses.replace(link.battery, capacity=size, initial=initial)
        return dataclasses.replace(link, battery=battery), harvest, limits
    if quantity == "harvest_scale":
        return link, (lcopt.Packets if packets else np.array)(size * values), limits
    lengths = np.broadcast_to(link.frame_length, values.size)
    lengths = np.minimum(lengths, size - (np.cumsum(lengths) - lengths))
    frames = np.count_nonzero(lengths > 1e-12 * size)

    def cut(value):
        return value[:frames] if np.ndim(value) else value

    by_frame = {name: cut(getattr(link, name)) for name in ("path_gain", "sleep_power")}
    limits = {
        name: getattr(rules, rule.kind)(**{key: cut(x) for key, x in rule.arguments.items()})
        for name, rule in limits.items()
    }
    link = dataclasses.replace(link, frame_length=cut(lengths), **by_frame)
    return link, (lcopt.Packets if packets else np.array)(cut(values)), limits


def is_enough(problem, free_start, bits):
    link, harvest, limits = problem
    try:
        solution = lcopt.solve(link, harvest, "fast", constraints=limits, free_start=free_start)
    except lcopt.InfeasibleError:
        return False
    return solution.bits >= bits


def check_random_node(seed, quantity):
    link, harvest = random_node(seed, 8)
    try:
        options = random_limits(seed, link, harvest)
    except lcopt.InfeasibleError:
        options = {}
    limits, free_start = options.get("constraints", {}), options.get("free_start", False)
    total = float(np.broadcast_to(link.frame_length, len(harvest)).sum())
    alive = dataclasses.replace(link, sleep_power=0.0)
    bits = 0.3 * lcopt.solve(alive, harvest, "fast").bits * (seed % 2 or quantity == "time")
    if quantity == "time" and not bits:
        return
    try:
        sized = lcopt.size(
            link, harvest, quantity, constraints=limits, bits=bits, free_start=free_start
        )
    except lcopt.InfeasibleError:
        bound = {"time": total, "harvest_scale": 10.0}.get(quantity, link.battery.initial or 1.0)
    else:
        assert sized.certified
        assert is_enough(resized(link, harvest, limits, quantity, sized.value), free_start, bits)
        bound = sized.lower_bound
    for share in (0.1, 0.4, 0.8, 0.999) if bound else ():
        smaller = resized(link, harvest, limits, quantity, share * bound)
        assert not is_enough(smaller, free_start, bits)


@pytest.mark.parametrize("quantity", ["capacity", "harvest_scale", "time"])
@pytest.mark.parametrize("seed", range(8))
def test_random_nodes(seed, quantity):
    check_random_node(seed, quantity)


def test_a_policy_may_miss_a_share_of_the_frames():
    # This policy never sends, so it needs 1 J for each dark frame that it may not miss.
    link, harvest = node(9.0, sleep_power=1.0), [9.0, 0.0, 0.0, 0.0, 9.0] * 2
    options = {"policy": lambda _link, _law: lambda seen: seen.leave(math.inf)}
    silent = {"constraints": {"airtime": rules.duty_cycle(0.0)}}
    every = lcopt.size(link, harvest, policy="greedy", **silent)
    assert_brackets(every, 3.0, 1e-2)
    most = lcopt.size(link, harvest, missed=0.2, **options, **silent)
    assert most.too_small < 2.0 <= most.value <= 2.02
    assert (most.lower_bound, most.solution.short_frames.tolist()) == (0, [3, 8])
    with pytest.raises(lcopt.SolverError, match="falls short in 6 frames where 0 may"):
        lcopt.size(link, harvest, policy="greedy")


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("battery", {}, "'capacity'"),
        ("time", {}, "give the bits"),
        ("capacity", {"bits": -1}, "bits is -1"),
        ("capacity", {"tolerance": 0}, "tolerance is 0"),
        ("capacity", {"constraints": [rules.cyclic()]}, "give a dict"),
        ("capacity", {"missed": 0.1}, "add a policy"),
        ("capacity", {"policy": lambda seen: None}, "built anew"),
        ("capacity", {"policy": "greedy", "free_start": True}, "cannot choose its start"),
        ("capacity", {"policy": "greedy", "constraints": {"cycle": rules.cyclic()}}, "'cycle'"),
        ("time", {"policy": "greedy"}, "lcopt.simulate"),
        ("time", {"constraints": {"demand": rules.min_rate([1, 1, 1])}}, "3 entries"),
    ],
)
def test_bad_input(quantity, options, message):
    with pytest.raises(lcopt.InputError, match=message):
        lcopt.size(node(), [1.0, 0.0], quantity, **options)


def test_the_trade_off():
    # The first frame stores 4s − 1, and the second needs 1 − s/2.
    found = lcopt.trade_off(node(1.0, sleep_power=1.0), [4.0, 0.5], [1.5, 0.25, 1.0], area=2e-4)
    table = found.to_frame()
    assert table["capacity"].tolist() == pytest.approx([math.inf, 0.5, 0.25], rel=1e-4)
    assert table["area"].tolist() == pytest.approx([5e-5, 2e-4, 3e-4])
    assert table["infeasible"].tolist() == [True, False, False]
    (panel,) = found.plot().axes
    (shade,) = panel.collections[0].get_paths()
    assert shade.contains_point((2.0, 0.4))
    assert not shade.contains_point((2.0, 0.6))


def test_the_trade_off_begins_at_the_least_panel():
    found = lcopt.trade_off(node(sleep_power=1.0), [4.0, 0.5])
    scale, capacity = found.harvest_scale, found.capacity
    assert 0.4 < scale[0] < 2 / 4.5 < scale[1] < 0.46
    assert capacity[0] == math.inf
    assert capacity[1:] == pytest.approx(np.maximum(1 - scale[1:] / 2, 0), rel=1e-4)

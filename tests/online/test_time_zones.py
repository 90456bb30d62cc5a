"""The same instants give the same run, in whatever time zone a trace shows them."""

import dataclasses
import json
import warnings
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.policies import LookupTable, Optimal, Stationary
from tests import frozen
from tests.instances import DATA
from tests.online import regulated

pytestmark = pytest.mark.filterwarnings("error:.*time zone")

HOME, STEP = timezone(timedelta(hours=-5)), 10_800.0
ZONES = [UTC, ZoneInfo("Asia/Kolkata"), ZoneInfo("Pacific/Auckland")]
SUN = np.array([0, 0, 0.2, 1, 1, 0.2, 0, 0]) * 1e-3
NODE = lcopt.Link(
    lcopt.Channel([1.0], [1.0]), lcopt.Battery(12.0, 6.0), frame_length=STEP, sleep_power=1e-4
)


def days(count, seed, start=datetime(2024, 1, 10, tzinfo=HOME)):
    clouds = np.random.default_rng(seed).uniform(0.5, 1.5, 8 * count)
    return lcopt.Trace(np.tile(SUN, count) * clouds, STEP, start)


def shown_in(trace, zone):
    return lcopt.Trace(trace.power, trace.step, trace.start.astimezone(zone))


def without_zone(trace):
    return lcopt.Trace(trace.power, trace.step, trace.start.replace(tzinfo=None))


def bits(policy, trace):
    return lcopt.simulate(NODE, policy, trace).frame_bits.tolist()


HISTORY, TRACE = days(8, 0), days(3, 1)
LAW = lcopt.MarkovHarvest.fit(HISTORY, states=2)
#: With no clock the first frame is slot 0, which is right for `TRACE` and needs no conversion.
COUNTED = lcopt.Trace(TRACE.power, STEP)


@pytest.fixture(scope="module")
def policy():
    return Stationary(NODE, LAW, levels=17)


def test_the_regulated_year_in_utc_falls_short_in_no_hour():
    year, limits = regulated.year(), regulated.LIMITS | regulated.DEMAND
    built = Stationary(regulated.NODE, lcopt.MarkovHarvest.fit(year), constraints=limits)
    local, utc = (
        lcopt.simulate(regulated.NODE, built, trace, limits)
        for trace in (year, shown_in(year, UTC))
    )
    assert utc.short_frames.size == local.short_frames.size == 0
    assert utc.bits == local.bits


@pytest.mark.parametrize("zone", ZONES)
def test_every_form_of_a_policy_converts(policy, zone, tmp_path):
    policy.save(tmp_path / "p")
    table = policy.lookup_table(levels=4, harvest=COUNTED)
    forms = [
        policy,
        lcopt.load(tmp_path / "p"),
        Stationary(NODE, LAW.scaled(2), levels=9),
        Optimal(NODE, LAW, len(TRACE), tolerance=1e-2),
        table,
        table.to_c(tmp_path / "p.h").table,
        lambda seen: policy(dataclasses.replace(seen, level=0.9 * seen.level)),
    ]
    for form in forms:
        assert bits(form, shown_in(TRACE, zone)) == bits(form, COUNTED)
    assert policy.lookup_table(levels=4, harvest=shown_in(TRACE, zone)).loss == table.loss
    assert "from 00:00:00 UTC-05:00" in (tmp_path / "p.h").read_text().replace("\n *", "")


def test_the_same_hour_in_another_zone_is_another_slot(policy):
    early = lcopt.Trace(TRACE.power, STEP, datetime(2024, 1, 10, tzinfo=UTC))
    same = without_zone(shown_in(early, HOME))
    naive = Stationary(NODE, lcopt.MarkovHarvest.fit(without_zone(HISTORY), states=2), levels=17)
    assert bits(policy, early) == bits(naive, same) != bits(policy, TRACE)


def test_summer_time_does_not_move_the_slots():
    rome, hour = ZoneInfo("Europe/Rome"), 3600.0
    power = np.tile(np.repeat(SUN, 3), 2)
    winter = lcopt.Trace(power, hour, datetime(2024, 1, 10, 0, tzinfo=rome))
    summer = lcopt.Trace(power, hour, datetime(2024, 7, 10, 1, tzinfo=rome))
    link = dataclasses.replace(NODE, frame_length=hour)
    built = Stationary(link, lcopt.MarkovHarvest.fit(winter, states=1), levels=9)
    assert lcopt.simulate(link, built, summer).bits == lcopt.simulate(link, built, winter).bits


def test_packets_convert():
    def packets(trace):
        times = STEP * np.arange(len(trace))
        return lcopt.Packets(STEP * trace.power, times, STEP * len(trace), trace.start)

    built = Stationary(NODE, lcopt.MarkovHarvest.fit(packets(HISTORY), states=2), levels=9)
    wanted = bits(built, lcopt.Packets(STEP * TRACE.power))
    assert bits(built, packets(shown_in(TRACE, UTC))) == wanted


def test_draws_are_on_the_clock_of_their_own_law(policy):
    def scores(law):
        drawn = lcopt.monte_carlo(NODE, {"p": policy}, law, 16, traces=2, offline=False)
        rows = LookupTable(policy, levels=3, law=law, harvest=COUNTED).to_frame()
        return drawn.mean, lcopt.expected_bits(NODE, policy, law, 6), rows.to_dict()

    assert scores(lcopt.MarkovHarvest.fit(shown_in(HISTORY, UTC), states=2)) == scores(LAW)


@pytest.mark.parametrize("quantity", ["capacity", "harvest_scale"])
def test_a_size_for_a_policy_converts(quantity):
    local, utc = (
        lcopt.size(NODE, trace, quantity, policy="stationary", history=HISTORY, tolerance=0.2)
        for trace in (TRACE, shown_in(TRACE, UTC))
    )
    assert (utc.value, utc.solution.bits) == (local.value, local.solution.bits)


@pytest.mark.parametrize("draws", [[], ["--traces", "2"]])
def test_the_command_converts(draws, tmp_path, capsys):
    def write(name, trace):
        times = (trace.start + timedelta(seconds=k * STEP) for k in range(len(trace)))
        rows = (f"{t.isoformat()},{p}" for t, p in zip(times, trace.power.tolist(), strict=True))
        (tmp_path / name).write_text("\n".join(["time,power (W)", *rows, ""]))
        return str(tmp_path / name)

    (scenario := tmp_path / "node.toml").write_text(
        "sleep_power = 1e-4\nchannel = {gains = [1], probabilities = [1]}\n"
        'battery = {capacity = 12, initial = 6}\nharvest = {file = "now.csv"}\n'
    )
    command = ["simulate", str(scenario), "--fit", write("past.csv", HISTORY), "--json", *draws]
    found = []
    for zone in (HOME, UTC):
        write("now.csv", shown_in(TRACE, zone))
        assert main([*command, "--policy", "stationary", "--policy", "optimal"]) == 0
        found.append(json.loads(capsys.readouterr().out))
    assert found[0] == found[1]


def test_a_clock_with_no_zone_is_taken_to_be_in_the_others(policy):
    with pytest.warns(UserWarning, match="the harvest has none") as caught:
        assert bits(policy, without_zone(TRACE)) == bits(policy, COUNTED)
    assert len(caught) == 1
    naive = Stationary(NODE, lcopt.MarkovHarvest.fit(without_zone(HISTORY), states=2), levels=17)
    with pytest.warns(UserWarning, match="law has none"):
        assert bits(naive, TRACE) == bits(policy, COUNTED)
    assert bits(naive, without_zone(TRACE)) == bits(policy, COUNTED)


@pytest.mark.parametrize("version", [1, 2])
def test_a_policy_that_was_saved_with_no_zone_decides_as_it_did_and_warns(version, tmp_path):
    limits = {"peak": lcopt.rules.peak_power(1.0)} if version == 2 else None
    link = dataclasses.replace(NODE, sleep_power=0.0)
    law = lcopt.MarkovHarvest.fit(without_zone(HISTORY), states=2)
    Stationary(link, law, levels=9, constraints=limits).save(tmp_path / "p")
    assert frozen.version_of(tmp_path / "p") == version
    loaded = lcopt.load(tmp_path / "p")
    with pytest.warns(UserWarning, match="law has none"):
        run = lcopt.simulate(link, loaded, TRACE)
    assert run.bits == lcopt.simulate(link, loaded, COUNTED).bits


def test_a_law_with_no_cycle_needs_no_zone():
    built = Stationary(NODE, lcopt.MarkovHarvest.fit(HISTORY, states=2, period=None), levels=9)
    with warnings.catch_warnings(action="error"):
        assert bits(built, without_zone(TRACE)) == bits(built, COUNTED)


def test_the_policy_of_version_3_keeps_its_zone():
    loaded, fresh = lcopt.load(DATA / "policy-v3.lcopt"), frozen.zoned_policy()
    assert frozen.version_of(DATA / "policy-v3.lcopt") == 3
    assert (loaded.law, loaded.law.utc_offset) == (fresh.law, -18_000)
    night = lcopt.Trace([0.001, 0.1, 0.0], 43_200.0, datetime(2024, 1, 10, 23, tzinfo=UTC))
    wanted = lcopt.simulate(fresh.link, fresh, shown_in(night, HOME)).frame_bits
    np.testing.assert_allclose(lcopt.simulate(fresh.link, loaded, night).frame_bits, wanted, 1e-6)


@pytest.mark.parametrize(
    ("clock", "words"),
    [({"utc_offset": 0}, "give both"), ({"start": 0, "utc_offset": 86_400}, "less than a day")],
)
def test_an_offset_is_checked(clock, words):
    with pytest.raises(lcopt.InputError, match=words):
        lcopt.MarkovHarvest([1.0], [[1.0]], **clock)

"""Each entry in the table of fields survives saving, a scenario and a sweep."""

import dataclasses
import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.files.records import link_from_record, link_to_record
from lcopt.files.scenario import write_scenario
from lcopt.system.link import QUANTITIES
from tests import frozen
from tests.instances import random_node

BASE = dataclasses.replace(frozen.link(), frame_length=1.0)
HARVEST = frozen.HARVEST
#: By unit, a value that changes the optimum of `BASE`.
VALUES = {"W": 0.002, "s": 2.0, "Hz": 5e5, "W/Hz": 3e-9, "": 0.5, "J": 0.02, "1/s": 0.1}
CASES = [(each, VALUES[each.unit]) for each in QUANTITIES] + [
    (each, VALUES[each.unit] * np.array([1, 0.5, 2, 1])) for each in QUANTITIES if each.by_frame
]
every_field = pytest.mark.parametrize(
    ("field", "value"), CASES, ids=[f"{each.name}-{np.size(value)}" for each, value in CASES]
)


def changed(field, value):
    if field.part == "battery":
        battery = dataclasses.replace(BASE.battery, **{field.name: value})
        return dataclasses.replace(BASE, battery=battery)
    return dataclasses.replace(BASE, **{field.name: value})


def version(field, value):
    return 2 if np.ndim(value) else field.version


def test_the_table_has_every_number_of_a_link_and_its_battery():
    parts = {"channel", "battery", "losses", "strategy", "timing", "rate_function"}
    names = {f.name for kind in (lcopt.Link, lcopt.Battery) for f in dataclasses.fields(kind)}
    assert names - parts == {each.name for each in QUANTITIES}


@every_field
def test_it_survives_saving(tmp_path, field, value):
    solution = lcopt.solve(link := changed(field, value), HARVEST)
    solution.save(tmp_path / "s")
    loaded = lcopt.load(tmp_path / "s")
    assert loaded.link == link != BASE
    assert frozen.version_of(tmp_path / "s") == version(field, value)
    assert lcopt.verify(loaded.link, loaded.harvest, loaded.schedule, loaded.prices).gap <= 1e-6


@every_field
def test_it_survives_a_scenario(tmp_path, field, value):
    write_scenario(tmp_path / "s", link := changed(field, value), HARVEST)
    assert lcopt.read_scenario(tmp_path / "s").link == link
    assert tomllib.loads((tmp_path / "s").read_text())["format"] == version(field, value)


@every_field
def test_a_sweep_varies_it_and_hashes_it(tmp_path, field, value):
    link, options = changed(field, value), {"workers": 1, "store": tmp_path / "s"}
    table = lcopt.sweep(BASE, HARVEST, {field.name: [value]}, workers=1)
    assert table.bits[0] == pytest.approx(lcopt.solve(link, HARVEST).bits, rel=2e-6)
    assert table.bits[0] != pytest.approx(lcopt.sweep(BASE, HARVEST, **options).bits[0], rel=1e-4)
    with pytest.raises(lcopt.InputError, match="another sweep"):
        lcopt.sweep(link, HARVEST, **options)


@pytest.mark.parametrize("field", QUANTITIES, ids=lambda each: each.name)
def test_the_command_varies_it(tmp_path, capsys, field):
    value = VALUES[field.unit]
    write_scenario(tmp_path / "s", BASE, HARVEST)
    assert main(["sweep", str(tmp_path / "s"), "--vary", f"{field.name}={value}", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    expected = lcopt.solve(changed(field, value), lcopt.Trace(HARVEST, 1.0)).bits
    assert (row[field.name], row["bits"]) == (value, pytest.approx(expected, rel=2e-6))


@pytest.mark.parametrize("seed", range(40))
def test_any_node_survives_a_scenario_and_a_record_exactly(tmp_path, seed):
    link, harvest = random_node(seed)
    write_scenario(tmp_path / "s", link, harvest)
    scenario = lcopt.read_scenario(tmp_path / "s")
    assert scenario.link == link
    if isinstance(harvest, lcopt.Packets):
        assert scenario.harvest.energy.tolist() == harvest.energy.tolist()
    else:
        assert scenario.harvest.power.tolist() == harvest.tolist()
    assert link_from_record(json.loads(json.dumps(link_to_record(link), allow_nan=False))) == link


def test_series_in_time_and_timed_packets_survive(tmp_path):
    link, packets = frozen.real_node()
    elapsed = pd.Series([1e-4, 2e-4], pd.to_timedelta([-1, 5], unit="s"))
    link = dataclasses.replace(link, sleep_power=elapsed)
    write_scenario(tmp_path / "s", link, packets)
    scenario = lcopt.read_scenario(tmp_path / "s")
    assert scenario.link == link == link_from_record(json.loads(json.dumps(link_to_record(link))))
    assert scenario.harvest.times.tolist() == packets.times.tolist()
    assert (scenario.harvest.start, scenario.harvest.end) == (packets.start, packets.end)


def test_a_solution_keeps_its_ready_made_rules_and_names_a_users_own(tmp_path):
    rules, aim = frozen.every_rule(), lcopt.objectives.weighted_bits([1, 2, 3, 4])
    mine = {"mine": frozen.own_rule(0.0)}
    solution = lcopt.solve(BASE, HARVEST, constraints=rules | mine, objective=aim, free_start=True)
    solution.save(tmp_path / "s")
    loaded = lcopt.load(tmp_path / "s")
    assert frozen.version_of(tmp_path / "s") == 1
    assert {name: loaded.constraints[name] for name in rules} == rules
    assert (loaded.objective_function, loaded.free_start) == (aim, True)
    with pytest.raises(lcopt.InputError, match="does not hold the rule 'mine'"):
        lcopt.solve(loaded.link, loaded.harvest, constraints=loaded.constraints)

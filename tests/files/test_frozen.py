"""What an earlier lcopt stored opens whole, and a new version is used only where it is needed."""

import dataclasses
import json
import shutil
import sys

import numpy as np
import pytest

import lcopt
from lcopt.cli.main import main
from tests import frozen
from tests.instances import DATA


def resumes(sample, tmp_path, run):
    """Check that `run` takes up a store that lacks its last point, and finds the same bits."""
    *kept, last = sample.read_text().splitlines(keepends=True)
    (store := tmp_path / "store").write_text("".join(kept))
    run(store)
    (added,) = store.read_text().removeprefix("".join(kept)).splitlines()
    old, new = json.loads(last), json.loads(added)
    assert (new["point"], new["at"], list(new["result"])) == (
        old["point"],
        old["at"],
        list(old["result"]),
    )
    assert new["result"]["objective"] == pytest.approx(old["result"]["objective"], rel=2e-6)


@pytest.mark.parametrize("name", frozen.released_sweeps())
def test_a_store_of_version_1_resumes(tmp_path, name):
    if name == "own-rule" and sys.version_info[:2] != (3, 11):
        pytest.skip("a function counts by its bytecode, and this one's is from Python 3.11")
    arguments, sample = frozen.released_sweeps()[name], DATA / "sweeps-v1" / f"{name}.jsonl"
    resumes(sample, tmp_path, lambda store: lcopt.sweep(**arguments, store=store, workers=1))


def test_a_store_from_the_command_line_resumes(tmp_path):
    folder = DATA / "sweeps-v1"
    command = ["sweep", str(folder / "command.toml"), "--workers", "1"]
    command += ["--vary", "capacity=30mJ,60mJ", "--vary", "path_loss=0,3"]
    resumes(folder / "command.jsonl", tmp_path, lambda s: main([*command, "--store", str(s)]))


def test_a_new_store_of_the_papers_model_has_the_same_header(tmp_path):
    lcopt.sweep(**frozen.released_sweeps()["wear"], store=tmp_path / "s", workers=1)
    old, new = (
        p.read_text().split("\n")[0] for p in (DATA / "sweeps-v1/wear.jsonl", tmp_path / "s")
    )
    assert new == old


def test_the_store_of_version_2_resumes_and_keeps_its_infeasible_point(tmp_path):
    sample, arguments = DATA / "sweep-v2.jsonl", frozen.node_sweep()
    resumes(sample, tmp_path, lambda store: lcopt.sweep(**arguments, store=store, workers=1))
    table = lcopt.sweep(**arguments, store=shutil.copy(sample, tmp_path / "s"), workers=1)
    assert table.infeasible.tolist() == [True, False, False]
    assert (tmp_path / "s").read_text() == sample.read_text()
    assert json.loads(sample.read_text().split("\n")[0])["format"] == 2


def test_a_solution_of_version_1_keeps_its_duals_and_says_that_it_lacks_its_rules():
    loaded = lcopt.load(DATA / "solution-v1-rules.lcopt")
    assert list(loaded.duals) == list(loaded.constraints) == list(frozen.every_rule())
    assert loaded.certified
    assert loaded.rule_cost == pytest.approx(9.0629e6, rel=1e-5)
    report = lcopt.verify(loaded.link, loaded.harvest, loaded.schedule)
    assert report.bits == pytest.approx(loaded.bits, rel=1e-12)
    for options in ({"constraints": loaded.constraints}, {"objective": loaded.objective_function}):
        with pytest.raises(lcopt.InputError, match="The file does not hold"):
            lcopt.solve(loaded.link, loaded.harvest, **options)


def test_a_policy_of_version_1_decides_as_it_did():
    policy = lcopt.load(DATA / "policy-v1-chain.lcopt")
    run = lcopt.simulate(frozen.link(), policy, frozen.HARVEST)
    assert run.bits == pytest.approx(16926033.863554183, rel=1e-9)


def test_the_solution_of_version_2_opens_and_is_proven_again():
    loaded, (link, packets) = lcopt.load(DATA / "solution-v2.lcopt"), frozen.real_node()
    assert frozen.version_of(DATA / "solution-v2.lcopt") == 2
    assert loaded.link == dataclasses.replace(
        link, frame_length=[1, 3, 2, 3], path_gain=[1, 2 / 3, 0, 5 / 3]
    )
    np.testing.assert_array_equal(loaded.harvest.energy, packets.energy)
    assert (loaded.harvest.start, loaded.harvest.end) == (packets.start, 9)
    assert loaded.constraints == {"peak": lcopt.rules.peak_power([0.004, 0.01, 0.01, 0.004])}
    report = lcopt.verify(
        loaded.link, loaded.harvest, loaded.schedule, constraints=loaded.constraints
    )
    assert report.feasible
    assert report.gap <= 1e-6


def test_the_scenario_of_version_2_means_what_it_says():
    scenario = lcopt.read_scenario(DATA / "scenario-v2.toml")
    link, battery = scenario.link, scenario.link.battery
    assert (battery.capacity, battery.initial) == pytest.approx((0.4, 0.15))
    assert battery.losses == lcopt.Resistive(0.2, 2.0)
    assert np.exp(-battery.leakage * 72 * 3600) == pytest.approx(0.8)
    assert (link.circuit_power, link.amplifier_efficiency) == pytest.approx((0.024, 0.3))
    assert 10 * np.log10(link.noise_density / 1e-3) == pytest.approx(-173.975 + 6, abs=1e-3)
    np.testing.assert_allclose(link.path_gain, [1e-12, 1e-13, 0])
    np.testing.assert_allclose(link.sleep_power.values, [1e-5, 4e-5])
    np.testing.assert_allclose(link.sleep_power.edges, [0, 300, 600])
    np.testing.assert_allclose(scenario.harvest.energy, [0.02, 0.09, 0.04])
    assert (scenario.harvest.times.tolist(), scenario.harvest.end) == ([0, 180, 480], 600)
    assert scenario.constraints == {"discharge_limit": lcopt.rules.discharge_limit(0.1)}


def test_the_scenario_and_the_solution_of_version_3_count_expected_bits(tmp_path):
    queue = {"data_arrivals": lcopt.rules.data_arrivals([2, 0], deadline=1, count="expected")}
    assert lcopt.read_scenario(DATA / "scenario-v3.toml").constraints == queue
    loaded = lcopt.load(DATA / "solution-v3.lcopt")
    assert (loaded.constraints, loaded.bits) == (queue, pytest.approx(2, rel=1e-6))
    report = lcopt.verify(loaded.link, loaded.harvest, loaded.schedule, constraints=queue)
    assert report.certified
    for count, version in (("expected", 3), ("sent", 1)):
        rules = {"queue": lcopt.rules.data_arrivals(2, count=count)}
        lcopt.solve(loaded.link, loaded.harvest, constraints=rules).save(tmp_path / "s.lcopt")
        assert frozen.version_of(tmp_path / "s.lcopt") == version

import dataclasses
import json
import math
import zipfile
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import lcopt
from lcopt.write import replacing
from tests.instances import DATA, REFERENCES, paper_link, random_instance

FROZEN = DATA / "solution-v1.lcopt"


def same(a, b):
    if dataclasses.is_dataclass(a):
        return all(same(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    if isinstance(a, dict):
        return list(a) == list(b) and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return type(a) is type(b) and len(a) == len(b) and all(map(same, a, b))
    return np.array_equal(a, b)


def rewritten(tmp_path, edit):
    with zipfile.ZipFile(FROZEN) as source, zipfile.ZipFile(tmp_path / "edited", "w") as target:
        front = json.loads(source.read("lcopt.json"))
        edit(front)
        for name in source.namelist():
            target.writestr(name, json.dumps(front) if name == "lcopt.json" else source.read(name))
    return tmp_path / "edited"


@pytest.mark.parametrize("seed", range(10))
def test_a_solution_comes_back_whole_and_verifies(tmp_path, seed):
    solution = lcopt.solve(*random_instance(seed, any_losses=True), "fast")
    solution.save(tmp_path / "s")
    loaded = lcopt.load(tmp_path / "s")
    assert same(solution, loaded)
    report = lcopt.verify(loaded.link, loaded.harvest, loaded.schedule, loaded.prices)
    assert report.feasible
    assert (
        report.bits
        == lcopt.verify(solution.link, solution.harvest, solution.schedule, solution.prices).bits
    )
    assert report.gap <= 1e-6


def test_duals_times_and_a_missing_bound_come_back(tmp_path):
    start = datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Rome"))
    solution = dataclasses.replace(
        lcopt.solve(paper_link(), lcopt.Trace([0.1, 0.0], 1.0, start, ("a note",)), "fast"),
        duals={"one": 2.5, "../é": np.eye(2), "list": [1.0, np.ones(3)]},
        rule_cost=3.0,
        upper_bound=math.inf,
        gap=math.inf,
        attempts=(lcopt.Attempt(name="SCS", status="failed", gap=math.inf, seconds=0.1),),
    )
    solution.save(tmp_path / "s")
    loaded = lcopt.load(tmp_path / "s")
    assert same(solution, loaded)
    assert loaded.harvest.start.timestamp() == start.timestamp()
    assert not loaded.certified


def test_the_frozen_sample_opens():
    loaded, case = lcopt.load(FROZEN), REFERENCES["three-layers"]
    assert loaded.link == case.link
    assert loaded.bits == pytest.approx(case.lower, rel=1e-6)
    assert lcopt.verify(loaded.link, loaded.harvest, loaded.schedule, loaded.prices).gap < 1e-6


def test_a_policy_loads_through_the_same_door(tmp_path):
    link, law = paper_link(), lcopt.HarvestDistribution([0.0, 0.1])
    policy = lcopt.policies.Stationary(link, law)
    policy.save(tmp_path / "p")
    runs = [lcopt.simulate(link, p, law.sample(9)) for p in (policy, lcopt.load(tmp_path / "p"))]
    assert runs[0].bits == runs[1].bits


def test_every_cut_is_refused(tmp_path):
    data = FROZEN.read_bytes()
    for length in range(0, len(data), 7):
        (tmp_path / "cut").write_bytes(data[:length])
        with pytest.raises(lcopt.InputError, match="cut short"):
            lcopt.load(tmp_path / "cut")


def test_no_damaged_byte_changes_the_solution_in_silence(tmp_path):
    data, original, refused = FROZEN.read_bytes(), lcopt.load(FROZEN), 0
    for place in range(0, len(data), 3):
        (tmp_path / "bad").write_bytes(
            data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]
        )
        try:
            assert same(original, lcopt.load(tmp_path / "bad"))
        except lcopt.InputError:
            refused += 1
    assert refused > len(data) / 6


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda front: front.update(format=4), "newer"),
        (lambda front: front.update(kind="novelty"), "upgrade"),
        (lambda front: front["solution"].pop("bits"), "'bits' is missing"),
        (lambda front: front["solution"]["link"].update(strategy="lsc"), "does not fit"),
        (lambda front: front["solution"]["link"]["battery"]["losses"].update(model="x"), "choose"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, edit, message):
    with pytest.raises(lcopt.InputError, match=message):
        lcopt.load(rewritten(tmp_path, edit))


def test_other_files_are_named_as_such(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(2))
    for path in (tmp_path / "other.npz", DATA / "scenario-v1.toml"):
        with pytest.raises(lcopt.InputError, match="not a file that lcopt saved"):
            lcopt.load(path)
    with pytest.raises(lcopt.InputError, match="Cannot read"):
        lcopt.load(tmp_path / "absent")


def test_a_users_own_model_is_refused_and_the_old_file_kept(tmp_path):
    class Mine(lcopt.Losses):
        _like = lcopt.Resistive(1.0, 1.0)
        stored, best_charge = _like.stored, _like.best_charge
        delivered, best_discharge = _like.delivered, _like.best_discharge

    loaded = lcopt.load(FROZEN)
    link = dataclasses.replace(loaded.link, battery=lcopt.Battery(losses=Mine()))
    (tmp_path / "s").write_text("old")
    with pytest.raises(lcopt.InputError, match="Mine, a class of your own"):
        dataclasses.replace(loaded, link=link).save(tmp_path / "s")
    assert (tmp_path / "s").read_text() == "old"


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path):
    def fill_the_disk():
        with replacing(tmp_path / "s") as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "s").write_text("old")
    with pytest.raises(lcopt.InputError, match="No space"):
        fill_the_disk()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("s", "old")]

"""A store resumes if it holds the same sweep, whichever release wrote it, and otherwise never."""

import dataclasses
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.cli.main import main
from tests import frozen, frozen_limits
from tests.instances import DATA

RELEASES = ("91f734e", "9b49f37")
SWEEPS = frozen.revised_sweeps()
NODE, LAW = frozen.link(frame_length=1.0), lcopt.HarvestDistribution([0.0, 0.05, 0.1])


def sweep(arguments, store):
    return lcopt.sweep(**arguments, store=store, workers=1)


def lines(store):
    return [json.loads(line) for line in store.read_text().splitlines()]


def old_store(release, name, tmp_path):
    return shutil.copy(DATA / f"sweeps-{release}" / f"{name}.jsonl", tmp_path / "s.jsonl")


def refused(arguments, store):
    before = store.read_bytes()
    with pytest.raises(lcopt.InputError, match="holds another sweep") as refusal:
        sweep(arguments, store)
    assert store.read_bytes() == before
    assert "delete" not in str(refusal.value)
    return str(refusal.value)


def with_policy(policy, **changes):
    arguments = {"link": NODE, "harvest": LAW, "methods": [], "seeds": 3, "frames": 4}
    return arguments | {"policies": {"mine": frozen.prebuilt(policy)}} | changes


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", SWEEPS)
def test_a_store_of_an_earlier_release_resumes_twice_running(tmp_path, release, name):
    store = old_store(release, name, tmp_path)
    _, *old = lines(store)
    kept = "".join(store.read_text().splitlines(keepends=True)[:-1])
    store.write_text(kept)
    table = sweep(SWEEPS[name](), store)
    bits = [line["result"]["bits"] for line in old]
    assert table.bits.tolist()[:-1] == bits[:-1]
    assert table.bits.iloc[-1] == pytest.approx(bits[-1], rel=2e-6)
    resumed = store.read_text()
    assert resumed.startswith(kept)
    assert [line["point"] for line in lines(store) if "point" in line] == list(range(len(old)))
    assert sweep(SWEEPS[name](), store).equals(table)
    assert store.read_text() == resumed


@pytest.mark.parametrize("name", SWEEPS)
def test_a_new_store_resumes_with_objects_that_are_used_or_built_anew(tmp_path, name):
    arguments, store = SWEEPS[name](), tmp_path / "s"
    table, written = sweep(arguments, store), store.read_text()
    assert sweep(arguments, store).equals(table)
    assert sweep(SWEEPS[name](), store).equals(table)
    assert store.read_text() == written


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_store_of_another_sweep_is_refused_and_can_be_read(
    tmp_path, monkeypatch, capsys, release
):
    store = old_store(release, "imports", tmp_path)
    monkeypatch.setattr(frozen_limits, "LEAST", 0.021)
    message = refused(SWEEPS["imports"](), store)
    assert "at capacity 0.03, method cvxpy it has objective 17764733" in message
    assert main(["inspect", str(store)]) == 0
    assert "2 of 2 done, 2 certified" in capsys.readouterr().out
    table = pd.json_normalize([line for line in lines(store) if "point" in line])
    np.testing.assert_allclose(table["result.bits"], [17764733.77, 18613846.96])


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(
    "changes",
    [
        {"policies": {"mine": frozen.prebuilt(lcopt.policies.MeanValue(NODE, LAW))}},
        {"policies": {"renamed": frozen.prebuilt(lcopt.policies.Greedy(NODE))}},
        {"seeds": 4},
        {"seeds": [0, 1, 7]},
        {"frames": 5},
        {"constraints": {"peak": lcopt.rules.peak_power(100.0)}},
    ],
)
def test_an_old_store_with_a_policy_is_refused_for_any_other_sweep(tmp_path, release, changes):
    refused(SWEEPS["greedy"]() | changes, old_store(release, "greedy", tmp_path))


def test_a_confirmed_store_is_held_to_its_new_hash(tmp_path, monkeypatch):
    store = old_store("91f734e", "imports", tmp_path)
    sweep(SWEEPS["imports"](), store)
    assert lines(store)[-1]["confirmed"] == 2
    monkeypatch.setattr(frozen_limits, "LEAST", 0.02 + 1e-15)
    refused(SWEEPS["imports"](), store)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the store holds bytecode of 3.11")
def test_a_plain_function_of_an_old_store_is_still_held_to_its_hash(tmp_path):
    store = shutil.copy(DATA / "sweeps-v1" / "own-rule.jsonl", tmp_path / "s")
    rules = {"keep": frozen.own_rule(0.02 + 1e-15)}
    refused(frozen.released_sweeps()["own-rule"] | {"constraints": rules}, store)


def test_a_store_whose_hashes_match_solves_nothing_again(tmp_path):
    calls, policy = tmp_path / "calls", lcopt.policies.Greedy(NODE)
    calls.write_text("")

    def build(link, harvest):
        calls.write_text(calls.read_text() + "x")
        return policy

    for _ in range(2):
        sweep(with_policy(policy, policies={"mine": build}), tmp_path / "s")
    assert calls.read_text() == "xxx"


def test_only_a_sample_of_a_large_store_is_solved_again_and_it_meets_every_value(tmp_path):
    store, vary = tmp_path / "s", {"harvest_scale": [1, 2, 3, 4, 5]}
    arguments = with_policy(lcopt.policies.Greedy(NODE), vary=vary, seeds=5, frames=2)
    sweep(arguments, store)
    header, *results = lines(store)

    def rewrite():
        older = {key: header[key] for key in ("kind", "format", "points")} | {"sweep": "older"}
        store.write_text("".join(json.dumps(line) + "\n" for line in (older, *results)))

    rewrite()
    sweep(arguments, store)
    assert 5 <= lines(store)[-1]["confirmed"] <= 9
    for line in results:
        if line["at"]["harvest_scale"] == 4:
            line["result"]["objective"] += 1e3
    rewrite()
    assert "harvest_scale 4" in refused(arguments, store)


class Capped(lcopt.policies.Greedy):
    def __init__(self, link, most):
        super().__init__(link)
        self._most = most

    def __call__(self, seen):
        return super().__call__(seen) if seen.harvest < self._most else seen.transmit(0.001)


@pytest.mark.parametrize(
    ("build", "first", "second"),
    [
        (lambda x: lcopt.policies.MeanValue(NODE, LAW, x), 0.5, 0.5 + 1e-12),
        (lambda x: lcopt.policies.RecedingHorizon(NODE, lcopt.policies.persistence, x), 5, 6),
        (lambda x: lcopt.policies.Stationary(NODE, LAW, levels=x), 3, 21),
        (lambda x: Capped(NODE, x), 0.07, 0.08),
    ],
)
def test_a_policy_that_was_built_otherwise_makes_another_sweep(tmp_path, build, first, second):
    arguments = with_policy(build(first))
    assert sweep(arguments, tmp_path / "s").equals(sweep(arguments, tmp_path / "s"))
    refused(with_policy(build(second)), tmp_path / "s")


def test_a_policy_with_another_price_on_a_shortfall_makes_another_sweep(tmp_path):
    rules = {"demand": lcopt.rules.min_rate(4e6)}

    def arguments(price):
        policy = lcopt.policies.MeanValue(NODE, LAW, constraints=rules, missed_price=price)
        return with_policy(policy, constraints=rules)

    sweep(arguments(0.0), tmp_path / "s")
    refused(arguments(100.0), tmp_path / "s")


def test_an_earlier_solution_may_differ_in_its_last_digits_but_not_in_its_problem(tmp_path):
    solution, store = lcopt.solve(NODE, frozen.HARVEST, "cvxpy"), tmp_path / "s"

    def arguments(**changes):
        rules = {"keep": frozen.ends_like(dataclasses.replace(solution, **changes))}
        return SWEEPS["cached"]() | {"constraints": rules}

    table = sweep(arguments(), store)
    assert sweep(arguments(bits=solution.bits * (1 + 1e-9), method="fast"), store).equals(table)
    refused(arguments(bits=solution.bits / 2), store)
    refused(arguments(link=frozen.link(frame_length=2.0)), store)

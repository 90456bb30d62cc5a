"""cross_validate draws, shrinks and saves instances with the physics beyond the paper's."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.kernels.instance import Instance
from lcopt.studies.random_instances import Ranges
from lcopt.system.link import QUANTITIES
from tests.instances import NODES

EVERYTHING = {
    "frames": (2, 5),
    "states": (1, 3),
    "packets": [None, 0.0, (1e-3, 1.0)],
    "path_gain": [0.0, 1.0, (0.1, 10.0)],
    "frame_length_by_frame": [None, (0.1, 10.0)],
    "sleep_power": [0.0, (1e-6, 1e-4)],
    "sleep_power_by_frame": [None, None, (1e-6, 1e-3)],
    "amplifier_efficiency": (0.2, 1.0),
    "leakage": [0.0, (1e-3, 1.0)],
}


def test_the_default_draws_are_those_of_the_first_release():
    link, harvest = Ranges().draw(0, 3)
    drawn = (link.frame_length, link.battery.capacity, link.channel.gains[-1], *harvest)
    assert drawn == pytest.approx((0.658113033, 3.99140554e-4, 27.6476197, 2.29400227e-3))
    assert sum(Ranges().draw(7, n)[1].sum() for n in range(200)) == pytest.approx(38.9308133)
    assert not Instance.of(link, harvest).beyond_the_paper


def test_every_field_is_drawn_and_admitted():
    ranges = Ranges(EVERYTHING)
    drawn = [Instance.of(*ranges.draw(0, index)) for index in range(100)]
    assert all(map(ranges.admit, drawn))
    assert not any(map(Ranges().admit, drawn))
    later = {each.name for each in QUANTITIES if each.version > 1 or each.by_frame}
    assert {name for each in drawn for name in each.beyond_the_paper} == later | {"Packets"}
    assert {np.ndim(each.link.sleep_power) for each in drawn} == {0, 1}


def test_the_methods_agree_and_no_dead_node_is_judged():
    lcopt.assert_optimal(lcopt.solve, count=25, ranges=EVERYTHING, method="cvxpy")


def forget_the_leak(link, harvest):
    return lcopt.solve(replace(link, battery=replace(link.battery, leakage=0.0)), harvest)


def test_shrinking_keeps_only_the_field_at_fault(tmp_path):
    case = NODES["directional-water-filling"]
    battery = replace(case.link.battery, leakage=0.123)
    link = replace(case.link, battery=battery, amplifier_efficiency=0.37, sleep_power=1e-9)
    result = lcopt.cross_validate(forget_the_leak, [(link, case.harvest)], save=tmp_path / "c.toml")
    found = result.counterexample
    left = Instance(found.link, found.source)
    assert (found.outcome, left.beyond_the_paper) == ("infeasible", ["leakage", "Packets"])
    assert left.frames <= 2
    assert "leakage" in repr(result)
    assert result.to_frame().leakage.tolist() == [0.123]
    saved = lcopt.read_scenario(tmp_path / "c.toml")
    assert Instance.of(saved.link, saved.harvest).link == found.link
    assert saved.harvest.energy.tolist() == found.harvest.energy.tolist()


def test_the_command_saves_a_counterexample_with_packets_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["check", "math:hypot", "--count", "2", "--range", "packets=0.1:1"]
    assert main(words) == main(words) == 1
    (saved,) = Path("counterexamples").iterdir()
    assert isinstance(lcopt.read_scenario(saved).harvest, lcopt.Packets)


def test_the_manuals_water_filling_reaches_the_reference_optimum():
    page = (Path(__file__).parents[2] / "docs" / "cross-validation.md").read_text("utf-8")
    manual = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], manual)
    for case in (NODES["yang-ulukus"], NODES["water-filling"]):
        result = lcopt.assert_optimal(manual["directional_water_filling"], [case])
        assert result.trials[0].bits == pytest.approx(case.bits, rel=1e-7)


def test_a_node_that_cannot_stay_alive_is_named():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), sleep_power=1.0)
    with pytest.raises(lcopt.InfeasibleError, match=r"instances\[1\].*frame 0"):
        lcopt.cross_validate(lcopt.solve, [(link, [2.0]), (link, [0.0])])
    with pytest.raises(lcopt.InputError, match="None of 20 random nodes"):
        lcopt.cross_validate(lcopt.solve, count=1, ranges={"sleep_power": 100.0})


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"packets": 1.0, "harvest": 1.0}, "takes its place"),
        ({"amplifier_efficiency": (0.5, 2.0)}, "amplifier_efficiency"),
        ({"path_gain": -1.0}, "0 or more"),
        ({"frame_length_by_frame": 0.0}, "above 0"),
    ],
)
def test_bad_ranges_are_refused(ranges, words):
    with pytest.raises(lcopt.InputError, match=words):
        Ranges(ranges)

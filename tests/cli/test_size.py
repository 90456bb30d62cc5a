"""`lcopt size` on a node whose sizes follow by hand."""

import json

import pandas as pd
import pytest

from lcopt.cli.main import main

#: The panel gives 9 mW, 0, 0, 0, 9 mW, and the node sleeps on 1 mW.
SCENARIO = """
timing = "interleaved"
sleep_power = "1 mW"
channel = { distribution = "rayleigh", states = 2 }
battery = { capacity = "1 F", max_voltage = 3, min_voltage = 1 }
harvest = { file = "sun.csv", area = "1 cm^2", efficiency = 0.1 }
"""


@pytest.fixture(autouse=True)
def _scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sun.csv").write_text("time (s),GHI (W/m^2)\n0,900\n1,0\n2,0\n3,0\n4,900\n")
    (tmp_path / "node.toml").write_text(SCENARIO)


def record(capsys, *words):
    assert main(["size", "node.toml", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_capacitor_is_sized_in_farads(capsys):
    assert main(["size", "node.toml", "--out", "sized.csv"]) == 0
    text = capsys.readouterr().out
    assert "750.1 uF" in text
    assert "frames 1 to 3 (3 s)" in text
    assert len(pd.read_csv("sized.csv")) == 5


def test_the_area(capsys):
    found = record(capsys, "area")
    assert found["area_lower_bound"] <= 4e-4 / 9 <= found["area"] <= 4.001e-4 / 9


def test_the_time(capsys):
    found = record(capsys, "time", "--bits", "100 kbit")
    assert found["bits"] == pytest.approx(1e5, rel=1e-3)
    assert found["value"] < 1


def test_the_trade_off(capsys, tmp_path):
    rows = record(capsys, "trade-off", "--panels", "0.4 cm^2, 2", "--plot", "t.png")["trade_off"]
    assert [row["capacity"] for row in rows] == [None, pytest.approx(3e-3, rel=1e-4)]
    assert (tmp_path / "t.png").exists()


def test_a_policy_records_what_it_leaves_out(capsys, tmp_path):
    (tmp_path / "node.toml").write_text(f"{SCENARIO}rules.cyclic = {{}}\n")
    found = record(capsys, "area", "--policy", "greedy", "--missed", "60 %")
    assert (found["left_out"], found["short_frames"]) == (["cyclic"], 3)
    assert found["value"] == pytest.approx(1 / 9, rel=1e-2)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--bits", "1 Tbit"], 1, "No capacity is enough"),
        (["--missed", "1 %"], 2, "add --policy"),
        (["--panels", "1,2"], 2, "trade_off"),
        (["--out", "sun.csv"], 2, "sun.csv"),
    ],
)
def test_refusals(capsys, words, status, message):
    assert main(["size", "node.toml", *words]) == status
    assert message in capsys.readouterr().err


def test_the_panel_of_a_fitted_harvest_is_not_that_of_a_listed_one(tmp_path, capsys):
    listed = SCENARIO.replace(SCENARIO.splitlines()[-1], "harvest = { power = [9e-3, 0, 0] }")
    (tmp_path / "node.toml").write_text(listed)
    fit = ["--fit", "sun.csv", "--area", "1 cm^2", "--efficiency", "0.1"]
    assert main(["size", "node.toml", "area", "--policy", "greedy", *fit]) == 2
    assert "not read through a panel" in capsys.readouterr().err

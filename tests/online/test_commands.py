"""`lcopt simulate` and `lcopt figures`."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.files.scenario import write_scenario
from lcopt.studies.policy_comparison import compare_policies
from tests.instances import paper_link

HARVEST = [0.1, 0.0, 0.05, 0.0, 0.1, 0.05]


@pytest.fixture(autouse=True)
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    write_scenario("s.toml", paper_link(), HARVEST)


def simulate(capsys, *words):
    assert main(["simulate", "s.toml", "--json", *words]) == 0
    return json.loads(capsys.readouterr().out)


def test_simulate_scores_the_policies(capsys):
    rows, link = simulate(capsys, "--out", "t.csv")["policies"], paper_link()
    assert list(rows) == ["optimal", "mean-value", "greedy", "stationary", "offline"]
    greedy = lcopt.simulate(link, lcopt.policies.Greedy(link), HARVEST).bits
    assert rows["greedy"]["share"] == pytest.approx(greedy / lcopt.solve(link, HARVEST).bits)
    assert pd.read_csv("t.csv", index_col="policy").bits["greedy"] == pytest.approx(greedy)


def test_simulate_adds_forecasts_on_a_trace_of_days(capsys):
    write_scenario("s.toml", paper_link(), lcopt.Trace(np.tile([0, 0.05, 0.1, 0], 8), 21_600.0))
    found = simulate(capsys)
    assert {"persistence", "same-time-yesterday"} < set(found["policies"])
    assert found["law"].startswith("MarkovHarvest(4 slots")


def test_simulate_on_draws_prints_intervals(capsys):
    assert main(["simulate", "s.toml", "--policy", "greedy", "--traces", "5"]) == 0
    assert "+/-" in capsys.readouterr().out


def test_draws_start_at_the_time_of_day_of_the_scored_trace():
    history = lcopt.Trace(np.tile([0, 0, 0.1, 0], 8), 21_600.0, datetime(2025, 6, 1))
    afternoon = lcopt.Trace([0.1, 0.0], 21_600.0, datetime(2025, 7, 1, 12))
    link = paper_link()
    found = compare_policies(link, afternoon, ["optimal"], history=history, traces=2)
    table = found.comparison.to_frame()
    best = lcopt.solve(link, afternoon).bits  # Every day is alike, so every draw is this trace.
    assert table.bits.tolist() == pytest.approx([best, best], rel=1e-5)


def test_simulate_takes_functions_saved_policies_and_other_statistics(capsys, tmp_path):
    (tmp_path / "mine.py").write_text("def mute(seen):\n    return seen.transmit(0)\n")
    (tmp_path / "past.csv").write_text("time (s),power (mW)\n0,10\n1,30\n")
    lcopt.policies.Stationary(paper_link(), lcopt.HarvestDistribution(HARVEST)).save("p.lcopt")
    found = simulate(capsys, "--policy", "mine.py:mute", "--saved", "p.lcopt", "--fit", "past.csv")
    assert found["policies"]["mine.py:mute"]["bits"] == 0
    assert found["policies"]["p.lcopt"]["share"] > 0.9
    assert "[0.01, 0.03]" in found["law"]


def test_simulate_says_that_rules_are_left_out(capsys, tmp_path):
    (tmp_path / "s.toml").write_text("free_start = true\n" + (tmp_path / "s.toml").read_text())
    assert main(["simulate", "s.toml", "--policy", "greedy"]) == 0
    assert "left out" in capsys.readouterr().err


def test_simulate_keeps_the_rules_that_it_can_and_records_the_others(capsys, tmp_path):
    with open("s.toml", "a") as file:
        file.write("\n[rules.duty_cycle]\nfraction = 0.01\n[rules.cyclic]\n")
    found = simulate(capsys, "--policy", "greedy", "--out", "t.csv", "--plot", "t.svg")
    assert (found["rules"], found["left_out"]) == (["duty_cycle"], ["cyclic"])
    assert set(pd.read_csv("t.csv").left_out) == {"cyclic"}
    assert "left out: cyclic" in (tmp_path / "t.svg").read_text()
    legal = lcopt.solve(paper_link(), HARVEST, constraints={"a": lcopt.rules.duty_cycle(0.01)})
    assert found["policies"]["offline"]["bits"] == pytest.approx(legal.bits, rel=2e-6)
    assert 0.5 < found["policies"]["greedy"]["share"] <= 1 + 1e-6


def test_simulate_goes_on_where_no_schedule_is_feasible(capsys):
    write_scenario("s.toml", paper_link(sleep_power=0.002), [0.0, 0.1])
    assert main(["simulate", "s.toml", "--policy", "greedy"]) == 0
    out = capsys.readouterr().out
    assert "2 mJ unserved in 1 frame\noffline     infeasible\nNote" in out
    assert "Statistics  independent frames with 2 values, mean 50 mW, fitted to" in out


def test_simulate_takes_packets_and_fields_by_frame(capsys):
    link = paper_link(path_gain=[1.0, 0.2, 3.0])
    write_scenario("s.toml", link, lcopt.Packets([0.02, 0.01, 0.0], times=[0, 1, 3], end=3.5))
    rows = simulate(capsys)["policies"]
    assert list(rows) == ["optimal", "mean-value", "greedy", "offline"]
    assert all(0.3 < row["share"] <= 1 + 1e-6 for row in rows.values())


def test_a_seed_with_nothing_to_draw_is_pointed_out(capsys):
    assert main(["simulate", "s.toml", "--policy", "greedy", "--seed", "3"]) == 0
    assert "--seed has no effect" in capsys.readouterr().err


def test_a_crash_in_a_users_policy_is_one_message(capsys, tmp_path):
    (tmp_path / "bad.py").write_text("def f(seen):\n    return seen.transmit(1 / seen.harvest)\n")
    assert main(["simulate", "s.toml", "--policy", "bad.py:f"]) == 2
    assert "bad.py:f failed in frame 1: ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["simulate", "s.toml", "--policy", "gredy"], "Did you mean 'greedy'"),
        (["simulate", "s.toml", "--traces", "1"], "traces is 1"),
        (["simulate", "s.toml", "--traces", "99999999999"], "at most 100,000,000 frames"),
        (["simulate", "s.toml", "--out", "s.toml"], "is an input"),
        (["figures", "--out", "s.toml"], "Cannot make the folder"),
    ],
)
def test_bad_input(words, message, capsys):
    assert main(words) == 2
    assert message in capsys.readouterr().err


def test_figures_writes_pictures_and_their_data(capsys, tmp_path):
    assert main(["figures", "--quick", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["files"]) == 8
    for name in ("shape", "resistance", "capacity", "water-filling"):
        assert (tmp_path / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    rates = pd.read_csv("figures/capacity.csv").set_index(["strategy", "capacity", "curve"])
    assert rates.average_rate["lsc", 0.03, "optimal online"] == pytest.approx(3_830_840, rel=1e-4)

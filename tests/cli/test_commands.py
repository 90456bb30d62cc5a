"""The frame of the command line, and demo, init, solve and sweep."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import lcopt
from lcopt.cli.main import COMMANDS, main
from lcopt.cli.output import print_json
from lcopt.cli.sweep import parse_vary

#: One state at 0 dB for each mW, so a frame at P mW delivers log2(1 + P) Mbit.
SIMPLE = '[channel]\ngains = [1]\nprobabilities = [1]\n[harvest]\npower = ["6 mW", 0]\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(SIMPLE)


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        found = main(line.split())
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.out if status == 0 else printed.err

    return run


def test_help_lists_every_command_and_loads_nothing_heavy():
    code = (
        "import sys; from lcopt.cli.main import main; main(['--help']); "
        "heavy = {'cvxpy', 'matplotlib', 'pandas', 'numba', 'pint'} & set(sys.modules); "
        "assert not heavy, heavy"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(re.search(rf"^ +{name} ", done.stdout, re.MULTILINE) for name in COMMANDS)


def test_python_m_exits_with_2_and_one_line_for_a_missing_file():
    command = [sys.executable, "-m", "lcopt", "solve", "absent.toml", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "absent.toml" in done.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(run, name):
    assert f"usage: lcopt {name}" in run(f"{name} --help")


def test_demo(run):
    assert run("demo").count("certified with") == 2
    assert Path("lcopt-demo.png").read_bytes().startswith(b"\x89PNG")


def test_init_solves_as_it_stands_and_with_its_suggestions(run):
    run("init")
    assert json.loads(run("solve scenario.toml --json"))["certified"]
    text = Path("scenario.toml").read_text()
    text = re.sub(r"^# (\[.*\]|\w+ = .*)$", r"\1", text, flags=re.MULTILINE)
    Path("scenario.toml").write_text(text.replace('"lsc" ', '"ltm" ', 1))
    result = json.loads(run("solve scenario.toml --json"))
    assert result["certified"]
    assert list(result["duals"]) == ["final_reserve", "duty_cycle"]


def test_init_keeps_an_existing_file(run):
    assert "--force" in run("init s.toml", 2)
    assert Path("s.toml").read_text() == SIMPLE
    run("init s.toml --force")
    assert Path("s.toml").read_text() != SIMPLE


def test_solve_writes_all_that_is_asked(run):
    flags = "--json --out o.csv --plot o.svg --save o.lcopt --solver ECOS --time-limit 5min"
    result = json.loads(run(f"solve s.toml {flags}"))
    assert result["bits"] == pytest.approx(4e6, rel=1e-6)
    assert result["mean_snr_db"] == pytest.approx(10 * math.log10(3))
    assert (result["method"], result["certified"]) == ("cvxpy", True)
    assert pd.read_csv("o.csv").bits.sum() == pytest.approx(result["bits"])
    assert lcopt.load("o.lcopt").bits == result["bits"]
    assert "<svg" in Path("o.svg").read_text()


def test_the_summary_shows_a_wrong_unit(run):
    assert re.search(r"Mean SNR +4\.8 dB\n", run("solve s.toml"))
    Path("s.toml").write_text(SIMPLE.replace("mW", "MW"))
    assert "94.8 dB (unusual" in run("solve s.toml")


def test_the_summary_shows_a_rules_price_and_cost(run):
    Path("s.toml").write_text(SIMPLE + '[rules.final_reserve]\nenergy = "4 mJ"')
    printed = run("solve s.toml")
    dual = re.search(r"Dual of final_reserve +(\S+)", printed)[1]
    assert float(dual) == pytest.approx(1e6 / math.log(2) / 0.002, rel=1e-3)
    assert re.search(r"Cost of the rules +2e\+06 bits \(50\.00%", printed)


def test_an_infeasible_set_exits_with_1(run):
    Path("s.toml").write_text(SIMPLE + '[rules.final_reserve]\nenergy = "7 mJ"')
    assert "final_reserve" in run("solve s.toml --out o.csv", 1)
    assert not Path("o.csv").exists()


@pytest.mark.filterwarnings("default::lcopt.UncertifiedWarning")
def test_a_time_limit_is_no_success(run):
    run("init")
    assert "lcopt: warning" in run("solve scenario.toml --method fast --time-limit 0 --save o", 1)
    assert not lcopt.load("o").certified


def test_a_link_that_sends_nothing_is_no_error(run):
    Path("s.toml").write_text(SIMPLE.replace("6 mW", "0 mW"))
    assert "no energy" in run("solve s.toml")
    assert json.loads(run("solve s.toml --json"))["mean_snr_db"] is None


def test_another_harvest_file(run):
    Path("log.csv").write_text("a,b\n9,1\n9,1\n")
    flags = "--harvest log.csv --column b --unit mW --step 1min"
    assert json.loads(run(f"solve s.toml {flags} --json"))["bits"] == pytest.approx(120e6)
    assert "is an input" in run(f"solve s.toml {flags} --out log.csv", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve s.toml --out s.toml", "is an input"),
        ("solve s.toml --out a --save ./a", "two outputs"),
        ("solve s.toml --out absent/a.csv", "make the folder"),
        ("solve s.toml --out a.csv --plot a.txt", ".png"),
        ("solve s.toml --time-limit 3W", "--time-limit"),
        ("solve s.toml --solver NOPE", "NOPE"),
        ("solve s.toml --unit mW", "name a harvest file"),
        ("solve .", "folder"),
        ("solve s.toml --out a.xlsx", "end it in .csv"),
        ("solve s.toml --out=", "is empty"),
        ("solve s.toml --harvest=", "is empty"),
        ("inspect s.toml", "is a scenario"),
        ("sweep s.toml --out a.json", "end it in .csv"),
        ("sweep s.toml --vary states=2:5:3", "which has 3.5"),
        ("slove s.toml", "invalid choice"),
        ("sweep s.toml --vary capacty=1", "Did you mean 'capacity'"),
        ("sweep s.toml --vary capacity=1,2mJ", "every value its unit"),
        ("sweep s.toml --vary capacity=1W", "converts to J"),
        ("sweep s.toml --vary capacity=0:1:3:log", "above 0"),
        ("sweep s.toml --vary capacity=1:2", "FIRST:LAST:COUNT"),
        ("sweep s.toml --vary shape=1,2", "channel.shape"),
        ("sweep s.toml --frames 3", "--seeds"),
        ("sweep s.toml --store s.toml", "is an input"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, line, message):
    assert message in run(line, 2)
    assert [path.name for path in Path().iterdir()] == ["s.toml"]
    assert Path("s.toml").read_text() == SIMPLE


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a POSIX shell and /dev/full")
@pytest.mark.parametrize(
    ("redirect", "status", "message"),
    [(">&-", 0, ""), (">/dev/full", 1, "lcopt: error: The disk is full.\n")],
)
def test_an_output_that_cannot_be_written_gives_no_traceback(redirect, status, message):
    line = ["sh", "-c", f'"$0" -m lcopt init {redirect}', sys.executable]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (status, message)


def test_a_range_in_dbm_has_equal_steps_in_db():
    assert parse_vary(["circuit_power=0dBm:20dBm:3", "path_loss=10dB:30dB:3"]) == {
        "circuit_power": [0.001, 0.01, 0.1],
        "path_loss": [10, 20, 30],
    }


def test_the_values_of_a_sweep():
    flags = ["capacity=0,1 mJ:1 J:4:log,inf", "channel.states=2:6:3", "strategy=LSC, ltm"]
    assert parse_vary(flags) == {
        "capacity": [0, 0.001, 0.01, 0.1, 1, math.inf],
        "channel.states": [2, 4, 6],
        "strategy": ["lsc", "ltm"],
    }


def test_sweep_on_two_workers_and_again_from_its_store(run):
    line = "sweep s.toml --vary capacity=0,inf --policies greedy --workers 2 --store k.jsonl"
    rows = json.loads(run(f"{line} --json --out t.csv --plot t.png"))
    alone = 1e6 * math.log2(7)
    assert [row["bits"] for row in rows] == pytest.approx([alone, alone, 4e6, alone])
    assert list(pd.read_csv("t.csv").capacity) == [0, 0, math.inf, math.inf]
    assert Path("t.png").exists()
    assert run(line).count("greedy") == 2
    assert "another sweep" in run(f"{line} --vary harvest_scale=2", 2)


def test_sweep_draws_traces_at_the_harvests_own_step(run):
    Path("s.toml").write_text(SIMPLE.replace('"6 mW", 0', '"3 mW"') + 'step = "1 min"')
    rows = json.loads(run("sweep s.toml --seeds 2 --frames 5 --workers 1 --json"))
    assert [row["bits"] for row in rows] == pytest.approx([5 * 60 * 2e6] * 2)


def test_a_failed_point_exits_with_1_and_keeps_the_table(run):
    printed = run("sweep s.toml --vary capacity=-1,1 --workers 1 --out t.csv", 1)
    assert "lcopt: warning: 1 of 2 points failed" in printed
    assert pd.read_csv("t.csv").bits[1] == pytest.approx(4e6)


def test_json_is_strict(capsys):
    print_json({"a": (math.inf, 1.5), "b": pd.Series([math.nan]).to_numpy()})
    assert json.loads(capsys.readouterr().out) == {"a": [None, 1.5], "b": [None]}

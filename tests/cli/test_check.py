"""lcopt check."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

from lcopt.cli.main import main

MINE = """
import lcopt

def good(link, harvest):
    print("thinking")
    return lcopt.solve(link, harvest, "closed-form")
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("mine.py").write_text(MINE)


def test_with_no_argument_the_paper_is_checked(capsys):
    assert main(["check", "--count", "60", "--json", "--out", "all.csv", "--plot", "all.png"]) == 0
    found = {row["name"]: row for row in json.loads(capsys.readouterr().out)["algorithms"]}
    failing = {name for name, row in found.items() if not row["passed"]}
    assert failing == {"algorithm_1", "algorithm_2", "theorem_5", "algorithm_3"}
    assert {path.stem for path in Path("counterexamples").iterdir()} == failing
    assert set(pd.read_csv("all.csv")["algorithm"]) == set(found)
    assert Path("all.png").exists()


def test_a_good_algorithm_passes_and_its_prints_stay_out_of_the_json(capsys):
    assert main(["check", "mine.py:good", "--count", "10", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["counts"]["optimal"] == 10
    assert not Path("counterexamples").exists()


def test_a_counterexample_can_be_run_again_and_is_never_overwritten(capsys):
    check = ["check", "lcopt.paper:theorem_5"]
    ranges = ["--range", "frames=1", "--range", "capacity=0.001,1e-4:1e-3", "--count", "40"]
    saved = Path("counterexamples/theorem_5.toml")
    assert main([*check, *ranges]) == 1
    assert "Counterexample, short" in capsys.readouterr().out
    assert main([*check, "--scenario", str(saved), "--no-shrink"]) == 1
    assert list(saved.parent.iterdir()) == [saved]
    saved.write_text("my notes")
    assert main([*check, *ranges]) == 1
    assert saved.read_text() == "my notes"
    assert saved.with_stem("theorem_5-2").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mine.py"], "file.py:function"),
        (["mine.py:god"], "Did you mean 'good'"),
        (["absent.py:good"], "no file absent.py"),
        (["absent_module:good"], "Cannot import absent_module"),
        (["mine.py:good", "--range", "frames"], "NAME=VALUES"),
        (["mine.py:good", "--range", "capacity=big"], "plain number"),
        (["mine.py:good", "--scenario", "s.toml", "--seed", "1"], "or leave --scenario out"),
        (["mine.py:good", "--out", "mine.py"], "is an input"),
        (["mine.py:good", "--folder", "mine.py"], "name a folder"),
    ],
)
def test_bad_input_gets_one_message(words, message, capsys):
    assert main(["check", *words]) == 2
    assert message in capsys.readouterr().err
    assert Path("mine.py").read_text() == MINE

"""`lcopt inspect` and the flags that it shares."""

import argparse
import inspect
import json
from pathlib import Path

import pytest

import lcopt
from lcopt.cli import flags
from lcopt.cli.main import main

DATA = Path(__file__).parents[1] / "data"
SUN = "time,sun (W/m2)\n2024-06-01 10:00,500\n2024-06-01 11:00,-1\n2024-06-01 12:00,1000\n"
PANEL = ["--area", "10 cm^2", "--efficiency", "20%"]


def test_report_and_plot(save, tmp_path, capsys):
    assert main(["inspect", str(save(SUN)), *PANEL, "--plot", str(tmp_path / "sun.png")]) == 0
    printed = capsys.readouterr().out
    for part in ("3 of 1 h", "1.08 kJ (0.3 Wh)", "set to zero: 1", "|" + "#" * 24 + " " * 24 + "#"):
        assert part in printed
    assert (tmp_path / "sun.png").read_bytes().startswith(b"\x89PNG")


def test_json(save, capsys):
    assert main(["inspect", str(save(SUN)), *PANEL, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (round(report["energy"], 9), report["start"]) == (1080, "2024-06-01T10:00:00")


def test_a_refusal_is_one_message(save, capsys):
    assert main(["inspect", str(save(SUN))]) == 2
    assert "set area and efficiency" in capsys.readouterr().err


def test_the_plot_never_replaces_the_input(save):
    path = save(SUN, "sun.png")
    assert main(["inspect", str(path), *PANEL, "--plot", str(path)]) == 2
    assert path.read_text() == SUN


def test_the_plot_ends_at_the_total_energy():
    figure = lcopt.Trace([1.0, 0.0, 2.0] * 1000, 2.0).plot()
    assert figure.axes[1].lines[0].get_ydata()[-1] == 6000


def test_flags():
    flags.add_harvest(parser := argparse.ArgumentParser())
    names = {name.removeprefix("harvest_") for name in vars(parser.parse_args([]))}
    assert names == set(inspect.signature(lcopt.read_harvest).parameters) - {"path"}
    words = ["--load", "30 kohm", "--time", "false", "--missing", "-1", "--cumulative", "false"]
    given = flags.harvest_keywords(parser.parse_args(words))
    assert given == {"load": 3e4, "time": False, "missing": ["-1"], "cumulative": False}


def test_where_and_electrical_flags(save, capsys):
    path = save("t (s),node,I (mA)\n0,A,1\n0,B,5\n1,A,2\n1,B,5\n")
    assert main(["inspect", str(path), "--where", "node=A", "--voltage", "3 V", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(9e-3)
    assert main(["inspect", str(path), "--where", "node"]) == 2
    assert "as in node=A" in capsys.readouterr().err
    path = save("t (s),lux\n0,1200\n1,1200\n")
    assert main(["inspect", str(path), *PANEL, "--luminous-efficacy", "120 lm/W", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(4e-3)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("solution-v1.lcopt", "solution", "certified with gap"),
        ("policy-v1.lcopt", "policy", "stationary policy"),
        ("sweep-v1.jsonl", "sweep", "2 of 3 done, 2 certified, 0 failed"),
    ],
)
def test_lcopts_own_files_are_summarised(capsys, name, kind, words):
    path = str(DATA / name)
    assert main(["inspect", path]) == 0
    assert words in capsys.readouterr().out
    assert main(["inspect", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kind"] == kind
    assert main(["inspect", path, "--unit", "W"]) == 2
    assert "leave out --unit" in capsys.readouterr().err
    with pytest.raises(lcopt.InputError, match=r"lcopt saved|store of a sweep"):
        lcopt.read_harvest(path)


def test_own_files_that_were_cut_short(save, capsys):
    assert main(["inspect", str(save((DATA / "sweep-v1.jsonl").read_bytes()[:-20]))]) == 0
    assert "1 of 3 done" in capsys.readouterr().out
    assert main(["inspect", str(save((DATA / "solution-v1.lcopt").read_bytes()[:-20]))]) == 2
    assert "cut short" in capsys.readouterr().err

"""`lcopt inspect` and the flags that it shares."""

import argparse
import inspect
import json

import lcopt
from lcopt.cli import harvest_flags
from lcopt.cli.main import main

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
    harvest_flags.add_arguments(parser := argparse.ArgumentParser())
    names = {name.removeprefix("harvest_") for name in vars(parser.parse_args([]))}
    assert names == set(inspect.signature(lcopt.read_harvest).parameters) - {"path"}
    words = ["--load", "30 kohm", "--time", "false", "--missing", "-1", "--cumulative", "false"]
    given = harvest_flags.keywords(parser.parse_args(words))
    assert given == {"load": 3e4, "time": False, "missing": ["-1"], "cumulative": False}

"""What lcopt solve prints for a real node and under rules."""

import json
import math
import re
from datetime import datetime

import pandas as pd
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.files.scenario import write_scenario

CHANNEL = lcopt.Channel([1.0], [1.0])


def test_packets_and_every_field_reach_the_summary_the_json_and_the_csv(tmp_path, capsys):
    battery = lcopt.Battery(4.0, initial=2.0, leakage=math.log(2))
    fields = {"path_gain": [0.0, 0.1], "sleep_power": 0.25, "amplifier_efficiency": 0.5}
    link = lcopt.Link(CHANNEL, battery, frame_length=[1.0, 2.0], **fields)
    write_scenario(scenario := str(tmp_path / "s.toml"), link, lcopt.Packets([5.0, 1.0]))
    assert main(["solve", scenario, "--out", str(tmp_path / "s.csv")]) == 0
    printed = capsys.readouterr().out
    for words in (
        "2 frames of 1 to 2 s, 2 W on average, 6 J in all",
        "halves the level in 1 s",
        "250 mW",
        "50% efficient",
        "-10.0 dB, no link in 1 frame",
        "leaked 47.7%, discarded 25.0%",
    ):
        assert words in printed
    assert pd.read_csv(tmp_path / "s.csv").sleep_energy.tolist() == [0.25, 0.5]
    assert main(["solve", scenario, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["frame_length"], record["harvested_energy"]) == ([1, 2], 6)
    assert record["energy"]["leaked"] == pytest.approx(3.8125)
    assert sum(record["energy"].values()) == pytest.approx(8)


def test_a_dual_has_its_unit_and_its_time(tmp_path, capsys):
    trace = lcopt.Trace([0.006, 0.0, 0.0], 60.0, datetime(2024, 6, 1))
    rules = {
        "demand": lcopt.rules.min_rate([0.0, 2e6, 0.0]),
        "peak": lcopt.rules.peak_power(1.0),
        "mine": lambda v: v.level[-1] >= 0,
    }
    link = lcopt.Link(CHANNEL)
    lcopt.solve(link, trace, constraints=rules).save(tmp_path / "s.lcopt")
    assert main(["inspect", str(tmp_path / "s.lcopt")]) == 0
    lines = dict(
        re.split(" {2,}", line, maxsplit=1) for line in capsys.readouterr().out.splitlines()
    )
    # Frame 1 radiates 3 mW and the others 1.5 mW, so a bit there costs (1 + 3)/(1 + 1.5) elsewhere.
    assert float(lines["Dual of demand"].split()[0]) == pytest.approx(0.6, abs=1e-3)
    assert lines["Dual of demand"].endswith("bit/bit, in frame 1 (at 2024-06-01 00:01:00)")
    assert "bit/J" in lines["Dual of peak"]
    assert lines["Dual of mine"].endswith("bit per unit of the rule")

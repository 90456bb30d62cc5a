"""Small files in the forms of real exports, each with its right value."""

import json
from pathlib import Path

import pytest

import lcopt

FOLDER = Path(__file__).parents[1] / "data" / "faults"
CASES = [json.loads(line) for line in (FOLDER / "cases.jsonl").read_text("utf-8").splitlines()]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_right_value(case):
    path = FOLDER / case["file"]
    if case["reader"] == "channel":
        channel = lcopt.read_channel(path, **case["options"])
        assert channel.mean_gain == pytest.approx(case["mean_gain"], rel=1e-9, abs=0)
    else:
        trace = lcopt.read_harvest(path, **case["options"])
        assert trace.energy == pytest.approx(case["energy_joules"], rel=1e-9, abs=0)
        assert trace.step == pytest.approx(case["step_seconds"], rel=1e-9)

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.files.spreadsheet import write_csv
from tests.instances import paper_link, random_instance


def test_two_frames_by_hand():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), frame_length=2.0)
    table = lcopt.solve(link, [0.006, 0.0], "fast").to_frame()
    assert (table.index.name, list(table.index)) == ("frame", [0, 1])
    for column, expected in {
        "elapsed": [0, 2],
        "bits": [4e6, 4e6],
        "radiated_energy": [0.006, 0.006],
        "level_end": [0.006, 0],
        "layer_power_1": [0.003, 0.003],
        "price": [1e6 / np.log(2) / 0.004] * 2,
    }.items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_csv_balances_and_holds_the_whole_schedule(tmp_path, seed):
    link, harvest = random_instance(seed)
    solution = lcopt.solve(link, harvest, "fast")
    write_csv(solution.to_frame(), tmp_path / "s.csv")
    table = pd.read_csv(tmp_path / "s.csv", dtype=str).map(float)
    assert table.bits.sum() == pytest.approx(solution.bits, rel=1e-12)
    balance = table.level_start + table.stored - table.drawn - table.discarded - table.level_end
    assert abs(balance).max() <= 1e-12 * (table.stored.sum() + link.battery.initial)
    for name in ("duration", "charge", "discharge", "layer_power"):
        columns = table.filter(regex=f"^{name}_").to_numpy()
        np.testing.assert_array_equal(columns, getattr(solution.schedule, name))


def test_times_run_evenly_through_a_change_of_the_clocks():
    start = datetime(2024, 3, 31, 1, tzinfo=ZoneInfo("Europe/Rome"))
    table = lcopt.solve(paper_link(), lcopt.Trace([0.1] * 3, 3600, start), "fast").to_frame()
    assert (table.index.name, list(table.index.hour)) == ("time", [1, 3, 4])


@pytest.mark.parametrize("step", ["15min", "250ns"])
def test_a_series_keeps_its_index(step):
    harvest = pd.Series(0.1, pd.date_range("2024-01-01", periods=4, freq=step, tz="UTC"))
    assert list(lcopt.solve(paper_link(), harvest, "fast").to_frame().index) == list(harvest.index)


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    write_csv(pd.DataFrame({"=a": ["=1+1", "fine", None], "b": [-1, 2, 3]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=a,b\n'=1+1,-1\nfine,2\n,3\n"

import contextlib
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.check.survival import check_alive
from lcopt.kernels.instance import Instance
from lcopt.write import write_csv
from tests.instances import paper_link, random_instance, random_node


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


USES = "radiated_energy amplifier_loss circuit_energy sleep_energy battery_loss leaked discarded"


def test_a_leak_a_load_and_an_overflowing_packet_by_hand():
    battery = lcopt.Battery(4.0, initial=2.0, leakage=np.log(2))
    fields = {"path_gain": [0.0, 1.0], "sleep_power": 0.25, "amplifier_efficiency": 0.5}
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), battery, **fields)
    packets = lcopt.Packets([5.0, 1.0], times=[0, 1], end=3, start=datetime(2024, 1, 1))
    table = lcopt.solve(link, packets, "cvxpy").to_frame()
    assert list(table.index.second) == [0, 1]
    for column, expected in {
        "frame_length": [1, 2],
        "packet": [5, 1],
        "leaked": [1, 3.75 * 0.75],
        "discarded": [2, 0],
        "sleep_energy": [0.25, 0.5],
        "radiated_energy": [0, 0.71875],
        "amplifier_loss": [0, 0.71875],
        "unused": [0, 0],
    }.items():
        np.testing.assert_allclose(table[column], expected, atol=1e-5, err_msg=column)


def living_nodes(count):
    for seed in range(count):
        with contextlib.suppress(lcopt.InfeasibleError):
            check_alive(Instance.of(*random_node(seed, 8)))
            yield seed


@pytest.mark.parametrize("seed", list(living_nodes(30)))
def test_both_balances_of_a_real_node_close(seed):
    t = lcopt.solve(*random_node(seed, 8)).to_frame()
    arrived, gained = t.harvest * t.frame_length + t.packet, t.level_end - t.level_start
    scale = arrived.sum() + t.level_start[0]
    uses = t[[*USES.split(), "unused"]]
    assert (
        abs(t.packet + t.stored - t.drawn - t.leaked - t.discarded - gained).max() <= 1e-12 * scale
    )
    assert abs(arrived - uses.sum(axis=1) - gained).max() <= 1e-12 * scale
    assert uses.min(axis=None) >= -1e-8 * scale

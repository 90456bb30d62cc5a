"""Path gains, loads and packets from files."""

import json
from datetime import datetime

import numpy as np
import pytest

import lcopt
from lcopt.kernels.instance import Instance
from lcopt.readers.series import keywords, read_load, read_packets, read_path_gain

NODE = """time,harvest (mW),path loss (dB),sleep current (uA)
2024-06-01 10:00,5,100,10
2024-06-01 11:00,6,110,20
2024-06-01 12:00,7,120,40
"""


def test_a_path_loss_keeps_its_times(save):
    gain = read_path_gain(save(NODE))
    assert gain.values == pytest.approx([1e-10, 1e-11, 1e-12], rel=1e-9, abs=0)
    assert list(gain.edges) == [0, 3600, 7200, 10800]
    assert gain.start == datetime(2024, 6, 1, 10)


def test_a_load_is_not_the_harvest_beside_it(save):
    assert read_load(save(NODE), voltage=3).values == pytest.approx([30e-6, 60e-6, 120e-6])
    with pytest.raises(lcopt.InputError, match=r"sleep current.*Set voltage"):
        read_load(save(NODE))


def test_elapsed_times_keep_their_origin(save):
    path = save("t (s),load (mW)\n30,3\n20,2\n10,1\n")
    assert list(read_load(path).edges) == [10, 20, 30, 40]
    assert list(read_load(path, origin=lambda: 10).edges) == [0, 10, 20, 30]
    assert read_load(path).values == pytest.approx([1e-3, 2e-3, 3e-3])


def test_rows_without_times_are_frames(save):
    assert list(read_path_gain(save("gain\n0.5\n0\n2\n"))) == [0.5, 0, 2]
    packets = read_packets(save("energy (J)\n2\n9\n4\n"))
    assert (list(packets.energy), packets.times) == ([2, 9, 4], None)


def test_a_missing_gain_is_filled_only_on_request(save):
    path = save("t (s),gain\n0,1\n1,\n2,3\n")
    with pytest.raises(lcopt.InputError, match="line 3"):
        read_path_gain(path)
    assert list(read_path_gain(path, gaps="linear").values) == [1, 2, 3]


def test_packets_are_not_spread(save):
    path = save("t (s),energy (mJ)\n2,2\n3,9\n4,1\n80,4\n")
    packets = read_packets(path, end=90)
    assert packets.energy == pytest.approx([2e-3, 9e-3, 1e-3, 4e-3])
    assert list(np.diff(packets.times, append=packets.end)) == [1, 1, 76, 10]
    with pytest.raises(lcopt.InputError, match="Set end"):
        read_packets(path)


def test_dated_packets(save):
    path = save("time,E (J)\n2024-06-01 10:00,1\n2024-06-01 10:10,2\n")
    assert read_packets(path).end == 1200
    assert read_packets(path, end=datetime(2024, 6, 1, 11)).end == 3600
    with pytest.raises(lcopt.InputError, match="give a date and time"):
        read_packets(path, end=3600)
    with pytest.raises(lcopt.InputError, match="a packet is an energy"):
        read_packets(save("t (s),P (W)\n0,1\n1,2\n"))


def test_keywords_list_the_shared_options():
    assert {"end", "time", "sheet"} <= set(keywords(read_packets))
    assert not {"max_gap", "options", "path"} & set(keywords(read_packets))


def test_two_files_share_a_clock_without_dates(save):
    save("time,P (W)\n10:00,1\n11:00,1\n", "sun.csv")
    save("time,load (mW)\n" + "".join(f"{hour}:00,{hour}\n" for hour in range(24)), "load.csv")
    text = 'sleep_power = {file = "load.csv"}\n[channel]\ngains = [1]\nprobabilities = [1]\n'
    scenario = lcopt.read_scenario(save(text + '[harvest]\nfile = "sun.csv"\n', "node.toml"))
    assert Instance.of(scenario.link, scenario.harvest).load == pytest.approx([0.010, 0.011])


def test_a_loads_current_picks_its_list(save):
    lists = {
        "panel": [{"time (s)": t, "power (W)": 1.0} for t in range(3)],
        "node": [{"time (s)": t, "sleep (mA)": 2.0 + t} for t in range(3)],
    }
    load = read_load(save(json.dumps(lists)), current="sleep (mA)", voltage=3)
    assert load.values == pytest.approx([6e-3, 9e-3, 12e-3])

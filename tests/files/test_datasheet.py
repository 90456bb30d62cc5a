"""Scenarios of real nodes: figures from a datasheet, series in time, and packets."""

import json
import math
import re

import numpy as np
import pytest

import lcopt
from lcopt.cli.main import main
from lcopt.files.scenario import ScenarioFile
from lcopt.kernels.instance import Instance
from tests.instances import SHARED

CHANNEL = "[channel]\ngains = [1.0]\nprobabilities = [1.0]\n"
HARVEST = "[harvest]\npower = [0.1, 0.0]\n"
BASE = CHANNEL + HARVEST
CELL = BASE + '[battery]\ncapacity = "100 mAh"\nvoltage = 3\n'
CAPACITOR = BASE + '[battery]\ncapacity = "10 F"\nmax_voltage = 3\nmin_voltage = 1\n'
DATED = '[harvest]\npower = [0.1, 0.0]\nstep = "1 h"\nstart = 2024-06-01T01:00:00\n'
MONTH = 365.25 * 86_400 / 12


@pytest.fixture
def read(tmp_path):
    def read(text, **files):
        for name, content in {"s.toml": text, **{f"{k}.csv": v for k, v in files.items()}}.items():
            (tmp_path / name).write_text(content)
        return lcopt.read_scenario(tmp_path / "s.toml")

    return read


@pytest.mark.parametrize(
    ("written", "seconds", "kept"),
    [
        ('"3 %/month"', MONTH, 0.97),
        ('"3% per month"', MONTH, 0.97),
        ('"1 %/year"', 12 * MONTH, 0.99),
        ('"50 % / day"', 86_400, 0.5),
        ('"20 %/72 h"', 72 * 3600, 0.8),
        ('"0 %/day"', 1, 1),
        ("1e-6", 1e6, 1 / math.e),
        ('"1e-6"', 1e6, 1 / math.e),
        ('"1e-6 1/s"', 1e6, 1 / math.e),
        ('"1e-6 s^-1"', 1e6, 1 / math.e),
        ('"0.5/h"', 7200, 1 / math.e),
        ('"1 mA"', 100 * 3600, 1 / math.e),
    ],
)
def test_self_discharge(read, written, seconds, kept):
    leakage = read(f"{CELL}leakage = {written}").link.battery.leakage
    assert math.exp(-leakage * seconds) == pytest.approx(kept, rel=1e-12)


def test_a_capacitor_holds_what_lies_between_its_voltages(read):
    link = read('sleep_power = "5 uA"\n' + CAPACITOR + 'initial = "2 V"\nleakage = "4 uA"').link
    assert (link.battery.capacity, link.battery.initial) == (40, 15)
    assert link.sleep_power == pytest.approx(5e-6 * 2)
    assert link.battery.leakage * 40 == pytest.approx(4e-6 * 3)
    assert read('circuit_power = "5 mA"\n' + CAPACITOR + "voltage = 3").link.circuit_power == 0.015


def test_a_noise_figure_is_on_top_of_thermal_noise_or_of_a_given_floor(read):
    figure = 'noise_figure = "10 dB"\n'
    assert read(figure + BASE).link.noise_density / 1e-20 == pytest.approx(4.00388, rel=1e-5)
    floor = 'noise_density = "-170 dBm/Hz"\n'
    assert read(figure + floor + BASE).link.noise_density / 1e-19 == pytest.approx(1)


def test_columns_of_a_file_are_aligned_by_time(read):
    rows = [f"2024-06-01 {k // 2:02}:{k % 2 * 30:02},{100 + 10 * k},{k + 1}" for k in range(8)]
    scenario = read(
        'sleep_power = { file = "log.csv", column = "idle" }\n'
        f'{CHANNEL}path_loss = {{ file = "log.csv", column = "loss" }}\n'
        f"{DATED}[battery]\nvoltage = 3",
        log="time,loss (dB),idle (uA)\n" + "\n".join(rows),
    )
    instance = Instance.of(scenario.link, scenario.harvest)
    np.testing.assert_allclose(instance.gain, [(1e-12 + 1e-13) / 2, (1e-14 + 1e-15) / 2])
    np.testing.assert_allclose(instance.load, [3 * 3.5e-6, 3 * 5.5e-6])
    assert [path.name for path in scenario.inputs] == ["s.toml", "log.csv"]


def test_a_series_in_the_harvests_own_file_begins_with_it(read):
    scenario = read(
        'path_gain = { file = "log.csv", column = "RSSI", transmit_power = "0 dBm" }\n'
        f'{CHANNEL}[harvest]\nfile = "log.csv"\ncolumn = "power"',
        log="time (s),power (mW),RSSI (dBm)\n100,1,-80\n110,2,-90\n120,3,-100\n",
    )
    np.testing.assert_allclose(
        Instance.of(scenario.link, scenario.harvest).gain, [1e-8, 1e-9, 1e-10]
    )


def test_packets_from_a_file_stay_packets(read, tmp_path):
    text = f'{CHANNEL}[harvest]\nfile = "log.csv"\npackets = true\nend = "0.2 min"'
    files = {"log": "time (s),energy (mJ)\n0,2\n3,9\n8,4\n", "other": "t (s),E (J)\n0,1\n2,3\n"}
    packets = read(text, **files).harvest
    np.testing.assert_allclose(packets.energy, [0.002, 0.009, 0.004])
    assert (packets.times.tolist(), packets.end) == ([0, 3, 8], 12)
    other = ScenarioFile(tmp_path / "s.toml").scenario(tmp_path / "other.csv").harvest
    assert other.energy.tolist() == [1, 3]


def test_the_readers_options_are_passed_on(read):
    scenario = read(
        f'{CHANNEL}[harvest]\nfile = "log.csv"\ncolumn = "light"\nwhere = {{ node = "A" }}\n'
        'luminous_efficacy = "100 lm/W"\narea = "10 cm^2"\nefficiency = "10 %"',
        log="time (s),node,light (lux)\n0,A,500\n0,B,1\n10,A,1000\n10,B,1\n",
    )
    np.testing.assert_allclose(scenario.harvest.power, [5e-4, 1e-3])
    assert scenario.area == 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CELL + 'leakage = "3 %"', 'battery.leakage is .3 %., with no time.*"3 %/month"'),
        (CELL + 'leakage = "3 %/m"', "battery.leakage .* a share and a time"),
        (CELL + 'leakage = "100 %/day"', "battery.leakage .* under 100 %"),
        (CELL + 'leakage = "3 %/0 h"', "battery.leakage .* above 0"),
        (CELL + 'leakage = "3 mW"', "battery.leakage .*3 %/month"),
        (CELL + "leakage = -1", "leakage is -1"),
        (CELL + 'initial = "3 V"', "only a capacitor"),
        (CELL + "max_voltage = 4.2\nmin_voltage = 3", "describe a capacitor"),
        (BASE + '[battery]\nleakage = "1 uA"\nvoltage = 3', "give battery.capacity"),
        (BASE + '[battery]\ncapacity = "1 F"\nvoltage = 3', "max_voltage.* min_voltage"),
        (CAPACITOR.replace('"10 F"', "10"), 'its unit, as in "10 F"'),
        (CAPACITOR.replace("ge = 1", "ge = 3"), "battery.min_voltage is 3 V; give less"),
        (CAPACITOR + 'initial = "0.5 V"', "from min_voltage to max_voltage"),
        ('sleep_power = "5 uA"\n' + BASE, "sleep_power .* add battery.voltage"),
        (CELL + '[rules.peak_power]\npower = "5 mA"', "rules.peak_power.power is '5 mA'"),
        ("amplifier_efficiency = 30\n" + BASE, "amplifier_efficiency is 30; give a fraction"),
        ("noise_figure = -1\n" + BASE, "noise_figure is -1 dB"),
        ("leakage = 1\n" + BASE, r"leakage is misplaced; move it under \[battery\]"),
        (BASE + "[battery]\nsleep_power = 1", "move sleep_power above"),
        ("path_gain = [1, -1]\n" + BASE, r"path_gain\[1\] is -1"),
        ("sleep_power = [1, 2, 3]\n" + BASE, "sleep_power has 3 entries but there are 2 frames"),
        ("frame_length = [1, 2, 3]\n" + BASE, "frame_length has 3 entries"),
        ("frame_length = { step = 1 }\n" + BASE, "frame_length is a table"),
        (CHANNEL + "path_loss = [90]\n" + HARVEST, "channel.path_loss has 1 entries"),
        (CHANNEL + "path_loss = [-90, -80]\n" + HARVEST, "channel.path_loss .* a gain"),
        (CHANNEL + "path_loss = [1e-9, 1e-10]\n" + HARVEST, '"90 dB"'),
        (CHANNEL + "path_loss = { values = [9], step = 1 }\n" + DATED, "Extend channel.path_loss"),
        ("path_gain = 1\n" + CHANNEL + "path_loss = [1, 2]\n" + HARVEST, "keep one"),
        ("sleep_power = { values = [1] }\n" + BASE, "sleep_power needs a file"),
        ("sleep_power = { values = [1, 1], times = [1, 0], end = 2 }\n" + BASE, "out of order"),
        ('sleep_power = { file = "no.csv" }\n' + BASE, "sleep_power.file is 'no.csv'"),
        (CHANNEL + "[harvest]\npackets = [1, 2]\ntimes = [3, 1]\nend = 9", "Sort the packets"),
        (CHANNEL + "[harvest]\npackets = [1, 2]\ntimes = [0, 1]", "harvest.end is missing"),
        (CHANNEL + '[harvest]\npackets = ["1 mW"]', r"harvest.packets\[0\] is '1 mW'"),
        (CHANNEL + '[harvest]\npackets = "log.csv"', "a file and packets = true"),
        (BASE + "packets = [1]", "harvest.packets is not a known key"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", value)[-30:],
)
def test_bad_input_names_the_field_and_the_remedy(read, text, message):
    with pytest.raises(lcopt.InputError, match=rf"s\.toml: .*{message}"):
        read(text)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the reference data")
def test_the_regulated_sensor(capsys):
    assert main(["solve", str(SHARED / "reference" / "lora-node.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bits"] == pytest.approx(1.16123542e10, rel=1e-6)

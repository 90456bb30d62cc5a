"""`lcopt sweep` on a node that is described by its datasheet."""

import json
import math

import pytest

from lcopt.cli.main import main

NODE = """
[channel]
gains = [1.0]
probabilities = [1.0]
[harvest]
file = "sun.csv"
area = "1 cm^2"
efficiency = 0.1
step = 1
[battery]
"""
CELL, CAPACITOR = "voltage = 2", 'capacity = "1 mF"\nmax_voltage = 3\nmin_voltage = 1'


@pytest.fixture
def sweep(tmp_path, capsys):
    def sweep(*vary, battery=CELL, flags=("--json",), status=0, node=NODE):
        (tmp_path / "sun.csv").write_text("GHI (W/m^2)\n800\n0\n")
        (tmp_path / "s.toml").write_text(node + battery)
        command = ["sweep", str(tmp_path / "s.toml"), "--workers", "1", *flags]
        assert main([*command, *(f"--vary={each}" for each in vary)]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in flags and not status else "".join(printed)

    return sweep


def bits(*milliwatts):
    return pytest.approx(sum(1e6 * math.log2(1 + power) for power in milliwatts), rel=1e-6)


def test_the_panels_area_and_a_capacity_in_charge(sweep):
    rows = sweep("area=1cm^2,2cm^2", "capacity=0.0001mAh:0.0003mAh:2")
    assert [(row["area"], row["capacity"]) for row in rows] == [
        (area, capacity) for area in (1e-4, 2e-4) for capacity in (0.00072, 0.00216)
    ]
    expected = [bits(total - kept, kept) for total in (8, 16) for kept in (0.72, 2.16)]
    assert [row["bits"] for row in rows] == expected


def test_a_charge_stays_a_charge_where_the_voltage_varies(sweep):
    rows = sweep("capacity=0.0001mAh", "voltage=1,3")
    assert [row["capacity"] for row in rows] == ["0.0001 mAh"] * 2
    assert [row["bits"] for row in rows] == [bits(7.64, 0.36), bits(6.92, 1.08)]


@pytest.mark.parametrize("capacity", ["0.5mF", "2mJ", "0.002"])
def test_a_capacitor_varies_in_farads_or_in_joules(sweep, capacity):
    (row,) = sweep(f"capacity={capacity}", battery=CAPACITOR)
    assert (row["capacity"], row["bits"]) == (0.002, bits(6, 2))


def test_an_infeasible_point_is_an_answer(sweep):
    rows = sweep("sleep_power=0.5mA,3mA")
    assert [(row["sleep_power"], row["infeasible"]) for row in rows] == [
        (1e-3, False),
        (6e-3, True),
    ]
    assert rows[0]["bits"] == bits(3, 3)
    assert rows[1]["error"].startswith("InfeasibleError")
    assert "1 of 2 points are infeasible" in sweep("sleep_power=0.5mA,3mA", flags=())


def test_self_discharge_and_gains_as_they_are_printed(sweep):
    rows = sweep("leakage=0,50 %/s", "path_gain=-10dB:10dB:3")
    assert [row["leakage"] for row in rows[::3]] == [0, pytest.approx(math.log(2))]
    assert [row["path_gain"] for row in rows[:3]] == [0.1, 1, 10]
    assert rows[4]["bits"] == bits(4.5, 1.75)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("capacity=1,2mAh", "give every value its unit"),
        ("capacity=1J:2mAh:3", "units of one kind"),
        ("capacity=1mAh,1000uAh", "look alike"),
        ("leakage=3%", "no time"),
        ("area=1mW", "converts to m^2"),
    ],
)
def test_bad_values(sweep, vary, message):
    assert message in sweep(vary, status=2)


def test_policies_on_packets_drawn_like_the_scenarios(sweep):
    node = NODE[: NODE.index("file")] + "packets = [0.002, 0.002]\ntimes = [0, 2]\nend = 4\n"
    flags = ("--json", "--policies", "greedy", "--seeds", "1", "--frames", "3")
    rows = sweep(node=node + "[rules.duty_cycle]\nfraction = 0.5\n", battery="", flags=flags)
    assert [row["bits"] for row in rows] == [bits(2, 2, 2)] * 2


def test_area_needs_a_panel(sweep):
    node = NODE[: NODE.index("file")] + "power = [1]\n[battery]\n"
    assert "vary harvest_scale" in sweep("area=1,2", node=node, status=2)

"""The harvest's column, its unit, and readings that are negative or missing."""

import pytest


def log(header, *rows):
    return f"t (h);{header}\n" + "".join(f"{at};{row}\n" for at, row in enumerate(rows))


@pytest.mark.parametrize(
    ("spellings", "watts"),
    [
        ("W|w|Watts|WATT|Wac", 1),
        ("mW|milliwatt|milli-W|milliWatts", 1e-3),
        ("uW|µW|μW|microW|UW|uw|microwatts", 1e-6),
        ("nW", 1e-9),
        ("kW|KW|kw", 1e3),
        ("MW|megawatt", 1e6),
        ("J|Ws|joules", 1 / 3600),
        ("mJ", 1e-3 / 3600),
        ("kJ|KJ|kj", 1 / 3.6),
        ("Wh|WH|W h|W·h|watt-hours", 1),
        ("mWh", 1e-3),
        ("kWh|KWH|kwh", 1e3),
        ("W/m^2|W/m²|Wm-2|W m-2|W.m-2|W m⁻²|w/m2|W/M2|W/sq m|W/m**2|Wm^-2|W per m2|W/(m2)", 0.01),
        ("mW/cm2|mW cm-2", 0.1),
        ("uW/cm²", 1e-4),
        ("Wh/m2|Whm-2", 0.01),
        ("KJ/m^2", 0.01 / 3.6),
        ("MJ/m2|MJ m-2", 10 / 3.6),
        ("J/cm2", 100 / 3600),
    ],
)
def test_units(read, spellings, watts):
    for unit in spellings.split("|"):
        options = {"area": 0.05, "efficiency": 0.2} if "m" in unit[1:].lower() else {}
        expected = pytest.approx([2 * watts, watts], rel=1e-12, abs=0)
        for header in (f"panel ({unit})", f"panel [{unit}]", f"panel, {unit}", f"x\nh;{unit}"):
            assert read(log(header, 2, 1), **options).power == expected, header
        assert read(log("panel", 2, 1), unit=unit, **options).power == expected


@pytest.mark.parametrize(
    "header",
    [
        "power_mW",
        "P/mW",
        "Power in mW",
        "solar mW",
        "mW",
        "p (mW, mean)",
        "p (mW) (roof)",
        "p, mW (S/N: 1, roof)",
    ],
)
def test_unit_in_the_name(read, header):
    assert read(log(header, 2, 1)).power.tolist() == [2e-3, 1e-3]


def test_unit_in_a_legend(read):
    assert read(log("P", 2, 1) + "\nP: the panel's output (kW)\n").power.tolist() == [2000, 1000]


def test_dbm(read):
    assert read(log("power (dBm)", -30, -99)).power == pytest.approx([1e-6, 10**-12.9], abs=0)


@pytest.mark.parametrize(
    "header", ["TIME (S),POWER (MW)", "Time (S),Power (MW)", "time (s),power (mw)", "t (s),p (M W)"]
)
def test_lost_letter_case_is_asked_about(read, refusal, header):
    text = f"{header}\n0,1\n1,2\n"
    assert "'mW' for milli or 'MW' for mega" in refusal(text)
    assert read(text, unit="mW").energy == 3e-3
    assert read(text, unit="MW").energy == 3e6


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("power", {}, "no unit"),
        ("site_w", {}, "no unit"),
        ("light (lux)", {}, "'lux' is not a unit of harvest"),
        ("light (lux)", {"unit": "W"}, "the file gives 'light (lux)' in 'lux'"),
        ("power (W/kg)", {}, "not a unit of harvest"),
        ("sun_kWh/m2/year", {}, "unit"),
        ("P (W) x10", {}, "the factor 'x10'"),
        ("P (W)/10", {}, "the factor '/10'"),
        ("power_x100_W", {}, "the factor 'x100'"),
        ("P (W) per m2", {}, "set area and efficiency"),
        ("P (kW)/kWp", {}, "not a unit of harvest"),
        ("POWER_MW", {}, "'mW' for milli"),
        ("E (MWH)", {}, "'mWh' for milli"),
        ("power_m_W", {}, "no unit"),
        ("powermW", {}, "no unit"),
        ("power_NW", {}, "no unit"),
        ("WS", {}, "no unit"),
        ("power (mW)", {"unit": "W"}, "the file gives 'power (mW)' in 'mW'"),
        ("power", {"unit": "mw"}, "'mW' for milli"),
        ("power", {"unit": "9**9**9"}, "give a unit of power"),
        ("sun (W/m2)", {}, "set area and efficiency"),
        ("sun (W/m2)", {"area": 1}, "set efficiency"),
        ("sun (W/m2)", {"area": 1, "efficiency": 15}, "15% is 0.15"),
        ("power (W)", {"area": 1}, "leave area out"),
        ("power (W)", {"load": 50}, "no voltage"),
        ("power (W)", {"cumulative": True}, "no energy"),
        ("power (W)", {"gaps": "fill"}, "'zero', 'hold', 'linear'"),
        ("power (W)", {"timezone": "../../x"}, "Europe/Rome"),
        ("power (W)", {"column": "powr"}, "the columns are 't (h)', 'power (W)'"),
        ("power (W)", {"column": 0}, "from 1 to 2"),
        ("power (W)", {"column": 1}, "positions count from 1"),
        ("panel (V)", {}, "Set load"),
        ("panel (mA)", {}, "alone gives no power"),
    ],
)
def test_refusals(refusal, header, options, cause):
    assert cause in refusal(log(header, 2, 1), **options)


def test_choosing_a_column(read, refusal):
    text = log("Clear sky (W);Sky (W);Roof (W);temp", "1;2;3;20", "1;2;3;20")
    assert "any of 'Clear sky (W)', 'Sky (W)', 'Roof (W)'. Set column" in refusal(text)
    assert "fits 'Clear sky (W)', 'Sky (W)'" in refusal(text, column="ky")
    for column, watts in (("sky", 2), ("CLEAR", 1), ("Roof (W)", 3), (4, 3), ("2", 1)):
        assert read(text, column=column).power[0] == watts
    assert "any of" in refusal(log("load (W);solar", "1;2", "1;2"))


def test_voltage(read, refusal):
    assert read(log("panel (mV)", 2000, 3000), load=100).power == pytest.approx([0.04, 0.09])
    both = log("voltage_V;current_mA", "2;10", "-0.01;-0.1", "3;20")
    assert read(both).power == pytest.approx([0.02, 1e-6, 0.06])
    bare = log("u;i", "2;10", "3;20")
    assert "Set current_unit" in refusal(bare, unit="V")
    assert read(bare, unit="V", current_unit="mA").power == pytest.approx([0.02, 0.06])
    apart = log("battery voltage (V);panel current (A)", "2;1", "3;1")
    assert "different points" in refusal(apart)
    assert read(log("panel voltage (V);panel current (A)", "2;1", "3;1")).energy == 5 * 3600
    two = log("u (V);in (A);out (A)", "2;1;5", "3;1;5")
    assert "Set current" in refusal(two)
    assert read(two, current="in").power.tolist() == [2, 3]


def test_a_meter_is_not_summed(read, refusal):
    text = log("energy (Wh)", *range(100, 130, 2))
    assert "Set cumulative" in refusal(text)
    assert read(text, cumulative=True).energy == pytest.approx(28 * 3600)
    assert read(text, cumulative=False).energy == pytest.approx(15 * 114 * 3600)
    assert "Set cumulative" in refusal(log("total (Wh)", 5, 6, 6))
    daily = log("energy (Wh)", 0, 4, 9, 1, 3)
    assert read(daily, cumulative=True).power == pytest.approx([4, 5, 1, 2, 0])
    assert "line 4" in refusal(log("energy (Wh)", 7, 9, 8), cumulative=True)


@pytest.mark.parametrize("way", ["zero", "hold", "linear"])
def test_a_meter_counts_through_a_gap(read, way):
    text = "t (h);energy (Wh)\n0;\n1;10\n2;\n3;14\n4;15\n7;24\n8;25\n"
    assert read(text, cumulative=True, gaps=way).power == pytest.approx([0, 2, 2, 1, 3, 3, 3, 1, 0])


def test_a_first_column_that_may_be_the_time(read, refusal):
    text = "Power log,roof\n" + "".join(f"{at},7\n" for at in range(10))
    assert "Set column" in refusal(text, unit="W", step=1)
    assert read(text, unit="W", step=1, column=1).power.tolist() == list(range(10))


def test_negative_readings(read, refusal):
    night = read(log("power (W)", -0.5, -1, 0, 100, 80))
    assert night.power.tolist() == [0, 0, 0, 100, 80]
    assert any("set to zero: 2" in note for note in night.notes)
    for readings in ((0.5, 1, -100, -80), (-1, -2), (100, -60, 100, 100), (10, *[-1] * 20)):
        text = log("power (W)", *readings)
        assert "leads may be reversed" in refusal(text)
        assert read(text, negatives="zero").power.tolist() == [max(0, x) for x in readings]


@pytest.mark.parametrize(
    "mark", ["", "NaN", "n/a", "#DIV/0!", "inf", -99, -999, -9999.9, 9999, "-"]
)
@pytest.mark.parametrize("row", [0, 1, 2])
def test_missing_marks(refusal, mark, row):
    readings = [500, 600, 700]
    readings[row] = mark
    message = refusal(log("power (W)", *readings))
    assert f"line {row + 2}" in message
    assert "Set gaps" in message


def test_readings_that_only_look_like_marks(read):
    assert read(log("power (W)", 990, 999, 9999, 9000)).energy == 20988 * 3600


def test_the_users_own_marks(read):
    text = log("power (W)", 5, 777, "off", 6)
    assert read(text, missing=[777, "OFF"], gaps="zero").power.tolist() == [5, 0, 0, 6]

"""Headers, marks and times as loggers and weather services write them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import lcopt

START = datetime(2024, 6, 21, 6)
READINGS = [0, 12.5, 96.25, 240, 310.75, 120.5]
PANEL = {"area": 1, "efficiency": 1}


def hourly(header, row="{t},{v}", values=READINGS):
    times = (START + timedelta(hours=i) for i in range(len(values)))
    rows = (row.format(t=t, v=values[i], i=i + 1) for i, t in enumerate(times))
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    ("name", "options", "watts"),
    [
        ("power_milli_w", {}, 1e-3),
        ("power_micro_W", {}, 1e-6),
        ("powerMilliwatts", {}, 1e-3),
        ("powerWatts", {}, 1),
        ("Power..mW.", {}, 1e-3),
        ("P W", {}, 1),
        ("PV", {"unit": "W"}, 1),
        ("PW", {"unit": "W"}, 1),
        ("2x100W panel (W)", {}, 1),
        ("P (W) x1000", {"unit": "mW"}, 1e-3),
        ("P (W)/m2", PANEL, 1),
        ("P (uJ/s)", {}, 1e-6),
        ("E (W s)", {}, 1 / 3600),
        ("sun (kW-hr/m^2/day)", PANEL, 1e3 / 24),
        ("sun (MJ m-2 d-1)", PANEL, 1e6 / 86400),
        ("sun (MJ/m*m)", PANEL, 1e6 / 3600),
    ],
)
def test_units_in_names(read, name, options, watts):
    trace = read(hourly(f"time,{name}"), **options)
    np.testing.assert_allclose(trace.power, np.multiply(READINGS, watts))


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("time,P (W)", "{t:%Y %m %d %H %M},{v}", {}),
        ("Zeit,P (W)", "{t:%d.%m.%Y %H:%M} Uhr,{v}", {}),
        ("Date,Time,P (W)", "{t:%m/%d/%y},{t:%I:%M} a,{v}", {}),
        ("# STN,YYYYMMDD,HH,Q\n#", "260,{t:%Y%m%d},{t.hour},{v}", {"column": "Q", "unit": "W"}),
        ("", "7,{t:%Y,%j},{t.hour}00,{v}", {"time": [2, 3, 4], "column": 5, "unit": "W"}),
        ("Date,Hour,Min,Max,P (W)", "{t:%Y-%m-%d,%H},{i},30,{v}", {}),
        ("Date,Hour,Min,Min,Max,P (W)", "{t:%Y-%m-%d,%H,%M},{i},30,{v}", {}),
        ("TIME_START,TIME_END,SW_IN", "{t:%Y%m%d%H%M},{t:%Y%m%d%H}59,{v}", {"unit": "W"}),
        ("created_at,entry_id,field1", "{t},{i},{v}", {"unit": "W"}),
        ('"time" "p_W" "temp"', '"{i}" "{t}" {v} 20', {}),
    ],
)
def test_times(read, header, row, options):
    trace = read(hourly(header, row), **options)
    assert (trace.start, trace.step, trace.power.tolist()) == (START, 3600, READINGS)


def test_a_stopwatch_is_not_taken_for_a_clock(read, refusal):
    text = "Elapsed,P (W)\n00:00,1\n00:30,2\n01:00,3\n"
    assert "'hhmm' or 'mm:ss'" in refusal(text)
    assert "'hhmm' or 'mm:ss'" in refusal("time,P (W)\n58:00,1\n58:30,2\n")
    assert [read(text, time_unit=unit).step for unit in ("mm:ss", "hhmm")] == [30, 1800]


@pytest.mark.parametrize("mark", [-8888, -(2**31), 2**31 - 1, 2**32 - 1])
def test_marks(read, mark):
    trace = read(hourly("time,P (W)", values=[9e4, mark, 8e4]), gaps="linear")
    assert trace.power.tolist() == [9e4, 8.5e4, 8e4]


def test_points_may_group_thousands_in_a_german_file(read, refusal):
    text = hourly("Datum;P (W)", "{t:%d.%m.%Y %H:%M};{v}", ["1.001", "2.400"])
    assert "decimals or thousands" in refusal(text)
    assert read(text, decimal=",").power.tolist() == [1001, 2400]
    assert read(text.replace("2.400", "2.4")).power.tolist() == [1.001, 2.4]


def test_a_total_without_a_label_is_no_reading(read, refusal):
    assert "line 8" in refusal(hourly("P (W)", "{v}", [*READINGS, 780]), step=1)
    assert read("P (W)\n1\n2\n3\n6\n", step=1).energy == 12


def test_a_file_that_breaks_off_in_a_reading(read, refusal):
    text = "t (s),P (W),T\n0,120,20\n1,125,20\n2,1"
    assert "breaks off on line 4" in refusal(text)
    assert read(text + "30,2").energy == read(text + "30\n").energy == 375


@pytest.mark.parametrize(
    ("name", "options", "gains"),
    [
        ("GainDB", {}, [10, 100]),
        ("gain_dB_node1", {}, [10, 100]),
        ("gain (dBi)", {}, [10, 100]),
        ("Linear SNR", {"transmit_power": 1, "noise_power": 1}, [10, 20]),
        ("rssi_dBW_1", {"transmit_power": 100}, [0.1, 1]),
    ],
)
def test_a_channels_unit_anywhere_in_its_name(save, name, options, gains):
    np.testing.assert_allclose(
        lcopt.read_channel(save(f"{name}\n10\n20\n"), **options).gains, gains
    )


@pytest.mark.parametrize("name", ["RSSI (dBuV)", "rssi_dBFS", "SNR (dB-Hz)", "snr_x4"])
def test_a_receivers_own_scale_is_refused(save, name):
    with pytest.raises(lcopt.InputError, match="convert it to dB"):
        lcopt.read_channel(save(f"{name}\n-10\n-20\n"), transmit_power=1, noise_power=1)


def test_lost_packets_at_the_end_are_no_footer(save):
    channel = lcopt.read_channel(save("gain\n1\n2\nCRC\nCRC\n"), missing="CRC")
    np.testing.assert_allclose(channel.probabilities, [0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,P (mW),T (C)", "{t},{v},5"),
        ("Date,Time,P (mW),T (C)", "{t},{v},5,"),
        ("time\t\tP (mW)\tT", "{t}\t{v}\t5"),
        ("time,unit,value", "{t},mW,{v}"),
        ("time,value,quality,unit_of_measurement", "{t},{v},ok,mW"),
        ("time,TX power (dBm),Panel (V),Panel (mA)", "{t},14,1,{v}"),
        ("time,Consumption (W),Production (mW)", "{t},3,{v}"),
    ],
)
def test_the_right_column_in_the_right_unit(read, header, row):
    np.testing.assert_allclose(read(hourly(header, row)).power * 1e3, READINGS)


@pytest.mark.parametrize(
    ("header", "row"), [("time,P (W)\n,mW", "{t},{v}"), ("time,P (W)", "{t},{v} mW")]
)
def test_two_units_that_differ(read, refusal, header, row):
    assert "Set unit to the right one" in refusal(hourly(header, row))
    assert read(hourly(header, row), unit="W").power.tolist() == READINGS


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("E (Wh)", [5000, 5001, 5003, 5004]),
        ("Lifetime energy (Wh)", [0, 1, 3]),
        ("E (Wh)", [*range(0, 200, 10), 189.9, 200]),
    ],
)
def test_meters_that_are_short_or_flicker(refusal, name, values):
    assert "as a meter does" in refusal(hourly(f"time,{name}", values=values))


@pytest.mark.parametrize(
    ("header", "times", "step"),
    [
        ("Date;Time", ["06.00", "06.30", "07.00"], 1800),
        ("Date;Hour", ["06.00", "06.30", "07.00"], 1800),
        ("Date;Hour", ["6.00", "6.50", "7.00"], 1800),
        ("Date;Time;ms", ["06:00:00;0", "06:00:00;500", "06:00:01;0"], 0.5),
    ],
)
def test_clocks_with_a_point_or_milliseconds(read, header, times, step):
    trace = read(f"{header};P (W)\n" + "".join(f"2024-06-21;{time};1\n" for time in times))
    assert (trace.start, trace.step, len(trace)) == (START, step, 3)


def test_a_unix_time_in_another_unit_than_its_header_says(read, refusal):
    text = "time (s),P (W)\n1718949600000,1\n1718949601000,1\n"
    assert "thousands of years" in refusal(text)
    assert read(text, time_unit="ms").step == 1

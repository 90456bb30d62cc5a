"""Times in every spelling, zones, typical years, irregular steps and gaps."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

START = datetime(2024, 1, 31, 22, 30)
TIMES = [START + timedelta(minutes=30 * at) for at in range(5)]
POWER = [1, 2.5, 3, 0, 5]


def log(times, power=None, header="time"):
    power = [1] * len(times) if power is None else power
    rows = (f"{moment};{watts}" for moment, watts in zip(times, power, strict=True))
    return "\n".join([f"{header};power (W)", *rows]) + "\n"


@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(
            ("when", form)
            for form in (
                "%Y-%m-%dT%H:%M:%S.%f",
                "%Y-%m-%dT%H:%M/2024-02-02T00:00",
                "%Y/%m/%d %H:%M",
                "%Y.%m.%d %H.%M.%S",
                "%Y_%m_%d_%H_%M",
                "%Y-%m-%d_%H-%M-%S",
                "%Y:%m:%d %H:%M:%S",
                "%Y年%m月%d日 %H:%M",
                "%Y %m %d %H:%M",
                "%Y-%m-%d %H%M",
                "%Y%m%d:%H%M",
                "%Y%m%dT%H%M%S",
                "%Y%m%d%H%M",
                "%d/%m/%Y %H:%M",
                "%d.%m.%Y, %H:%M:%S,000",
                "%d-%m-%y %Hh%M",
                "%m-%d-%Y %H:%M",
                "%m/%d/%y %I:%M %p",
                "%d %b %Y %H:%M",
                "%d-%b-%y %H:%M",
                "%B %d, %Y %I:%M:%S %p",
                "%a, %d %b %Y %H:%M:%S",
                "%a %b %d %H:%M:%S %Y",
                "%H:%M %d.%m.%Y",
            )
        ),
        ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ("time;date", "%H:%M;%Y-%m-%d"),
        ("date;time;half", "%m/%d/%Y;%I:%M;%p"),
        ("date;time", "%Y-%m-%d;%H%M"),
        ("date;time", "%Y%m%d;%H%M%S"),
        ("date;HHMM", "%Y-%m-%d;%H%M"),
        ("date;hour;minute", "%Y-%m-%d;%H;%M"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
        ("DAY;MONTH;YEAR;HOUR", "%d;%m;%Y;%H%M"),
        ("#YY;MM;DD;hh;mm", "%Y;%m;%d;%H;%M"),
        ("year;month;day;time", "%Y;%m;%d;%H:%M"),
        ("year;doy;hhmm", "%Y;%j;%H%M"),
    ],
)
def test_spellings(read, header, form):
    trace = read(log([f"{moment:{form}}" for moment in TIMES], POWER, header))
    assert (trace.power.tolist(), trace.step, trace.start) == (POWER, 1800, START)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d %b %Y %H:%M", "%m/%d/%Y %I:%M %p"])
@pytest.mark.parametrize("header", ["", "time power\n"])
def test_spaces_inside_times_and_between_columns(read, form, header):
    rows = "".join(f"{moment:{form}} {watts}\n" for moment, watts in zip(TIMES, POWER, strict=True))
    trace = read(header + rows, unit="W")
    assert (trace.power.tolist(), trace.step, trace.start) == (POWER, 1800, START)


def test_a_date_at_midnight_beside_a_clock(read):
    rows = [f"{moment:%Y-%m-%d} 00:00:00;{moment:%H:%M}" for moment in TIMES]
    assert read(log(rows, header="date;time")).start == START


def test_the_sunrise_is_not_the_time(read):
    rows = [f"2024-03-0{day};06:{59 - 2 * day}" for day in range(1, 5)]
    trace = read(log(rows, header="date;sunrise"))
    assert (trace.step, trace.start) == (86400, datetime(2024, 3, 1))


def test_a_number_after_a_date_is_not_its_hour(read):
    trace = read("2024-01-01 10\n2024-01-02 12\n2024-01-03 11\n", unit="W")
    assert (trace.power.tolist(), trace.step) == ([10, 12, 11], 86400)


def test_unnamed_parts_by_position(read):
    rows = "".join(f"{t:%Y %m %d %H %M} {watts}\n" for t, watts in zip(TIMES, POWER, strict=True))
    trace = read(rows, unit="W", time=[1, 2, 3, 4, 5])
    assert (trace.power.tolist(), trace.step, trace.start) == (POWER, 1800, START)


@pytest.mark.parametrize(
    ("header", "form", "hours"),
    [
        ("time", "%Y-%m-%dT%H:%M:%SZ", 0),
        ("time", "%Y-%m-%d %H:%M+05:30", 5.5),
        ("time", "%Y-%m-%d %H:%M:%S -0700", -7),
        ("time", "%Y-%m-%d %H:%M CET", 1),
        ("time", "%Y-%m-%d %H:%M UTC+2", 2),
        ("time", "%Y-%m-%d %H:%M Asia/Tokyo", 9),
        ("time (UTC)", "%Y-%m-%d %H:%M", 0),
        ("Date Time, GMT-05:00", "%Y-%m-%d %H:%M", -5),
        ("date;time;zone", "%Y-%m-%d;%H:%M;PST", -8),
        ("date;time", "%Y-%m-%d;%H%M MST", -7),
        ("year;month;day;hour", "%Y;%m;%d;%H%M MST", -7),
        ("Year;Month;Day;Hour MST", "%Y;%m;%d;%H%M", -7),
        ("date;HHMM (EST)", "%Y-%m-%d;%H%M", -5),
        ("year;day of year;MST", "%Y;%j;%H%M", -7),
    ],
)
def test_zones(read, header, form, hours):
    trace = read(log([f"{moment:{form}}" for moment in TIMES], POWER, header))
    assert (trace.power.tolist(), trace.step) == (POWER, 1800)
    assert trace.start == START.replace(tzinfo=timezone(timedelta(hours=hours)))


def test_a_name_of_several_zones_is_not_guessed(read):
    trace = read(log([f"{moment} IST" for moment in TIMES]))
    assert trace.start == START
    assert any("'IST' does not identify" in note for note in trace.notes)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_daylight_saving(read, refusal, day, minutes):
    times = pd.date_range(day, periods=20, freq=f"{minutes}min", tz="Europe/Rome")
    for form, options in (("%z", {}), (" %Z", {}), ("", {"timezone": "Europe/Rome"})):
        text = log(times.strftime("%Y-%m-%d %H:%M" + form), range(20))
        trace = read(text, **options)
        assert (trace.power.tolist(), trace.step) == (list(range(20)), 60 * minutes)
        assert trace.start == times[0]
    assert "set timezone" in refusal(text)


def test_a_clock_that_ignores_daylight_saving(refusal):
    text = log(pd.date_range("2024-03-31", periods=5, freq="h"))
    assert "set timezone to its offset" in refusal(text, timezone="Europe/Rome")


@pytest.mark.parametrize("clocks", [("23:00", "24:00", "01:00"), (2300, 2400, 100), (23, 24, 1)])
def test_hour_24(read, clocks):
    dates = ["2023-12-31", "2023-12-31", "2024-01-01"]
    trace = read(log([f"{d};{c}" for d, c in zip(dates, clocks, strict=True)], header="date;hour"))
    assert (len(trace), trace.step, trace.start) == (3, 3600, datetime(2023, 12, 31, 23))


def test_day_or_month(read, refusal):
    text = log(["01/02/2024 10:00", "01/02/2024 11:00"])
    assert "'dmy' (01 February 2024) or 'mdy' (02 January 2024)" in refusal(text)
    assert read(text, date_order="dmy").start == datetime(2024, 2, 1, 10)
    assert read(text.replace("time", "time (MM/DD/YYYY)")).start == datetime(2024, 1, 2, 10)
    assert "date_order" in refusal(log(["01/01/2024", "02/01/2024", "03/01/2024"]))
    midnight = log(["01/02/2024 22:00", "01/02/2024 23:00", "02/02/2024 00:00"])
    assert read(midnight).start == datetime(2024, 2, 1, 22)
    assert "line 3" in refusal(log(["13/01/2024", "01/14/2024"]))


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_unix_time(read, scale):
    trace = read(log([(1_700_000_000 + 60 * at) * scale for at in range(4)]))
    assert (trace.step, trace.start) == (60, datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC))


def test_unix_time_at_a_millisecond(read):
    trace = read(log([f"1700000000.{at:03}" for at in range(500)]))
    assert (len(trace), trace.step) == (500, 1e-3)


def test_a_counter_that_looks_like_a_unix_time(read, refusal):
    text = "".join(f"{1_500_000_000 + at}\t2\n" for at in range(4))
    assert "Set time_unit" in refusal(text, unit="W", step=1e-3)
    assert read(text, unit="W", time_unit="ms").step == 1e-3


@pytest.mark.parametrize(
    ("header", "times", "options", "step"),
    [
        ("time (ms)", [5, 25, 45], {}, 0.02),
        ("t_us", [0, 10, 20], {}, 1e-5),
        ("Elapsed, min", ["0,5", "1", "1,5"], {}, 30),
        ("seconds", [0, 5, 10], {}, 5),
        ("millis", [0, 5, 10], {}, 0.005),
        ("hour", [22, 23, 0], {}, 3600),
        ("hour", [99, 100, 101], {}, 3600),
        ("day", [1, 2, 3], {}, 86400),
        ("day;hour", ["1;22", "1;23", "2;0"], {}, 3600),
        ("month;day;hour", ["12;31;22", "12;31;23", "1;1;0"], {}, 3600),
        ("time", [0, 2, 4], {"time_unit": "h"}, 7200),
        ("time", [0, 2, 4], {"step": 7}, 7),
        ("time", [2330, 0, 30], {"time_unit": "hhmm"}, 1800),
        ("time", ["23:59:50", "0:00:00", "0:00:10"], {}, 10),
        ("time", ["47:00:00", "48:00:00", "49:00:00"], {}, 3600),
        ("time", ["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], {}, 3600),
        ("time", ["00:59.5", "01:00.0", "01:00.5"], {}, 0.5),
        ("time (mm:ss)", ["00:50", "01:00", "01:10"], {}, 10),
        ("time (s)", [0, 0.3333, 0.6667], {}, pytest.approx(1 / 3, rel=1e-3)),
    ],
)
def test_elapsed_time(read, header, times, options, step):
    trace = read(log(times, [1, 2, 3], header), **options)
    assert (trace.power.tolist(), trace.step, trace.start) == ([1, 2, 3], step, None)


def test_spreadsheet_dates(read, refusal):
    text = log([45352.41667, 45352.45833, 45352.5])
    assert "time_unit" in refusal(text)
    for trace in (read(text, time_unit="excel"), read(text.replace("time", "date"))):
        assert (trace.step, trace.start) == (3600, datetime(2024, 3, 1, 10))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("power (W)\n1\n2\n", "Set step"),
        (log([10, 20, 30], header="duration (s)"), "No column is read as the time"),
        (log(["01/01 01:00", "01/01 02:00"], header="when"), "not a time"),
        (log(["2024;1", "2024;2", "2024;3", "2024;6"], header="year;month"), "gap"),
        (log([0, 60, 120]), "Set time_unit"),
        (log(["2024-01-01 00:00"]), "One row"),
        (log(["10:00", "10:01", "10:01", "10:02"], [1, 2, 3, 4]), "repeats at line 4"),
        (log(["10:00", "10:02", "10:01", "10:03"]), "goes back by 1 min at line 4"),
        (log(["2024-02-28", "2024-02-29", "2024-02-30"]), "line 4, 'time' is '2024-02-30'"),
        (log(["10:59", "10:60", "11:01"]), "no time of day"),
        (log(["2024-01-01 00:00Z", "2024-01-01 01:00"]), "several zones"),
        (log(["2024-01-01;1", "2024-01-01;2"], header="date;time"), "Set time_unit"),
        (log(["45352;22:00", "45352;23:00", "45354;00:00"], header="date;time"), "gap"),
        (log(["1 Nivôse;22:00", "1 Nivôse;23:00"], header="date;time"), "not a time"),
        (log(["2024-01-01;1", "2024-01-01;2", "2024-01-03;3"], header="date;hour"), "gap"),
    ],
)
def test_refusals(refusal, text, cause):
    assert cause in refusal(text)


def test_a_step_does_not_hide_the_times(read, refusal):
    assert "not a time" in refusal(log(["noon", "dusk"]), step=60)
    assert "gap" in refusal(log([0, 1, 2, 7], header="sample"), step=60)
    assert read(log(["10:00", "10:00"]), time=False, step=30).energy == 60


@pytest.mark.parametrize("years", [(2008, 2008, 2008), (1996, 2005, 1990), (2001, 2004, 2001)])
def test_typical_year(read, refusal, years):
    days = pd.date_range("2001-01-01", "2001-03-31 12:00", freq="12h")
    text = log([day.replace(year=years[day.month - 1]) for day in days], range(len(days)))
    if len(set(years)) == 1:
        assert "gap" in refusal(text)  # A real record lacks 29 February.
    else:
        trace = read(text)
        assert trace.power.tolist() == list(range(len(days)))
        assert f"{trace.start + timedelta(days=59):%d %b}" == "01 Mar"


def test_irregular_steps_keep_their_energy(read):
    text = log([0, 10, 30, 60], [1, 2, 3, 4], "t (s)")
    assert read(text).power.tolist() == [1.5, 2.5, 3, 4]
    assert read(text, step=7).energy == pytest.approx(10 + 40 + 90 + 80)
    assert read(text.replace("power (W)", "energy (J)"), step=7).energy == pytest.approx(10)


def test_jitter_is_no_gap(read):
    rng = np.random.default_rng(0)
    times, power = np.arange(500) * 60 + rng.integers(-3, 4, 500), rng.random(500)
    trace = read(log(times, power, "t (s)"))
    assert trace.energy == pytest.approx(power[:-1] @ np.diff(times) + power[-1] * trace.step)


@pytest.mark.parametrize(
    ("way", "expected"),
    [("zero", [1, 2, 0, 0, 8, 9]), ("hold", [1, 2, 2, 2, 8, 9]), ("linear", [1, 2, 4, 6, 8, 9])],
)
def test_gaps(read, refusal, way, expected):
    absent = log([0, 1, 4, 5], [1, 2, 8, 9], "t (min)")
    marked = log(range(6), [1, 2, -9999, "", 8, 9], "t (min)")
    assert "gap before line 4: the time jumps by 3 min" in refusal(absent)
    assert "line 4, 'power (W)' is '-9999', so a reading is missing (2 in all)" in refusal(marked)
    for text in (absent, marked):
        trace = read(text, gaps=way)
        assert trace.power.tolist() == expected
        assert any(note.startswith("Filled") and "33.333%" in note for note in trace.notes)
    assert read(absent, max_gap=180).power.tolist() == [1, 2, 2, 2, 8, 9]


def test_a_gap_among_irregular_steps(refusal):
    assert "gap before line 7" in refusal(log([0, 7, 20, 31, 50, 900, 915], header="t (s)"))


def test_a_wild_time_does_not_fill_the_memory(refusal):
    assert "limit" in refusal(log([0, 1, 2, 1e12], header="t (s)"), gaps="zero")

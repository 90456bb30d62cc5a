"""The solar formats, on small files of our own and on real ones."""

import json
from datetime import UTC, datetime, timedelta, timezone
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import lcopt
from tests.instances import SHARED

GHI = [0, 120, 560, 35]
PANEL = {"area": 1, "efficiency": 1}
REAL = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the real files are absent")


def rows(form, ghi=GHI):
    return "".join(form(hour, value) + "\n" for hour, value in enumerate(ghi))


def tmy3(ghi=GHI, day="06/01/1991"):
    head = "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source,DNI (W/m^2)\n"
    body = rows(lambda hour, value: f"{day},{hour + 1:02}:00,900,{value},1,7", ghi)
    return '1,"SOME FIELD",XX,-5.0,36.1,-79.9,273\n' + head + body


def epw(ghi=GHI, hourly=1):
    def row(at, value):
        return f"1991,6,1,{at // hourly + 1},0,?9,1.5,1,90,99000,0,0,280,{value},7,8" + ",0" * 19

    head = ["LOCATION,Town,-,X,test,0,45.0,8.0,-5,250", "DESIGN CONDITIONS,0"]
    head += ["TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0", "HOLIDAYS,No,0,0,0"]
    head += ["COMMENTS 1,", "COMMENTS 2,", f"DATA PERIODS,1,{hourly},Data,Sunday,6/1,6/1", ""]
    return "\n".join(head) + rows(row, ghi)


def nsrdb(ghi=GHI):
    head = "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,"
    head += "Local Time Zone\nNSRDB,1,-,-,-,40.5,-108.5,-5,2168,-5\n"
    head += "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,DNI\n"
    return head + rows(lambda hour, value: f"1991,6,1,{hour},30,900,{value},7", ghi)


def pvgis(ghi=GHI, names="G(i),H_sun", more="5.0"):
    head = "Latitude (decimal degrees):\t45.0\nLongitude (decimal degrees):\t8.0\n"
    head += f"Elevation (m):\t250\nRadiation database:\tX\n\nSlope: 0 deg.\ntime,{names},Int\n"
    body = rows(lambda hour, value: f"19910601:{hour + 5:02}30,{value},{more},0.0", ghi)
    return head + body + "\nInt: 1 means reconstructed\n"


def pvgis_json(ghi=GHI):
    hours = [{"time": f"19910601:{h + 5:02}00", "G(i)": g, "Int": 0} for h, g in enumerate(ghi)]
    parts = {"inputs": {"location": {}}, "outputs": {"hourly": hours}, "meta": {"inputs": {}}}
    return json.dumps(parts, indent=1)


def surfrad(ghi=GHI):
    body = rows(lambda h, value: f" 1991 152 6 1 {h + 6} 0 0.0 50.0 {value} 0" + " 1.0 0" * 19, ghi)
    return " Somewhere\n   37.70  105.92 2317 m version 1\n" + body


def srml(ghi=GHI):
    body = rows(lambda hour, value: f"152\t{hour + 1}00\t7\t12\t{value}\t12", ghi)
    return "94255\t1991\t2010\t0\t1000\t0\n" + body


def midc(ghi=GHI):
    head = "DATE (MM/DD/YYYY),EST,Direct Normal [W/m^2],Global Horizontal [W/m^2]\n"
    return head + rows(lambda hour, value: f"6/1/1991,{hour:02}:00,7,{value}", ghi)


def midc_raw(ghi=GHI):
    head = ",Year,DOY,EST,Global (stdev) [W/m^2],Global Horizontal [W/m^2]\n"
    return head + rows(lambda hour, value: f"0,1991,152,{hour * 100},7,{value},-7999", ghi)


def check(trace, name):
    assert (trace.power.tolist(), trace.step) == (GHI, 3600)
    assert trace.start == datetime(1991, 6, 1, tzinfo=timezone(timedelta(hours=-5)))
    assert f"The format is {name}." in trace.notes


FORMATS = [
    ("TMY3", tmy3),
    ("EPW", epw),
    ("NSRDB", nsrdb),
    ("PVGIS", pvgis),
    ("MIDC", midc),
    ("PVGIS", pvgis_json),
    ("SURFRAD", surfrad),
    ("MIDC", midc_raw),
]


@pytest.mark.parametrize(("name", "make"), FORMATS)
def test_formats(read, name, make):
    check(read(make(), **PANEL), name)
    check(read(make().replace("\n", "\r\n").encode("utf-16"), **PANEL), name)


@pytest.mark.parametrize(("name", "make"), FORMATS[:5])
def test_saved_again(read, name, make):
    check(read(make().replace(",", ";").replace(".", ","), **PANEL), name)
    check(read(make().replace("\n", ",,\n"), **PANEL), name)
    check(read("My site\n\n" + make(), **PANEL), name)


@pytest.mark.parametrize(
    ("make", "mark"),
    [(tmy3, -9900), (epw, 9999), (nsrdb, ""), (pvgis, "x"), (surfrad, -9999.9), (midc, -7999)],
)
def test_bad_readings_are_refused(refusal, make, mark):
    assert refusal(make([0, 120, mark, 35]), **PANEL).startswith(("On row 3 ", "On line"))


def test_another_column(read):
    assert read(epw(), column="dni", **PANEL).power.tolist() == [7] * 4
    assert read(epw(), column=14, **PANEL).power.tolist() == GHI
    assert read(surfrad(), column=9, **PANEL).power.tolist() == GHI
    assert read(nsrdb(), column="clearsky", **PANEL).power.tolist() == [900] * 4
    assert read(pvgis(names="P,G(i)"), column="P").power.tolist() == GHI


def test_pvgis_components_are_summed(read):
    trace = read(pvgis(names="Gb(i),Gd(i),Gr(i)", more="10,1"), **PANEL)
    assert trace.power.tolist() == [value + 11 for value in GHI]


def test_epw_at_a_quarter_hour(read):
    trace = read(epw(GHI * 2, hourly=4), **PANEL)
    assert (trace.power.tolist(), trace.step) == (GHI * 2, 900)


def test_a_leap_day_keeps_its_date(read):
    assert read(tmy3(day="02/29/2020"), **PANEL).start.day == 29


def test_nsrdb_without_its_leap_day(read):
    times = ["2020,2,28,22", "2020,2,28,23", "2020,3,1,0", "2020,3,1,1"]
    text = nsrdb([]) + rows(lambda at, value: f"{times[at]},0,900,{value},7")
    assert read(text, **PANEL).power.tolist() == GHI


def test_srml(read, refusal):
    trace = read(srml(), **PANEL)
    assert (trace.power.tolist(), trace.step) == (GHI, 3600)
    assert trace.start == datetime(1991, 6, 1, tzinfo=timezone(timedelta(hours=-8)))
    assert read(srml(), column="2010", **PANEL).power.tolist() == [7] * 4
    assert "missing" in refusal(srml().replace("560\t12", "560\t99"), **PANEL)
    cut = "94255\t1991\t1000\t0\n365\t2359\t1\t12\n365\t2400\t2\t12\n"
    assert f"{read(cut, **PANEL).start:%j %H:%M}" == "365 23:58"


def test_questionable_surfrad_readings_are_counted(read):
    trace = read(surfrad().replace(" 560 0", " 560 2"), **PANEL)
    assert trace.power.tolist() == GHI
    assert "Readings flagged as questionable (flag 2) are kept: 1." in trace.notes


def test_the_time_offset_that_pvgis_states(read):
    stated = (
        pvgis().replace("30,", "00,").replace("Slope", "Irradiance Time Offset (h): 0.25\nSlope")
    )
    assert read(stated, **PANEL).start == datetime(1991, 6, 1, 4, 45, tzinfo=UTC)
    stated = epw().replace("COMMENTS 2,", "COMMENTS 2,Irradiance Time Offset (h):-0.75")
    assert read(stated, **PANEL).start == datetime(1991, 5, 31, 23, 45, tzinfo=UTC)


@REAL
@pytest.mark.parametrize(
    ("name", "column", "longitude", "minutes"),
    [
        ("tmy3_greensboro.csv", None, -79.95, 0.5),
        ("nsrdb_psm3_2017.csv", "Clearsky GHI", -108.54, 0.5),
        ("pvgis_tmy.csv", None, 8.0, 3),
        ("pvgis_tmy.epw", None, 8.0, 3),
        ("surfrad_alamosa.dat", None, -105.92, 2.5),
        ("midc_bms_2023jan.txt", None, -105.18, 2.5),
    ],
)
def test_the_energy_is_centred_on_solar_noon(name, column, longitude, minutes):
    from pvlib.solarposition import equation_of_time_spencer71

    trace = lcopt.read_harvest(SHARED / "data" / name, column=column, **PANEL)
    new_year = datetime(trace.start.year, 1, 1, tzinfo=UTC)
    middle = (
        (trace.start - new_year).total_seconds() + (np.arange(len(trace)) + 0.5) * trace.step
    ) / 60
    solar_time = middle + 4 * longitude + equation_of_time_spencer71(1 + middle // 1440)
    assert np.average(solar_time % 1440, weights=trace.power) == pytest.approx(720, abs=minutes)


def test_damaged_files(refusal):
    assert "SURFRAD file is damaged" in refusal(surfrad()[:-30], **PANEL)
    assert "EPW file is damaged" in refusal(epw().replace("COMMENTS 2,\n", ""), **PANEL)
    assert "PVGIS file is damaged" in refusal(pvgis_json()[:-30], **PANEL)
    assert "cells" in refusal(midc([0, "1,200", 5, 5]), **PANEL)


@pytest.mark.parametrize("name", ["723170TYA.CSV", "703165TY.csv"])
def test_the_years_that_pvlib_ships(name):
    path = Path(find_spec("pvlib").origin).parent / "data" / name
    expected = np.loadtxt(path, delimiter=",", skiprows=2, usecols=4)
    trace = lcopt.read_harvest(path, area=1e-3, efficiency=0.15)
    assert trace.power == pytest.approx(expected * 1.5e-4, rel=1e-12)


def test_tmy2(read):
    text = (Path(find_spec("pvlib").origin).parent / "data" / "12839.tm2").read_text()
    lines = text.replace("MIAMI      ", "MIAMI BEACH").splitlines(keepends=True)[:49]
    trace = read("".join(lines), **PANEL)
    assert trace.power.tolist() == [int(line[17:21]) for line in lines[1:]]
    assert (trace.step, trace.start.hour) == (3600, 0)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_typical_year_from_pvgis(read, form):
    hours = [datetime(2001, 1, 1) + timedelta(hours=at) for at in range(8760)]
    times = [f"{2005 + hour.month}{hour:%m%d:%H%M}" for hour in hours]
    ghi = [at % 700 for at in range(8760)]
    if form == "csv":
        text = pvgis().partition("Radiation")[0] + "month,year\n"
        text += "".join(f"{month},{2005 + month}\n" for month in range(1, 13))
        text += "time(UTC),G(h),Gb(n)\n" + rows(lambda at, value: f"{times[at]},{value},7", ghi)
    else:
        hourly = [{"time(UTC)": t, "G(h)": g, "Gb(n)": 7} for t, g in zip(times, ghi, strict=True)]
        outputs = {"months_selected": [], "tmy_hourly": hourly}
        text = json.dumps({"inputs": {"location": {}}, "outputs": outputs, "meta": {"inputs": {}}})
    assert read(text, **PANEL).power.tolist() == ghi


@REAL
@pytest.mark.parametrize(
    ("name", "options", "steps", "step", "total"),
    [
        ("tmy3_greensboro.csv", PANEL, 8760, 3600, 1_566_203),
        ("pvgis_tmy.csv", PANEL, 8760, 3600, 1_435_861),
        ("pvgis_tmy.epw", PANEL, 8760, 3600, 1_435_861),
        ("nsrdb_psm3_2017.csv", PANEL, 17_520, 1800, 3_497_704),
        ("surfrad_alamosa.dat", PANEL, 1440, 60, 203_705.1),
        ("midc_bms_2023jan.txt", PANEL, 44_640, 60, 4_423_504.38),
        ("serf_east_ac_power.csv", {"unit": "W"}, 10_000, 900, 11_767_630.19),
        ("wisp_rf_1khz.txt", {"unit": "V", "load": 3e4, "time_unit": "ms"}, 25_274, 1e-3, 3.875118),
        ("wisp_rf_1khz.txt", {"load": 3e4, "unit": "V", "step": 1e-3}, 25_274, 1e-3, 3.875118),
    ],
)
def test_real_files(name, options, steps, step, total):
    trace = lcopt.read_harvest(SHARED / "data" / name, **options)
    assert (len(trace), trace.step) == (steps, step)
    assert trace.power.sum() == pytest.approx(total, rel=1e-8, abs=5e-7)


@REAL
def test_the_rf_trace_is_solved_at_its_own_step():
    path = SHARED / "data" / "wisp_rf_1khz.txt"
    trace = lcopt.read_harvest(path, unit="V", load=3e4, time_unit="ms")
    battery = lcopt.Battery(1e-4, losses=lcopt.Resistive(5.0, 1.5))
    link = lcopt.Link(lcopt.Channel.rayleigh(5, mean=10), battery, circuit_power=1e-4)
    solution = lcopt.solve(link, trace, method="fast")
    assert solution.certified
    assert (solution.link.frame_length, len(solution.harvest)) == (1e-3, 25_274)

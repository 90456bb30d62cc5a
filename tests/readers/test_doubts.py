"""Files that could be read in a wrong way: names, clocks, units, sources and repeats."""

import pytest

import lcopt
from tests.readers.random_logs import outcome

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lines(*rows):
    return "\n".join(rows) + "\n"


def test_random_forms_give_the_trace_or_a_refusal(tmp_path):
    found = [outcome(seed, tmp_path) for seed in (*range(200), 102334, 105023, 106771, 218022)]
    assert not [each for each in found if each.startswith("WRONG")]
    assert sum(each.startswith("refused") for each in found) <= 5


@pytest.mark.parametrize("separator", ["\t", ",", ";", "  "])
@pytest.mark.parametrize("number", [True, False], ids=["a column", "a comment"])
def test_a_hash_before_the_names(read, separator, number):
    rows = [[str(at + 1)] * number + [str(10 * at), p, "20"] for at, p in enumerate("574")]
    text = lines(*map(separator.join, [["#", "t (s)", "P (W)", "T (°C)"], *rows]))
    assert read(text).power.tolist() == [5, 7, 4]


def test_names_that_do_not_line_up(refusal):
    text = lines("Log,t (s),P (W),T (°C)", "0,5,20", "10,7,21", "20,4,22")
    assert "one name for each cell" in refusal(text)


def test_a_hash_that_could_be_either(refusal):
    text = lines("#\tP (W)\tTemp", "16\t20\t", "8\t21\t", "9\t20\t", "4\t22\t")
    assert "one name for each cell" in refusal(text, step=1)


def test_two_clocks_that_disagree(read, refusal):
    rows = (f"2024-06-01 10:0{at},2024-06-01 1{at}:00,{at}" for at in range(4))
    text = lines("device time,server time,P (W)", *rows)
    assert "Set time to 'device time' or 'server time'" in refusal(text)
    assert read(text, time="server time").step == 3600


def test_the_regular_clock_is_preferred(read):
    rows = (
        f"2024-06-01 10:0{at}:0{late},2024-06-01 10:0{at}:00,1" for at, late in enumerate("3817")
    )
    assert read(lines("received time,sample time,P (W)", *rows)).step == 60


@pytest.mark.parametrize(("times", "cause"), [("0 1 2 9 10", "gap"), ("0 1 3 2 4", "goes back")])
def test_faults_of_order_name_the_clock(refusal, times, cause):
    message = refusal(lines("t (s),P (W)", *(f"{time},1" for time in times.split())))
    assert cause in message
    assert "comes from 't (s)'" in message
    assert "set time" in message


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("sec,usec", ["1700000000,500000", "1700000000,750000", "1700000001,0"]),
        ("time,ms", ["10:00:00,500", "10:00:00,750", "10:00:01,0"]),
        ("hour,minute,second,Subsec", ["9,0,59,0.5", "9,0,59,0.75", "9,1,0,0"]),
    ],
)
def test_parts_of_a_second(read, names, rows):
    text = lines(f"{names},P (W)", *(f"{row},1" for row in rows))
    for time in (None, names.split(",")):
        assert (len(trace := read(text, time=time)), trace.step) == (3, 0.25)


@pytest.mark.parametrize(
    ("name", "watts"),
    [
        ("P [10nW]", 1e-8),
        ("P (0.1 W)", 0.1),
        ("P (0,1 W)", 0.1),
        ("P (1/10 W)", 0.1),
        ("P (10^-3 W)", 1e-3),
        ("P (1e-2 mW)", 1e-5),
        ("Power (100 mW)", 0.1),
        ("power_10uW", 1e-5),
        ("Panel (5W) [mW]", 1e-3),
    ],
)
def test_units_with_a_factor(read, refusal, name, watts):
    text = lines(f"t (s);{name}", "0;200", "1;300")
    assert read(text).power == pytest.approx([200 * watts, 300 * watts], rel=1e-9, abs=0)
    assert "Leave unit out" in refusal(text, unit="W")


def test_fractions_count_where_no_second_repeats(read):
    rows = ("10:00:00,.0,1", "10:00:01,.5,1", "10:00:03,.0,1", "10:00:04,.5,1")
    assert read(lines("Time,Fractional Seconds,P (W)", *rows)).step == 1.5


def test_a_time_with_a_factor(read):
    assert read(lines("time (10 ms),P (W)", "0,1", "1,2")).step == 0.01
    assert read(lines("time,P (W)", "0,1", "1,2"), time_unit="100 us").step == pytest.approx(1e-4)


def test_columns_of_units(read):
    for head, row in (("a,Unit,b,Unit", "2,mA,3,V"), ("Mode,Unit,a,Unit,b", "x,mA,2,V,3")):
        text = lines(f"t (s),{head}", f"0,{row}", f"1,{row}")
        assert read(text, column="b", current="a").energy == pytest.approx(12e-3)


@pytest.mark.parametrize("flags", ["2W,10mA", "100W,1A"])
def test_settings_are_no_readings(read, flags):
    text = lines("t (s),Sense,Range,U (V),I (A)", f"0,{flags},1,2", f"1,{flags},3,4")
    assert read(text).power.tolist() == [2, 12]


@pytest.mark.parametrize("name", ["Time of max", "Hi Time", "Tmax time", "WindTime", "Peak"])
def test_the_time_of_a_daily_event_is_no_clock(read, name):
    rows = (f"2023-01-0{day},{hour}:00,1" for day, hour in enumerate((14, 11, 15, 12), 1))
    assert read(lines(f"Date,{name},P (W)", *rows)).step == 86400


@pytest.mark.parametrize(
    "head",
    [
        ["# Column 1: time (s)", "# Column 2: irradiation (J/m2)"],
        ["# (1) t: elapsed, s", "# (2) GHI: global, J/m2", "t GHI"],
        ["# 1 - Time in seconds", "# 2 - GHI in J/m2", "t GHI"],
    ],
)
def test_numbered_legends(read, head):
    assert read(lines(*head, "0 120", "60 60"), area=1, efficiency=1).power.tolist() == [2, 1]


def test_a_level_with_a_factor(save):
    path = save(lines("RSSI (0.1 dBm)", "-900", "-1000"))
    gains = lcopt.read_channel(path, transmit_power=1e-3).layer_gains
    assert gains == pytest.approx([1e-10, 1e-9], rel=1e-9, abs=0)


def test_an_alternating_voltage_may_pass_through_a_mark(read):
    assert read(lines("t (s),U (mV)", "0,-99", "1,-120", "2,99"), load=1).energy == pytest.approx(
        2 * 0.099**2 + 0.12**2
    )


def test_no_message_suggests_a_unit_that_the_file_does_not(refusal):
    message = refusal(lines("All values are in Wh/m2.", "t (s),GHI", "0,5", "60,7"))
    assert "mentions 'Wh/m2'" in message
    assert "W/m" not in refusal(lines("t (s),GHI", "0,5", "60,7"))


NODES = lines("t (s),node,P (W)", "0,A,1", "0,B,10", "1,A,2", "1,B,20")
AUTUMN = [f"2024-10-27 0{hour}:00,0" for hour in (0, 1, 2, 2, 3)]
PANEL = {"area": 1, "efficiency": 1}


def series(name, *readings, times=None):
    rows = zip(times or range(len(readings)), readings, strict=True)
    return lines(f"t (s);{name}", *(f"{time};{reading}" for time, reading in rows))


#: Each remedy that a reader offers: a file, the words, the user's answer, and the right energy.
REMEDIES = [
    (series("P", 1, 2), {}, "Set unit", {"unit": "mW"}, 3e-3),
    (series("Panel (10W)", 1.5, 2), {}, "or a rating", {"unit": "W"}, 3.5),
    (series("P (W) x10", 10, 20), {}, "number 1 stands for", {"unit": "0.1 W"}, 3),
    (series("P (tenths of W)", 10, 20), {}, "stands for", {"unit": "0.1 W"}, 3),
    (series("POWER (MW)", 1, 2).upper(), {}, "'mW' for milli", {"unit": "mW"}, 3e-3),
    (series("P (mW)", 1, 2), {"unit": "W"}, "Leave unit out", {"unit": None}, 3e-3),
    (series("P (W)", 1, 2), {"area": 2}, "leave area out", {"area": None}, 3),
    (series("G (W/m2)", 1, 2), {}, "set area and efficiency", {"area": 2, "efficiency": 0.5}, 3),
    (series("E (lux)", 100, 200), PANEL, "Set luminous_efficacy", {"luminous_efficacy": 100}, 3),
    (series("U (V)", -1, 2), {}, "Set load", {"load": 5}, 1),
    (series("I (A)", 1, 2), {}, "Set voltage", {"voltage": 3}, 9),
    (series("I (A)", -1, 2), {}, "or load", {"load": 2}, 10),
    (series("U (V);i", "1;2", "3;4"), {}, "Set current_unit", {"current_unit": "A"}, 14),
    (series("cell (V);bus (A)", "1;2", "3;4"), {}, "set current", {"current": "bus"}, 14),
    (series("a (W);b (W)", "1;2", "3;4"), {}, "Set column", {"column": "b"}, 6),
    (series("U (V);I (A)", "1;-2", "3;-4"), {}, "'flip'", {"negatives": "flip"}, 14),
    (series("P (W)", 5, -4, 5), {}, "'zero'", {"negatives": "zero"}, 10),
    (series("P (W)", 5, -80, 5), {"gaps": "hold"}, "set missing", {"missing": -80}, 15),
    (series("P (W)", 5, "off", 5), {"gaps": "zero"}, "set missing", {"missing": "off"}, 10),
    (series("P (W)", 1, "", 3), {}, "Set gaps", {"gaps": "linear"}, 6),
    (series("P (W)", 1, 2, 3, 4, times=[0, 1, 2, 5]), {}, "set gaps", {"gaps": "zero"}, 10),
    (series("P (W)", 1, 2, 3, 4, times=[0, 1, 2, 5]), {}, "set max_gap", {"max_gap": 3}, 16),
    (series("total (J)", 1, 3, 7), {}, "Set cumulative", {"cumulative": True}, 6),
    (series("P (W)", "1,500", "2,250"), {}, "Set decimal", {"decimal": ","}, 3.75),
    (series("P (W)", 1, 2, 4, times=[0, 1, 1]), {}, "set repeats", {"repeats": "mean"}, 4),
    (series("P (W)", 1, 2, 4, times=[0, 1, 1]), {}, "set repeats", {"repeats": "last"}, 5),
    (series("E (J)", 1, 1, 1, 1, times=[0, 0, 1, 1]), {}, "'sum'", {"repeats": "sum"}, 4),
    (NODES, {}, "set where, such as {'node': 'A'}", {"where": {"node": "A"}}, 3),
    (lines("P (W)", "1", "2"), {}, "Set step", {"step": 2}, 6),
    (lines("time,P (W)", "0,1", "500,2"), {}, "Set time_unit", {"time_unit": "ms"}, 1.5),
    (
        lines("date,P (W)", "01/02/24,1", "01/03/24,2"),
        {},
        "Set date_order",
        {"date_order": "mdy"},
        259200,
    ),
    (
        lines("time,P (W)", *AUTUMN).replace(",0", ",1"),
        {},
        "set timezone",
        {"timezone": "Europe/Rome"},
        18000,
    ),
]


@pytest.mark.parametrize(("text", "given", "words", "answer", "energy"), REMEDIES, ids=lambda _: "")
def test_following_a_message(read, refusal, text, given, words, answer, energy):
    assert words in refusal(text, **given)
    assert read(text, **given | answer).energy == pytest.approx(energy)


@pytest.mark.parametrize(
    ("text", "harmful"),
    [
        (NODES, "repeats to"),
        (NODES, "time to false"),
        (lines("time,P (W)", *AUTUMN), "repeats to"),
        (series("P (W)", 1, 2, 3, 4, 5, times=[0, 1, 2, 0, 1]), "repeats to"),
        (series("P (W)", -1, -2), "'zero'"),
        (series("flux (umol/m2/s)", 1, 2), "Set unit"),
    ],
)
def test_remedies_that_would_mislead_are_not_offered(refusal, text, harmful):
    assert harmful not in refusal(text)


def test_downloads_that_overlap(read, refusal):
    rows = [f"2024-06-01 10:0{minute},{minute}" for minute in (0, 1, 2, 3, 2, 3, 4)]
    trace = read(lines("time,P (W)", *rows))
    assert trace.power.tolist() == [0, 1, 2, 3, 4]
    assert "Rows that repeat a time and their readings, dropped: 2." in trace.notes
    rows[4] += "9"
    assert "goes back" in refusal(lines("time,P (W)", *rows), repeats="mean")


def test_where(read, refusal):
    assert read(NODES, where={2: "B"}).power.tolist() == [10, 20]
    assert read(NODES, where={"node": ["A", "B"], "P": [1.0, "20"]}).power.tolist() == [1, 20]
    assert "The rows have 'A', 'B' instead" in refusal(NODES, where={"node": "C"})
    assert "On line 5" in refusal(NODES.replace("20", "x"), where={"node": "B"})
    with pytest.raises(lcopt.InputError, match="where is 'A'"):
        read(NODES, where="A")


def test_where_among_rows_of_other_sorts(save):
    rows = [
        "100 I: boot ok",
        "110 Q: 7 -90 3",
        "115 T: 1",
        "116 T: 2",
        "117 T: 3",
        "120 Q: 8 -80 3",
    ]
    options = {"column": 4, "quantity": "rssi", "transmit_power": 1e-3}
    channel = lcopt.read_channel(save(lines(*rows)), where={2: "Q:"}, **options)
    assert channel.layer_gains == pytest.approx([1e-9, 1e-8], rel=1e-9, abs=0)


def test_pooled_sources_give_a_warning(read, save):
    with pytest.warns(UserWarning, match="'node' is 'A', 'B'") as caught:
        trace = read(lines("t (s),node,P (W)", "0,A,1", "1,B,10", "2,A,2", "3,B,20"))
    assert caught[0].filename.endswith("conftest.py")
    assert str(caught[0].message) in trace.notes
    in_turn = lines("nodeId,RSSI", *["1,-90"] * 300, *["2,-70"] * 300)
    with pytest.warns(UserWarning, match="'nodeId' is '1', '2'"):
        lcopt.read_channel(save(in_turn), transmit_power=1)


def test_a_name_settles_the_code_page(read):
    for name, page in (("GÜÇ", "cp1254"), ("Мощность", "cp866"), ("PRODUÇÃO", "cp1252")):
        assert read(series(f"{name} (W)", 1, 2).encode(page), column=name.lower()).energy == 3

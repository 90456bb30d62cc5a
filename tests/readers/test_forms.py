"""One harvest table and one channel table, saved again in the ordinary ways."""

import codecs
import io
import itertools
import random
from datetime import datetime, time, timedelta

import openpyxl
import pytest

import lcopt

START = datetime(2024, 3, 14, 22)
TIMES = [START + timedelta(hours=hour) for hour in range(5)]
POWER = [0, 1200.5, 2.25, 987, 3.125]
RSSI = [-80.25, -91, -100.5, -77.125, -99]


def table(values, name, *, separator=",", decimal=".", site="Zürich", quote="", units=None):
    rows = [["time", "site", name, "temp (°C)"], *([["", "", units, "°C"]] if units else [])]
    for at, (moment, value) in enumerate(zip(TIMES, values, strict=True)):
        numbers = [str(number).replace(".", decimal) for number in (value, at - 1.5)]
        rows.append([str(moment), site, *numbers])
    return "".join(separator.join(quote + c + quote for c in row) + "\n" for row in rows)


def lines(change):
    return lambda make: "\n".join(change(make().splitlines())) + "\n"


def sheet(make, titles=()):
    book = openpyxl.Workbook()
    header, *rows = (line.split(",") for line in make().splitlines())
    for row in (*titles, header):
        book.active.append(row)
    for moment, site, *numbers in rows:
        book.active.append([datetime.fromisoformat(moment), site, *map(float, numbers)])
    book.create_sheet("About").append(["Made by a logger"])
    book.save(content := io.BytesIO())
    return content.getvalue()


FORMS = {
    "plain": lambda make: make(),
    "bom": lambda make: codecs.BOM_UTF8 + make().encode(),
    **{
        name: lambda make, name=name: make().encode(name)
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman")
    },
    "cp1251": lambda make: make(site="Москва").encode("cp1251"),
    "gbk": lambda make: make(site="北京市海淀区").replace("µ", "μ").encode("gbk"),
    "cp932": lambda make: make(site="東京都の屋上").replace("µ", "μ").encode("cp932"),
    "stray byte": lambda make: make().encode().replace("ü".encode(), b"\xfc", 1),
    "opened twice": lambda make: make().encode().decode("cp1252"),
    "crlf": lambda make: make().replace("\n", "\r\n"),
    "crcrlf": lambda make: make().replace("\n", "\r\r\n"),
    "cr": lambda make: make().replace("\n", "\r"),
    "no last line end": lambda make: make().rstrip(),
    "padded with zeros": lambda make: make() + "\0" * 500,
    "semicolons": lambda make: make(separator=";"),
    "tabs": lambda make: make(separator="\t"),
    "bars": lambda make: make(separator="|"),
    "spaces": lambda make: make(separator=" "),
    "aligned": lambda make: make(separator="    "),
    "space after comma": lambda make: make(separator=", "),
    "quoted": lambda make: make(quote='"'),
    "decimal comma": lambda make: make(separator=";", decimal=","),
    "decimal comma, spaces": lambda make: make(separator=" ", decimal=","),
    "decimal comma, quoted": lambda make: make(decimal=",", quote='"'),
    "line break in a cell": lambda make: make(site='"Zürich\nroof"'),
    "inch mark": lambda make: make(site='5" panel'),
    "sep line": lambda make: "sep=;\n" + make(separator=";"),
    "titles": lambda make: "Roof node, March 2024\n\nInterval,60\nFrom,2024-03-14\n" + make(),
    "padded titles": lambda make: "Roof node,,,\n,,,\n" + make(),
    "group names": lambda make: "When,Where,Readings,Readings\n" + make(),
    "commented header": lambda make: "# logger 7\n# " + make(),
    "footer": lambda make: make() + "\nExported on 2024-04-01 by logger 7\n5 rows\n",
    "totals": lambda make: make() + "Total,,2192.875,2.5\n",
    "totals without a label": lambda make: make() + ",,2192.875,2.5\n",
    "code fence": lambda make: f"```csv\n{make()}```\n",
    "empty rows": lines(lambda rows: ["", rows[0], "", *rows[1:3], "  ", ",,,", *rows[3:], ",,,"]),
    "comment between rows": lines(lambda rows: [*rows[:3], "# restarted", *rows[3:]]),
    "repeated header": lines(lambda rows: [*rows[:3], rows[0], *rows[3:]]),
    "trailing separator": lines(lambda rows: [row + "," for row in rows]),
    "trailing separator below": lines(lambda rows: [rows[0], *(row + "," for row in rows[1:])]),
    "columns reversed": lines(lambda rows: [",".join(row.split(",")[::-1]) for row in rows]),
    "newest first": lines(lambda rows: [rows[0], *rows[:0:-1]]),
    "row numbers": lines(lambda rows: [f"{at or ''},{row}" for at, row in enumerate(rows)]),
    "row names of R": lines(lambda rows: [f"{n},{r}" if n else r for n, r in enumerate(rows)]),
    "upper case": lambda make: make().upper(),
    "lower case": lambda make: make().lower(),
    "wide brackets": lambda make: make().replace("(", "（").replace(")", "）"),
    "typographic minus": lambda make: make().replace(",-", ",\u2212"),
    "xlsx": sheet,
    "xlsx with titles": lambda make: sheet(make, [["Roof node"], [], ["Interval", 60]]),
}


def check_harvest(trace):
    assert trace.power == pytest.approx([value * 1e-6 for value in POWER], rel=1e-12)
    assert (trace.step, trace.start) == (3600, START)


def check_channel(path):
    channel = lcopt.read_channel(path, transmit_power=1e-3, states=5)
    assert channel.gains == pytest.approx([10 ** (x / 10) for x in sorted(RSSI)], rel=1e-12, abs=0)
    assert channel.probabilities == pytest.approx([0.2] * 5)


@pytest.mark.parametrize("form", FORMS)
def test_harvest(read, form):
    check_harvest(read(FORMS[form](lambda **how: table(POWER, "power (µW)", **how))))


@pytest.mark.parametrize("form", FORMS)
def test_channel(save, form):
    check_channel(save(FORMS[form](lambda **how: table(RSSI, "RSSI (dBm)", **how))))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_units_row(read, save, separator):
    check_harvest(read(table(POWER, "panel", units="[uW]", separator=separator)))
    check_channel(save(table(RSSI, "node 1", units="dBm", separator=separator)))


def test_forms_combined(read):
    choices = itertools.product(
        [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ","), ("  ", ".")],
        ["", "Roof node 7\n\n", "Site: Zürich, 47.4 N\nSerial 12345\n"],
        ["", "\nEnd of export\n", "Total 2192.9\n"],
        ["\n", "\r\n", "\r"],
        ["utf-8-sig", "utf-16", "cp1252"],
    )
    for (separator, decimal), title, footer, end, encoding in random.Random(0).sample(
        list(choices), 100
    ):
        text = title + table(POWER, "power [µW]", separator=separator, decimal=decimal) + footer
        check_harvest(read(text.replace("\n", end).encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n0.25\n",
        "1,5\n2\n0,25\n",
        "power\n1,5\n2,0\n0,25\n",
        "power, W\n1.5\n2\n0.25\n",
        "power, W\n1,5\n2,0\n0,25\n",
        "Logger 7, 2024\n\npower (W)\n1.5\n\n2\n0.25\n\nEnd of file\n",
        "power\nW\n1.5\n2\n0.25\n",
        "power\n-\n1.5\n2\n0.25\n",
        "power (W)\n1.5\n2\n0.25\nTotal 3.75\n",
        "1.5 W\n2 W\n0.25 W\n",
        "１．５\n2\n0.25\n",
        "site,power\nroof,1.5\nroof,2\nroof,0.25\nTotal,3.75\n",
        "```\nsite,power\nroof,1.5\nroof,2\nroof,0.25\n```\n",
        "t (min),power,status\n0,1.5,max\n1,2,ok\n2,0.25,max\n",
        "t (min),power\n0,1.5\n1,2\n2,0.25\n\nRows,3\nTotal energy,225\n",
        "lat,lon,height,offset\n52.5,13.4,38,0\n\ntime,power\n00:00,1.5\n00:01,2\n00:02,0.25\n",
        ",power\n0,1.5\n1,2\n2,0.25\n",
        "0 1.5\n1 2\n2 0.25\n",
        "Power log,\n,\n0,1.5\n1,2\n2,0.25\n",
        "sep=,\n0,1.5\n1,2\n2,0.25\n",
        "Logger 7\n10;1,5\n20;2\n30;0,25\n",
        "# time power\n0.0e+00 1.5e+00\n1.0e+00 2.0e+00\n2.0e+00 2.5D-01\n",
        "time, min,power, W\n0,1.5\n1,2\n2,0.25\n",
        "time,value,unit\n00:00,1.5,W\n00:01,2,W\n00:02,0.25,W\n",
        "Elapsed time (min) Solar power (W)\n0 1.5\n1 2\n2 0.25\n",
        "| t (min) | power |\n|---|---|\n| 0 | 1.5 |\n| 1 | 2 |\n| 2 | 0.25 |\n",
        '"TOA5","roof","CR1000","1"\n"TIMESTAMP","RECORD","P_Avg"\n"TS","RN","W"\n"","","Avg"\n'
        '"2024-01-01 00:00:00",7,1.5\n"2024-01-01 00:01:00",8,2\n"2024-01-01 00:02:00",9,0.25\n',
    ],
)
def test_small_layouts(read, text):
    trace = read(text, unit="W", step=60)
    assert trace.power.tolist() == [1.5, 2, 0.25]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2"], [1234.5, 2]),
        (["1.234,5", "2"], [1234.5, 2]),
        (["1\xa0234,5", "2"], [1234.5, 2]),
        (["1 234,5", "2"], [1234.5, 2]),
        (["1'234.5", "2"], [1234.5, 2]),
        (["1.234", "2,5"], [1234, 2.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1,5E+03", "+2"], [1500, 2]),
        (["(0.5)", "20"], [0, 20]),
        (["0.5-", "20"], [0, 20]),
    ],
)
def test_numbers(read, cells, expected):
    text = "t (s);power (W)\n" + "".join(f"{at};{cell}\n" for at, cell in enumerate(cells))
    assert read(text).power.tolist() == expected


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ("t (s);power (W)\n0;1,234\n1;2,500\n", [1.234, 2.5], [1234, 2500]),
        ("t (s);power (W)\n0;1.234\n1;987\n", [1234, 987], [1.234, 987]),
        ("1,5\n2,25\n", [1.5, 2.25], [5, 25]),
    ],
)
def test_an_open_decimal_mark_is_asked_for(read, refusal, text, comma, point):
    options = {"unit": "W", "step": 1}
    assert "Set decimal" in refusal(text, **options)
    assert read(text, decimal=",", **options).power.tolist() == comma
    assert read(text, decimal=".", **options).power.tolist() == point


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,power (W)\n", "no rows of numbers"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as xlsx"),
        (b"PK\x03\x04xl/workbook", "cannot be opened"),
        (bytes(range(256)) * 4, "not a text file"),
        ("t (s),power (W)\n0,1,5\n1,2,5\n2,3,5\n", "2 names but the rows have 3"),
        ("t (s),power (W)\n0,1\n1,2,5\n2,3\n3,4\n", "more than 2 cells on line 3"),
        ("t(s) p(W) temp\n0 1 20\n1 20\n2 3 20\n3 3 20\n", "fewer than 3 cells on line 3"),
        ("t (s),power (W)\n0,about 1\n1,2\n2,3\n", "line 2, 'power (W)' is 'about 1'"),
        ("t (s),power (W)\n0,1\n\n1,2\n2,1_0\n", "line 5, 'power (W)' is '1_0'"),
        ("t (s),power (W)\n0,1\n1,2\n2,3x\n", "line 4"),
        ("t (s),power (W)\n0,1\n1,2\n2", "line 4"),
        ("t (s),power (W)\nsoon,1\n1,2\n2,3\n3,3\n", "line 2"),
        ("power (W)\n1\n2\nabout 3\n", "line 4"),
        ("t (s),power\n0,1 W\n1,2 uW\n2,3 W\n", "line 3"),
        ("t (s),power,unit\n0,1,W\n1,2,mW\n", "one unit"),
        ("t (s);power (W)\n0;1.5\n1;2,5\n2;3.5\n", "decimal mark"),
        ('t (s),a,power (W)\n0,"x\ny",1\n1,z,bad\n2,z,1\n', "line 4"),
        ("time,power (W)\n2024-01-01 00:00,1\n2024-01-01 00:01,1\n2024-01-0x,1\n", "line 4"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows may come from several")
def test_damage_is_placed(refusal, text, cause):
    assert cause in refusal(text, step=1)


def test_options_can_show_that_there_are_two_columns(read):
    assert read("0,5\n60,7\n", unit="W", time_unit="s").energy == 720


def test_sheets(read, refusal):
    book = openpyxl.Workbook()
    for page, watts in ((book.active, 1), (book.create_sheet("Roof"), 2)):
        page.append(["date", "time", "power (W)"])
        for hour in range(3):
            page.append([datetime(2024, 5, 1), time(hour), watts])
    book.save(content := io.BytesIO())
    assert "'Sheet', 'Roof'. Set sheet" in refusal(content.getvalue())
    assert "the sheets are" in refusal(content.getvalue(), sheet="Wall")
    for name in ("roof", 2):
        trace = read(content.getvalue(), sheet=name)
        assert (trace.energy, trace.start) == (6 * 3600, datetime(2024, 5, 1))


def test_encoding_can_be_given(read):
    text = "t (s);güneş (W);rüzgar (W)\n0;1;5\n1;2;5\n".encode("cp1254")
    assert read(text, column="güneş", encoding="cp1254").power.tolist() == [1, 2]


def test_limits(refusal, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as huge:
        huge.truncate(2_000_000_001)
    with pytest.raises(lcopt.InputError, match="limit of 2,000 MB"):
        lcopt.read_harvest(tmp_path / "huge.csv")
    assert "limit of 25,000,000" in refusal(b"1\n" * 25_000_002, unit="W", step=1)
    assert "1 MB long" in refusal("1," * 600_000, unit="W", step=1)


def test_rows_are_counted_across_blocks(refusal):
    rows = [f"{at},1" for at in range(70_000)]
    rows[69_000] = "69000,x"
    assert "line 69,002" in refusal("t (s),power (W)\n" + "\n".join(rows))


@pytest.mark.parametrize("path", ["no such file.csv", ".", 3, "a\0b"])
def test_bad_paths(path):
    with pytest.raises(lcopt.InputError):
        lcopt.read_harvest(path)


@pytest.mark.filterwarnings("ignore:The rows may come from several")
def test_damaged_files_never_crash(read):
    rng = random.Random(1)
    outcomes = set()
    for _ in range(400):
        separator = rng.choice(",; \t")
        text = list(table(POWER, "power (µW)", separator=separator))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(text))
            text[at : at + rng.choice([0, 1, 1, 20])] = rng.choice('",;. \n-:09eZ(#')
        try:
            outcomes.add(type(read("".join(text))))
        except lcopt.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {lcopt.Trace, lcopt.InputError}

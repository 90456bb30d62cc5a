"""A known trace, written in a random combination of the forms that `read_harvest` takes."""

import gzip
import io
import json
import random
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

import lcopt

PANEL = {"area": 0.002, "efficiency": 0.25}
EPOCH = datetime(1970, 1, 1)


@dataclass
class Column:
    name: str
    cells: list
    unit: str = ""


@dataclass
class Log:
    """A file with its right trace. `truth` holds what a user would answer if asked."""

    power: list
    step: float
    start: datetime | None
    given: dict = field(default_factory=dict)
    truth: dict = field(default_factory=dict)
    content: object = None
    pooled: bool = False


def readings(rng, log, rows):
    """Return the columns of the harvest, and set the power that they stand for."""
    x = [rng.choice([0, *[rng.randint(1, 900)] * 5]) / rng.choice([1, 4]) for _ in range(rows)]
    x[0], x[1], x[-1] = 410, 207.5, 33
    signed = [value * rng.choice([1, -1]) for value in x]
    counts, amps = [4 * v for v in x], [rng.randint(1, 400) / 4 for _ in x]
    total = np.cumsum([5000, *x[:-1]]).tolist()
    name = rng.choice(["Power", "P", "harvest", "PV output", "Leistung", "Produção"])
    step, panel = log.step, PANEL["area"] * PANEL["efficiency"]
    forms = [
        ([(name, x, "mW")], [v / 1e3 for v in x], {}),
        ([(name, x, "µW")], [v / 1e6 for v in x], {}),
        ([(name, counts, "0.1 W")], [v / 10 for v in counts], {}),
        ([(name, [-v / 10 for v in x], "dBm")], [1e-3 * 10 ** (-v / 100) for v in x], {}),
        ([(name, [-v for v in x], "W")], x, {"negatives": "flip"}),
        ([("Energy", x, "mWh")], [3.6 * v / step for v in x], {"cumulative": False}),
        ([("Total", total, "J")], [*(v / step for v in x[:-1]), 0], {"cumulative": True}),
        ([("GHI", x, "W/m2")], [v * panel for v in x], PANEL),
        (
            [("GHI", x, "Wh/m2")],
            [3600 * v * panel / step for v in x],
            {"cumulative": False} | PANEL,
        ),
        ([("Light", x, "lux")], [v / 110 * panel for v in x], {"luminous_efficacy": 110} | PANEL),
        ([("Coil", signed, "mV")], [(v / 1e3) ** 2 / 50 for v in x], {"load": 50}),
        ([("Current", x, "uA")], [3.3e-6 * v for v in x], {"voltage": 3.3}),
        ([("Current", signed, "mA")], [(v / 1e3) ** 2 * 20 for v in x], {"load": 20}),
        (
            [("Voltage", [-v for v in x], "mV"), ("Current", [-a for a in amps], "uA")],
            [1e-9 * v * a for v, a in zip(x, amps, strict=True)],
            {},
        ),
        (
            [("V1", counts, "10nV"), ("I1", amps, "10pA")],
            [1e-19 * v * a for v, a in zip(counts, amps, strict=True)],
            {},
        ),
    ]
    found, log.power, truth = rng.choice(forms)
    columns = [Column(*each) for each in found]
    log.truth |= truth | {"column": columns[0].name, "unit": columns[0].unit}
    if len(columns) > 1:
        log.truth |= {"current": columns[1].name, "current_unit": columns[1].unit}
    # Nothing in a file shows which of several columns is meant, or that one total is a meter.
    log.given |= {key: truth[key] for key in truth if key == "cumulative" or rng.random() < 0.7}
    return columns


def clock(rng, log, times):
    """Return the columns of the time."""

    def written(name, form):
        return Column(name, [f"{time:{form}}" for time in times])

    elapsed = [(time - times[0]).total_seconds() for time in times]
    unix = [(time - EPOCH).total_seconds() for time in times]
    parts = {"year": "Y", "month": "m", "day": "d", "hh": "H", "mm": "M", "ss": "S"}
    whole = [
        ([written("timestamp", "%Y-%m-%d %H:%M:%S")], {}),
        ([written("Date", "%d.%m.%Y"), written("Time", "%H:%M:%S")], {"date_order": "dmy"}),
        ([written("Date Time", "%m/%d/%Y %I:%M:%S %p")], {"date_order": "mdy"}),
        ([Column(n, [int(f"{t:%{code}}") for t in times]) for n, code in parts.items()], {}),
        ([Column("unix time", [int(each) for each in unix])], {"time_unit": "s"}),
    ]
    exact = [
        ([written("measured_on", "%Y-%m-%dT%H:%M:%S.%fZ")], {}),
        ([Column("timestamp", [round(1e3 * each) for each in unix])], {"time_unit": "ms"}),
        ([Column("time", elapsed, "s")], {"time_unit": "s"}),
        ([Column("elapsed", [round(1e3 * each) for each in elapsed], "ms")], {"time_unit": "ms"}),
        ([], {"step": log.step}),
    ]
    columns, truth = rng.choice(whole + exact)
    if log.step < 1 and any(columns is each for each, _ in whole):
        name, size = rng.choice([("Fractional Seconds", 1e6), ("ms", 1e3), ("usec", 1)])
        columns = [*columns, Column(name, [time.microsecond / size for time in times])]
    log.start = times[0] if columns and not columns[0].unit else None
    log.truth |= truth | {"time": [each.name for each in columns] or False}
    if not columns:
        log.given |= {"step": log.step, "time": False}
    return columns


def distractions(rng, log, times):
    def noise(low, high):
        return [rng.randint(4 * low, 4 * high) / 4 for _ in times]

    rows = len(times)
    peaks = [time - timedelta(seconds=rng.uniform(0, log.step)) for time in times]
    found = [
        Column("Temp", noise(-5, 30), "°C"),
        Column("RH", noise(20, 90), "%"),
        Column("RSSI", noise(-120, -60), "dBm"),
        Column("TX power", [14] * rows, "dBm"),
        Column("Rated power", [5] * rows, "W"),
        Column("Sense", ["2W"] * rows),
        Column("Status", [rng.choice(["ok", "low"]) for _ in times]),
        Column("Remark", [""] * rows),
        Column("RECORD", list(range(700, 700 + rows))),
        Column("Exported", ["2030-01-02 03:04:05"] * rows),
        Column("Battery", noise(3, 4), "V"),
    ]
    if log.start:
        found += [
            Column(rng.choice(["T_TMx", "Time of max"]), [f"{t:%Y-%m-%d %H:%M:%S}" for t in peaks]),
            Column("sec", [(time - times[0]).total_seconds() for time in times]),
            Column("Uptime", [round(1e3 * (7 + at * log.step)) for at in range(rows)], "ms"),
        ]
    chosen = rng.sample(found, rng.randint(0, 4))
    if any(each.name == "Battery" for each in chosen) and log.truth["column"] == "Current":
        # A voltage beside a current is taken to be that current's.
        log.given["column"] = log.truth["column"]
    return chosen


def draw(seed):
    """Return the log of a seed."""
    rng = random.Random(seed)
    log = Log([], rng.choice([0.25, 1, 10, 60, 600, 3600, 86400]), None)
    rows = rng.choice([rng.randint(6, 30)] * 9 + [230])
    first = datetime(2019, 1, 1) + timedelta(
        seconds=rng.randrange(10**8) // max(log.step, 1) * max(log.step, 1)
    )
    times = [first + timedelta(seconds=at * log.step) for at in range(rows)]
    values, timing = readings(rng, log, rows), clock(rng, log, times)
    groups = [timing, values, *([each] for each in distractions(rng, log, times))]
    if rng.random() < 0.5:
        rng.shuffle(groups)
    columns = [each for group in groups for each in group]
    order = list(range(rows))
    if timing and rng.random() < 0.15:
        order.insert(twice := rng.randrange(rows), twice)
        log.truth["repeats"] = "first"
    if timing and rng.random() < 0.15:
        order.reverse()
    for each in columns:
        each.cells = [each.cells[at] for at in order]
    if rng.random() < 0.2:
        name, (ours, theirs) = (
            rng.choice(["node", "Gateway", "device_id"]),
            rng.choice(["AB", (7, 12)]),
        )
        for each in columns:
            other = [3 * v for v in each.cells] if any(each is v for v in values) else each.cells
            each.cells = [cell for pair in zip(other, each.cells, strict=True) for cell in pair]
        columns.insert(rng.choice([0, len(columns)]), Column(name, [theirs, ours] * len(order)))
        log.truth["where"], log.pooled = {name: ours}, True
    if rng.random() < 0.25:
        columns.insert(0, Column("#", list(range(1, len(columns[0].cells) + 1))))
    log.given |= {key: value for key, value in log.truth.items() if rng.random() < 0.15}
    if "current" in log.given or "current_unit" in log.given:
        log.given["column"] = log.truth["column"]
    log.content = rng.choice([as_text] * 6 + [as_json] * 2 + [as_frame, as_arrays])(
        rng, log, columns
    )
    if isinstance(log.content, bytes) and (packing := rng.random()) < 0.2:
        log.content = gzip.compress(log.content) if packing < 0.1 else zipped(log=log.content)
    return log


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def headings(columns, form="{} ({})"):
    return [form.format(each.name, each.unit) if each.unit else each.name for each in columns]


def as_text(rng, log, columns):
    separator = rng.choice(",;\t|")
    log.truth["decimal"] = mark = rng.choice("." if separator == "," else ".,")
    names, above, below = [each.name for each in columns], [], []
    style = rng.choice(["name", "name", "row", "types", "legend", "numbered", "none"])
    header = [names]
    if style == "name":
        header = [headings(columns, rng.choice(["{} ({})", "{} [{}]", "{}[{}]"]))]
    elif style in ("row", "types"):
        types = ["Status" if isinstance(each.cells[0], str) else "Analog" for each in columns]
        header += [types] * (style == "types") + [
            [each.unit and f"[{each.unit}]" for each in columns]
        ]
    elif style == "legend":
        below = ["", *(f"{each.name}: as measured ({each.unit})" for each in columns if each.unit)]
    elif style == "numbered":
        above = [f"# {at}. {name}" for at, name in enumerate(headings(columns, "{}. Mean ({})"), 1)]
    else:  # With no units, only the user knows which column is the harvest.
        log.given["column"] = log.truth["column"]
    quote = rng.choice(["{}", "{}", '"{}"'])
    lines = [separator.join(map(quote.format, row)) for row in header]
    if names[0] != "#" and quote == "{}" and len(lines) == 1 and rng.random() < 0.25:
        lines[0] = rng.choice(["# ", "#", "#" + separator * (separator == "\t")]) + lines[0]
    end = rng.choice([""] * 5 + [separator])
    for row in zip(*(each.cells for each in columns), strict=True):
        cells = [c if isinstance(c, str) else f"{c:.15g}".replace(".", mark) for c in row]
        lines.append(separator.join(cells) + end)
    title = rng.choice([[], [], ["Roof logger", ""], ["Serial: 20417", "Interval: 10"]])
    text = rng.choice(["\n", "\r\n"]).join([*title, *above, *lines, *below, ""])
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def as_json(rng, log, columns):
    table = dict(zip(headings(columns), (each.cells for each in columns), strict=True))
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    cut = rng.randint(0, len(table) - 1)
    nested = [dict(list(r.items())[:cut], up={"rx": [dict(list(r.items())[cut:])]}) for r in rows]
    forms = [
        json.dumps(rows, indent=1),
        json.dumps({"site": {"lat": 45.1, "name": "roof"}, "values": rows}),
        json.dumps({"hourly": table}),
        "\n".join(map(json.dumps, rows)),
        "\n".join(map(json.dumps, nested)),
        pd.DataFrame(table).to_json(orient=rng.choice(["split", "columns", "index"])),
    ]
    return rng.choice(forms).encode()


def as_frame(rng, log, columns):
    frame = pd.DataFrame(dict(zip(headings(columns), (c.cells for c in columns), strict=True)))
    if isinstance(frame.get("timestamp", [0])[0], str):
        frame["timestamp"] = pd.to_datetime(frame["timestamp"])
        frame = frame.set_index("timestamp") if rng.random() < 0.5 else frame
    if rng.random() < 0.15:
        frame.to_excel(stream := io.BytesIO(), index=frame.index.name is not None)
        return stream.getvalue()
    return frame


def as_arrays(rng, log, columns):
    from scipy.io import savemat

    stream = io.BytesIO()
    table = {name: np.array(c.cells) for name, c in zip(headings(columns), columns, strict=True)}
    if rng.random() < 0.5 and all(map(str.isascii, table)):
        savemat(stream, rng.choice([table, {"log": table}]), do_compression=rng.random() < 0.5)
    else:
        np.savez(stream, **table)
    return stream.getvalue()


def outcome(seed, folder):
    """Return "read", "answered", "warned", "refused: ..." or "WRONG: ...".

    A refusal is answered as a user would: with the true value of an option that it names.
    """
    log = draw(seed)
    source, options = log.content, dict(log.given)
    if isinstance(source, bytes):
        (source := folder / "log.dat").write_bytes(log.content)
    while True:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                trace = lcopt.read_harvest(source, **options)
            break
        except lcopt.InputError as error:
            message = str(error).removeprefix(f"{source}: ")
            named = re.findall(r"(?:[Ss]et|or|and) (\w+)", message)
            if not (asked := [key for key in named if key in log.truth and key not in options]):
                return f"refused: {message}"
            options[asked[0]] = log.truth[asked[0]]
    if log.pooled and "where" not in options and any("set where" in str(w.message) for w in caught):
        return "warned"
    start = trace.start and trace.start.replace(tzinfo=None)
    same = len(trace) == len(log.power) and np.allclose(trace.power, log.power, rtol=1e-9, atol=0)
    if not same or trace.step != log.step or start not in (log.start, None):
        return f"WRONG: {trace} with {options}"
    return "read" if options == log.given else "answered"

"""Archives, JSON, arrays and DataFrames, and the limits on what they unpack to."""

import bz2
import gzip
import io
import json
import pickle
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import lcopt
from lcopt.readers import nested, text
from tests.readers.random_logs import zipped

LOG = b"time (s),power (W)\n0,1\n10,2.5\n20,4\n"
POWER = [1, 2.5, 4]
TIMES = [f"2024-06-01T10:00:{second:02}" for second in (0, 10, 20)]
ROWS = [{"time": time, "power_W": watts} for time, watts in zip(TIMES, POWER, strict=True)]


def written(write, *values, **named):
    write(stream := io.BytesIO(), *values, **named)
    return stream.getvalue()


def check(trace):
    assert (trace.power.tolist(), trace.step) == (POWER, 10)


def test_archives(read, refusal):
    check(read(gzip.compress(LOG)))
    check(read(gzip.compress(LOG[:9]) + gzip.compress(LOG[9:])))
    check(read(zipped(**{"xl.csv": LOG, "__MACOSX/._xl.csv": "x", "README.txt": "1"})))
    check(read(zipped(log=gzip.compress(LOG))))
    check(read(gzip.compress(written(pd.read_csv(io.BytesIO(LOG)).to_excel, index=False))))
    both = zipped(**{"a.csv": b"t (s),P (W)\n0,9\n1,9\n", "logs/b.csv": LOG})
    assert "Set sheet" in refusal(both)
    check(read(both, sheet="b.csv"))
    check(read(both, sheet=2))
    assert "leave it out" in refusal(zipped(log=LOG), sheet="other")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(LOG)[:-6], "cut short"),
        (zipped(log=LOG)[:-30], "cut short"),
        (gzip.compress(gzip.compress(gzip.compress(LOG))), "nested more than 2 deep"),
        (bz2.compress(LOG), "unpack it first"),
        (pickle.dumps(POWER), "pickle"),
        (gzip.compress(pickle.dumps(POWER)), "pickle"),
        (written(np.save, np.array([{}, 1], dtype=object)), "pickle"),
        (written(np.savez, power=np.array([{}, 1], dtype=object)), "pickle"),
        (written(np.save, np.ones(9))[:-8], "cut short"),
        (written(savemat, {"power": POWER})[:-8], "cut short"),
        (written(np.save, np.ones((2, 2, 2))), "no vector or matrix"),
        (json.dumps(ROWS, indent=1)[:-30], "JSON is cut short or damaged on line"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested more than 32 deep"),
        ("[" * 100_000, "nested more than 32 deep"),
        ('{"a": "b"}', "no numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(refusal, content, cause):
    assert cause in refusal(content, step=1, unit="W")


def test_a_matlab_variable_that_does_not_fit_its_header(refusal):
    content = bytearray(written(savemat, {"log": {"a": POWER, "b": POWER}}))
    content[content.index(struct.pack("<III", 6, 8, 6)) + 9] = 8  # It claims to be complex.
    assert "damaged" in refusal(bytes(content))


def test_matlab_structs_nested_too_deep(refusal):
    value = {"power": POWER}
    for _ in range(40):
        value = {"inner": value}
    assert "nested more than 32 deep" in refusal(written(savemat, value))


def test_limits_apply_to_the_unpacked_size(refusal, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 10_000)
    zeros = {"power": np.zeros(5000)}
    for content in (
        gzip.compress(LOG * 1000),
        zipped(log=LOG * 1000),
        written(np.savez_compressed, **zeros),
        written(savemat, zeros, do_compression=True),
    ):
        assert "unpacks to more than the limit" in refusal(content)
    monkeypatch.setattr(nested, "MOST_VALUES", 500)
    wide = {f"key{at}": at for at in range(50)} | {"power": [1] * 50}
    assert "past the limit" in refusal(json.dumps(wide))


def test_a_zip_that_understates_its_size(refusal):
    content = bytearray(zipped(log=LOG * 1000))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, len(LOG))
    assert "damaged" in refusal(bytes(content))
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("log", LOG)
    assert "unusual method" in refusal(stream.getvalue())


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_small_archive_past_the_limit_is_refused_within_1_gb(save):
    member = zlib.compress((b"0," * 127 + b"0\n") * 2**16, wbits=31)
    path = save(member * (text.MOST_BYTES // 2**24 + 2))
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)); "
        "from lcopt.cli.main import main; sys.exit(main(['inspect', sys.argv[1]]))"
    )
    threads = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": ":".join(sys.path)}
    command = [sys.executable, "-c", code, path]
    done = subprocess.run(command, capture_output=True, text=True, env=threads, check=False)
    assert (done.returncode, "unpacks to more than the limit" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    "document",
    [
        ROWS,
        [ROWS],
        {"site": {"latitude": 45}, "data": {"rows": ROWS}},
        {"time": TIMES, "power_W": POWER},
        {"hourly_units": {"time": "iso8601", "p": "W"}, "hourly": {"time": TIMES, "p": POWER}},
        {"columns": ["time", "power_W"], "values": [list(row.values()) for row in ROWS]},
        [["time", "power_W"], *(list(row.values()) for row in ROWS)],
        {"power_W": dict(zip(TIMES, POWER, strict=True))},
        {"unit": "W", "points": [[1717236000 + 10 * at, p] for at, p in enumerate(POWER)]},
        [{"time": row["time"], "power": {"value": row["power_W"], "unit": "W"}} for row in ROWS],
    ],
)
def test_shapes_of_json(read, document):
    check(read(json.dumps(document)))
    check(read("// exported 2024-06-02\n" + json.dumps(document)))
    check(read(json.dumps(document, indent=2).encode("utf-16")))


def test_json_with_two_lists(read, refusal):
    both = json.dumps({"daily": [{"time": "2024-06-01", "power_W": 9}] * 2, "fine": ROWS})
    assert "'daily', 'fine'. Set sheet" in refusal(both)
    check(read(both, sheet="fine"))
    check(read(both, column="fine.power_W"))


def test_json_lines_after_their_topics(read):
    lines = (f"v3/devices/{node}/up {json.dumps(row)}\n" for row in ROWS for node in "ab")
    check(read("".join(lines), where={"topic": "v3/devices/b/up"}))


def test_a_log_with_times_in_brackets_is_not_json(read):
    assert read("[1] 5\n[2] 6\n", column=2, unit="W", step=1).power.tolist() == [5, 6]


def test_uplinks_heard_by_several_gateways(save):
    def uplink(row, *heard):
        gateways = [{"gatewayId": g, "rssi": rssi, "channel_rssi": -1} for g, rssi in heard]
        return {"time": row["time"], "object": {"power_W": row["power_W"]}, "rxInfo": gateways}

    records = [
        {"time": TIMES[0], "event": "join"},
        uplink(ROWS[0], ("roof", -90), ("hill", -110)),
        uplink(ROWS[1], ("hill", -120)),
        uplink(ROWS[2], ("hill", -100), ("roof", -80)),
    ]
    path, sent = save("\n".join(map(json.dumps, records))), {"transmit_power": 1e-3}
    hill = lcopt.read_channel(path, column="rssi", where={"gatewayId": "hill"}, **sent)
    assert hill.layer_gains == pytest.approx([1e-12, 1e-11, 1e-10], rel=1e-9, abs=0)
    assert "Records without 'rxInfo' skipped: 1." in hill.notes
    with pytest.warns(UserWarning, match="'gatewayId' is 'roof', 'hill'"):
        lcopt.read_channel(path, column="rxInfo.rssi", **sent)
    check(lcopt.read_harvest(save("\n".join(map(json.dumps, records[1:]))), column="power"))


def test_arrays(read, refusal):
    matrix, bare = np.array([[0, 10, 20], POWER]), {"unit": "W", "time_unit": "s"}
    check(read(written(np.save, np.array(POWER, ">f4")), unit="W", step=10))
    check(read(written(np.save, matrix.T), **bare))
    check(read(written(np.save, matrix), **bare))
    check(read(written(np.save, np.rec.fromarrays(matrix, names="t_s,power_W"))))
    check(read(written(np.savez, time=np.array(TIMES, "M8[s]"), power_W=POWER, rate=0.1)))
    check(read(written(savemat, {"log": {"t_s": matrix[0], "power_W": POWER}, "note": "roof"})))
    check(read(written(savemat, {"data": matrix.T}), time=1, column=2, **bare))
    two = written(savemat, {"power_W": POWER, "calibration": [1, 2]})
    assert "Set sheet" in refusal(two, step=10)
    check(read(two, step=10, column="power_W"))
    assert "not a number" in refusal(
        written(np.save, np.array(POWER) * 1j), column=1, unit="W", step=1
    )


def test_dataframes():
    times = pd.date_range("2024-10-27 02:59:50", periods=3, freq="10s", tz="UTC")
    times = times.tz_convert("Europe/Rome")
    frame = pd.DataFrame({"temp": 20.0, "power (W)": POWER}, times)
    for given in (frame, frame.reset_index(), frame["power (W)"], frame.tz_localize(None)):
        check(lcopt.read_harvest(given))
    check(lcopt.read_harvest(frame.set_axis(times - times[0]), column=2))
    check(lcopt.read_harvest(frame.convert_dtypes().set_axis([3, 7, 8]), step=10))
    start = lcopt.read_harvest(frame).start
    assert (start, str(start.tzinfo)) == (times[0], "Europe/Rome")
    with pytest.raises(lcopt.InputError, match="On row 2"):
        lcopt.read_harvest(frame.replace(2.5, None))
    with pytest.raises(lcopt.InputError, match="a position or a name"):
        lcopt.read_channel(pd.DataFrame([[1, 2], [3, 4]]), column=1, quantity="gain")
    with pytest.raises(lcopt.InputError, match="0 rows"):
        lcopt.read_harvest(frame[:0])

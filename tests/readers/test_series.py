"""A pandas Series as a harvest."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt.system.harvest import as_trace

HOURS = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Rome")
NAIVE = pd.date_range("2024-01-01", periods=5, freq="h")
POWER = [0.1, 0.0, 0.3, 0.2, 0.05]


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        NAIVE,
        NAIVE.as_unit("s"),
        NAIVE.to_period(),
        NAIVE - NAIVE[0],
        NAIVE.astype(object),
        pd.Index(list(HOURS.to_pydatetime()), dtype=object),
        pd.interval_range(NAIVE[0], periods=5, freq="h"),
    ],
)
def test_the_index_gives_the_step(index):
    series = pd.Series(POWER, index)
    for harvest in (series, series[::-1], series.to_frame(), series.astype("Float64")):
        trace = as_trace(harvest, None)
        assert (trace.power.tolist(), trace.step) == (POWER, 3600)


def test_timestamps_reach_the_table():
    solution = lcopt.solve(lcopt.Link(lcopt.Channel([1], [1])), pd.Series(POWER, HOURS))
    assert list(solution.to_frame().index) == list(HOURS)


def test_resampling_conserves_energy():
    series = pd.Series([1.0, 2, 3, 4], pd.to_timedelta([0, 10, 30, 60], "s"))
    for frame_length in (None, 7, 100):
        assert as_trace(series, frame_length).energy == pytest.approx(10 + 40 + 90 + 80)


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (pd.Series(POWER, NAIVE).drop(NAIVE[2]), "gap before 2024-01-01 03:00"),
        (pd.Series([1, np.nan, 1, 1, 1], NAIVE), "missing at 2024-01-01 01:00"),
        (pd.Series([1, -1, 1, 1, 1], NAIVE), "-1 W at 2024-01-01 01:00"),
        (pd.Series(POWER, HOURS.tz_localize(None)), "repeats"),
        (pd.Series(POWER, NAIVE[[0, 2, 1, 3, 4]]), "goes back"),
        (pd.Series([1, 1], pd.DatetimeIndex(["2024-01-01", None])), "no time in row 1"),
        (pd.Series([1], pd.DatetimeIndex(["2024-01-01"])), "One row"),
        (pd.Series(POWER, NAIVE.astype(str)), "looks like a time"),
        (pd.Series(POWER, NAIVE.time), "looks like a time"),
        (pd.Series(POWER, np.arange(5) / 10), "looks like a time"),
        (pd.Series(POWER, np.arange(5) * 60), "looks like a time"),
        (pd.Series(POWER, pd.RangeIndex(5, name="hour")), "looks like a time"),
        (pd.Series(POWER, pd.MultiIndex.from_product([["a"], NAIVE])), "MultiIndex"),
        (pd.DataFrame({"time": NAIVE, "power": POWER}), "give one of them"),
    ],
)
def test_a_time_index_is_never_ignored(series, cause):
    with pytest.raises(lcopt.InputError, match=cause):
        as_trace(series, None)


def test_a_trace_checks_the_index_against_its_step():
    assert lcopt.Trace(pd.Series(POWER, NAIVE), 3600).start == NAIVE[0]
    with pytest.raises(lcopt.InputError, match="other steps"):
        lcopt.Trace(pd.Series(POWER, NAIVE), 60)


def test_a_plain_series_is_plain_numbers():
    trace = as_trace(pd.Series(POWER), 2.0)
    assert (trace.power.tolist(), trace.step, trace.start) == (POWER, 2, None)


def test_numbers_do_not_load_pandas():
    code = "from lcopt.system.harvest import as_trace; import sys; as_trace([1], None)"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'pandas' not in sys.modules"], check=True
    )

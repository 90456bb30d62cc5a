"""What a long cvxpy solve and a search for a size show while they run."""

import itertools
import re
import threading

import cvxpy as cp
import pytest

import lcopt
from lcopt import progress
from tests.instances import unit_radio

DEMAND = {"demand": lcopt.rules.min_rate(1.0)}


def test_the_time_passes_while_the_solver_runs(monkeypatch, capsys):
    seconds, solve, ticked = itertools.count(60), cp.Problem.solve, threading.Event()

    class Clock:
        def monotonic():
            if threading.current_thread() is not threading.main_thread():
                ticked.set()
            return began + next(seconds)

    def slow(*arguments, **keywords):
        assert ticked.wait(60)
        return solve(*arguments, **keywords)

    began = progress.time.monotonic()
    monkeypatch.setattr(progress, "time", Clock)
    monkeypatch.setattr(cp.Problem, "solve", slow)
    lcopt.solve(unit_radio(), [9.0, 0.0], "cvxpy", progress=True)
    output = capsys.readouterr()
    assert len(set(re.findall(r"cvxpy attempt 1: CLARABEL \[(\d\d:\d\d)\]", output.err))) > 1
    assert (output.out, output.err.split("\r")[-2].strip()) == ("", "")


def test_a_size_shows_its_bracket_closing(capsys):
    lcopt.size(unit_radio(), [9.0, 0.0, 0.0], "capacity", constraints=DEMAND, progress=True)
    shown = re.findall(r"least capacity: (\S+) J to (\S+) J", capsys.readouterr().err)
    lows, highs = ([float(x) for x in ends] for ends in zip(*shown, strict=True))
    assert (lows, highs) == (sorted(lows), sorted(highs, reverse=True))
    assert lows[-1] <= 2 <= highs[-1] <= lows[-1] + 1e-3


@pytest.mark.parametrize(
    ("wanted", "terminal", "wait", "shown"),
    [
        (None, True, 0, True),
        (None, True, 1e9, False),
        (None, False, 0, False),
        (False, True, 0, False),
    ],
)
def test_by_default_only_long_work_on_a_terminal_is_shown(
    monkeypatch, capsys, wanted, terminal, wait, shown
):
    monkeypatch.setattr(progress, "LONG", wait)
    monkeypatch.setattr(progress, "on_terminal", lambda: terminal)
    lcopt.trade_off(unit_radio(), [9.0, 0.0], [1.0], constraints=DEMAND, progress=wanted)
    assert bool(capsys.readouterr().err) == shown

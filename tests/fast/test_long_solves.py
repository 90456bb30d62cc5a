"""Time limits, Ctrl-C, progress and memory."""

import signal

import numpy as np
import pytest

import lcopt
from lcopt.methods.fast import stages, watch
from tests.instances import paper_link

LINK = paper_link(battery=lcopt.Battery(0.002, losses=lcopt.Resistive(5.0, 1.5)))
HARVEST = np.random.default_rng(0).exponential(0.02, 2000)


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    """A job in the background starts with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def at_look(monkeypatch, stage, look, action):
    """Run `action` at the given look at the clock in a stage."""
    proceed, looks = watch.Watch.proceed, []

    def counted(self, name, done):
        looks.append(name)
        if name == stage and looks.count(stage) == look:
            action(self)
        return proceed(self, name, done)

    monkeypatch.setattr(stages, "_SLICE", 1000)
    monkeypatch.setattr(watch.Watch, "proceed", counted)


def assert_honest(solution, optimum):
    report = lcopt.verify(LINK, HARVEST, solution.schedule, solution.prices)
    assert report.feasible
    assert not solution.certified
    assert optimum / 2 < solution.bits <= optimum <= solution.upper_bound
    assert report.gap == pytest.approx(solution.gap)


def test_no_time_at_all_still_gives_a_feasible_schedule():
    optimum = lcopt.solve(LINK, HARVEST, "fast").bits
    with pytest.warns(lcopt.UncertifiedWarning, match="time limit"):
        solution = lcopt.solve(LINK, HARVEST, "fast", time_limit=0)
    assert_honest(solution, optimum)


@pytest.mark.parametrize(
    ("stage", "look"), [("pricing energy", 2), ("pricing energy", 6), ("ordering phases", 3)]
)
def test_ctrl_c_in_a_long_solve_keeps_the_work_and_tries_nothing_else(monkeypatch, stage, look):
    optimum = lcopt.solve(LINK, HARVEST, "fast").bits
    monkeypatch.setattr(watch, "LONG", 0.0)
    at_look(monkeypatch, stage, look, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.warns(lcopt.UncertifiedWarning, match="Ctrl-C"):
        solution = lcopt.solve(LINK, HARVEST)
    assert_honest(solution, optimum)
    assert solution.attempts[-1].status == "interrupted"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("long", "progress"), [(1e9, None), (0.0, False)])
def test_ctrl_c_raises_in_a_short_or_quiet_solve(monkeypatch, long, progress):
    monkeypatch.setattr(watch, "LONG", long)
    at_look(monkeypatch, "pricing energy", 1, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        lcopt.solve(LINK, HARVEST, "fast", progress=progress)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_progress_shows_on_a_terminal(monkeypatch, capsys, progress, terminal, shown):
    monkeypatch.setattr(watch, "LONG", 0.0)
    monkeypatch.setattr(watch, "on_terminal", lambda: terminal)
    lcopt.solve(LINK, HARVEST, "fast", progress=progress)
    output = capsys.readouterr()
    assert ("pricing energy" in output.err, output.out) == (shown, "")


def test_an_instance_too_large_for_the_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(watch, "available", lambda: 2_000_000_000)
    link = paper_link(channel=lcopt.Channel.rayleigh(1000, edge="upper"), strategy="ltm")
    with pytest.raises(lcopt.UnsupportedError, match=r"about 80\.3 GB of memory, but 2 GB is free"):
        lcopt.solve(link, np.ones(1_000_000), "fast")

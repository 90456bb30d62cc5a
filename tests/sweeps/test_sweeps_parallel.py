"""A part of benchmarks/sweep.py, and what only real processes can show."""

import os
import socket
import subprocess
import sys
import threading

import psutil
import pytest

import lcopt
from benchmarks import sweep as ways
from lcopt.sweeps import workers as sweeps_workers
from tests.instances import paper_link

POINTS = 40
PLAIN = lcopt.Link(lcopt.Channel([1.0], [1.0]))


@pytest.fixture(scope="module")
def serial():
    return ways.run(POINTS, workers=1)


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    with ways.loopback_cluster() as client:
        yield client


def test_a_killed_worker_changes_nothing(serial, tmp_path):
    assert serial.certified.all()
    assert ways.with_worker_killed(POINTS, tmp_path / "s").equals(serial)


def test_a_killed_run_resumes_to_the_same_table(serial, tmp_path):
    assert ways.killed_and_resumed(POINTS, tmp_path / "s").equals(serial)


def test_cvxpy_gives_the_same_table_in_a_worker():
    one, two = (ways.run(20, methods="cvxpy", seeds=1, frames=5, workers=n) for n in (1, 2))
    assert one.certified.all()
    assert one.equals(two)


def test_a_plain_script_needs_no_main_guard_and_may_print(tmp_path):
    (tmp_path / "study.py").write_text(
        "import lcopt\n"
        "print('started')\n"
        "def mine(link, law):\n"
        "    print('building')\n"
        "    return lcopt.policies.Greedy(link)\n"
        "link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(0.1))\n"
        "law = lcopt.HarvestDistribution([0, 0.1])\n"
        "policies = {'mine': mine, 'optimal': 'optimal'}\n"
        "one, two = (lcopt.sweep(link, law, policies=policies, seeds=9, frames=4, workers=n)\n"
        "            for n in (1, 2))\n"
        "assert one.equals(two) and one.error.isna().all()\n"
    )
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("started") == 1


def deadly(**how):
    """Sweep three points, of which the second ends any worker that takes it."""

    def build(link, _):
        if link.battery.capacity == 2:
            os._exit(7)
        return lambda seen: lcopt.policies.Greedy(link)(seen)

    with pytest.warns(UserWarning, match="1 of 3 points failed"):
        table = lcopt.sweep(
            PLAIN, [0.001], {"capacity": [1, 2, 3]}, methods=[], policies={"p": build}, **how
        )
    assert "died on this point" in table.error[1]
    assert list(table.bits[[0, 2]]) == pytest.approx([1e6, 1e6])


def test_a_point_that_kills_its_workers_fails_alone():
    deadly(workers=2)
    assert not ways.workers_of(psutil.Process())


def test_workers_that_cannot_start_are_reported(monkeypatch):
    monkeypatch.setattr(sweeps_workers, "_prepare", lambda *_: os._exit(5))
    with pytest.raises(lcopt.LcoptError, match="die as they start"):
        lcopt.sweep(PLAIN, [0.001], {"capacity": [1, 2]}, methods="cvxpy", workers=2)


def test_what_cannot_be_sent_to_a_worker_is_refused():
    lock = threading.Lock()
    with pytest.raises(lcopt.InputError, match="workers=1"):
        lcopt.sweep(PLAIN, [0.001], {"capacity": [1, 2]}, objective=lambda v: lock, workers=2)


def test_dask_gives_the_same_table_by_address_and_with_a_worker_killed(serial, client, tmp_path):
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = {c.laddr.ip for p in ours for c in p.net_connections() if c.status == "LISTEN"}
    assert listening == {"127.0.0.1"}
    assert ways.with_worker_killed(POINTS, tmp_path / "s", client).equals(serial)
    assert ways.run(20, client=client.scheduler.address).equals(serial[:20])


def test_on_dask_a_point_that_kills_its_workers_fails_alone(client):
    deadly(client=client)
    client.wait_for_workers(2, timeout=60)


def test_a_cluster_with_no_worker_left_ends_the_sweep(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(sweeps_workers, "_EMPTY_SECONDS", 1.0)
    with ways.loopback_cluster(1) as client:
        for nanny in client.cluster.workers.values():
            nanny.process.on_exit = None  # As where nothing restarts a worker.
        with pytest.raises(lcopt.LcoptError, match="no worker left"):
            lcopt.sweep(
                PLAIN, [0.1], methods=[], policies={"p": lambda *_: os._exit(7)}, client=client
            )


def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(sweeps_workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(lcopt.InputError, match="No Dask scheduler"):
            lcopt.sweep(paper_link(), [0.1], client=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_without_dask_the_message_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(lcopt.InputError, match=r'pip install "dask\[distributed\]"'):
        lcopt.sweep(paper_link(), [0.1], client=object())


def test_a_scripts_own_model_and_rule_resume_in_another_process(tmp_path):
    script = (
        "import numpy as np, lcopt\n"
        "class Mine(lcopt.Losses):\n"
        "    def __init__(self, bend): self.bend = bend\n"
        "    def stored(self, x): return x - self.bend * x**2\n"
        "    def best_charge(self, price): return np.maximum(1 - price, 0) / (2 * self.bend)\n"
        "    delivered, best_discharge = stored, best_charge\n"
        "link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(losses=Mine(2.0)))\n"
        "rules = {'keep': lambda v: v.level[-1] >= 0.001 * ('a' in {'a', 'b', 'c'})}\n"
        "vary = {'capacity': [0.01, 1]}\n"
        "table = lcopt.sweep(link, [0.1, 0], vary, constraints=rules, store='s', workers=2)\n"
        "assert table.certified.all(), table.error\n"
    )

    def errors(text):
        command = [sys.executable, "-c", text]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    assert errors(script) == errors("# moved down\n" + script) == ""
    assert ways.stored(tmp_path / "s") == 2
    assert "another sweep" in errors(script.replace("x**2", "x * x"))

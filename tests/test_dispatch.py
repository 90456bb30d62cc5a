"""Which method runs, and what happens when it fails."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

import lcopt
from lcopt.compiler import cache
from lcopt.methods.closed_form import method as closed_form
from lcopt.methods.fast import method as fast
from tests.instances import paper_link


class OwnLosses(lcopt.Losses):
    """A constant efficiency of 0.9 each way, as a user would write it."""

    def stored(self, charge):
        return 0.9 * charge

    def best_charge(self, price):
        return np.where(price < 0.9, math.inf, 0.0)

    delivered, best_discharge = stored, best_charge


def harvest_of(frames):
    return np.resize([0.1, 0.0, 0.05], frames)


@pytest.mark.parametrize(
    ("link", "frames", "warm", "expected"),
    [
        (paper_link(), 2, True, "closed-form"),
        (paper_link(), 50, True, "fast"),
        (paper_link(), 50, False, "cvxpy"),
        (paper_link(), 8_760, False, "fast"),
        (paper_link(battery=lcopt.Battery()), 50, False, "closed-form"),
        (paper_link(battery=lcopt.Battery()), 50_000, True, "fast"),
    ],
)
def test_auto_takes_the_quickest_exact_method(monkeypatch, link, frames, warm, expected):
    fast.warm_up()
    monkeypatch.setattr(cache, "is_warm", lambda kind=None: warm or kind is not None)
    solution = lcopt.solve(link, harvest_of(frames))
    assert (solution.method, solution.certified) == (expected, True)


def test_a_small_job_on_a_new_machine_imports_no_compiler(tmp_path):
    code = (
        "import sys, lcopt; from tests.instances import paper_link;"
        "assert lcopt.solve(paper_link(), [0.1, 0, 0.05]).certified;"
        "assert 'numba' not in sys.modules"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


def test_auto_goes_on_when_a_proof_fails(monkeypatch):
    fast.warm_up()
    honest = fast.solve
    monkeypatch.setattr(fast, "solve", lambda *a: honest(*a)._replace(bound=None))
    solution = lcopt.solve(paper_link(), harvest_of(5))
    assert (solution.method, solution.certified) == ("cvxpy", True)
    assert solution.attempts[0].name.startswith("fast")
    with pytest.warns(lcopt.UncertifiedWarning, match=r"gap of inf"):
        assert lcopt.solve(paper_link(), harvest_of(5), "fast").method == "fast"


def test_auto_goes_on_when_a_method_fails(monkeypatch):
    def fail(*_):
        raise lcopt.SolverError("no luck")

    monkeypatch.setattr(closed_form, "solve", fail)
    solution = lcopt.solve(paper_link(), harvest_of(2))
    assert solution.certified
    assert (solution.attempts[0].name, solution.attempts[0].status) == ("closed-form", "no luck")


def test_a_users_loss_model_falls_back_to_cvxpy_and_says_so():
    own = paper_link(battery=lcopt.Battery(0.03, losses=OwnLosses()))
    shipped = paper_link(battery=lcopt.Battery(0.03, losses=lcopt.ConstantEfficiency(0.9, 0.9)))
    with pytest.warns(UserWarning, match="not compiled for the loss model OwnLosses"):
        solution = lcopt.solve(own, harvest_of(5), "fast")
    assert solution.method == "cvxpy"
    assert solution.bits == pytest.approx(lcopt.solve(shipped, harvest_of(5), "fast").bits)


@pytest.mark.parametrize("method", ["fast", "closed-form"])
@pytest.mark.parametrize(
    ("option", "named"),
    [
        ({"constraints": {"low": lambda v: v.level[1] <= 1e-4}}, "the rule 'low'"),
        ({"objective": lambda v: v.level[-1]}, "(another|this) objective"),
        ({"solver": "ECOS"}, "solver='ECOS'"),
    ],
)
def test_what_only_cvxpy_can_honour_is_refused_by_name(method, option, named):
    with pytest.raises(lcopt.UnsupportedError, match=f"{method} method cannot honour {named}"):
        lcopt.solve(paper_link(), harvest_of(2), method, **option)
    assert lcopt.solve(paper_link(), harvest_of(2), **option).method == "cvxpy"


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ({"constraints": {"keep": lcopt.rules.reserve(0.001)}}, "the rule 'keep'"),
        ({"objective": lcopt.objectives.max_min_fairness()}, "the objective max_min_fairness"),
        ({"free_start": True}, "free_start"),
    ],
)
def test_what_the_fast_method_takes_the_closed_form_refuses_by_name(option, named):
    fast.warm_up()
    with pytest.raises(lcopt.UnsupportedError, match=f"cannot honour {named}.*'fast'"):
        lcopt.solve(paper_link(), harvest_of(2), "closed-form", **option)
    assert lcopt.solve(paper_link(), harvest_of(2), **option).method == "fast"

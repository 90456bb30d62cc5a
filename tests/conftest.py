"""A check that every test makes without asking."""

import functools

import pytest

import lcopt


@pytest.fixture(autouse=True)
def _certified_objectives_lie_by_their_bounds(monkeypatch):
    """Whatever a test solves, a certified objective is within the tolerance of its bound."""
    build = lcopt.Solution.__init__

    @functools.wraps(build)
    def checked(self, **fields):
        build(self, **fields)
        ruled = self.constraints or self.objective_function or self.free_start
        if ruled and self.certified and "The optimum is 0" not in (self.reason or ""):
            distance = abs(self.upper_bound - self.objective)
            assert distance <= self.tolerance * abs(self.upper_bound), self

    monkeypatch.setattr(lcopt.Solution, "__init__", checked)

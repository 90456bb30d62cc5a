"""A check that every test makes without asking."""

import functools
import weakref

import pytest

import lcopt

#: A gap under this is the noise of double precision.
_NOISE = 1e-12


@pytest.fixture(autouse=True)
def checked_solutions(monkeypatch):
    """Whatever a test solves, a certified objective is within the tolerance of its bound.

    The check runs as a `Solution` is built. The fixture's value is the set of those that passed.
    """
    build, passed = lcopt.Solution.__init__, weakref.WeakSet()

    @functools.wraps(build)
    def checked(self, **fields):
        build(self, **fields)
        if self.certified and "The optimum is 0" not in (self.reason or ""):
            distance = abs(self.upper_bound - self.objective)
            assert distance <= (self.tolerance + _NOISE) * abs(self.upper_bound), self
        passed.add(self)

    monkeypatch.setattr(lcopt.Solution, "__init__", checked)
    return passed

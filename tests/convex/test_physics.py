"""Loss models and rate functions, shipped and a user's own, against formulas."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lcopt
from tests.convex.own_models import Capped, CappedInCvxpy, Parabola, Saturating, SaturatingInCvxpy
from tests.instances import random_instance


def one_state(unit, **fields):
    channel = lcopt.Channel([1.0], [1.0])
    return lcopt.Link(channel, bandwidth=1.0, noise_density=unit, **fields)


def knee(x):
    return 4 * math.log1p(x / 4)


@pytest.mark.parametrize("unit", [1e-6, 1.0])
@pytest.mark.parametrize(
    ("make", "stored", "delivered"),
    [
        (lambda u: lcopt.ConstantEfficiency(0.9, 0.7), lambda x: 0.9 * x, lambda x: 0.7 * x),
        (
            lambda u: lcopt.AsymmetricResistive(0.02 / u, 0.1 / u, 1.0),
            lambda x: x - 0.02 * x**2,
            lambda x: x - 0.1 * x**2,
        ),
        (
            lambda u: lcopt.PiecewiseLinear(
                [(u, u), (9 * u, 5 * u)], [(u, 0.9 * u), (3 * u, 2 * u)]
            ),
            lambda x: np.interp(x, [0, 1, 9], [0, 1, 5]),
            lambda x: np.interp(x, [0, 1, 3], [0, 0.9, 2]),
        ),
        (lambda u: Saturating(4 * u), knee, knee),
        (lambda u: SaturatingInCvxpy(4 * u), knee, knee),
    ],
)
@pytest.mark.parametrize("kept", [None, 0.5])
def test_losses_against_a_search_over_what_is_carried(unit, make, stored, delivered, kept):
    def loss(charge):
        left = max(stored(charge) - (kept or 0), 0)
        return -math.log2(1 + 8 - charge) - math.log2(1 + delivered(left))

    best = minimize_scalar(loss, bounds=(1, 6), options={"xatol": 1e-12})
    link = one_state(unit, battery=lcopt.Battery(losses=make(unit)))
    constraints = {"keep": lcopt.rules.final_reserve(kept * unit)} if kept else {}
    solution = lcopt.solve(link, [8 * unit, 0], "cvxpy", constraints=constraints)
    assert solution.certified
    assert solution.bits == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0])
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (lcopt.SnrGap(10.0), math.log2(1.1) + 2 * math.log2(1.7)),
        (Capped(2.0), 1 + 2 + 2),
        (CappedInCvxpy(2.0), 1 + 2 + 2),
    ],
)
def test_rate_functions(unit, code, expected):
    link = one_state(unit, strategy="ltm", rate_function=code)
    harvest = unit * np.array([1.0, 14.0, 0.0])
    assert lcopt.solve(link, harvest, "cvxpy").bits == pytest.approx(expected, rel=1e-6)
    ruled = lcopt.solve(link, harvest, "cvxpy", constraints={"data": lambda v: v.frame_bits <= 0.1})
    assert ruled.bits == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_own_losses_agree_with_the_shipped_ones(seed):
    link, harvest = random_instance(seed, 6)
    bend = 0.2 / max(harvest.mean(), 1e-6)

    def bits(losses):
        battery = dataclasses.replace(link.battery, losses=losses)
        return lcopt.solve(dataclasses.replace(link, battery=battery), harvest, "cvxpy").bits

    assert bits(Parabola(bend)) == pytest.approx(bits(lcopt.Resistive(bend, 1.0)), rel=2e-6)


def broken(base, **methods):
    return type("Mine", (base,), methods)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"stored": lambda self, x: 1.01 * x}, "stored creates energy"),
        ({"delivered": lambda self, x: np.sqrt(x)}, "delivered creates energy"),
        ({"stored": lambda self, x: x**2 / (1 + x)}, "stored is not concave"),
        ({"stored": lambda self, x: x - 1e-3}, "stored is -0.001 at 0"),
        ({"stored": lambda self, x: 0 * x}, "stored never rises"),
        ({"stored": lambda self, x: min(x, 1)}, "stored raised ValueError"),
        ({"stored": lambda self, x: 0.0}, "stored must return a numpy array"),
        ({"best_charge": lambda self, p: 1 / p - 1}, "best_charge is negative"),
        ({"best_charge": lambda self, p: 1.01 * np.fmax(1 / p - 1, 0)}, "best_charge gives"),
        ({"best_discharge": lambda self, p: np.full(p.shape, np.inf)}, "best_discharge gives"),
    ],
)
def test_bad_losses_are_refused_by_name(methods, message):
    with pytest.raises(lcopt.InputError, match=f"Mine.{message}"):
        lcopt.Battery(losses=broken(Saturating, **methods)(1.0))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"efficiency": lambda self, x: np.floor(np.log2(1 + x))}, "efficiency is not concave"),
        ({"efficiency": lambda self, x: x * np.exp(-x)}, "efficiency falls"),
        ({"best_snr": lambda self, p: np.clip(1 / p - 1, 0, 3)}, "best_snr gives"),
    ],
)
def test_bad_rate_functions_are_refused_by_name(methods, message):
    with pytest.raises(lcopt.InputError, match=f"Mine.{message}"):
        one_state(1.0, strategy="ltm", rate_function=broken(Capped, **methods)(2.0))


@pytest.mark.parametrize(
    ("perspective", "message"),
    [
        (lambda self, t, c, d: (c, d), "disagrees with stored"),
        (lambda self, t, c, d: (cp.square(c), d), "must return 2 concave"),
        (lambda self, t, c, d: np.log(t), "raised"),
    ],
)
def test_a_bad_perspective_is_refused_by_name(perspective, message):
    battery = lcopt.Battery(losses=broken(Saturating, perspective=perspective)(1.0))
    with pytest.raises(lcopt.InputError, match=f"Mine.perspective {message}"):
        lcopt.solve(one_state(1.0, battery=battery), [1.0, 0.0], "cvxpy")

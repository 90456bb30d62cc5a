"""The closed form for any number of frames without losses."""

import math
from dataclasses import replace

import numpy as np
import pytest

import lcopt
from lcopt.kernels.instance import Instance
from lcopt.methods.closed_form.method import refusal
from lcopt.methods.closed_form.taut_string import taut_string
from tests.instances import REFERENCES, paper_link, random_instance


def lossless(seed, most_frames):
    link, harvest = random_instance(seed, most_frames)
    return replace(link, battery=replace(link.battery, losses=lcopt.Lossless())), harvest


@pytest.mark.parametrize(
    ("capacity", "corners"),
    [
        (math.inf, [(0, 0), (3, 6), (4, 12)]),
        (1.0, [(0, 0), (1, 5), (3, 6), (4, 12)]),
        (4.0, [(0, 0), (3, 6), (4, 12)]),
    ],
)
def test_corners(capacity, corners):
    assert taut_string(np.array([6.0, 6.0, 6.0, 12.0]), capacity) == corners


def test_it_is_proven_wherever_it_is_claimed_and_never_unproven_elsewhere():
    seen = {"claimed": 0, "lucky": 0, "refused": 0}
    for seed in range(600):
        link, harvest = lossless(seed, 60)
        doubt = refusal(Instance.of(link, harvest))
        try:
            gap = lcopt.solve(link, harvest, "closed-form").gap
        except lcopt.UnsupportedError:
            assert doubt, seed
            seen["refused"] += 1
            continue
        assert gap <= (1e-6 if doubt else 1e-10), seed
        seen["lucky" if doubt else "claimed"] += 1
    assert min(seen.values()) >= 20, seen


def test_reference_optima_are_reached():
    cases = [
        case
        for case in REFERENCES.values()
        if len(case.harvest) > 2 and refusal(Instance.of(case.link, case.harvest)) is None
    ]
    assert len(cases) >= 5
    for case in cases:
        bits = lcopt.solve(case.link, case.harvest, "closed-form").bits
        assert case.lower * (1 - 1e-9) <= bits <= case.upper * (1 + 1e-9), case.name


@pytest.mark.parametrize("capacity", [0.0, 1e-25, 0.03, 1e12, math.inf])
@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
def test_a_long_horizon_is_proven_at_any_capacity(strategy, capacity):
    link = paper_link(battery=lcopt.Battery(capacity), strategy=strategy, timing="interleaved")
    harvest = np.random.default_rng(0).choice([0.0, 0.05, 0.1], 5_000)
    assert lcopt.solve(link, harvest, "closed-form").gap <= 1e-9


def test_losses_over_three_frames_are_refused_with_a_remedy():
    with pytest.raises(lcopt.UnsupportedError, match=r"at most 2 frames.*method='fast'"):
        lcopt.solve(paper_link(), [0.1, 0.0, 0.05], "closed-form")


def test_a_battery_that_fills_inside_a_frame_is_refused():
    with pytest.raises(lcopt.UnsupportedError, match=r"fill up.*method='fast'"):
        lcopt.solve(paper_link(battery=lcopt.Battery(0.001)), [0.01] * 3, "closed-form")

"""The closed-form method proves every real node that it claims, and names what it refuses."""

import dataclasses

import numpy as np
import pytest

import lcopt
from lcopt.kernels.instance import Instance
from lcopt.methods.closed_form.method import refusal
from tests.instances import NODES, random_node

LINK = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(5.0, 2.0), timing="interleaved")


def lossless(link):
    battery = lcopt.Battery(link.battery.capacity, link.battery.initial)
    return dataclasses.replace(link, battery=battery, path_gain=float(np.max(link.path_gain)))


@pytest.mark.parametrize("short", [True, False])
def test_what_it_claims_is_proven_and_agrees_with_the_fast_method(short):
    claimed = 0
    for seed in range(300):
        link, harvest = random_node(seed, 2 if short else 40)
        link = link if short else lossless(link)
        if refusal(Instance.of(link, harvest)) is None:
            claimed += 1
            solution = lcopt.solve(link, harvest, "closed-form")
            assert solution.gap < 1e-8, seed
            assert solution.bits == pytest.approx(lcopt.solve(link, harvest, "fast").bits, rel=1e-6)
    assert claimed > 100


def test_the_reference_nodes_that_it_claims():
    free = [case for case in NODES.values() if not case.constraints and case.bits is not None]
    claimed = [case for case in free if not refusal(Instance.of(case.link, case.harvest))]
    assert "yang-ulukus" in [case.name for case in claimed]
    for case in claimed:
        assert lcopt.solve(case.link, case.harvest, "closed-form").bits == pytest.approx(case.bits)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("path_gain", {"path_gain": [1.0, 0.5, 1.0]}),
        ("sleep_power", {"sleep_power": 0.1}),
        ("leakage", {"battery": lcopt.Battery(5.0, leakage=0.01)}),
    ],
)
def test_the_rest_is_refused_by_name(name, changes):
    with pytest.raises(lcopt.UnsupportedError, match=f"{name}.*method='fast'"):
        lcopt.solve(dataclasses.replace(LINK, **changes), [1.0, 0.0, 2.0], "closed-form")

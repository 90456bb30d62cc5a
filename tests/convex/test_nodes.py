"""The cvxpy method on real nodes: changing gains, packets, loads and leakage."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from lcopt.methods.convex import rule_search, scale
from tests.convex.own_models import Parabola
from tests.convex.random_rules import sending_instance
from tests.instances import NODES, paper_link, random_node


@pytest.mark.parametrize("node", list(NODES.values())[::4], ids=lambda node: node.name)
def test_reference_nodes(node):
    if node.bits is None:
        with pytest.raises(lcopt.InfeasibleError) as caught:
            lcopt.solve(node.link, node.harvest, "cvxpy", constraints=node.constraints)
        assert caught.value.frame == node.fails_in_frame
        return
    solution = lcopt.solve(node.link, node.harvest, "cvxpy", constraints=node.constraints)
    assert solution.certified
    assert solution.bits == pytest.approx(node.bits, rel=1e-6)


@pytest.mark.parametrize("seed", range(1, 20, 2))
def test_seeded_rules_on_nodes_are_certified(seed):
    link, harvest, options = sending_instance(seed, 8, real_node=True)
    assert lcopt.solve(link, harvest, "cvxpy", **options).certified


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_own_losses_on_a_node_agree_with_the_shipped_ones(seed):
    link, harvest = random_node(seed, 5, sleep_power=0.0)

    def bits(losses):
        battery = dataclasses.replace(link.battery, losses=losses)
        return lcopt.solve(dataclasses.replace(link, battery=battery), harvest, "cvxpy").bits

    assert bits(Parabola(3.0)) == pytest.approx(bits(lcopt.Resistive(3.0, 1.0)), rel=2e-6)


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
def test_the_view_of_a_node(timing):
    """The first packet overflows, half of the level leaks in each second, and the load is 0.5 W."""
    battery = lcopt.Battery(capacity=4.0, leakage=math.log(2))
    link = lcopt.Link(
        lcopt.Channel([1.0], [1.0]),
        battery,
        timing=timing,
        bandwidth=1.0,
        noise_density=1.0,
        frame_length=[2.0, 1.0],
        path_gain=[0.0, 3.0],
        sleep_power=0.5,
        amplifier_efficiency=0.5,
    )
    model = lcopt.formulate(link, lcopt.Packets([9.0, 1.0]))
    solution, v = model.solve(), model.view
    assert solution.bits == pytest.approx(2, rel=1e-6)
    assert v.level.value == pytest.approx([0, 3, 0], abs=1e-5)
    assert cp.sum(v.drawn, axis=1).value == pytest.approx([1, 2.5], rel=1e-5)
    assert v.radiated_energy.value == pytest.approx([0, 1], abs=1e-5)
    assert (list(v.frame_length), list(v.packets)) == ([2, 1], [9, 1])


@pytest.mark.parametrize("timing", ["sequential", "interleaved"])
def test_the_prices_call_in_layers_that_ltm_left_out(monkeypatch, timing):
    link, harvest = paper_link(strategy="ltm", timing=timing), np.linspace(0.1, 0.01, 6)
    options = {"constraints": {"bursts": lambda v: v.on_time <= 0.01}}
    whole = lcopt.solve(link, harvest, "cvxpy", **options)
    monkeypatch.setattr(scale, "_FEW", 0)
    monkeypatch.setattr(rule_search, "first_layers", lambda *_: np.eye(10, dtype=bool)[[9] * 6])
    grown = lcopt.solve(link, harvest, "cvxpy", **options)
    assert grown.certified
    assert len(grown.attempts) > 1
    assert grown.bits == pytest.approx(whole.bits, rel=2e-6)


def test_attempts_are_shown_when_asked_for(capsys):
    lcopt.solve(paper_link(), [0.1], "cvxpy")
    assert capsys.readouterr().err == ""
    lcopt.solve(paper_link(), [0.1], "cvxpy", progress=True)
    assert "cvxpy attempt 1: CLARABEL" in capsys.readouterr().err

import math

import numpy as np
import pint
import pytest

import lcopt
from lcopt import Battery, Channel, Link, solve

ONE = Channel([1.0], [1.0])
LINK = Link(ONE)
ROW = np.ones((1, 2))

CASES = [
    (lambda: Channel([1, 2], [0.5, 0.4]), "probabilities sum to 0.9"),
    (lambda: Channel([1, 2], [1.0]), "probabilities has 1 entries but gains has 2"),
    (lambda: Channel([1, 2], [1.5, -0.5]), r"probabilities\[1\] is -0.5"),
    (lambda: Channel([-80, -70], [0.5, 0.5]), r"gains\[0\] is -80"),
    (lambda: Channel([1, math.inf], [0.5, 0.5]), r"gains\[1\] is inf"),
    (lambda: Channel([], []), "gains is empty"),
    (lambda: Channel([1j], [1]), "gains is not an array of plain numbers"),
    (lambda: Channel.gamma(0, 10), "shape is 0"),
    (lambda: Channel.gamma(1, 2.5), "states is 2.5"),
    (lambda: Channel.gamma(1, 10**12), "states is 1,000,000,000,000"),
    (lambda: Channel.rayleigh(4, edge="uper"), "Did you mean 'upper'"),
    (lambda: Channel.nakagami(0.2, 4), "m is 0.2"),
    (lambda: ONE.with_path_loss(-120), "path_loss is -120 dB"),
    (lambda: Battery(capacity=1, initial=2), "initial is 2 J, above the capacity of 1 J"),
    (lambda: Battery(capacity=math.nan), "capacity is nan"),
    (lambda: Battery(capacity="2 kJ"), "capacity is '2 kJ'; give a plain number in J"),
    (lambda: Battery(initial=math.inf), "initial is inf"),
    (lambda: Battery(losses=lcopt.Resistive), "not the class Resistive"),
    (lambda: lcopt.Resistive(-1, 1.5), "resistance is -1 ohm"),
    (lambda: lcopt.Resistive(1, 0), "voltage is 0 V"),
    (lambda: Link([1.0]), "channel must be an lcopt.Channel"),
    (lambda: Link(ONE, strategy="LSC"), "Did you mean 'lsc'"),
    (lambda: Link(ONE, timing="interleave"), "Did you mean 'interleaved'"),
    (lambda: Link(ONE, circuit_power=-1), "circuit_power is -1 W"),
    (lambda: Link(ONE, frame_length=0), "frame_length is 0 s"),
    (lambda: Link(ONE, bandwidth=True), "bandwidth is True"),
    (lambda: Link(ONE, noise_density=-174), "noise_density is -174 W/Hz"),
    (lambda: solve(LINK, []), "harvest is empty"),
    (lambda: solve(LINK, [0.1, math.nan]), r"harvest\[1\] is nan"),
    (lambda: solve(LINK, [0.1, None]), r"harvest\[1\] is nan"),
    (lambda: solve(LINK, [0.1, -0.2]), r"harvest\[1\] is -0.2 W"),
    (lambda: solve(LINK, 0.1), "give a flat list"),
    (lambda: solve(LINK, [[0.1, 0.2]]), "give a flat list"),
    (lambda: solve(LINK, ["0.1"]), "harvest is not an array of plain numbers"),
    (lambda: solve(LINK, pint.Quantity(np.ones(2), "mW")), "harvest carries a unit"),
    (lambda: solve(LINK, np.ma.masked_less([1.0, -1.0], 0)), "harvest has masked entries"),
    (lambda: solve([0.1], LINK), "link must be an lcopt.Link"),
    (lambda: solve(LINK, [1], "closed_form"), "Did you mean 'closed-form'"),
    (lambda: solve(LINK, [1], tolerance=0), "tolerance is 0"),
    (lambda: solve(LINK, [1], time_limit=-1), "time_limit is -1 s"),
    (lambda: solve(LINK, [1], free_start="no"), "free_start is 'no'"),
    (lambda: solve(LINK, [1], constraints=[len]), "constraints is a list"),
    (lambda: lcopt.Schedule(ROW, ROW, np.ones((1, 3)), ROW), r"discharge has shape \(1, 3\)"),
    (lambda: lcopt.Schedule(ROW * math.nan, ROW, ROW, ROW), r"duration\[0, 0\] is nan"),
    (lambda: lcopt.verify(LINK, [1], lcopt.Schedule(ROW, ROW, ROW, ROW)), "layer_power has shape"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input_names_the_field_and_the_value(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert isinstance(caught.value, lcopt.InputError)


@pytest.mark.parametrize("method", ["auto", "cvxpy", "closed-form", "fast"])
@pytest.mark.parametrize("strategy", ["lsc", "ltm"])
@pytest.mark.parametrize(
    ("fields", "harvest", "reason"),
    [
        ({}, [0, 0], "no energy"),
        ({"channel": Channel([0], [1])}, [1], "always in outage"),
        ({"channel": Channel([0, 1], [1, 0])}, [1], "always in outage"),
        ({"battery": Battery(0), "circuit_power": 2}, [1, 2], "holds nothing"),
        (
            {"battery": Battery(initial=9, losses=lcopt.Resistive(1, 2)), "circuit_power": 2},
            [1],
            "delivers at most 1 W",
        ),
    ],
)
def test_a_link_that_can_send_nothing_gets_no_bits_and_the_reason(
    fields, harvest, reason, strategy, method
):
    link = Link(**{"channel": ONE, "strategy": strategy, **fields})
    solution = solve(link, harvest, method)
    assert (solution.bits, solution.gap, solution.certified) == (0, 0, True)
    assert reason in solution.reason
    assert lcopt.verify(link, harvest, solution.schedule).feasible

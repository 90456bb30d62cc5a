"""The printed algorithms refuse by name what the paper does not model."""

import pytest

import lcopt
from lcopt import paper

CHANNEL = lcopt.Channel([1.0], [1.0])
FIELDS = {
    "path_gain": {"path_gain": 0.5},
    "sleep_power": {"sleep_power": 1e-6},
    "amplifier_efficiency": {"amplifier_efficiency": 0.5},
    "leakage": {"battery": lcopt.Battery(leakage=1e-3)},
    "frame_length": {"frame_length": [1.0, 2.0]},
}


@pytest.mark.parametrize("name", sorted({*paper.__all__} - {"active_layers", "layer_caps"}))
def test_each_algorithm_refuses_each_field(name):
    algorithm = getattr(paper, name)
    for field, given in FIELDS.items():
        with pytest.raises(lcopt.UnsupportedError, match=f"does not model .*{field}"):
            algorithm(lcopt.Link(CHANNEL, **given), [0.1, 0.1])
    with pytest.raises(lcopt.UnsupportedError, match="does not model Packets"):
        algorithm(lcopt.Link(CHANNEL), lcopt.Packets([0.1]))


def test_the_layer_caps_refuse_a_path_gain():
    with pytest.raises(lcopt.UnsupportedError, match="path_gain"):
        paper.layer_caps(lcopt.Link(CHANNEL, path_gain=0.5))

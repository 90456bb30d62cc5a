"""The bound behind every proof under rules: valid for any weights and prices, and tight."""

import numpy as np
import pytest

import lcopt
from lcopt.check.bound import upper_bound
from lcopt.check.physics import Physics
from lcopt.check.replay import Fields, replay
from lcopt.check.weighted_bound import weighted_bound
from lcopt.kernels.instance import Instance
from tests.instances import random_instance


def solved(seed):
    link, harvest = random_instance(seed, 6, any_losses=seed % 2 == 0)
    instance, solution = Instance.of(link, harvest), lcopt.solve(link, harvest, "cvxpy")
    played = replay(instance, solution.schedule)
    fields = played.fields._replace(level=played.origin + played.fields.level)
    prices = solution.prices[:, :1] if instance.interleaved else solution.prices
    return instance, solution, fields, prices


@pytest.mark.parametrize("seed", range(20))
def test_weights_on_expected_bits_give_the_plain_bound(seed):
    instance, solution, fields, prices = solved(seed)
    if not instance.silence:
        weights = Fields(*(np.zeros(field.shape) for field in fields))
        weights.sent_bits[:] = instance.link.channel.decode_probabilities
        bound = weighted_bound(Physics(instance), weights, prices)[0]
        assert bound == pytest.approx(upper_bound(Physics(instance), solution.prices)[0], rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_any_weights_and_prices_give_a_valid_bound(seed):
    """Near the optimal weights and prices the bound is nearly tight, so an error would show."""
    instance, solution, fields, prices = solved(seed)
    rng = np.random.default_rng(seed)
    for spread in np.geomspace(1e-4, 10, 8):
        sizes = [solution.bits / (abs(field).sum() or 1.0) for field in fields]
        weights = Fields(
            *(
                spread * size * rng.normal(size=x.shape)
                for size, x in zip(sizes, fields, strict=True)
            )
        )
        weights.sent_bits[:] += instance.link.channel.decode_probabilities
        moved = prices * rng.normal(1.0, spread, prices.shape)
        value = sum((w * x).sum() for w, x in zip(weights, fields, strict=True))
        assert weighted_bound(Physics(instance), weights, moved)[0] >= value - 1e-9 * abs(value)

"""The paper's numerical setting, on one seeded harvest."""

import numpy as np

from lcopt.offline import solve
from lcopt.results.solution import Solution
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import STRATEGIES, Link
from lcopt.system.losses import Resistive

DESCRIPTION = """\
50 frames of 1 s, each of which harvests 0, 50 or 100 mW. The circuit needs 10 mW, the battery
holds 30 mJ behind 5 ohm, and the channel is Rayleigh fading in 10 states, at their upper edges."""


def solve_demo() -> dict[str, Solution]:
    """Return the optimum of the setting in `DESCRIPTION`, by strategy."""
    channel = Channel.gamma(shape=1, states=10, edge="upper")
    battery = Battery(capacity=0.03, losses=Resistive(resistance=5.0, voltage=1.5))
    harvest = np.random.default_rng(0).choice([0.0, 0.05, 0.1], size=50)
    return {
        strategy: solve(Link(channel, battery, strategy, circuit_power=0.01), harvest)
        for strategy in STRATEGIES
    }

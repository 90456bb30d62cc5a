"""A policy's expected bits, by a recursion over battery levels and not by sampling.

The recursion carries the joint distribution of the level and the outlook from frame to frame. It
is exact until there are more distinct levels than allowed. From then on each level's probability
is split between its two neighbours on an even grid, in the shares that keep the mean.
"""

import numpy as np

from lcopt.online.bellman import most_rise, settled
from lcopt.online.clock import DAY
from lcopt.online.compliance import refuse_breaches
from lcopt.online.decisions import bits_of, opened, phase_levels
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Constraints
from lcopt.online.policy import Moment, Policy, batches, checked_policy, decide_all, decide_each
from lcopt.online.worth import neighbours
from lcopt.system import checks
from lcopt.system.harvest import edges_of
from lcopt.system.link import Link

_NO_PAST = "which a recursion over levels does not keep; use lcopt.monte_carlo"


def expected_bits(
    link: Link,
    policy: Policy,
    law: HarvestModel,
    frames: int,
    *,
    levels: int = 601,
    constraints: Constraints = None,
) -> float:
    """Return the bits that a policy delivers over `frames` frames, in expectation under `law`.

    Args:
        link: The radio.
        policy: One whose decision depends only on the frame, the harvest and the level.
        law: The harvest's statistics, which may differ from those the policy was built with.
        frames: K.
        levels: The most levels kept. Double it to measure the error of the grid.
        constraints: Rules that every decision must keep, as in `simulate`.

    Examples:
        >>> import lcopt
        >>> link, law = lcopt.Link(lcopt.Channel([1], [1])), lcopt.HarvestDistribution([0, 0.003])
        >>> round(lcopt.expected_bits(link, lcopt.policies.Greedy(link), law, frames=10))
        10000000
    """
    frames, levels = checks.count("frames", frames), checks.count("levels", levels, least=2)
    node, policy = settled(link, law, constraints, frames), checked_policy(policy)
    link, start, edges = node.link, law._clock[1], edges_of(node.link.frame_length, frames)
    together = batches(policy, link)
    grid, chances = np.array([link.battery.initial]), law._shares[:1].T  # (states, levels)
    total = 0.0
    for frame in range(frames):
        clock = None if start is None else float(start + edges[frame]) % DAY
        slot, moment = frame % law._slots, Moment(node, frame, clock, law._packets)
        now, (state, place) = node.at(frame), np.nonzero(chances)
        arrival, chance = law._powers[slot, state], chances[state, place]
        level = opened(now, grid[place], arrival if law._packets else 0.0)
        scale = max(most_rise(link, now, law), now.length * (now.load + now.circuit_power))
        if together:
            decisions = decide_all(policy, moment, arrival, level)
        else:
            decisions = decide_each(policy, moment, arrival, level, scale, _NO_PAST)
        after = phase_levels(link, level, decisions)
        refuse_breaches(node, np.full(level.size, frame), decisions, after, max(scale, level.max()))
        total += float(
            chance @ bits_of(link, now, decisions.duration[:, 1:], decisions.layer_power)
        )

        left = np.maximum(after[:, -1], 0.0)
        grid = np.unique(left)
        if grid.size > levels:
            grid = np.unique(np.linspace(grid[0], grid[-1], levels))
        below, above, share = neighbours(grid, left)
        outlook, reached = law._outlook(slot, arrival), np.zeros((law._onward.shape[1], grid.size))
        np.add.at(reached, (outlook, below), chance * (1 - share))
        np.add.at(reached, (outlook, above), chance * share)
        chances = law._onward[slot].T @ reached
    return total

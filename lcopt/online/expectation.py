"""A policy's expected bits, by a recursion over battery levels and not by sampling.

The recursion carries the joint distribution of the level and the outlook from frame to frame. It
is exact until there are more distinct levels than allowed. From then on each level's probability
is split between its two neighbours on an even grid, in the shares that keep the mean.
"""

from typing import Any, NoReturn

import numpy as np

from lcopt.errors import InputError
from lcopt.online.bellman import settled
from lcopt.online.frame import Decisions, bits_of, length_of, level_after
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.observation import Observation
from lcopt.online.simulator import Moment, Policy, batches, checked_policy, decide_all, decide_one
from lcopt.online.worth import neighbours
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link


class _NoPast:
    """Stands for `Observation.past` where many pasts lead to one level."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "This policy reads observation.past, which a recursion over levels does not keep; "
            "use lcopt.monte_carlo."
        )

    __array__ = __len__ = __iter__ = __getitem__ = __getattr__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def expected_bits(
    link: Link, policy: Policy, law: HarvestModel, frames: int, *, levels: int = 601
) -> float:
    """Return the bits that a policy delivers over `frames` frames, in expectation under `law`.

    Args:
        link: The radio.
        policy: One whose decision depends only on the frame, the harvest and the level.
        law: The harvest's statistics, which may differ from those the policy was built with.
        frames: K.
        levels: The most levels kept. Double it to measure the error of the grid.
    """
    link, policy = settled(link, checked_law(law)), checked_policy(policy)
    frames, levels = checks.count("frames", frames), checks.count("levels", levels, least=2)
    together = batches(policy, link)
    scale = length_of(link) * max(float(law._powers.max()), link.circuit_power)
    grid, chances = np.array([link.battery.initial]), law._shares[:1].T  # (states, levels)
    total = 0.0
    for frame in range(frames):
        slot, moment = frame % law._slots, Moment.of(link, frame, law._clock[1])
        state, place = np.nonzero(chances)
        harvest, level, chance = law._powers[slot, state], grid[place], chances[state, place]
        if together:
            decisions = decide_all(policy, moment, harvest, level)
        else:
            decisions = _one_by_one(policy, moment, harvest, level, scale)
        total += float(chance @ bits_of(link, decisions))

        left = np.maximum(level_after(link, level, decisions), 0.0)
        grid = np.unique(left)
        if grid.size > levels:
            grid = np.unique(np.linspace(grid[0], grid[-1], levels))
        below, above, share = neighbours(grid, left)
        outlook, reached = law._outlook(slot, harvest), np.zeros((law._onward.shape[1], grid.size))
        np.add.at(reached, (outlook, below), chance * (1 - share))
        np.add.at(reached, (outlook, above), chance * share)
        chances = law._onward[slot].T @ reached
    return total


def _one_by_one(
    policy: Policy, moment: Moment, harvest: Array, level: Array, scale: float
) -> Decisions:
    past: Any = _NoPast()
    each = [
        decide_one(policy, Observation(**moment._asdict(), harvest=u, level=b, past=past), scale)
        for u, b in zip(harvest.tolist(), level.tolist(), strict=True)
    ]
    return Decisions(*(np.concatenate(field) for field in zip(*each, strict=True)))

"""What the finite and the endless dynamic programme share: one step of Bellman's recursion."""

import dataclasses
import math

import numpy as np

from lcopt.errors import InputError
from lcopt.online.frame import FrameSolver, Optimum, idle_flow, length_of
from lcopt.online.harvest_models import DAY, HarvestModel, frames_in
from lcopt.online.simulator import Moment
from lcopt.online.worth import Worth
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link


def settled(link: Link, law: HarvestModel) -> Link:
    """Return `link` with a frame length: its own, else the law's, else 1 s."""
    length, step = checks.instance_of("link", link, Link).frame_length, law._clock[0]
    length_of(link)
    if length is None:
        return dataclasses.replace(link, frame_length=step or 1.0)
    if step is not None and not math.isclose(step, length, rel_tol=1e-9):
        raise InputError(
            f"The law describes frames of {step:g} s, but frame_length is {length:g} s; "
            f"fit it to trace.resample({length:g})."
        )
    return link


def most_rise(link: Link, law: HarvestModel) -> float:
    """Return the most that one frame under `law` can add to the level, J."""
    return length_of(link) * float(idle_flow(link, law._powers.max(axis=1)).max())


def slot_of(link: Link, law: HarvestModel, moment: Moment) -> int:
    """Return the slot of a moment: by the clock if the law and the trace have one, else by count.

    `link` is the one that the policy planned for.
    """
    length, found = length_of(link), moment.link.frame_length
    if found is not None and not math.isclose(found, length, rel_tol=1e-9):
        raise InputError(
            f"The policy planned for frames of {length:g} s, but these last {found:g} s; "
            f"build it for a link with frame_length={found:g}."
        )
    start = law._clock[1]
    if start is None or moment.time_of_day is None or not frames_in(DAY, law._slots * length):
        return moment.frame % law._slots
    return math.floor((moment.time_of_day - start) % DAY / length + 0.5 + 1e-6) % law._slots


def backup(
    solver: FrameSolver, law: HarvestModel, slot: int, levels: Array, worth: Worth
) -> tuple[Optimum, Array]:
    """Solve a frame in `slot` for each distinct harvest and each of L levels.

    Returns:
        The optima, harvest by harvest, and the probability of each harvest from each outlook
        of the frame before, shape (outlooks, harvests).
    """
    powers, state = np.unique(law._powers[slot], return_inverse=True)
    chances = law._onward[slot - 1] @ (state[:, None] == np.arange(powers.size))
    harvest, rows = (np.repeat(x, levels.size) for x in (powers, law._outlook(slot, powers)))
    return solver.optimum(harvest, np.tile(levels, powers.size), worth, rows), chances


def expected_totals(
    solver: FrameSolver, law: HarvestModel, slot: int, worth: Worth, levels: Array
) -> Array:
    """Return the expected bits from a frame in `slot` onwards, shape (outlooks, L)."""
    optimum, chances = backup(solver, law, slot, levels, worth)
    return chances @ optimum.total.reshape(-1, levels.size)

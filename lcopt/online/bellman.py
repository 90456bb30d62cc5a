"""What the finite and the endless dynamic programme share: one step of Bellman's recursion."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import numpy as np

from lcopt.errors import InputError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.online.decisions import Optimum, idle_flow, opened
from lcopt.online.frame import FrameSolver
from lcopt.online.laws import (
    DAY,
    Clock,
    HarvestModel,
    MarkovHarvest,
    RandomPackets,
    checked_law,
    frames_in,
)
from lcopt.online.node import Conditions, Constraints, Node
from lcopt.online.policy import Moment
from lcopt.online.worth import Indices, Worth
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, describe_length
from lcopt.system.link import Link

#: A larger battery is planned as if it held this many cycles of the best harvest.
_MOST_CYCLES = 1000

_NAIVE_LAW = (
    "The harvest has a time zone but the policy's law has none, so the law is taken to be in the "
    "harvest's. If it is not, the policy mistakes the time of day. Fit the law to a trace with a "
    "zone, give it a utc_offset, or give the harvest in the law's local time with no zone."
)
_NAIVE_HARVEST = (
    "The policy's law has a time zone but the harvest has none, so the harvest is taken to be in "
    "the law's. If it is not, the policy mistakes the time of day. Give the harvest its zone, as "
    "with .tz_localize or the reader's timezone."
)


def node_for(
    link: Link, law: HarvestModel, constraints: Constraints = None, frames: int | None = None
) -> Node:
    """Return the node with a frame length: its own, else the law's, else 1 s.

    With `frames`, values by frame must be that many, and series in time are averaged over that
    many frames from the start of the first series.
    """
    node, step = Node(link, constraints), checked_law(law)._step
    length = link.frame_length
    if length is None:
        link = dataclasses.replace(link, frame_length=step or 1.0)
    elif step is not None and not np.allclose(step, length, rtol=1e-9, atol=0):
        raise InputError(
            f"The law describes frames of {step:g} s, but frame_length is "
            f"{describe_length(length)}; fit it to trace.resample({np.max(length):g})."
        )
    if frames is not None:
        node.check_frames(frames)
        if series := [getattr(link, name) for name in node.unsettled if name != "frame_length"]:
            start = series[0].start
            link = Instance.of(link, Trace(np.zeros(frames), link.frame_length, start)).link
    return Node(link, constraints)


def stationary_node(link: Link, law: HarvestModel, constraints: Constraints, user: str) -> Node:
    """Return the result of `node_for`, or refuse for `user` what changes from frame to frame."""
    node = node_for(link, law, constraints)
    if names := [*node.varying, *node.unsettled]:
        raise UnsupportedError(
            f"{user} serves an endless horizon, so {' and '.join(names)} cannot change by frame; "
            "give one number, or use Optimal or RecedingHorizon."
        )
    return node


def most_rise(link: Link, now: Conditions, law: HarvestModel) -> float:
    """Return the most that one frame under `law` can add to the level, J."""
    if law._packets:
        return float(law._powers.max())
    return max(now.length * float(idle_flow(link, now, law._powers.max(axis=1)).max()), 0.0)


def frame_energy(link: Link, now: Conditions, law: HarvestModel) -> float:
    """Return the scale of what one frame gains or needs, J, by which a decision is judged."""
    return max(most_rise(link, now, law), now.length * (now.load + now.circuit_power))


def highest_level(link: Link, now: Conditions, law: HarvestModel) -> float:
    """Return the highest level that a policy for an endless horizon plans for, J."""
    reach = _MOST_CYCLES * law._slots * most_rise(link, now, law)
    return min(now.capacity, link.battery.initial + now.reserve + reach)


def level_scale(now: Conditions, rise: float) -> float:
    """Return the level, J, above which a table's knots may thin out.

    Near the floor they must tell apart what a few frames of the sleep load take.
    """
    return min(rise or math.inf, 30 * now.length * now.load) if now.load else rise


def slot_of(now: Conditions, law: HarvestModel, moment: Moment) -> int:
    """Return the slot of a moment: by the clock if the law and the trace have one, else by count.

    Clocks in two time zones are converted. One with no zone is taken to be in the other's, with
    a warning. `now` is what the policy planned for.
    """
    length, found = now.length, moment.node.at(moment.frame).length
    if moment.node.link.frame_length is not None and not math.isclose(found, length, rel_tol=1e-9):
        raise InputError(
            f"The policy planned for frames of {length:g} s, but these last {found:g} s; "
            f"build it for a link with frame_length={found:g}."
        )
    start, clock = law._clock, moment.clock
    if start is None or clock is None or not frames_in(DAY, law._slots * length):
        return moment.frame % law._slots
    one_zone = (start.utc_offset is None) != (clock.utc_offset is None)
    if one_zone and moment.frame == 0 and law._slots > 1:
        warnings.warn(_NAIVE_LAW if start.utc_offset is None else _NAIVE_HARVEST, stacklevel=1)
    return math.floor(clock.since(start) / length + 0.5 + 1e-6) % law._slots


def outlook_of(
    now: Conditions, law: HarvestModel, slot: int, moment: Moment, seen: Array
) -> Indices:
    """Return the outlooks after n arrivals. A packet and a power of the same energy are alike."""
    if moment.packets != law._packets:
        seen = seen / now.length if moment.packets else seen * now.length
    return law._outlook(slot, seen)


def optimum_from(
    solver: FrameSolver,
    now: Conditions,
    packets: bool,
    arrival: Array,
    level: Array,
    worth: Worth,
    rows: Indices | None = None,
) -> Optimum:
    """Open n frames at the levels that those before left, J, and solve them."""
    power = np.zeros(arrival.size) if packets else arrival
    return solver.optimum(now, power, opened(now, level, arrival if packets else 0.0), worth, rows)


class Arrivals(NamedTuple):
    """What may arrive in a slot.

    Attributes:
        values: The n distinct harvests, W, or packets, J.
        outlooks: The outlook after each, shape (n,).
        chances: The probability of each from each outlook of the frame before, (outlooks, n).
    """

    values: Array
    outlooks: Indices
    chances: Array


def arrivals_in(law: HarvestModel, slot: int, cautious: bool = False) -> Arrivals:
    """Return what may arrive in a slot.

    A fitted state is the mean of many measurements, which hides the dim ones that cause a
    shortfall. So if `cautious`, the lowest state is split in two with the same mean, of which one
    is the least harvest that was measured.
    """
    values, state = np.unique(law._powers[slot], return_inverse=True)
    chances = law._onward[slot - 1] @ (state[:, None] == np.arange(values.size))
    outlooks = law._outlook(slot, values)
    if not cautious or law._least is None or not law._least[slot] < values[0]:
        return Arrivals(values, outlooks, chances)
    least, half = law._least[slot], chances[:, :1] / 2
    return Arrivals(
        np.append([least, 2 * values[0] - least], values[1:]),
        np.append(outlooks[0], outlooks),
        np.hstack([half, half, chances[:, 1:]]),
    )


def backup(
    solver: FrameSolver,
    now: Conditions,
    packets: bool,
    arrivals: Arrivals,
    worth: Worth,
    levels: Array,
) -> Optimum:
    """Solve a frame for each of `arrivals` in turn, at each of L levels before it opens."""
    arrival, rows = arrivals.values.repeat(levels.size), arrivals.outlooks.repeat(levels.size)
    level = np.tile(levels, arrivals.values.size)
    return optimum_from(solver, now, packets, arrival, level, worth, rows)


def expected_totals(
    solver: FrameSolver, now: Conditions, law: HarvestModel, slot: int, worth: Worth, levels: Array
) -> Array:
    """Return the expected value from a frame in `slot` onwards, shape (outlooks, L)."""
    arrivals = arrivals_in(law, slot)
    optimum = backup(solver, now, law._packets, arrivals, worth, levels)
    return arrivals.chances @ optimum.total.reshape(-1, levels.size)


def aligned(law: HarvestModel, instance: Instance) -> HarvestModel:
    """Return `law` with its cycle turned to begin at the time of day at which the trace does."""

    if isinstance(law, RandomPackets):
        return RandomPackets(aligned(law.law, instance))
    if not isinstance(law, MarkovHarvest) or law.start is None:
        return law
    node = Node(instance.link)
    slot = slot_of(node.at(0), law, Moment(node, 0, Clock.of(instance.source), False))
    values, moves = (np.roll(table, -slot, axis=0) for table in (law.values, law.transitions))
    start = law.start + slot * node.at(0).length
    least = None if law._least is None else np.roll(law._least, -slot)
    return law._with(values, moves, start, least)

"""What a policy delivers: on one trace, or in expectation under a law.

The simulator owns the battery, and shows a policy only the present and the past.

The expectation is a recursion over battery levels, with no sampling. It carries the joint
distribution of the level and the outlook from frame to frame, and is exact until there are more
distinct levels than allowed. From then on each level's probability is split between its two
neighbours on an even grid, in the shares that keep the mean.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.check.limits import limits_of
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance
from lcopt.online.breaches import refuse_breaches, refuse_violations, reserve_slack
from lcopt.online.conditions import ROUNDING, Decisions
from lcopt.online.laws import Chain, Clock, HarvestModel, Indices
from lcopt.online.node import Constraints, Node, checked_rules, node_for
from lcopt.online.policy import Moment, NoPast, Policy, can_batch, checked_policy
from lcopt.online.worth import neighbours
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, describe_length, edges_of
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.schedule import Schedule, with_level

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_NO_PAST = "which a recursion over levels does not keep; use lcopt.monte_carlo"


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What a policy did on one trace. Every figure comes from a replay through the physics.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The harvest, with one step or one packet for each frame.
        schedule: The decisions, and the replayed level. `lcopt.verify` gives their distance from
            the offline optimum.
        frame_bits: The expected bits of each frame, shape (K,).
        constraints: The rules of the run, by name.
        frame_unserved_energy: The part of each frame's sleep load that was not carried, J.
        frame_missed_bits: The bits by which each frame fell short of `min_rate`.
        below_reserve_frames: The frames, counted from 0, in which the level was below the
            `reserve`. Nothing is sent in them, but the load and the leak go on.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]), sleep_power=0.001)
        >>> run = lcopt.simulate(link, lcopt.policies.Greedy(link), [0.004, 0.0])
        >>> round(run.bits), round(run.unserved_energy, 6)
        (2000000, 0.001)
    """

    link: Link
    harvest: Trace | Packets
    schedule: Schedule
    frame_bits: Array
    constraints: Mapping[str, Any] = field(default_factory=dict)
    frame_unserved_energy: Array = field(default_factory=lambda: np.zeros(1))
    frame_missed_bits: Array = field(default_factory=lambda: np.zeros(1))
    below_reserve_frames: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @property
    def bits(self) -> float:
        """The expected bits of all frames."""
        return float(self.frame_bits.sum())

    @property
    def average_rate(self) -> float:
        """The expected bits over the whole time, bit/s."""
        return self.bits / Instance(self.link, self.harvest).total_time

    @property
    def unserved_energy(self) -> float:
        """The energy that the sleep load needed and did not get, J."""
        return float(self.frame_unserved_energy.sum())

    @property
    def missed_bits(self) -> float:
        """The bits by which frames fell short of `min_rate`, in all."""
        return float(self.frame_missed_bits.sum())

    @property
    def unserved_frames(self) -> Indices:
        """The frames, counted from 0, in which the sleep load was not carried."""
        return np.flatnonzero(self.frame_unserved_energy)

    @property
    def missed_frames(self) -> Indices:
        """The frames, counted from 0, that fell short of `min_rate`."""
        return np.flatnonzero(self.frame_missed_bits)

    @property
    def short_frames(self) -> Indices:
        """The frames that are unserved, missed or below the reserve."""
        each = self.unserved_frames, self.missed_frames, self.below_reserve_frames
        return np.unique(np.concatenate(each))

    def to_frame(self) -> "pd.DataFrame":
        """Return the table of `Solution.to_frame`, with no price.

        It has each frame's `unserved_energy`, J, and `missed_bits` too.
        """
        from lcopt.results.table import schedule_table

        instance, unserved = Instance(self.link, self.harvest), self.frame_unserved_energy
        served = _with_served_load(instance, unserved / instance.length)
        short = {"unserved_energy": unserved, "missed_bits": self.frame_missed_bits}
        by_frame = {name: np.broadcast_to(x, instance.frames) for name, x in short.items()}
        return schedule_table(served, self.schedule, **by_frame)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: Any = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the harvest, the level and the rate in three panels, and mark any shortfall.

        The arguments are those of `Solution.plot`.
        """
        from lcopt.plots.policies import plot_run
        from lcopt.plots.style import Canvas

        return plot_run(self, path, Canvas(width, axes, footnote))

    def __repr__(self) -> str:
        short = [
            f", {self.unserved_energy:.4g} J unserved" * bool(self.unserved_energy),
            f", {self.missed_frames.size:,} frames missed" * bool(self.missed_bits),
            f", {self.below_reserve_frames.size:,} frames below the reserve"
            * bool(self.below_reserve_frames.size),
        ]
        return (
            f"Run({len(self.harvest):,} frames of {describe_length(self.link.frame_length)}, "
            f"{self.bits:.8g} bits, {self.average_rate:.6g} bit/s{''.join(short)})"
        )


def _with_served_load(instance: Instance, unserved: Array) -> Instance:
    """Return `instance` with only the load that was carried: less `unserved`, W, by frame."""
    if not unserved.any():
        return instance
    load = np.maximum(instance.load - unserved, 0.0)
    return Instance(dataclasses.replace(instance.link, sleep_power=load), instance.source)


def simulate(link: Link, policy: Policy, harvest: Any, constraints: Constraints = None) -> Run:
    """Run a policy on a harvest that it learns one frame at a time.

    In a frame whose sleep load the node cannot carry, nothing is sent, whatever the policy
    decides. The run reports such frames, and those that miss a `min_rate`.

    Args:
        link: The radio.
        policy: One of `lcopt.policies`, or any function from an `Observation` to a `Decision`.
        harvest: As for `solve`: a power in W for each frame, a `Trace` or `Packets`.
        constraints: Rules by name, which every decision must keep: `peak_power`, `charge_limit`,
            `discharge_limit`, `duty_cycle`, `reserve` and `min_rate` from `lcopt.rules`. Build a
            shipped policy with the same ones.

    Raises:
        InfeasibleError: A decision breaks the physics or a rule, in the error's `frame`. It is an
            `InputError` too.
        UnsupportedError: Policies cannot keep one of the rules.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel.rayleigh(4), sleep_power=0.01)
        >>> limits = {"airtime": lcopt.rules.duty_cycle(0.1)}
        >>> greedy = lcopt.policies.Greedy(link, constraints=limits)
        >>> lcopt.simulate(link, greedy, [0.05, 0.0], constraints=limits).unserved_frames
        array([1])
    """
    return run_all([Instance.of(link, harvest)], checked_policy(policy), constraints)[0]


def run_all(
    instances: Sequence[Instance],
    policy: Policy,
    constraints: Constraints = None,
    start: Clock | None = None,
) -> list[Run]:
    """Run `policy` on instances that differ only in their harvest's values.

    `start` is the time of day of the first frame, for traces that have no clock of their own.
    """
    first, node = instances[0], Node(instances[0].link, checked_rules(constraints, instances[0]))
    node.check_frames(first.frames)
    if isinstance(own := getattr(policy, "_node", None), Node):  # The policy is a shipped one.
        own.check_times(first)
    link, together = node.link, can_batch(policy, node.link)
    if not together and len(instances) > 1:  # A user's policy may keep notes on its one trace.
        return [run_all([instance], policy, constraints, start)[0] for instance in instances]
    packets = isinstance(first.source, Packets)
    arrivals = np.array([each.packets if packets else each.harvest for each in instances])
    start, edges = Clock.of(first.source) or start, first.edges.tolist()
    widths = (link.phases, link.phases, link.phases, link.channel.layers)
    record = [np.empty((*arrivals.shape, width)) for width in widths]
    level, unserved = np.full(len(instances), link.battery.initial), np.zeros(arrivals.shape)
    past = np.zeros(first.frames)  # Filled as time passes, so that no view of it holds the future.
    for frame, arrival in enumerate(arrivals.T):
        clock, now = start and start.after(edges[frame]), node.at(frame)
        moment = Moment(node, frame, clock, packets)
        level = now.opened(level, arrival if packets else 0.0)
        shown = np.maximum(level, 0.0)
        if together:
            decisions = moment.ask_batch(policy, arrival, shown)
        else:
            history = checks.read_only(past[:frame])
            decisions = moment.ask_each(policy, arrival, shown, history, first.energy_scale)
            past[frame] = arrival[0]
        for table, values in zip(record, decisions, strict=True):
            table[:, frame] = values
        unserved[:, frame] = now.unserved_power(moment.power(arrival), shown)
        level = now.phase_levels(level, decisions)[:, -1]
    return [
        _replayed(instance, node, Decisions(*(table[n] for table in record)), unserved[n])
        for n, instance in enumerate(instances)
    ]


def drawn_instances(link: Link, chain: Chain, draws: Array) -> list[Instance]:
    """Return an instance for each row of `draws` from `chain`, shape (traces, K)."""
    return [Instance.of(link, Packets(row) if chain.packets else row) for row in draws]


def _replayed(instance: Instance, node: Node, decisions: Decisions, unserved: Array) -> Run:
    schedule, served = Schedule(*decisions), _with_served_load(instance, unserved)
    played = replay(served, schedule, least_scale=instance.energy_scale)
    scale = played.scale
    refuse_violations(played.violations)
    refuse_breaches(node, np.arange(instance.frames), decisions, played.phase_level, scale)
    limits, bits = limits_of(instance, node.constraints), played.layer_bits.sum(axis=1)
    below = played.phase_level.min(axis=1) < limits.reserve - reserve_slack(limits.reserve, scale)
    return Run(
        link=instance.link,
        harvest=instance.source,
        schedule=with_level(schedule, played.level),
        frame_bits=checks.read_only(bits),
        constraints=node.constraints,
        frame_unserved_energy=_shortfall(
            unserved * instance.length, instance.load * instance.length
        ),
        frame_missed_bits=_shortfall(limits.least_bits - bits, limits.least_bits),
        below_reserve_frames=np.flatnonzero(below),
    )


def _shortfall(lacking: Array, needed: Array) -> Array:
    return checks.read_only(np.where(lacking > ROUNDING * needed, lacking, 0.0))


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
    node, policy = node_for(link, law, constraints, frames), checked_policy(policy)
    link, chain, edges = node.link, law._chain, edges_of(node.link.frame_length, frames)
    start, together = chain.clock, can_batch(policy, link)
    grid, chances = np.array([link.battery.initial]), chain.shares[:1].T  # (states, levels)
    total = 0.0
    for frame in range(frames):
        clock = start and start.after(edges[frame])
        slot, moment = frame % chain.slots, Moment(node, frame, clock, chain.packets)
        now, (state, place) = node.at(frame), np.nonzero(chances)
        arrival, chance = chain.values[slot, state], chances[state, place]
        level = now.opened(grid[place], arrival if chain.packets else 0.0)
        scale = now.energy_scale(chain)
        if together:
            decisions = moment.ask_batch(policy, arrival, level)
        else:
            decisions = moment.ask_each(policy, arrival, level, NoPast(_NO_PAST), scale)
        after = now.phase_levels(level, decisions)
        drawn = (decisions.duration * decisions.discharge).sum(axis=1).max()
        refuse_breaches(node, np.full(level.size, frame), decisions, after, max(scale, drawn))
        bits = now.bits(decisions.duration[:, 1:], decisions.layer_power)
        total += float(chance @ bits)

        left = np.maximum(after[:, -1], 0.0)
        grid = np.unique(left)
        if grid.size > levels:
            grid = np.unique(np.linspace(grid[0], grid[-1], levels))
        below, above, share = neighbours(grid, left)
        outlook, transitions = chain.outlook(slot, arrival), chain.transitions[slot]
        reached = np.zeros((len(transitions), grid.size))
        np.add.at(reached, (outlook, below), chance * (1 - share))
        np.add.at(reached, (outlook, above), chance * share)
        chances = transitions.T @ reached
    return total

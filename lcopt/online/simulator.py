"""The simulator. It owns the battery, and shows a policy only the present and the past."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcopt.check.limits import lower_rules
from lcopt.check.replay import SLACK, replay
from lcopt.kernels.instance import Instance
from lcopt.online.clock import DAY, time_of_day
from lcopt.online.compliance import refuse_breaches, refuse_violations
from lcopt.online.decisions import ROUNDING, Decisions, opened, phase_levels, unserved_power
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Constraints, Node
from lcopt.online.policy import Moment, Policy, batches, checked_policy, decide_all, decide_one
from lcopt.online.run import Run, carried
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.schedule import Schedule, with_level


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
    start: float | None = None,
) -> list[Run]:
    """Run `policy` on instances that differ only in their harvest's values.

    `start` is the time of day of the first frame, s, for traces that have no clock of their own.
    """
    first, node = instances[0], Node(instances[0].link, constraints)
    node.check_frames(first.frames)
    link, together = node.link, batches(policy, node.link)
    if not together and len(instances) > 1:  # A user's policy may keep notes on its one trace.
        return [run_all([instance], policy, constraints, start)[0] for instance in instances]
    packets = isinstance(first.source, Packets)
    arrivals = np.array([each.packets if packets else each.harvest for each in instances])
    start, edges = time_of_day(first.source) if first.source.start else start, first.edges.tolist()
    widths = (link.phases, link.phases, link.phases, link.channel.layers)
    record = [np.empty((*arrivals.shape, width)) for width in widths]
    level, unserved = np.full(len(instances), link.battery.initial), np.zeros(arrivals.shape)
    past = np.zeros(first.frames)  # Filled as time passes, so that no view of it holds the future.
    for frame, arrival in enumerate(arrivals.T):
        clock, now = None if start is None else (start + edges[frame]) % DAY, node.at(frame)
        moment = Moment(node, frame, clock, packets)
        level = opened(now, level, arrival if packets else 0.0)
        shown = np.maximum(level, 0.0)
        if together:
            decisions = decide_all(policy, moment, arrival, shown)
        else:
            history = checks.read_only(past[:frame])
            seen = moment.observed(float(arrival[0]), float(shown[0]), history)
            decisions = decide_one(policy, seen, first.energy_scale)
            past[frame] = arrival[0]
        for table, field in zip(record, decisions, strict=True):
            table[:, frame] = field
        unserved[:, frame] = unserved_power(link, now, moment.power(arrival), shown)
        level = phase_levels(link, level, decisions)[:, -1]
    return [
        _replayed(instance, node, Decisions(*(table[n] for table in record)), unserved[n])
        for n, instance in enumerate(instances)
    ]


def drawn_instances(link: Link, law: HarvestModel, draws: Array) -> list[Instance]:
    """Return an instance for each row of `draws` from `law`, shape (traces, K)."""
    return [Instance.of(link, Packets(row) if law._packets else row) for row in draws]


def _replayed(instance: Instance, node: Node, decisions: Decisions, unserved: Array) -> Run:
    schedule, scale = Schedule(*decisions), instance.energy_scale
    played = replay(carried(instance, unserved), schedule)
    refuse_violations(played.violations)
    refuse_breaches(node, np.arange(instance.frames), decisions, played.phase_level, scale)
    limits, bits = lower_rules(instance, node.constraints), played.layer_bits.sum(axis=1)
    below = played.phase_level.min(axis=1) < limits.reserve - SLACK * scale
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

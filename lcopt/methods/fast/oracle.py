"""Decide whether any schedule keeps the limits, without looking for the best one."""

from typing import NamedTuple

import numpy as np

from lcopt.check.claims import RULE_SLACK
from lcopt.check.compiled_replay import keeps_totals
from lcopt.check.limits import Limits
from lcopt.kernels.instance import Instance
from lcopt.methods.fast.budgets import feasible_plan
from lcopt.methods.fast.stages import NoScheduleError, Stages
from lcopt.methods.fast.watch import Watch
from lcopt.methods.interface import Options

#: The share of the objective that a stage may lose, where a budget or a cycle needs prices.
_ACCURACY = 1e-9


class Feasibility(NamedTuple):
    """What the checker confirms.

    Attributes:
        feasible: True on a replayed schedule, False on a proof, and None if there is neither.
        stretch: The first and the last frame on which a proof rests. In a cycle it may run
            through the end of the horizon, and its first frame is then the later one.
        walked: Whether the proof is a walk of the level, which reads no harvest outside `stretch`.
    """

    feasible: bool | None
    stretch: tuple[int, int] | None = None
    walked: bool = False


def decide(instance: Instance, limits: Limits) -> Feasibility:
    """Return whether `limits` can be kept, on an instance whose physics is a shipped one."""
    if limits.free_start:
        instance = instance.starting_at(0.0)
    stages = Stages(instance, limits, _ACCURACY, Watch(Options(progress=False), instance.frames))
    try:
        plan = feasible_plan(stages)
    except NoScheduleError as failure:
        if not failure.proven:
            return Feasibility(None)
        return Feasibility(False, _stretch(failure), failure.frame is not None)
    schedule, totals, _ = stages.play(plan)
    level = schedule.level
    assert level is not None
    # The replay's own slack grows with the harvest, and must not excuse an empty battery.
    slack = RULE_SLACK * (totals.drawn + limits.reserve.max())
    above_floor = (level[1:] >= limits.reserve - slack).all()
    kept = totals.broken < 0 and above_floor and keeps_totals(limits, level, totals)
    return Feasibility(True if kept else None)


def _stretch(failure: NoScheduleError) -> tuple[int, int] | None:
    """Return the shortest run of frames that holds all those with a price."""
    proof, frame = failure.proof, failure.frame
    if proof is None:
        return None if frame is None else (frame, frame)
    priced = np.flatnonzero((proof.prices > 0).any(axis=1) | (proof.bit_prices > 0))
    if not priced.size:
        return None if frame is None else (frame, frame)
    gaps = np.diff(priced, append=priced[0] + len(proof.prices))
    widest = int(gaps.argmax()) if proof.multipliers.cyclic and gaps.max() > gaps[-1] else -1
    return int(priced[(widest + 1) % priced.size]), int(priced[widest])
